"""The residual after the detected devices are subtracted, and statistics that show structure in it.

If the model fits, the residual r = y − Σ_d p_d·ĝ_d is white over antennas, symbols and subcarriers. All
powers are per resource element and antenna, in units of the frame's received power.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from turbomp_nn._internal.kernels.reference import mean_power, summed_squares
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.problem import Problem
from turbomp_nn.link.pilots import DftPilots, Pilots

# More antennas would cost time and tell little more.
_ANTENNAS = 4
# The channel of a device is nearly constant over this many subcarriers.
_BLOCK = 12
# A receiver's filters may change the noise on some subcarriers by this factor.
_RIPPLE = 1.25
# Noise alone triggers each test for structure with a probability below exp(−SURPRISE).
SURPRISE = 12.0
# An interferer is reported if it has this share of the residual. It is then about as strong as the noise.
_DIRECTED = 0.45
# Keeps ratios defined in a frame of zeros.
_TINY = 1e-20
# Frames are processed in groups, whose detected devices have at most this many pilot values in all.
_GROUP = 2**19


def by_chance(samples: Tensor | float, surprise: float = SURPRISE) -> Tensor | float:
    """An upper bound on the mean power of that many independent CN(0, 1) samples.

    The mean exceeds it with a probability below exp(−surprise).
    """
    return 1 + (2 * surprise / samples) ** 0.5 + surprise / samples


def directed_share(sphericity: Tensor, M: int, samples: float) -> Tensor:
    """The share s of a residual's power that comes from one direction, or 0 where s is small.

    The sphericity statistic M·tr(C²)/tr(C)² of the antennas' covariance C is then 1 + (M − 1)·s², plus a bias
    from the finite number of `samples` on each antenna.
    """
    white = 1 + M / samples * by_chance(M * M / 2)
    share = ((sphericity - white).clamp_min(0) / max(M - 1, 1)).sqrt()
    return share * (share > _DIRECTED)


def sphericity(covariance: Tensor) -> Tensor:
    """M·tr(C²)/tr(C)² of `[..., M, M]`: 1 for spatially white noise, and M for a signal from one direction.

    M divided by it is the number of independent antennas.
    """
    trace = covariance.diagonal(dim1=-2, dim2=-1).sum(-1).real + _TINY
    return covariance.shape[-1] * (torch.linalg.vector_norm(covariance, dim=(-2, -1)) / trace).square()


def median(x: Tensor) -> Tensor:
    """The lower median over the last axis. In deterministic mode, CUDA refuses that of `torch.median`."""
    return x.sort().values[..., (x.shape[-1] - 1) // 2]


class Residual:
    """The residual of some frames on the first few antennas. D is the most devices detected in any of them.

    Attributes:
        count: `[frames]` detected devices.
        channel: `[frames, D, M, N]` their channels, padded with zeros; `[frames, D, M, T, N]` if they change.
        values: `[frames, N, T, M]` the residual.
    """

    def __init__(
        self, estimate: Estimate, problem: Problem, frames: slice, D: int, antennas: int = _ANTENNAS
    ) -> None:
        pilots = problem.pilots
        self.pilots, self.frames = pilots, frames
        prob, device = estimate.activity_prob[frames].topk(D, sorted=False)
        frame = torch.arange(len(problem.y), device=device.device)[frames].repeat_interleave(D)
        detected = prob >= 0.5
        self.count = detected.sum(1)
        sent = pilots.unit(device).to(problem.y) * detected[..., None, None]  # some of the D may be padding
        symbols = None if estimate.frequency_offset is None else range(pilots.T)
        channel = estimate.channels_of(frame, device.flatten(), symbols)[:, :antennas]
        self.channel = channel.unflatten(0, device.shape) * detected.view(-1, D, *[1] * (channel.ndim - 1))
        y = problem.y[frames, :antennas].unflatten(2, (pilots.N, pilots.T)).permute(0, 2, 3, 1)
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
        return median(self.spectrum) / (1 - 1 / (3 * self.samples_per_subcarrier))

    @cached_property
    def spatial(self) -> tuple[Tensor, Tensor]:
        """The power tr(C)/M and the `sphericity` of the antennas' covariance C."""
        flat = self.values.flatten(1, 2)
        return mean_power(flat) / self.pilots.occupancy, sphericity(flat.mH @ flat)

    @cached_property
    def structured(self) -> Tensor:
        """`[frames]` bool, true where the residual is unlike Gaussian noise, even of unequal antenna gains.

        Signals through fading channels make the power vary over the band, and correlate the antennas. A few
        signals also have a more constant amplitude than noise.
        """
        _, N, _, M = self.values.shape
        padding = -N % _BLOCK
        blocks = pad(self.values, (0, 0, 0, 0, 0, padding)).unflatten(1, (-1, _BLOCK)).flatten(2, 3)
        samples = pad(self.pilots.used.sum(0), (0, padding)).view(-1, _BLOCK).sum(1)
        kept = samples.nonzero()[:, 0].to(blocks.device)
        blocks, samples = blocks.index_select(1, kept), samples[samples > 0].to(blocks.real)
        covariance = blocks.mH @ blocks
        energy = covariance.real.diagonal(dim1=2, dim2=3)
        found = _frequency_selective(energy, samples) | _low_kurtosis(blocks, energy, samples)
        if M > 1:
            found |= _correlated(covariance, samples)
            found |= _correlated(covariance.sum(1, keepdim=True), samples.sum(0, keepdim=True))
        return found

    @cached_property
    def restored(self) -> Tensor:
        """`[frames, D, M, N]` each channel's mean over the symbols, plus its part of the residual.

        This restores what the receiver's basis or prior has smoothed away.
        """
        channel = self.channel if self.channel.ndim == 4 else self.channel.mean(3)
        return torch.add(channel, self.matched[:, 0], alpha=1 / self.pilots.T)

    @cached_property
    def matched(self) -> Tensor:
        """Σ_t w_t·p*_d[t, n]·r[t, n], as `[frames, 2, D, M, N]`: for w = 1, and for a ramp of unit power.

        The ramp is orthogonal to a constant channel, whatever the pilots' amplitudes.
        """
        sent, T = self._by_subcarrier, self.pilots.T
        time = torch.arange(T, device=sent.device, dtype=self.values.real.dtype)[:, None]
        ramp = (time - (T - 1) / 2) * (12 / max(T * T - 1, 1)) ** 0.5
        if self.pilots.cached("constant modulus", lambda: _constant_modulus(self.pilots)):
            both = sent.mH @ torch.cat([self.values, self.values * ramp], 3)
            return both.unflatten(3, (2, -1)).permute(0, 3, 2, 4, 1).contiguous()
        weight = sent.real.square() + sent.imag.square()
        ramp = ramp - (weight * ramp).sum(2, keepdim=True) / (weight.sum(2, keepdim=True) + _TINY)
        both = torch.cat([sent, sent * ramp], 3).mH @ self.values
        return both.unflatten(2, (2, -1)).permute(0, 2, 3, 4, 1).contiguous()

    @cached_property
    def missed(self) -> Tensor:
        """`[2, frames]` power of the detected devices that is still in the residual, beyond chance.

        The first row is in channels that are constant over the symbols, and the second in channels that
        change linearly. It is the power above the noise floor of the delay profile.
        A channel has a few delays, and noise is spread over all of them.
        """
        M, N = self.matched.shape[3:]
        profile = summed_squares(torch.fft.fft(self.matched).flatten(2, 3), 2)
        # Antennas that see the same residual count as one.
        samples = (self.count.clamp_min(1) * M / self.spatial[1].clamp_min(1))[:, None, None]
        floor = median(profile)[..., None] * by_chance(samples) / (1 - 1 / (3 * samples))
        excess = (profile - floor).clamp_min(0).sum(2)
        return excess.T / (M * (N * self.pilots.T * self.pilots.occupancy) ** 2)


