"""What the other devices of a frame say about one of them: the prior adapts within the frame.

The device itself is always left out, or a false alarm would vouch for itself. Each of the D listed devices
counts with its probability of activity `prob`, `[frames, D]`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.kernels.layout import LEAST_EXPONENT


class Reading(NamedTuple):
    """One parameter of each device as its own signal shows it: a value and its variance, `[frames, D]`."""

    value: Tensor
    variance: Tensor


def adapted_weights(start: Tensor, shares: Tensor, prob: Tensor) -> Tensor:
    """`[frames, D, J]` weights of J kinds: the other devices' `shares`, on top of the counts `start`."""
    own = prob[..., None] * shares
    counts = start + (own.sum(1, keepdim=True) - own).clamp_min(0)
    return counts / counts.sum(2, keepdim=True)


def bell(reading: Reading, points: Tensor, least_width: float) -> Tensor:
    """`[frames, D, points]` share of each reading that falls on each point of a grid."""
    gap, variance = points - reading.value[..., None], reading.variance[..., None] + least_width**2
    return (gap.square() / (-2 * variance)).clamp_min(LEAST_EXPONENT).softmax(2)


def locate(
    own: Reading, others: Reading, prob: Tensor, span: float, strangers: Tensor
) -> tuple[Tensor, Tensor]:
    """A parameter's posterior mean, and what not knowing it costs the evidence; each `[frames, D]`.

    The prior is a kernel density of the `others`, plus `strangers` devices spread evenly over `span`. With a
    Gaussian likelihood, the evidence is its peak times √(2π·variance) times the smoothed prior at the peak.
    """
    count = prob[:, None] * (1 - torch.eye(prob.shape[1], device=prob.device, dtype=prob.dtype))
    gap = others.value[:, None] - own.value[..., None]
    both = own.variance[..., None] + others.variance[:, None]
    pull = own.variance[..., None] / both
    near = count * pull.sqrt() * (gap.square() / (-2 * both)).clamp_min(LEAST_EXPONENT).exp()
    mass = near.sum(2) + strangers * ((2 * math.pi * own.variance).sqrt() / span).clamp_max(1)
    return own.value + (near * pull * gap).sum(2) / mass, (mass / (count.sum(2) + strangers)).log()
