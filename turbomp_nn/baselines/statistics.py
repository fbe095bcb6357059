"""What the baselines are told about the channels."""

import torch
from torch import Tensor

from turbomp_nn.errors import require_number
from turbomp_nn.link import ChannelModel, TdlChannel, make_generator

_DEVICES, _LEVELS = 2000, 8


class ChannelStatistics:
    """True second-order statistics of a population (TDL-C at 300 ns by default), with Δf in Hz.

    They are exact if all devices are alike, and otherwise averaged over 2000 devices.
    """

    def __init__(self, channel: ChannelModel | None = None, subcarrier_spacing: float = 15e3) -> None:
        self.channel = channel or TdlChannel()
        self.subcarrier_spacing = require_number("subcarrier_spacing (Hz)", subcarrier_spacing, 0)
        self._known: dict[tuple[int, float], tuple[Tensor, Tensor]] = {}

    def at(self, spacing: float | None) -> "ChannelStatistics":
        """The same population on subcarriers `spacing` Hz apart; None keeps the spacing."""
        return self if spacing is None else ChannelStatistics(self.channel, spacing)

    def covariance(self, N: int, spacing: float | None = None) -> Tensor:
        """E[g gᴴ], `[N, N]` complex128. `spacing` replaces Δf."""
        return self._moments(N, spacing or self.subcarrier_spacing)[0]

    def gains(self, N: int) -> Tensor:
        """Equally likely levels of a device's mean power."""
        return self._moments(N, self.subcarrier_spacing)[1]

    def _moments(self, N: int, spacing: float) -> tuple[Tensor, Tensor]:
        if (N, spacing) not in self._known:
            generator = make_generator(0, "statistics")
            factor = self.channel.draw(_DEVICES, 1, N, spacing, generator, "train").factor
            flat = factor.transpose(0, 1).flatten(1).to(torch.complex128)
            power = factor.abs().square().sum((1, 2)) / N
            levels = power.quantile((torch.arange(_LEVELS).to(power) + 0.5) / _LEVELS)
            self._known[N, spacing] = flat @ flat.mH / len(factor), levels
        return self._known[N, spacing]
