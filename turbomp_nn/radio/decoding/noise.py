"""The noise and interference of one frame, measured on the residual of the pilot symbols."""

import math
from typing import NamedTuple

from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.interface.residual import by_chance
from turbomp_nn.operators.modes import eigen

# Single precision resolves nothing below this share of the received power.
NOISE_FLOOR = 1e-6


class SlotNoise(NamedTuple):
    """On subcarrier n, the covariance across the antennas is level[n] · axes · diag(excess) · axesᴴ.

    Attributes:
        level: `[N]`, higher on jammed subcarriers.
        axes: `[M, M]` unitary.
        excess: `[M]`, above 1 in the directions of interferers and 1 in the others.
        extra: `[L]` white noise of each symbol that neither these nor the soft symbols account for.
    """

    level: Tensor
    axes: Tensor
    excess: Tensor
    extra: Tensor

    @property
    def across_antennas(self) -> Tensor:
        """`[M, M]` axes · diag(excess) · axesᴴ."""
        return (self.axes * self.excess) @ self.axes.mH


def measure_noise(residual: Tensor, used: Tensor, extra: Tensor) -> SlotNoise:
    """White noise, except for subcarriers and directions that stand out.

    These count in full, since the LLRs of the bits depend on them. AMP's `NoiseEstimator` counts only what
    exceeds a threshold, so that its iteration stays smooth.

    Args:
        residual: `[M, T, N]` complex, in units where the frame has power 1.
        used: `[T, N]` bool, true on the resource elements that carry pilots.
    """
    M = len(residual)
    residual = residual * used
    samples = (M * used.sum(0)).clamp_min(1)
    power = squared(residual).sum((0, 1)) / samples
    ratio = power / power[used.any(0)].median().clamp_min(NOISE_FLOOR)
    jamming = ratio.where(ratio > by_chance(samples, surprise=18), 1.0)

    levelled = (residual * jamming.rsqrt()).flatten(1)
    count = int(used.sum())
    values, axes = eigen(levelled @ levelled.mH / count)
    values = values.clamp_min(NOISE_FLOOR)
    # White noise has its eigenvalues below the upper edge of the Marchenko-Pastur law.
    edge = (1 + math.sqrt(M / count)) ** 2
    interfered = values > 2 * edge * values[-min(M, count) :].median()
    white = values[~interfered].mean()
    return SlotNoise(white * jamming, axes, (values / white).clamp_min(1).where(interfered, 1.0), extra)
