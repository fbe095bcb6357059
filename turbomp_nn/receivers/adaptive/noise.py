"""The residual's covariance: over the subcarriers for a jammer, and over the antennas for an interferer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.operators.modes import eigen
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings

# In units of the received power. Single precision cannot resolve a lower noise.
LEAST_NOISE = 1e-9
# The profiles leave out modes below −60 dB. That error is largest at the band's edges, where it must not be
# taken for a jammer.
_EDGE_ERROR = 1e-5


class Noise(NamedTuple):
    """The noise that the residual z brings to every device.

    Attributes:
        weight: `[frames, N, T]` the precision w of each resource element; 1 on average on the pilots.
        weighted: `[frames, N, T, M]` w·z.
        covariance, axes: `[frames, M, M]` of w·z over the antennas, with its eigenvectors in the columns.
        variance: `[frames, M]` along each of these axes, ascending. "Noisy axes" have more than the first.
    """

    weight: Tensor
    weighted: Tensor
    covariance: Tensor
    axes: Tensor
    variance: Tensor


class NoiseEstimator(nn.Module):
    """Estimates the residual's covariance, as a Kronecker product over resource elements and antennas."""

    def forward(
        self, residual: Tensor, expected: Tensor, used: Tensor, floor: Tensor, s: AdaptiveSettings
    ) -> Noise:
        """The noise in `residual`, `[frames, N, T, M]`.

        Args:
            expected: `[frames, N, T]` its power without a jammer, up to a factor.
            used: `[N, T]` bool, the resource elements that carry pilots.
            floor: `[frames]` the least variance.
        """
        elements = int(used.sum())
        weight = used / (expected * jamming(residual, used, s.jammer_threshold, expected))
        weight = weight * (elements / weight.sum((1, 2), keepdim=True))
        weighted = residual * weight[..., None]
        rows = weighted.flatten(1, 2)
        covariance = rows.mT @ rows.conj() / elements
        values, axes = eigen(covariance)
        variance = levelled(values, elements) if s.level_eigenvalues else values
        return Noise(weight, weighted, covariance, axes, variance.maximum(floor[:, None]) + LEAST_NOISE)


def jamming(residual: Tensor, used: Tensor, threshold: float, expected: Tensor | float = 1.0) -> Tensor:
    """`[frames, N, 1]` factor, from 1 up, by which a subcarrier has more power than chance allows."""
    samples = residual.shape[3] * used.sum(1).to(residual.real)
    power = (squared(residual).sum(3) / expected).sum(2) / samples.clamp_min(1)
    median = power.where(samples > 0, torch.nan).nanquantile(0.5, 1, keepdim=True).clamp_min(_EDGE_ERROR)
    # The cube root of a χ² variable is nearly Gaussian.
    allowed = (1 + threshold / 3 / samples.clamp_min(1).sqrt()) ** 3
    return (power / (median * allowed)).clamp_min(1)[..., None]


def levelled(values: Tensor, samples: float) -> Tensor:
    """Rising eigenvalues `[frames, M]`, with those that white noise could give set to one level.

    White noise of the variance σ² gives eigenvalues up to the Marchenko-Pastur edge σ²·(1 + √(M/samples))².
    """
    M = values.shape[1]
    edge = (1 + math.sqrt(M / samples)) ** 2
    # σ² is the mean of the eigenvalues once they are clipped at the edge. Each number of clipped eigenvalues
    # gives one solution, and the smallest is the right one.
    clipped = torch.arange(math.ceil(M / edge), device=values.device).to(values)
    unclipped = torch.arange(M, device=values.device)[:, None] < M - clipped
    solutions = values @ unclipped.to(values) / (M - edge * clipped)
    level = solutions.amin(1, keepdim=True).clamp_min(0)
    # This goes from σ² at the edge to the eigenvalue itself far beyond it.
    excess = (values - edge * level).clamp_min(0)
    return level + excess * (1 + (edge - 1) * level / (excess + level + LEAST_NOISE))


def harmonic_mean(variance: Tensor) -> Tensor:
    """`[frames, 1]` the noise variance that turns an SNR after whitening into a power."""
    return variance.reciprocal().mean(1, keepdim=True).reciprocal()


def axis_weights(variance: Tensor, added_share: float) -> Tensor:
    """`[frames, M]` weights from 1 up that undo part of the whitening. They add at most `added_share`·M.

    An axis may be noisy because the devices' own errors lie along it. Whitening would then hide just these
    errors from the denoiser, and the axis would stay noisy.
    """
    most = added_share * variance.shape[1] + 1e-12
    added = variance / variance[:, :1] - 1
    added = added / (1 + added / most)
    return 1 + added / (added.sum(1, keepdim=True) / most).clamp_min(1)
