"""Maximum-likelihood fit of one delay profile that all devices of a frame share, and of their powers.

    y_m ~ CN(0, C),    C = σ²·I + (Σ_k γ_k·p_k·p_kᴴ) ∘ (Σ_τ w_τ·a_τ·a_τᴴ),    a_τ[n] = exp(−j2π·τ·n)

Here ∘ is the element-wise product, and y_m is antenna m within the span of the pilots. The channels are taken
as static. C is linear in each of σ², γ_k and w_τ. Let C′ be its derivative by one of them. The likelihood
is stationary where Σ_m y_mᴴ·C⁻¹·C′·C⁻¹·y_m / (M·tr(C⁻¹·C′)) is 1, so each step multiplies by that ratio.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.operators.modes import centred, even_grid, wave
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.candidates import noise_energy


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


class _Block(NamedTuple):
    """A diagonal block of C: `[E, K]` pilots, `[E, M]` of y, and `[E, E]` the lags n − n' as FFT indices."""

    pilots: Tensor
    y: Tensor
    lags: Tensor


@torch.no_grad()
def common_signal(
    residual: Tensor, pilots: Tensor, silent: Tensor, dictionary: ExactDictionary, s: AdaptiveSettings
) -> Tensor:
    """`[frames]` bool, true where the `silent` devices, `[frames, K]`, together show a signal at some delay.

    The test is on Σ_k Σ_m |(p_k·a_τ)ᴴ·z_m|², for the whitened `residual` z, `[frames, M, U, N]`. In noise,
    this sum has the mean M·Σ_k ‖p_k‖² and the variance M·Σ_kl |p_kᴴ·p_l|². It is taken as Gamma distributed.
    """
    (_, M, _, N), weight, rows = residual.shape, silent.double(), pilots.flatten(1)
    delays = even_grid(*dictionary.grid.window, s.delay_density * N, residual)
    matched = torch.einsum("kun,fmun->fkmn", pilots.conj(), residual) @ wave(delays, centred(N, delays)).T
    energy = (weight[:, None] @ squared(matched).sum(2)).amax((1, 2))
    mean = M * weight @ squared(rows).sum(1)
    variance = M * (weight @ squared(rows @ rows.mH) * weight).sum(1)
    threshold = noise_energy(mean.square() / variance, s.common_signal_prob / len(delays)) * variance / mean
    return silent.any(1) & (energy > threshold)


@torch.no_grad()
def fit_shared_profile(
    y: Tensor, pilots: Tensor, floor: Tensor, dictionary: ExactDictionary, s: AdaptiveSettings
) -> SharedProfile:
    """From one frame `y`, `[M, U, N]`, and all `pilots`, `[K, U, N]`. `floor` is the least σ²."""
    M, _, N = y.shape
    # The delays are some of the bins of an FFT, so that it turns w into a correlation over the lags.
    size, (first, last) = math.ceil(s.shared_delay_density * N), dictionary.grid.window
    bins = torch.arange(math.floor(first * size), math.ceil(last * size), device=y.device)
    delays, blocks = bins.double() / size, _blocks(y, pilots, dictionary, size)

    # At the start the profile is flat, and half of the power is noise.
    energy = squared(torch.cat([block.y for block in blocks])).sum() / M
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


def _blocks(y: Tensor, pilots: Tensor, dictionary: ExactDictionary, size: int) -> list[_Block]:
    """The frame within the span of the pilots, in one block for each of `dictionary.blocks`."""
    pilots, y = (dictionary.span.mH @ values.permute(2, 1, 0) for values in (pilots, y))
    blocks = []
    for places in dictionary.blocks:
        n = places.nonzero()[:, 0]
        blocks.append(_Block(pilots[places], y[places], (n[:, None] - n) % size))
    return blocks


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
