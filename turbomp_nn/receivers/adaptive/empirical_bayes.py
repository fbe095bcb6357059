"""Empirical Bayes within a frame: the other devices give the prior of one device's parameters.

The device itself is always left out. Otherwise a false alarm would make its own parameters look likely.
Each of the D candidates counts with its probability of activity `prob`, `[frames, D]`.

The offset f is in cycles per symbol, and the delay τ in cycles per subcarrier. Both are measured as the slope
of a phase.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.layout import LEAST_EXPONENT
from turbomp_nn.operators.modes import centred
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings


class Measurement(NamedTuple):
    """One parameter of each device, from its own signal alone: the value and its variance, `[frames, D]`."""

    value: Tensor
    variance: Tensor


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


def log_gain_prior(log_ratio: Tensor, s: AdaptiveSettings) -> Tensor:
    """ln of a power's prior, up to a constant, from ln(power/the caller's gain). No power is ruled out."""
    return -(log_ratio * (10 / math.log(10)) / s.gain_spread_db).square().clamp_max(10) / 2


def prior_weights(pseudo_counts: Tensor, shares: Tensor, prob: Tensor) -> Tensor:
    """`[frames, D, J]` weights of J components: w_dj ∝ pseudo_counts_j + Σ_{d' ≠ d} prob_d'·shares_d'j."""
    own = prob[..., None] * shares
    counts = pseudo_counts + (own.sum(1, keepdim=True) - own).clamp_min(0)
    return counts / counts.sum(2, keepdim=True)


def likeliest(shares: Tensor, last: Tensor, hysteresis: float) -> Tensor:
    """`[frames, D]` the component with the largest share.

    The share of the `last` choice is first multiplied by `hysteresis`.
    """
    stays = torch.arange(shares.shape[2], device=last.device) == last[..., None]
    return shares.where(~stays, hysteresis * shares).argmax(2)


def on_grid(measured: Measurement, points: Tensor, least_width: float) -> Tensor:
    """`[frames, D, points]` each measurement as a Gaussian on a grid, with the sum 1."""
    distance = points - measured.value[..., None]
    variance = measured.variance[..., None] + least_width**2
    return (distance.square() / (-2 * variance)).clamp_min(LEAST_EXPONENT).softmax(2)


def posterior_mean(
    own: Measurement, others: Measurement, prob: Tensor, span: float, pseudo_count: Tensor
) -> tuple[Tensor, Tensor]:
    """A parameter's posterior mean, and the logarithm of its Occam factor; each `[frames, D]`.

    The prior is a kernel density of the `others`, plus `pseudo_count` devices spread evenly over `span`. With
    a Gaussian likelihood, the marginal likelihood is the peak times the Occam factor. That factor is
    √(2π·variance) times the smoothed prior at the peak.
    """
    count = prob[:, None] * (1 - torch.eye(prob.shape[1], device=prob.device, dtype=prob.dtype))
    distance = others.value[:, None] - own.value[..., None]
    variance = own.variance[..., None] + others.variance[:, None]
    gain = own.variance[..., None] / variance
    kernels = count * gain.sqrt() * (distance.square() / (-2 * variance)).clamp_min(LEAST_EXPONENT).exp()
    mass = kernels.sum(2) + pseudo_count * ((2 * math.pi * own.variance).sqrt() / span).clamp_max(1)
    mean = own.value + (kernels * gain * distance).sum(2) / mass
    return mean, (mass / (count.sum(2) + pseudo_count)).log()