def _constant_modulus(pilots: Pilots) -> bool:
    devices = torch.arange(1 if isinstance(pilots, DftPilots) else pilots.K)  # DFT rows share one modulus
    return bool(((pilots.unit(devices).abs() - 1).abs() < 1e-3).all())


def _frequency_selective(energy: Tensor, samples: Tensor) -> Tensor:
    """`[frames]` bool, from the energies `[frames, B, M]` of B blocks and their numbers of samples `[B]`."""
    power = energy.mean(2) / samples
    mean = energy.mean(2).sum(1, keepdim=True) / samples.sum()
    count = samples * energy.shape[2]
    high = power > _RIPPLE * mean * by_chance(count)
    low = _RIPPLE * power < mean * (1 - (2 * SURPRISE / count).sqrt())
    return (high | low).any(1)


def _low_kurtosis(blocks: Tensor, energy: Tensor, samples: Tensor) -> Tensor:
    """`[frames]` bool, true where the amplitude varies less within the blocks than that of noise.

    For L samples of noise, L·Σ|r|⁴/(Σ|r|²)² has the mean 2L/(L + 1) and a variance below 4/L.
    """
    L = samples[:, None]
    kurtosis = L * (blocks.abs().square() / (energy[:, :, None] + _TINY)).square().sum(2)
    deviation = ((kurtosis - 2 * L / (L + 1)) * L * (energy > 0)).sum((1, 2))
    return deviation < -(2 * SURPRISE * 4 * samples.sum() * energy.shape[2]).sqrt()


def _correlated(covariance: Tensor, samples: Tensor) -> Tensor:
    """`[frames]` bool, from B sample covariances `[frames, B, M, M]`.

    For L samples of independent noise, L·|correlation coefficient|² is nearly exponential with the mean 1.
    """
    _, B, M, _ = covariance.shape
    scale = (covariance.real.diagonal(dim1=2, dim2=3) + _TINY).rsqrt()
    coefficients = (covariance * scale[..., None] * scale[..., None, :]).triu(1)
    pairs = B * M * (M - 1) / 2
    return coefficients.abs().square().sum((2, 3)) @ samples > pairs * by_chance(pairs)


def residuals(estimate: Estimate, problem: Problem, antennas: int = _ANTENNAS) -> Iterator[Residual]:
    """The residual of all frames, a few at a time. At most N·T devices are subtracted from a frame."""
    counts, elements = (estimate.activity_prob >= 0.5).sum(1).tolist(), problem.y.shape[2]
    counts = [min(max(count, 1), elements) for count in counts]
    step = max(_GROUP // (max(counts) * elements), 1)
    for start in range(0, len(counts), step):
        frames = slice(start, start + step)
        yield Residual(estimate, problem, frames, max(counts[frames]), antennas)


def used_subcarriers(pilots: Pilots, device: torch.device | str = "cpu") -> tuple[Tensor, Tensor]:
    """The subcarriers that carry pilots, and on how many symbols each does."""

    def find() -> tuple[Tensor, Tensor]:
        symbols = pilots.used.sum(0)
        return symbols.nonzero()[:, 0].to(device), symbols[symbols > 0].to(device)

    return pilots.cached(("used subcarriers", str(device)), find)
