"""A device's carrier offset f and delay τ, each estimated from the device's own signal.

f is in cycles per symbol and τ in cycles per subcarrier. Both are the slope of a phase along one axis.
"""

import math

from torch import Tensor

from turbomp_nn.operators.modes import centred
from turbomp_nn.receivers.adaptive.dictionary import AmpDictionary
from turbomp_nn.receivers.adaptive.empirical_bayes import Measurement
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings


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
