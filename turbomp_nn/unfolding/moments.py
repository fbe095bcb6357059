"""Module D on the shortlist: the posterior with activity taken into account."""

from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.kernels.reference import squared
from turbomp_nn.priors.tracking import Belief


class Moments(NamedTuple):
    """In each device's own modes, and along the noise's axes over the antennas.

    Attributes:
        mean: `[frames, D, Q, M, R]` complex.
        variance, divergence: `[frames, D, Q, R]`, averaged over the antennas.
        by_antenna: `[frames, M, M]` the mean's Jacobian over the antennas, summed over all else.
    """

    mean: Tensor
    variance: Tensor
    divergence: Tensor
    by_antenna: Tensor


def with_activity(belief: Belief, prob: Tensor, noise: Tensor) -> Moments:
    """The mean p·μ and the variance p·Φ + p(1−p)·|μ|², which over the `noise` is the divergence."""
    p = prob[..., None, None, None]
    variance = p * torch.addcmul(belief.variance, 1 - p, squared(belief.mean))
    divergence = variance / noise[:, None, None, :, None]
    by_antenna = divergence.sum((1, 2)).sum(2).diag_embed().to(belief.mean)
    return Moments(p * belief.mean, variance.mean(3), divergence.mean(3), by_antenna)
