"""A second run on a crowded frame, in which all devices share one delay profile.

When the devices fill the span of the pilots, too little is left to learn each one's delay and profile from.
Together they may even look like noise. But they still show the profile that they have in common. The second
run starts from a maximum-likelihood fit of that profile and of the powers. The run with the higher marginal
likelihood is returned. The model of the fit is

    y_m ~ CN(0, C),    C = σ²·I + (Σ_k γ_k·p_k·p_kᴴ) ∘ (Σ_τ w_τ·a_τ·a_τᴴ),    a_τ[n] = exp(−j2π·τ·n)

Here ∘ is the element-wise product, and y_m is antenna m within the span of the pilots. The channels are taken
as static. C is linear in each of σ², γ_k and w_τ. Let C′ be its derivative by one of them. The likelihood
is stationary where Σ_m y_mᴴ·C⁻¹·C′·C⁻¹·y_m / (M·tr(C⁻¹·C′)) is 1, so each step multiplies by that ratio.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.interface import Estimate
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.iteration import ExactEstimate, ExactIteration
from turbomp_nn.receivers.adaptive.exact.noise import white_noise
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.candidates import ShortlistState
from turbomp_nn.unfolding.loop import unfold
from turbomp_nn.unfolding.state import take

_Block = tuple[Tensor, Tensor, Tensor]


class SharedProfile(NamedTuple):
    """The fit of one frame.

    Attributes:
        delays, shares: `[G]` τ in cycles per subcarrier, and w, whose sum is 1.
        power, noise: γ `[K]`, and σ².
        log_likelihood: Of the whole frame, with white noise outside the pilots' span.
    """

    delays: Tensor
    shares: Tensor
    power: Tensor
    noise: Tensor
    log_likelihood: float = -math.inf


@torch.no_grad()
def fit_shared_profile(
    y: Tensor, pilots: Tensor, floor: Tensor, dictionary: ExactDictionary, s: AdaptiveSettings
) -> SharedProfile:
    """From one frame `y`, `[M, U, N]`, and all `pilots`, `[K, U, N]`. `floor` is the least σ²."""
    M, _, N = y.shape
    # The delays are some of the bins of an FFT, so that it turns w into a correlation over the lags.
    size, (first, last) = math.ceil(s.shared_delay_density * N), dictionary.grid.window
    bins = torch.arange(math.floor(first * size), math.ceil(last * size), device=y.device)
    delays = bins.double() / size

    # C is block diagonal. A block has `[E, K]` pilots, `[E, M]` of y, and its lags n − n' as FFT indices.
    book, inside = (dictionary.span.mH @ values.permute(2, 1, 0) for values in (pilots, y))
    blocks = []
    for places in dictionary.blocks:
        n = places.nonzero()[:, 0]
        blocks.append((book[places], inside[places], (n[:, None] - n) % size))

    # At the start the profile is flat, and half of the power is noise.
    energy = squared(torch.cat([part for _, part, _ in blocks])).sum() / M
    shares = torch.full_like(delays, 1 / len(delays))
    power = (energy / 2 / squared(pilots).sum()).expand(len(pilots))
    fit = SharedProfile(delays, shares, power, (energy / 2 / dictionary.span_size).maximum(floor))
    for step in range(s.most_fit_steps):
        likelihood, (by_share, by_power, by_noise) = _ratios(fit, blocks, bins % size, size)
        improvement = abs(likelihood - fit.log_likelihood) / len(pilots)
        if step > s.profile_only_steps and improvement < s.fit_tolerance:
            break
        shares = fit.shares * by_share
        power = fit.power * shares.sum()
        # Under a profile that is still flat, the powers would only follow the noise.
        if step >= s.profile_only_steps:
            power = power * by_power.sqrt()  # γ and w scale C together, so two whole steps would overshoot
        noise = (fit.noise * by_noise).maximum(floor)
        fit = SharedProfile(delays, shares / shares.sum(), power, noise, likelihood)

    outside = M * (dictionary.elements - dictionary.span_size)
    variance = ((squared(y).sum() - M * energy) / max(outside, 1)).maximum(floor)
    return fit._replace(log_likelihood=fit.log_likelihood - outside * (1 + math.log(variance)))


def _ratios(fit: SharedProfile, blocks: list[_Block], bins: Tensor, size: int) -> tuple[float, list[Tensor]]:
    """The log-likelihood, and the ratios for w, γ and σ². The delays are `bins` of an FFT of this `size`."""
    by_lag = torch.fft.fft(fit.shares.new_zeros(size).index_add(0, bins, fit.shares))
    likelihood, terms = 0.0, []
    for pilots, y, lags in blocks:
        over_devices, over_delays = (pilots * fit.power) @ pilots.mH, by_lag[lags]
        identity = torch.eye(len(y), device=y.device, dtype=y.dtype)
        factor = torch.linalg.cholesky_ex(over_devices * over_delays + fit.noise * identity).L
        inverse, M = torch.cholesky_inverse(factor), y.shape[1]
        z = inverse @ y
        likelihood -= float(2 * M * factor.diagonal().real.log().sum() + (y.conj() * z).real.sum())

        # tr(X·C′) for each C′, with the X of the ratio's numerator and of its denominator.
        X = torch.stack([z @ z.mH / M, inverse])
        lag_sums = X.new_zeros(2, size).index_add(1, lags.flatten(), (X * over_devices.conj()).flatten(1))
        of_shares = torch.fft.ifft(lag_sums, norm="forward")[:, bins]
        of_powers = (pilots.conj() * ((X * over_delays.conj()) @ pilots)).sum(1)
        of_noise = X.diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
        terms.append(torch.cat([of_shares, of_powers, of_noise], 1).real)
    measured, expected = torch.stack(terms).sum(0).clamp_min(1e-100)
    *ratios, by_noise = (measured / expected).split([len(fit.shares), len(fit.power), 1])
    return likelihood, [*ratios, by_noise[0]]


class SharedProfileIteration(ExactIteration):
    """The layers of `first` on one of its frames, `[1]`, with all K devices and with their shared profile.

    Attributes:
        fit: The `SharedProfile` that the layers start from.
        log_occam: ln of the profile's Occam factor, by the Bayesian information criterion.
    """

    def __init__(self, first: ExactIteration, frame: Tensor) -> None:
        super().__init__(first.receiver, take(first.problem, frame), first.dictionary)
        self._start, pilots = super().start(), self.dictionary.pilots_of(self.pilots)
        y, floor = self.dictionary.on_pilot_symbols(self._start.y), self._start.per_frame.noise_floor
        self.fit = fit = fit_shared_profile(y[0], pilots, floor[0], self.dictionary, self.settings)
        self._noise = white_noise(y, fit.noise[None], self.dictionary, measured=False)
        self.dictionary = self.dictionary.with_profile(fit.delays, fit.shares)
        # Each mode that the strongest device shows counts as one parameter.
        modes = int((fit.power.max() * self.dictionary.variance > fit.noise).sum())
        self.log_occam = -modes / 2 * math.log(y.shape[1] * self.dictionary.span_size)

    def start(self) -> ShortlistState:
        """All K devices by falling power, with the powers and the noise of the fit."""
        state, fit, noise = self._start, self.fit, self._noise
        power, devices = fit.power[None].sort(dim=1, descending=True, stable=True)
        zeros = torch.zeros_like(power)
        own = self.enter(state, devices, zeros, zeros + fit.shares @ fit.delays)
        return state._replace(
            devices=devices,
            present=zeros == 0,
            score=zeros.to(state.prob),
            prob=(power * self.dictionary.elements > fit.noise).to(state.prob),
            per_device=own._replace(power=power),
            per_frame=state.per_frame._replace(noise=noise, lowest_noise=noise.level, keep_power=True),
        )


def with_shared_profiles(estimate: Estimate, first: ExactIteration, layers: int | None) -> Estimate:
    """The `estimate` of the `first` run, with each crowded frame replaced if its second run is better."""
    assert isinstance(estimate, ExactEstimate)
    # The second run needs no segments, and so it loses nothing at their edges.
    crowded = estimate.crowded | ((estimate.load > 0) & (first.dictionary.S > 1))
    better = estimate
    for frame in (crowded & first.dictionary.may_share_profile).nonzero():
        second = SharedProfileIteration(first, frame)
        needed = estimate.log_marginal[frame] - second.log_occam
        # On static channels, the marginal likelihood stays below the maximum likelihood of the fit.
        if second.fit.log_likelihood < needed:
            continue
        other = unfold(second, layers)
        assert isinstance(other, ExactEstimate)
        if other.log_marginal > needed:
            better = better.with_frames(frame, other)
    if estimate.history and better is not estimate:
        better = replace(better, history=(*estimate.history[:-1], replace(better, history=())))
    return better
