"""Activity detection by maximum likelihood on the sample covariance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from turbomp_nn._internal.kernels.reference import probability, squared
from turbomp_nn.baselines.oracle import lmmse
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.errors import require_integer
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.receiver import Problem, Receiver
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.unfolding import em

# Keeps the single-precision factorisation defined, in units of the received power.
_LEAST_NOISE = 1e-3
# The share of the channel's power that is flat within a sub-band. Wide sub-bands add more energy coherently,
# and narrow ones fit the flat model better. Detection is best near this share.
_FLAT_SHARE = 0.92
# Least value of s and of 1 + γ·s, which are positive except for rounding.
_TINY = 1e-6


class _Fit(NamedTuple):
    """Σ_b = Σ_k γ_k a_kb a_kbᴴ + σ² I on each sub-band, through Woodbury's identity σ²·Σ⁻¹ = I − BᴴB.

    Attributes:
        gamma: `[frames, K]` γ.
        noise: `[frames]` σ².
        B: `[frames, bands, C, L]`, with a row for each device that may have γ > 0.
    """

    gamma: Tensor
    noise: Tensor
    B: Tensor

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """leftᴴ Σ⁻¹ right, for columns of length L."""
        return left.mH @ self.solve(right)

    def solve(self, columns: Tensor) -> Tensor:
        """Σ⁻¹·columns."""
        return (columns - self.B.mH @ (self.B @ columns)) / self.noise[:, None, None, None]

    def scores(self, a: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """s = aᴴΣ⁻¹a and q = mean_m |aᴴΣ⁻¹y_m|², each `[frames, bands, K]`."""
        s = (squared(a).sum(1) - squared(self.B @ a).sum(2)) / self.noise[:, None, None]
        return s.clamp_min(_TINY), squared(self.between(a, y)).mean(3)


class CovarianceML(Receiver):
    """Coordinate descent on Σ_b ln|Σ_b| + tr(Σ_b⁻¹ Ŝ_b), with Σ_b = Σ_k γ_k a_kb a_kbᴴ + σ² I and γ ≥ 0.

    The channel counts as flat on each sub-band b, and Ŝ_b is the sample covariance over the antennas.
    A sweep updates the devices with the largest expected γ, one at a time. It then updates σ², which absorbs
    the error of the flat model. A device's activity LLR compares the likelihood at the population's gains
    with that at γ = 0, with the others' γ fixed. The channels of the devices from `threshold` up are
    then estimated by LMMSE with the population's true covariance.

    With L resource elements in a sub-band, the pilots a are `[bands, L, K]` and y is `[frames, bands, L, M]`.

    Args:
        sub_bands: By default the fewest, up to 12, on which flat channels hold 92% of the population's power.
        sweeps: Passes of coordinate descent. They take the place of layers, which it does not have.
    """

    side_information = ("noise_var", "channel_gain", "activity_rate")
    serves_sub_bands = True

    def __init__(
        self,
        statistics: ChannelStatistics | None = None,
        sub_bands: int | None = None,
        sweeps: int = 5,
        threshold: float = 0.5,
    ) -> None:
        super().__init__(threshold)
        self.statistics = statistics or ChannelStatistics()
        self.sub_bands = None if sub_bands is None else require_integer("sub_bands", sub_bands)
        self.sweeps = require_integer("sweeps", sweeps)

    def coefficient_count(self, N: int) -> int:
        return _span(self.statistics.covariance(N)).shape[1]

    def workspace(self, pilots: Pilots, M: int) -> int:
        return super().workspace(pilots, M) + 4 * pilots.K * pilots.T * pilots.N

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        pilots, frames, M = problem.pilots, *problem.y.shape[:2]
        K, N, statistics = pilots.K, pilots.N, self.statistics.at(problem.spacing)
        bands = min(self.sub_bands or _flat_bands(statistics.covariance(N)), N)
        padding = (0, -N % bands * pilots.T)
        all_pilots = pilots.unit(torch.arange(K, device=problem.y.device)).to(problem.y)
        a = pad(all_pilots.mT.flatten(1), padding).view(K, bands, -1).permute(1, 2, 0)
        y = pad(problem.y, padding).view(frames, M, bands, -1).permute(0, 2, 3, 1)
        gain, rate = em.start_gain_and_rate(problem, 0.05, problem.rate is None)

        fit = self._descend(problem, a, y, visits=min(K, 64 + int(2 * K * rate.max())))
        s, q = fit.scores(a, y)
        if problem.gain is None:  # the mean γ of the devices that are well above the noise
            clear = fit.gamma * s.mean(1) > 0.5
            gain = ((fit.gamma * clear).sum(1) / clear.sum(1).clamp_min(1)).where(clear.any(1), gain)
        llr = _activity_llr(fit.gamma, s, q, gain[:, None] * statistics.gains(N).to(gain), M)
        prob = probability(llr + rate.logit()[:, None])

        detected, covariance = prob >= problem.threshold, statistics.covariance(N).to(all_pilots.device)
        missed = (prob * ~detected).sum(1) * gain
        noise = (fit.noise if problem.noise is None else problem.noise) + missed + em.LEAST_NOISE
        basis = _span(covariance)
        coefficients = all_pilots.new_zeros(frames, K, M, basis.shape[1])
        for f, chosen in enumerate(detected):
            channel = lmmse(problem.y[f], all_pilots[chosen], gain[f] * covariance[None], noise[f])
            coefficients[f, chosen] = (channel @ basis.conj()).to(all_pilots)
        return Estimate(prob, coefficients, basis.to(all_pilots))

    def _descend(self, problem: Problem, a: Tensor, y: Tensor, visits: int) -> _Fit:
        """Start from γ = 0, and in each sweep update the `visits` devices with the largest expected γ."""
        frames, bands, L, _ = y.shape
        pilots = problem.pilots
        floor = torch.full_like(problem.power, _LEAST_NOISE)
        floor = floor if problem.noise is None else floor.maximum(problem.noise)
        # An unknown σ² starts high, or the first sweep would fit devices to the noise.
        noise = floor.clamp_min(1.0 if problem.noise is None else 0.2)
        fit = _Fit(noise.new_zeros(frames, pilots.K), noise, y.new_zeros(frames, bands, 0, L))
        for sweep in range(self.sweeps):
            chosen = (fit.gamma + _step(*fit.scores(a, y))).topk(visits).indices
            visited = a[None].take_along_dim(chosen[:, None, None], 3)
            values = _sweep(
                fit.between(visited, visited), fit.between(visited, y), fit.gamma.gather(1, chosen)
            )
            if sweep:
                noise = floor.maximum(_noise(fit, y, pilots.T * pilots.N * pilots.occupancy))
            gamma = torch.zeros_like(fit.gamma).scatter(1, chosen, values)
            fit = _Fit(gamma, noise, _woodbury(visited, values, noise))
        return fit


def _step(s: Tensor, q: Tensor) -> Tensor:
    """The change Σ_b (q − s) / Σ_b s² of one γ. With one sub-band it reaches that coordinate's minimum."""
    return (q - s).sum(1) / s.square().sum(1)


