"""The channel model on real tensors: the positions, complex arithmetic, and the channels at any symbol."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.interface.trajectories import TrackedEstimate
from turbomp_nn.operators.modes import centred, polynomials

# The number of polynomials over the symbols.
P = 2


def positions(count: int, like: Tensor) -> Tensor:
    """`[count]` equally spaced points between −1/2 and 1/2, with mean 0."""
    return centred(count, like) / count


def spread(T: int) -> float:
    """The standard deviation of the positions of T symbols."""
    return math.sqrt((1 - 1 / T**2) / 12)


def real_matrix(real: Tensor, imag: Tensor) -> Tensor:
    """`[2, rows, 2, columns]`: the real matrix that does what `real` + j·`imag` does."""
    return torch.stack([torch.stack([real, -imag], 1), torch.stack([imag, real], 1)])


def times_j(x: Tensor, axis: int) -> Tensor:
    """j·x, where the first half of `axis` is the real part."""
    real, imag = x.split(x.shape[axis] // 2, axis)
    return torch.cat([-imag, real], axis)


@dataclass(kw_only=True)
class MovingEstimate(TrackedEstimate):
    """Its `trajectories` hold the coefficients `[frames·D, 2·R·P, M]`, and (ν, τ) as their one parameter.

    Attributes:
        candidates: `[frames, D]` distinct device numbers. Every other device has a channel of zero.
        residual: `[frames, N, M, 2·T]` the last weighted residual, relative to the received amplitude.
    """

    candidates: Tensor
    residual: Tensor

    @staticmethod
    def expand(*arguments: Any) -> Tensor:
        """`real_channels` as complex numbers."""
        return torch.view_as_complex(real_channels(*arguments))


def real_channels(columns: Tensor, T: int, symbols: Tensor, mean: Tensor, shift: Tensor) -> Tensor:
    """`[..., M, S, N, 2]` the channels at S `symbols`, which count from the first of the T pilot symbols.

    The constant and the slope are multiplied by exp(−κ·(t² − mean of t²)/2). This gives the conditional
    mean for a Gaussian Doppler spectrum, whose width κ follows from the slope's share of the energy. So a
    prediction far from the pilots falls to zero.

    Args:
        columns: `[2·R, N·2]` ψ and j·ψ.
        mean, shift: `[..., 2·R·P, M]` the coefficients, and `[..., 2]` the offset ν and the delay τ.
    """
    M, t = mean.shape[-1], (symbols.to(mean) - (T - 1) / 2) / T
    x = mean.unflatten(-2, (-1, P)).movedim(-3, -1)  # [..., P, M, 2·R]
    # The channels have the caller's scale, at which a square may underflow.
    peak = x.detach().abs().flatten(-3).amax(-1).clamp_min(torch.finfo(x.dtype).tiny)
    energy = (x.flatten(-2) / peak[..., None, None]).square().sum(-1)
    share = energy[..., 1:] / (energy.sum(-1, keepdim=True) + 1e-30)
    decay = (share * (1 - (t / spread(T)).square()) / 2).exp()
    phase, phi = 2 * math.pi * shift[..., :1] * t, polynomials(positions(T, t), P, t)
    weights = [(decay * part)[..., None] * phi for part in (phase.cos(), phase.sin())]
    by_symbol = torch.cat(weights, -1) @ torch.cat([x, times_j(x, -1)], -3).flatten(-2)
    rows = by_symbol.unflatten(-1, (M, -1)).transpose(-3, -2).flatten(-3, -2)

    n = positions(columns.shape[1] // 2, columns)
    phase = 2 * math.pi * shift[..., 1:, None] * torch.stack([n, n], 1).flatten()
    delayed = torch.addcmul(columns * phase.cos(), times_j(columns, 0), phase.sin())
    return (rows @ delayed).unflatten(-2, (M, -1)).unflatten(-1, (-1, 2))
