"""Activity detection by maximum likelihood on the sample covariance."""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from turbomp_nn._internal.kernels.reference import probability, squared
from turbomp_nn.baselines.oracle import lmmse
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.errors import require_flag, require_integer
from turbomp_nn.interface import Estimate, Footprint, Problem, Receiver
from turbomp_nn.interface.problem import per_access_point
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.unfolding import em
from turbomp_nn.unfolding.loop import Iteration, unfold
from turbomp_nn.unfolding.safeguards import LEAST_NOISE

# The share of the channel's power that is flat within a sub-band. Wide sub-bands add more energy coherently,
# and narrow ones fit the flat model better. Detection is best near this share.
_FLAT_SHARE = 0.92
# A sweep visits an eighth of the devices, but at least this many. Each access point adds to the cost of a
# visit, so with several it is fewer.
_VISITS = 128
# Least value of s and of 1 − γ·s, which are positive except for rounding.
_TINY = 1e-12
# A device whose γ raises the log-likelihood by this much counts in the frame's distribution of gains.
_CLEAR = 1.5


class CovarianceML(Receiver):
    """Coordinate descent on Σ_b ln|Σ_b| + tr(Σ_b⁻¹ Ŝ_b), with Σ_b = Σ_k γ_k a_kb a_kbᴴ + σ² I and γ ≥ 0.

    This is the method of Fengler et al. A block b is one sub-band at one access point. The channel counts as
    flat on it, and Ŝ_b is the sample covariance over its antennas. A layer is one sweep over the devices
    whose steps promise most. With several subcarriers, the flat model has an error, which would pass for many
    weak devices. So each sweep then keeps only the 2·λ·K + 64 largest γ, and fits σ² to the rest.

    Known gains are part of a_kb, so that γ is at most 1. This gives the cell-free form of Ganesan et al., in
    which a step uses all access points here. A device's LLR compares the likelihood at its gain with that at
    γ = 0, with the others' γ fixed. An unknown gain is averaged over the population's gains or, for N=1, over
    those in the frame if they fit it better. The detected channels are then estimated by LMMSE.

    Args:
        statistics: The population whose covariance over frequency and whose range of gains are known.
        sub_bands: By default the fewest, up to 12, on which flat channels hold 92% of the population's power.
        sweeps: The most sweeps; by default 20 for N=1, and else 5. A frame stops when its likelihood does.
        known_gains: If False, it is told only the noise variance.
    """

    side_information: tuple[str, ...] = ("noise_var", "channel_gain", "activity_rate", "device_gains")
    serves_sub_bands = True

    def __init__(
        self,
        statistics: ChannelStatistics | None = None,
        sub_bands: int | None = None,
        sweeps: int | None = None,
        threshold: float = 0.5,
        known_gains: bool = True,
    ) -> None:
        super().__init__(threshold)
        self.statistics = statistics or ChannelStatistics()
        self.sub_bands = None if sub_bands is None else require_integer("sub_bands", sub_bands)
        self.sweeps = None if sweeps is None else require_integer("sweeps", sweeps)
        if not require_flag("known_gains", known_gains):
            self.side_information = ("noise_var",)

    def coefficient_count(self, N: int) -> int:
        return _span(self.statistics.covariance(N)).shape[1]

    def footprint(self, pilots: Pilots, M: int) -> Footprint:
        usual, elements = super().footprint(pilots, M), pilots.T * pilots.N
        return Footprint(usual.result + 3 * pilots.K * elements, usual.result, shared=6 * elements**2)

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        return unfold(_Descent(self, problem), layers, history)


