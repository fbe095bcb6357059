"""What is left of the frames once the detected devices are taken out, and measures of its structure.

If the model fits, the residual r = y − Σ_d p_d·ĝ_d is white over antennas, symbols and subcarriers. All
powers are per resource element and antenna, in units of the frame's received power.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.problem import Problem
from turbomp_nn.kernels.reference import summed_squares
from turbomp_nn.link.pilots import Pilots

# More antennas would cost time and tell little more.
_ANTENNAS = 4
# Keeps ratios defined in a frame of zeros.
_TINY = 1e-20
# Pilot symbols of the detected devices that are looked at together.
_GROUP = 2**19


def by_chance(samples: Tensor | float, surprise: float = 12.0) -> Tensor | float:
    """What the mean power of independent CN(0, 1) samples exceeds with a probability below exp(−surprise)."""
    return 1 + (2 * surprise / samples) ** 0.5 + surprise / samples


class Missed(NamedTuple):
    """`[frames]` power of the detected devices that is still in the residual, beyond what chance explains.

    Attributes:
        constant: As channels that are constant over the symbols.
        changing: As channels that change linearly over the symbols.
    """

    constant: Tensor
    changing: Tensor


class Residual:
    """The residual of some frames on the first few antennas. D is the most devices detected in any of them.

    Attributes:
        count: `[frames]` detected devices.
        channel: `[frames, D, M, N]` their channels, padded with zeros; `[frames, D, M, T, N]` if they change.
        values: `[frames, N, T, M]` the residual.
    """

    def __init__(self, estimate: Estimate, problem: Problem, frames: slice, D: int) -> None:
        pilots = problem.pilots
        self.pilots, self.frames = pilots, frames
        prob, device = estimate.activity_prob[frames].topk(D, sorted=False)
        frame = torch.arange(len(problem.y), device=device.device)[frames].repeat_interleave(D)
        detected = prob >= 0.5
        self.count = detected.sum(1)
        sent = pilots.unit(device).to(problem.y)
        symbols = None if estimate.frequency_offset is None else range(pilots.T)
        channel = estimate.channels_of(frame, device.flatten(), symbols)[:, :_ANTENNAS]
        self.channel = channel.unflatten(0, device.shape)
        if len(device) > 1 or D == 1:  # some of the D may be padding
            sent = sent * detected[..., None, None]
            self.channel = self.channel * detected.view(*detected.shape, *[1] * (channel.ndim - 1))
        y = problem.y[frames, :_ANTENNAS].unflatten(2, (pilots.N, pilots.T)).permute(0, 2, 3, 1)
        self._by_subcarrier = sent.permute(0, 3, 2, 1).contiguous()
        if symbols is None:
            fitted = self._by_subcarrier @ self.channel.permute(0, 3, 1, 2).contiguous()
        else:
            fitted = (sent[:, :, None] * self.channel).sum(1).permute(0, 3, 2, 1)
        self.values = (y - fitted).contiguous()

    @cached_property
    def spectrum(self) -> Tensor:
        """`[frames, used subcarriers]` power of the residual."""
        used, symbols = used_subcarriers(self.pilots, self.values.device)
        energy = torch.view_as_real(self.values).square().sum((2, 3, 4))
        return energy.index_select(1, used) / (symbols * self.values.shape[3])

    @cached_property
    def samples_per_subcarrier(self) -> float:
        """The fewest values that an entry of `spectrum` is the mean of."""
        symbols = self.pilots.cached("fewest symbols", lambda: int(used_subcarriers(self.pilots)[1].min()))
        return symbols * self.values.shape[3]

    @cached_property
    def floor(self) -> Tensor:
        """`[frames]` power on a typical subcarrier: the median, less its bias for few samples."""
        return self.spectrum.median(1).values / (1 - 1 / (3 * self.samples_per_subcarrier))

    @cached_property
    def spatial(self) -> tuple[Tensor, Tensor]:
        """The power tr(C)/M and the colour M·tr(C²)/tr(C)², from 1 to M, of the antennas' covariance C."""
        flat = self.values.flatten(1, 2)
        _, elements, M = flat.shape
        covariance = flat.mH @ flat
        trace = covariance.real.diagonal(dim1=1, dim2=2).sum(1) + _TINY
        colour = M * (torch.linalg.vector_norm(covariance, dim=(1, 2)) / trace).square()
        return trace / (M * elements * self.pilots.occupancy), colour

    @cached_property
    def matched(self) -> Tensor:
        """Σ_t w_t·p*_d[t, n]·r[t, n], as `[frames, 2, D, M, N]`: for w = 1, and for a ramp of unit power.

        The ramp is orthogonal to a constant channel, whatever the pilots' amplitudes.
        """
        sent, T = self._by_subcarrier, self.pilots.T
        time = torch.arange(T, device=sent.device, dtype=self.values.real.dtype)[:, None]
        ramp = (time - (T - 1) / 2) * (12 / max(T * T - 1, 1)) ** 0.5
        if self.pilots.constant_modulus:
            both = sent.mH @ torch.cat([self.values, self.values * ramp], 3)
            return both.unflatten(3, (2, -1)).permute(0, 3, 2, 4, 1).contiguous()
        weight = sent.real.square() + sent.imag.square()
        ramp = ramp - (weight * ramp).sum(2, keepdim=True) / (weight.sum(2, keepdim=True) + _TINY)
        both = torch.cat([sent, sent * ramp], 3).mH @ self.values
        return both.unflatten(2, (2, -1)).permute(0, 2, 3, 4, 1).contiguous()

    @cached_property
    def missed(self) -> Missed:
        """Power above the floor of the delay profile: a channel shows at a few delays, and noise at all."""
        M, N = self.matched.shape[3:]
        profile = summed_squares(torch.fft.fft(self.matched).flatten(2, 3), 2)
        # Antennas that see the same residual count as one.
        samples = (self.count.clamp_min(1) * M / self.spatial[1].clamp_min(1))[:, None, None]
        floor = profile.median(2, keepdim=True).values * by_chance(samples) / (1 - 1 / (3 * samples))
        excess = (profile - floor).clamp_min(0).sum(2)
        return Missed(*(excess / (M * (N * self.pilots.T * self.pilots.occupancy) ** 2)).unbind(1))


def residuals(estimate: Estimate, problem: Problem) -> Iterator[Residual]:
    """The residual of all frames, a few at a time. It takes out no more devices than there are elements."""
    counts, elements = (estimate.activity_prob >= 0.5).sum(1).tolist(), problem.y.shape[2]
    counts = [min(max(count, 1), elements) for count in counts]
    step = max(_GROUP // (max(counts) * elements), 1)
    for start in range(0, len(counts), step):
        frames = slice(start, start + step)
        yield Residual(estimate, problem, frames, max(counts[frames]))


def used_subcarriers(pilots: Pilots, device: torch.device | str = "cpu") -> tuple[Tensor, Tensor]:
    """The subcarriers that carry pilots, and on how many symbols each does."""

    def find() -> tuple[Tensor, Tensor]:
        symbols = pilots.used.sum(0)
        return symbols.nonzero()[:, 0].to(device), symbols[symbols > 0].to(device)

    return pilots.cached(("used subcarriers", str(device)), find)
