"""Empirical Bayes within a frame: the other devices give the prior of one device's parameters.

The device itself is always left out. Otherwise a false alarm would make its own parameters look likely.
Each of the D candidates counts with its probability of activity `prob`, `[frames, D]`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.layout import LEAST_EXPONENT


class Measurement(NamedTuple):
    """One parameter of each device, from its own signal alone: the value and its variance, `[frames, D]`."""

    value: Tensor
    variance: Tensor


def prior_weights(pseudo_counts: Tensor, shares: Tensor, prob: Tensor) -> Tensor:
    """`[frames, D, J]` weights of J components: w_dj ∝ pseudo_counts_j + Σ_{d' ≠ d} prob_d'·shares_d'j."""
    own = prob[..., None] * shares
    counts = pseudo_counts + (own.sum(1, keepdim=True) - own).clamp_min(0)
    return counts / counts.sum(2, keepdim=True)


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