class _Fit(NamedTuple):
    """The state between two sweeps. A block has L resource elements and m antennas.

    Attributes:
        frames: `[frames]` their places in the problem.
        a, y: `[frames, blocks, L, K]` and `[frames, blocks, L, m]`.
        gamma, noise: `[frames, K]` γ and `[frames]` σ². These and Σ are in double precision, since the
            gains may span 50 dB.
        root: `[frames, blocks, L, L]`, with Σ⁻¹ = rootᴴ·root.
        s, q: `[frames, blocks, K]` aᴴΣ⁻¹a, and the mean of |aᴴΣ⁻¹y|² over the antennas.
        cost: `[frames]` the negative log-likelihood.
        power: `[frames]` 1, so that the loop's tolerance is in units of the log-likelihood.
    """

    frames: Tensor
    a: Tensor
    y: Tensor
    gamma: Tensor
    noise: Tensor
    root: Tensor
    s: Tensor
    q: Tensor
    cost: Tensor
    power: Tensor


def _columns(a: Tensor, devices: Tensor) -> Tensor:
    """The pilots of the `[frames, D]` devices, in double precision."""
    return a.gather(3, devices[:, None, None].expand(-1, *a.shape[1:3], -1)).to(torch.complex128)


def _fit(frames: Tensor, a: Tensor, y: Tensor, gamma: Tensor, noise: Tensor) -> _Fit:
    values, support = gamma.topk(int((gamma > 0).sum(1).max()))
    used, identity = _columns(a, support), torch.eye(y.shape[2]).to(y)
    covariance = (used * values[:, None, None]) @ used.mH + noise[:, None, None, None] * identity
    factor = torch.linalg.cholesky_ex(covariance).L
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    white_a, white_y = root.to(a) @ a, root @ y
    s, q = squared(white_a).sum(2).double(), squared(white_y.mH.to(a) @ white_a).mean(2).double()
    cost = 2 * y.shape[3] * factor.diagonal(0, 2, 3).real.log().sum((1, 2)) + squared(white_y).sum((1, 2, 3))
    return _Fit(frames, a, y, gamma, noise, root, s, q, cost, torch.ones_like(cost))


