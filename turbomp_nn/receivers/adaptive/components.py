"""The denoiser's steps: Bayes' rule over the components of the prior, and Newton steps on offset and delay.

A component is a delay profile, a power level and a Doppler class. The noise is independent along M axes over
the antennas, with the ascending variances `noise`, `[frames, M]`. The likelihoods are taken on the whitened
signal, as if every axis had the same SNR. A coefficient x of the SNR s adds |x|²·s/(1 + s) − ln(1 + s) to a
component's log-likelihood ratio against noise.

The offset f is in cycles per symbol, and the delay τ in cycles per subcarrier. Both are the slope of a phase.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from turbomp_nn._internal.kernels.layout import LEAST_EXPONENT
from turbomp_nn._internal.kernels.reference import summed_squares
from turbomp_nn.operators.modes import centred
from turbomp_nn.receivers.adaptive.dictionary import AmpDictionary
from turbomp_nn.receivers.adaptive.empirical_bayes import Measurement
from turbomp_nn.receivers.adaptive.noise import axis_weights, harmonic_mean
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings


class ProfilePosterior(NamedTuple):
    """The activity LLR of a static channel, the `[frames, D, J]` shares of the profiles, and ln β."""

    llr: Tensor
    shares: Tensor
    log_power: Measurement


def log_powers(noise: Tensor, dictionary: AmpDictionary) -> Tensor:
    """`[frames, 1, L]` ln β of each power level."""
    return (dictionary.levels * harmonic_mean(noise) / (dictionary.T * dictionary.N)).log()[:, None]


def log_gain_prior(log_ratio: Tensor, s: AdaptiveSettings) -> Tensor:
    """ln of a power's prior, up to a constant, from ln(power/the caller's gain). No power is ruled out."""
    return -(log_ratio * (10 / math.log(10)) / s.gain_spread_db).square().clamp_max(10) / 2


def profile_posterior(
    static: Tensor,
    noise: Tensor,
    support: Tensor,
    priors: tuple[Tensor, Tensor],
    dictionary: AmpDictionary,
    s: AdaptiveSettings,
) -> ProfilePosterior:
    """From whitened responses `[frames, D, M, N]`, and the prior weights of the profiles and levels."""
    energies, log_power = dictionary.mode_energies(static, support), log_powers(noise, dictionary)
    # This rules out the levels whose mean LLR is too low to tell a device from noise.
    mean_llr = noise.shape[1] * (dictionary.levels - dictionary.levels.log1p())
    detectable = logsigmoid(mean_llr - s.least_mean_llr)
    log_weights = priors[0].log(), (priors[1].log() + detectable).log_softmax(2)

    def posterior(weights: Tensor) -> list[Tensor]:
        energy = (weights[:, None, None] @ energies)[:, :, 0]
        return dictionary.posterior(energy, noise.shape[1], support, *log_weights)

    llr, by_profile, by_level = posterior(torch.ones_like(noise))
    if (noise[:, -1] > noise[:, 0]).any():  # otherwise the noise is white, and all weights are 1
        _, by_profile, by_level = posterior(axis_weights(noise, s.noisy_axes_weight))
    mean = (by_level * log_power).sum(2)
    variance = (by_level * (log_power - mean[..., None]).square()).sum(2)
    return ProfilePosterior(llr, by_profile, Measurement(mean, variance))


def doppler_log_posterior(x: Tensor, snr: Tensor, weights: Tensor, dictionary: AmpDictionary) -> Tensor:
    """`[frames, D, C]` ln(weight · likelihood) of each Doppler class, less a static channel's ln likelihood.

    Args:
        x: `[frames, D, B, M, R]` whitened coefficients.
        snr: `[frames, D, R]` of the first time polynomial.
    """
    # |aᵀx|² = Σ a_b·a_b'·Re(x_b·x_b'*), so one set of products serves every class.
    parts = torch.view_as_real(x)
    scatter = torch.add(*(parts[:, :, :, None] * parts[:, :, None]).sum(4).unbind(-1)).flatten(2, 3)
    axes = dictionary.doppler_axes
    products = (axes[:, :, None] * axes[:, None]).flatten(1, 2).mT.flatten(0, 1)
    energy = (products @ scatter).unflatten(2, dictionary.doppler_variance.shape)
    snr = dictionary.doppler_variance[..., None] * snr[:, :, None, None]
    likelihood = (energy * snr / (1 + snr) - x.shape[3] * snr.log1p()).sum((3, 4))
    terms = likelihood - likelihood[..., :1] + weights.log()
    return terms.maximum(terms.detach().amax(2, keepdim=True) + LEAST_EXPONENT)


def likeliest(shares: Tensor, last: Tensor, hysteresis: float) -> Tensor:
    """`[frames, D]` the component with the largest share.

    The share of the `last` choice is first multiplied by `hysteresis`.
    """
    stays = torch.arange(shares.shape[2], device=last.device) == last[..., None]
    return shares.where(~stays, hysteresis * shares).argmax(2)


def least_energy(x: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """`[frames, D]` a lower bound on the energy of the unwhitened x, `[frames, D, M, R]`.

    The energy is a factor on the modes' `variance`.

    It is the least-squares fit to the energies above the noise, less two standard deviations.
    """
    excess = ((summed_squares(x, 2) - noise.sum(1)[:, None, None]) * variance).sum(2)
    weight = variance.square().sum(2) + 1e-12
    return (excess - 2 * (noise.square().sum(1, keepdim=True) * weight).sqrt()) / (x.shape[2] * weight)


def phase_slope(match: Tensor, lagged: Tensor, used: Tensor, span: float) -> Measurement:
    """The remaining phase slope along an axis, in cycles per point, with its Cramér-Rao variance.

    It is the mean slope of the filtered channel ĝ, plus a Newton step that turns ĝ towards the noisy one u:

        slope = arg(lagged)/2π + 4π·variance·Σ_i i·Im(match_i),    1/variance = 8π²·mean(i²)·Σ_i Re(match_i)

    Args:
        match: `[frames, D, n]` ĝ*[i]·u[i] over the noise variance, summed over the other axes.
        lagged: `[frames, D]` Σ ĝ*[i]·ĝ[i + 1].
        used: The points that carry pilots; it broadcasts to `match`. i counts from their middle.
        span: Width of the range. A uniform prior on it bounds the variance.
    """
    points, share = centred(match.shape[2], match), used.to(match.real)
    share = share / share.sum(-1, keepdim=True)
    points = (points - (share * points).sum(-1, keepdim=True)) * used
    mean_square = (share * points.square()).sum(-1)
    variance = 1 / (8 * math.pi**2 * mean_square * (used * match.real).sum(2).clamp_min(0) + 12 / span**2)
    step = 4 * math.pi * (points * match.imag).sum(2) * variance
    return Measurement((lagged + 1e-10).angle() / (2 * math.pi) + step, variance)


def offset_error(
    noisy: Tensor, mean: Tensor, doppler_class: Tensor, dictionary: AmpDictionary, s: AdaptiveSettings
) -> Measurement:
    """The correction to f, from `[frames, D, B, M, R]` whitened coefficients and their filtered form."""
    time, noisy, rows = dictionary.time.to(mean), noisy.flatten(3), mean.flatten(3)
    match = (noisy @ rows.mH).flatten(2) @ (time[:, :, None] * time[:, None]).flatten(1).T
    lagged = (rows @ rows.mH).flatten(2) @ (time[1:].T @ time[:-1]).flatten()
    slope = phase_slope(match, lagged, dictionary.symbols, 2 * dictionary.ranges.offset)
    fading = s.doppler_blur * dictionary.doppler[doppler_class].square().to(slope.variance)
    return Measurement(slope.value, slope.variance + fading / mean.shape[3])


def delay_error(
    noisy: Tensor, mean: Tensor, used: Tensor, span: float, turn: Tensor | float = 1
) -> Measurement:
    """The correction to τ, from `[frames, D, M, N]` responses in unit noise and their filtered form.

    Args:
        used, span: As in `phase_slope`.
        turn: exp(j2π·τ), if the responses still hold the delay τ.
    """
    conjugate = mean.conj_physical()
    lagged = (conjugate[..., :-1] * mean[..., 1:]).sum((2, 3)) * turn
    slope = phase_slope((conjugate * noisy).sum(2), lagged, used, span)
    return Measurement(-slope.value, slope.variance)
