"""A device's carrier offset f and delay τ: each is one number, estimated from the device's own signal.

f is in cycles per symbol and τ in cycles per subcarrier.
"""

import math

from torch import Tensor

from turbomp_nn.kernels.tracking import match_and_lag, row_products
from turbomp_nn.operators.modes import centred
from turbomp_nn.priors.population import Reading
from turbomp_nn.priors.repertoire import Repertoire


def recentre(match: Tensor, lagged: Tensor, used: Tensor, span: float) -> Reading:
    """The rate of turn, in cycles per point, that is left along an axis; with its Cramér-Rao variance.

    It is the mean rate of the filtered channel ĝ, plus a Newton step that turns ĝ towards the noisy one u.

    Args:
        match: `[frames, D, n]` ĝ*[i]·u[i] over the noise's variance, summed over the other axes.
        lagged: `[frames, D]` Σ ĝ*[i]·ĝ[i + 1].
        used: The points that carry pilots; it broadcasts to `match`.
        span: Width of the range, which bounds the variance.
    """
    points, share = centred(match.shape[2], match), used.to(match.real)
    share = share / share.sum(-1, keepdim=True)
    points = (points - (share * points).sum(-1, keepdim=True)) * used
    spread = (share * points.square()).sum(-1)
    variance = 1 / (8 * math.pi**2 * spread * (used * match.real).sum(2).clamp_min(0) + 12 / span**2)
    step = 4 * math.pi * (points * match.imag).sum(2) * variance
    reach = 0.3 / (12 * spread + 1).sqrt()  # the likelihood is a parabola only this far
    return Reading((lagged + 1e-10).angle() / (2 * math.pi) + step.clamp(-reach, reach), variance)


def offset_left(noisy: Tensor, mean: Tensor, motion: Tensor, kinds: Repertoire) -> Reading:
    """How much f is too low, from `[frames, D, Q, M, R]` whitened coefficients and their filtered form."""
    frames, D, Q, M, _ = mean.shape
    time, noisy, mean = kinds.time.to(mean), noisy.reshape(frames * D, Q, -1), mean.reshape(frames * D, Q, -1)
    match = row_products(noisy, mean).view(frames, D, -1) @ (time[:, :, None] * time[:, None]).flatten(1).T
    lagged = row_products(mean, mean).view(frames, D, -1) @ (time[1:].T @ time[:-1]).flatten()
    turn = recentre(match, lagged, kinds.symbols, kinds.offset_span)
    # Fading turns the channel too: the mean Doppler shift of one antenna's few paths has about this variance.
    fading = kinds.doppler[motion].square().to(turn.variance) / 4
    return Reading(turn.value, turn.variance + fading / M)


def delay_left(noisy: Tensor, mean: Tensor, support: Tensor, kinds: Repertoire) -> Reading:
    """How much τ is too low, from `[frames, D, M, N]` responses in unit noise and their filtered form."""
    sums = match_and_lag(noisy.flatten(0, 1), mean.flatten(0, 1))
    match, lagged = (part.unflatten(0, support.shape) for part in sums)
    slope = recentre(match, lagged, kinds.supports[support], kinds.delay_span)
    return Reading(-slope.value, slope.variance)
