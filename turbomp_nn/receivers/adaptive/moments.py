"""The posterior of a device that may be silent, from its posterior if it is active."""

from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.receivers.adaptive.prior import ChannelPosterior


class Moments(NamedTuple):
    """In each device's own modes, and along the axes of the noise.

    Attributes:
        mean: `[frames, D, B, M, R]` complex.
        variance, divergence: `[frames, D, B, R]`, averaged over the antennas.
        by_antenna: `[frames, M, M]` the mean's Jacobian over the antennas, summed over the other axes.
    """

    mean: Tensor
    variance: Tensor
    divergence: Tensor
    by_antenna: Tensor


def with_activity(posterior: ChannelPosterior, prob: Tensor, noise: Tensor) -> Moments:
    """The mean π·μ and the variance π·Φ + π(1−π)·|μ|². The divergence is that variance over the `noise`."""
    p = prob[..., None, None, None]
    variance = p * torch.addcmul(posterior.variance, 1 - p, squared(posterior.mean))
    divergence = variance / noise[:, None, None, :, None]
    by_antenna = divergence.sum((1, 2)).sum(2).diag_embed().to(posterior.mean)
    return Moments(p * posterior.mean, variance.mean(3), divergence.mean(3), by_antenna)
