"""Names that have moved. This module goes when nothing imports it."""

from turbomp_nn._internal.record import differences
from turbomp_nn._internal.record import flatten as flatten
from turbomp_nn.cli.app import Settings
from turbomp_nn.cli.jobs import essential as essential


def shared_differences(first: Settings, second: Settings) -> list[str]:
    """The dotted keys that both trees have, with different values."""
    return list(differences(flatten(first), flatten(second)))
