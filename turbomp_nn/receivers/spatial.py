"""The adaptive receiver with a learned prior over angle and delay."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from turbomp_nn.link.antennas import as_panel
from turbomp_nn.priors.beams import BeamPrior
from turbomp_nn.receivers.adaptive import AdaptiveReceiver
from turbomp_nn.unfolding.array import ArrayStep


class SpatialReceiver(AdaptiveReceiver):
    """`AdaptiveReceiver` with an `ArrayStep` in its layer.

    Args:
        array: `[rows, columns, polarisations]` as in `link.antennas.Panel`; None is a half-wavelength line.
        width: Channels of the prior's network; 0 leaves it out.
        prior: Your own module in the place of `BeamPrior`.
        adaptive: The options of `AdaptiveReceiver`.
    """

    kind = "turbo_mp_spatial"

    def __init__(
        self,
        array: Sequence[int] | None = None,
        width: int = 32,
        prior: nn.Module | None = None,
        **adaptive: Any,
    ) -> None:
        super().__init__(**adaptive)
        panel = as_panel(array)
        self.layer.array = ArrayStep(BeamPrior(panel, width) if prior is None else prior, panel)
        self.options |= {"array": None if panel is None else list(panel), "width": width}