def _sweep(aa: Tensor, ay: Tensor, gamma: Tensor) -> Tensor:
    """Update the γ `[frames, C]` of C devices in turn, given their aᴴΣ⁻¹a `[…, C, C]` and aᴴΣ⁻¹y `[…, C, M]`.

    A change d of one device's γ takes d/(1 + d·s) · Σ⁻¹a aᴴΣ⁻¹ from Σ⁻¹ (Sherman and Morrison). The device in
    turn is always the first row and column; they are dropped, and the rest gets that correction.
    """
    updated = []
    for old in gamma.T:
        s, q = aa[..., 0, 0].real, squared(ay[..., 0, :]).mean(2)
        d = _step(s, q).maximum(-old)[:, None]
        column = aa[..., 1:, :1] * (d / (1 + d * s).clamp_min(_TINY))[..., None, None]
        ay = torch.addcmul(ay[..., 1:, :], column, ay[..., :1, :], value=-1)
        aa = torch.addcmul(aa[..., 1:, 1:], column, aa[..., :1, 1:], value=-1)
        updated.append(old + d[:, 0])
    return torch.stack(updated, 1)


def _noise(fit: _Fit, y: Tensor, elements: float) -> Tensor:
    """σ² ← σ²·tr(Σ⁻¹ŜΣ⁻¹) / tr(Σ⁻¹) over the `elements` that carry pilots. At its fixed point, ∂/∂σ² = 0."""
    misfit = fit.noise.square() * squared(fit.solve(y)).mean(3).sum((1, 2))
    return misfit / (elements - squared(fit.B).sum((1, 2, 3)))


def _woodbury(a: Tensor, gamma: Tensor, noise: Tensor) -> Tensor:
    """B = L⁻¹Uᴴ, where U = a·√γ and L Lᴴ = UᴴU + σ² I."""
    U = a * gamma.clamp_min(torch.finfo(gamma.dtype).tiny ** 0.5).sqrt()[:, None, None]
    inner = U.mH @ U + noise[:, None, None, None] * torch.eye(U.shape[3]).to(U)
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(inner).L, U.mH, upper=False)


def _activity_llr(gamma: Tensor, s: Tensor, q: Tensor, levels: Tensor, M: int) -> Tensor:
    """`[frames, K]` log-likelihood ratio of a device's γ being one of the `[frames, levels]` against 0."""
    # s and q as they are with the device taken out of Σ.
    left = (1 - gamma[:, None] * s).clamp_min(_TINY)
    s, q, levels = (s / left)[..., None], (q / left.square())[..., None], levels[:, None, None]
    ratios = M * (levels * q / (1 + levels * s) - (levels * s).log1p()).sum(1)
    return ratios.logsumexp(2) - math.log(ratios.shape[2])


def _span(covariance: Tensor) -> Tensor:
    """Orthonormal columns that span every LMMSE estimate."""
    values, vectors = torch.linalg.eigh(covariance)
    return vectors[:, values > 1e-9 * values.sum()]


def _flat_bands(covariance: Tensor) -> int:
    """The fewest sub-bands, up to 12, on which these channels are nearly flat."""
    N, covariance = len(covariance), covariance.real
    for count in range(1, min(12, N) + 1):
        width = math.ceil(N / count)
        if covariance[:width, :width].mean() >= _FLAT_SHARE * covariance.diagonal().mean():
            break
    return count
