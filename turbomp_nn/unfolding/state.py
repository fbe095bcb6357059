"""What passes from one layer to the next. Every tensor leads with the frame axis."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from turbomp_nn.unfolding.operator import Image
from turbomp_nn.unfolding.priors import Posterior

Record = TypeVar("Record")


class Theta(NamedTuple):
    """A frame's parameters, in units of its received power.

    Attributes:
        gain: `[frames, groups]` factor on each prior's variances.
        noise: `[frames]` σ_w².
        rate: `[frames]` λ.
    """

    gain: Tensor
    noise: Tensor
    rate: Tensor


class Group(NamedTuple):
    """One group of columns: Module A's prior message with its image, and the latest posterior."""

    mean: Tensor
    variance: Tensor
    image: Image
    posterior: Posterior | None


class State(NamedTuple):
    """The iteration between two layers.

    Attributes:
        y, residual: `[frames, M, N·T]` grid, and y − A x.
        power: `[frames]` mean power of the residual over the used resource elements.
        colour: `[frames]` 1 for a residual that is white across the antennas, up to M for one of rank 1.
        noise_floor: `[frames]` the least σ_w² that EM may choose.
    """

    y: Tensor
    residual: Tensor
    power: Tensor
    colour: Tensor
    groups: list[Group]
    theta: Theta
    noise_floor: Tensor

    @property
    def posteriors(self) -> list[Posterior]:
        """The posteriors of the groups that have had a turn."""
        return [group.posterior for group in self.groups if group.posterior is not None]


def take(record: Record, frames: Tensor | slice) -> Record:
    """The same nested record, for some of the frames."""
    value: Any = record
    if isinstance(value, Tensor):
        value = value[frames] if isinstance(frames, slice) else value.index_select(0, frames)
    elif isinstance(value, tuple | list):
        items = [take(item, frames) for item in value]
        value = type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    elif is_dataclass(value) and not isinstance(value, type):
        value = replace(
            value, **{field.name: take(getattr(value, field.name), frames) for field in fields(value)}
        )
    return value