class _Descent(Iteration):
    linear_step, tolerance, least_layers = "covariance", 0.5, 3

    def __init__(self, receiver: CovarianceML, problem: Problem) -> None:
        self.problem, K, N = problem, problem.pilots.K, problem.pilots.N
        self.max_layers = receiver.sweeps or (20 if N == 1 else 5)
        self.fits_noise = N > 1 or problem.noise is None
        self.gain, self.rate = em.start_gain_and_rate(problem, 0.05, problem.rate is None)
        self.covariance = receiver.statistics.covariance(N, problem.spacing).to(problem.y.device)
        self.levels = receiver.statistics.gains(N)
        self.bands = min(receiver.sub_bands or _flat_bands(self.covariance), N)
        self.pilots = problem.pilots.unit(torch.arange(K, device=problem.y.device)).to(problem.y)
        self.gains = None if problem.device_gains is None else per_access_point(problem.device_gains)
        self.most, self.points = (math.inf, 1) if self.gains is None else (1.0, self.gains.shape[2])
        self.floor = torch.full_like(problem.power, LEAST_NOISE, dtype=torch.float64)
        self.floor = self.floor if problem.noise is None else self.floor.maximum(problem.noise)

    def start(self) -> _Fit:
        (frames, M, _), (K, T, N) = self.problem.y.shape, self.pilots.shape
        padding, points = (0, -N % self.bands * T), self.points
        a = pad(self.pilots.mT.flatten(1), padding).view(K, self.bands, -1).permute(1, 2, 0).contiguous()
        if self.gains is not None:
            a = (self.gains.mT.sqrt()[:, :, None, None] * a).flatten(1, 2)
        y = pad(self.problem.y, padding).view(frames, points, M // points, self.bands, -1)
        y = y.permute(0, 1, 3, 4, 2).flatten(1, 2).to(torch.complex128)
        # A fitted σ² starts high, or the first sweep would fit devices to the noise.
        noise = self.floor.clamp_min(1.0 if self.problem.noise is None else 0.2 * self.fits_noise)
        places = torch.arange(frames, device=y.device)
        return _fit(places, a.expand(frames, -1, -1, -1), y, noise.new_zeros(frames, K), noise)

    def layer(self, state: _Fit, depth: int, damping: Tensor | float) -> _Fit:
        K, _, N = self.pilots.shape
        promise = _evidence(state, _step(state.s, state.q, state.gamma, self.most))
        chosen = promise.topk(min(K, max(_VISITS // math.isqrt(self.points), K // 8))).indices
        white = state.root @ torch.cat([_columns(state.a, chosen), state.y], 3)
        products = white[..., : chosen.shape[1]].mH @ white
        gamma = state.gamma.scatter(1, chosen, _sweep(products, state.gamma.gather(1, chosen), self.most))
        if N > 1:
            rank = gamma.argsort(1, descending=True).argsort(1)
            gamma = gamma * (rank < 2 * K * self.rate[state.frames, None] + 64)
        noise = self._noise(state) if self.fits_noise and depth else state.noise
        return _fit(state.frames, state.a, state.y, gamma, noise)

    def _noise(self, fit: _Fit) -> Tensor:
        """σ² ← σ²·tr(Σ⁻¹ŜΣ⁻¹)/tr(Σ⁻¹) over the elements that carry pilots. At its fixed point, ∂/∂σ² = 0."""
        _, blocks, L, _ = fit.y.shape
        unused = blocks * (L - int(self.problem.pilots.used.sum()) / self.bands)
        trace = squared(fit.root).sum((1, 2, 3)) - unused / fit.noise
        misfit = squared(fit.root.mH @ (fit.root @ fit.y)).mean(3).sum((1, 2))
        return (fit.noise * misfit / trace).maximum(self.floor[fit.frames])

    def change(self, old: _Fit, new: _Fit, damping: Tensor | float) -> Tensor:
        return (old.cost - new.cost).abs()

    def estimate(self, state: _Fit, depth: int) -> Estimate:
        problem, rate = self.problem, self.rate[state.frames].double()
        # s and q as they are with the device taken out of Σ.
        left = (1 - state.gamma[:, None] * state.s).clamp_min(_TINY)
        alone = state._replace(s=state.s / left, q=state.q / left.square())
        if self.gains is None:
            evidence, variances = self._over_unknown_gains(alone, rate)
        else:
            evidence, variances = _evidence(alone, torch.ones_like(state.gamma)), self.gains[state.frames]
        if problem.rate is not None:
            odds = _prior_odds(evidence, rate)
        elif problem.pilots.N == 1:
            shares = state.gamma if self.gains is not None else state.gamma / variances[..., 0]
            odds = _prior_odds(evidence, em.estimate_rate(shares.clamp_max(1), problem.pilots.K))
        else:  # the flat model's error would count as devices
            odds = rate.logit()[:, None]
        llr = (evidence + odds).to(problem.power)
        if self.gains is None and problem.pilots.N == 1:
            # A missed device may lie below all levels. So the undetected are ranked by their best γ alone.
            step = ((alone.q - alone.s) / alone.s.square())[:, 0]
            best = step.sign() * _evidence(alone, step) - math.log(problem.pilots.K)
            llr = llr.where(llr > 0, -softplus(-best).to(llr))
        prob = probability(llr)

        detected, covariance = prob >= problem.threshold, self.covariance
        missed = ((prob * ~detected)[..., None] * variances).sum(1)
        noise = (state.noise if problem.noise is None else self.floor[state.frames])[:, None] + missed
        basis, y = _span(covariance), problem.y[state.frames].unflatten(1, (variances.shape[2], -1))
        coefficients = y.new_zeros(*prob.shape, *y.shape[1:3], basis.shape[1])
        for f, point in product(range(len(y)), range(y.shape[1])):
            amplitude = variances[f, detected[f], point, None, None].sqrt()
            unit = lmmse(y[f, point], amplitude * self.pilots[detected[f]], covariance[None], noise[f, point])
            coefficients[f, detected[f], point] = (amplitude * unit @ basis.conj()).to(y)
        return Estimate(prob, coefficients.flatten(2, 3), basis.to(y), activity_llr=llr)

    def _over_unknown_gains(self, alone: _Fit, rate: Tensor) -> tuple[Tensor, Tensor]:
        """`[frames, K]` evidence of activity, and `[frames, K, 1]` the mean gain if the device is active."""
        gamma, pilots, gain = alone.gamma, self.problem.pilots, self.gain[alone.frames].double()
        if self.problem.gain is None:  # the mean γ of the devices that are well above the noise
            strong = gamma.where(gamma * alone.s.mean(1) > 1, torch.nan).nanmean(1)
            gain = strong.where(strong.isfinite(), gain)
        levels = self.levels.to(gain)[:, None] * gain
        evidence, gains = _averaged(alone, levels)
        if pilots.N > 1:
            return evidence, gains[..., None]
        shares = (torch.arange(len(levels)).to(gain) + 0.5) / len(levels)
        found = gamma.where(_evidence(alone, gamma) > _CLEAR, torch.nan).nanquantile(shares, 1)
        own_evidence, own_gains = _averaged(alone, found.where(found.isfinite(), levels))
        # The frame's own levels are free parameters, so they must win by Schwarz's criterion.
        fit, own_fit = (softplus(each + rate.logit()[:, None]).sum(1) for each in (evidence, own_evidence))
        own = (own_fit > fit + len(levels) / 2 * math.log(pilots.K))[:, None]
        return own_evidence.where(own, evidence), own_gains.where(own, gains)[..., None]


def _averaged(alone: _Fit, levels: Tensor) -> tuple[Tensor, Tensor]:
    """`[frames, K]` the evidence and the mean gain, for the equally likely gains `[levels, frames]`."""
    each = torch.stack([_evidence(alone, level[:, None]) for level in levels])
    return each.logsumexp(0) - math.log(len(levels)), (each.softmax(0) * levels[..., None]).sum(0)


def _prior_odds(evidence: Tensor, rate: Tensor) -> Tensor:
    """`[frames, 1]` log-odds between those of λ and 0, at which the probabilities add up nearest to λ·K.

    With γ ≥ 0, the fit gives some of the active devices' power to silent ones. That lowers the evidence of
    the active devices, so the log-odds of λ itself would miss too many.
    """
    odds = rate.logit()[:, None] * torch.linspace(1, 0, 16).to(rate)
    excess = probability(evidence[:, None] + odds[..., None]).mean(2) - rate[:, None]
    return odds.gather(1, excess.abs().argmin(1, keepdim=True))


def _step(s: Tensor, q: Tensor, gamma: Tensor, most: float) -> Tensor:
    """The change Σ_b (q − s) / Σ_b s² of one γ. With one block it reaches that coordinate's minimum."""
    return (gamma + (q - s).sum(1) / s.square().sum(1).clamp_min(_TINY**2)).clamp(0, most) - gamma


def _evidence(fit: _Fit, step: Tensor) -> Tensor:
    """`[frames, K]` the rise of the log-likelihood if one device's γ grows by `step`, `[frames, K or 1]`."""
    factor = (1 + step[:, None] * fit.s).clamp_min(_TINY)
    return fit.y.shape[3] * (step[:, None] * fit.q / factor - factor.log()).sum(1)


def _sweep(rows: Tensor, gamma: Tensor, most: float) -> Tensor:
    """Update the γ `[frames, C]` of C devices in turn. `rows` is aᴴΣ⁻¹·[a, y], `[frames, blocks, C, C + m]`.

    A change d of one device's γ takes d/(1 + d·s) · Σ⁻¹a aᴴΣ⁻¹ from Σ⁻¹ (Sherman and Morrison). The device in
    turn is always the first row and column; they are dropped, and the rest gets that correction.
    """
    updated, m = [], rows.shape[3] - rows.shape[2]
    for old in gamma.T:
        s = rows[..., 0, 0].real
        d = _step(s, squared(rows[..., 0, -m:]).mean(2), old, most)
        weight = d[:, None] / (1 + d[:, None] * s).clamp_min(_TINY)
        column = rows[..., 1:, :1] * weight[..., None, None]
        rows = torch.addcmul(rows[..., 1:, 1:], column, rows[..., :1, 1:], value=-1)
        updated.append(old + d)
    return torch.stack(updated, 1)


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
