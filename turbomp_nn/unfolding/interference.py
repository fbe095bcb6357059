"""The colour of a residual: over the subcarriers for a jammer, over the antennas for any interferer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.kernels.reference import squared
from turbomp_nn.operators.modes import eigen

# In units of the received power: single precision resolves no less.
LEAST_NOISE = 1e-9
# A subcarrier counts as jammed from this many standard deviations above the median one.
_JAMMED = 6.0


class Noise(NamedTuple):
    """Noise over the antennas.

    Attributes:
        covariance, axes: `[frames, M, M]`, with the eigenvectors in the columns.
        variance: `[frames, M]` along each axis, rising.
    """

    covariance: Tensor
    axes: Tensor
    variance: Tensor


def jamming(residual: Tensor, expected: Tensor, used: Tensor) -> Tensor:
    """`[frames, N, 1]` factor, from 1 up, by which a subcarrier is louder than chance allows.

    Args:
        residual: `[frames, N, T, M]`.
        expected: `[frames, N, T]` its power, up to a factor.
        used: `[N, T]` bool.
    """
    samples = residual.shape[3] * used.sum(1).to(expected)
    power = (squared(residual).sum(3) / expected).sum(2) / samples.clamp_min(1)
    usual = power.where(samples > 0, torch.nan).nanquantile(0.5, 1, keepdim=True) + LEAST_NOISE
    bar = (1 + _JAMMED / 3 / samples.clamp_min(1).sqrt()) ** 3  # the cube root of a χ² is nearly Gaussian
    return (power / (usual * bar)).clamp_min(1)[..., None]


def measure_noise(residual: Tensor, elements: float, floor: Tensor) -> Noise:
    """From a `[frames, N, T, M]` residual on that many used `elements`, and the least variance `[frames]`.

    Eigenvalues within the Marchenko-Pastur range of white noise are levelled, since their spread is chance.
    """
    rows = residual.flatten(1, 2)
    covariance = rows.mT @ rows.conj() / elements
    values, axes = eigen(covariance)
    edge = (1 + math.sqrt(residual.shape[3] / elements)) ** 2
    # The level that is the mean of all eigenvalues once they are cut at the edge. Each number of eigenvalues
    # that might be cut gives one candidate, and the least is right.
    M = values.shape[1]
    cut = torch.arange(math.ceil(M / edge), device=values.device).to(values)
    usual = (values.cumsum(1).flip(1)[:, : len(cut)] / (M - edge * cut)).amin(1, keepdim=True).clamp_min(0)
    # From `usual` at the edge, up to the eigenvalue itself far beyond it.
    excess = (values - edge * usual).clamp_min(0)
    variance = usual + excess * (1 + (edge - 1) * usual / (excess + usual + LEAST_NOISE))
    variance = variance.maximum(floor[:, None]) + LEAST_NOISE
    return Noise(covariance, axes, variance)
