"""Flat fading: a device's channel is the same on all subcarriers. The field's benchmarks use it with N=1."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.link.channel import ChannelSource, Links
from turbomp_nn.link.motion import Taps
from turbomp_nn.link.ranges import Range, as_range
from turbomp_nn.link.seeding import complex_normal


class RayleighChannel(ChannelSource):
    """g[m] = √G · β[m], with independent β ~ CN(0, 1). It takes the impairments of `ChannelSource`."""

    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        fading = complex_normal(generator, devices, M)
        return self.place(_one_path(fading, fading.real.new_ones(devices, 1), N), spacing, generator)


class BeamSparseChannel(ChannelSource):
    """g[m] = √(G / B̄) · Σ_b β[b] · exp(−j2π m b / M), over B adjacent DFT beams b, with β ~ CN(0, 1).

    This is the model of Ke et al., "Compressive sensing-based adaptive active user detection and channel
    estimation: massive access meets massive MIMO". B̄ is the mean of B, so a device's gain is G·B/B̄.

    Args:
        beams: B; a range is uniform. If B exceeds M, the device's power is spread over all M beams.
        impairments: Those of `ChannelSource`.
    """

    oracle_is_bound = False  # the oracle is not told the beams

    def __init__(self, beams: Range = (8, 14), **impairments: Any) -> None:
        super().__init__(**impairments)
        self.beams = as_range("beams", beams, 1, whole=True)

    def _widths(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """B and B/B̄, each `[count, 1]`."""
        least, most = self.beams
        width = torch.randint(least, most + 1, (count, 1), generator=generator, device=generator.device)
        return width, width.float() * 2 / (least + most)

    def gains(self, count: int, generator: torch.Generator) -> Tensor:
        return self._widths(count, generator)[1] * super().gains(count, generator)

    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        width, gain = self._widths(devices, generator)
        first = torch.randint(M, (devices, 1), generator=generator, device=generator.device)
        beam = torch.arange(M, device=generator.device)
        beams = complex_normal(generator, devices, M) * ((beam - first) % M < width)
        fading = beams @ torch.fft.fft(torch.eye(M).to(beams)) / width.clamp_max(M).float().sqrt()
        links = _one_path(fading, gain, N)
        links = replace(links, taps=Taps.keeping_directions(links.factor, fading[:, None]))
        return self.place(links, spacing, generator)


def _one_path(fading: Tensor, gain: Tensor, N: int) -> Links:
    """The channels with the `[D, M]` fading of unit power, the `[D, 1]` gains, and no delay."""
    factor = gain.sqrt().to(fading)[:, None].repeat(1, N, 1)
    taps = Taps(factor, fading[:, None])
    return Links(fading[..., None] * factor.mT, factor, taps, mean_delay=0 * gain[:, 0], gain=gain)
