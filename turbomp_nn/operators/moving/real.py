"""Complex arithmetic on real tensors, and the positions on the grid."""

import math

import torch
from torch import Tensor

from turbomp_nn.operators.modes import centred

# P, the number of polynomials over the symbols.
POLYNOMIALS = 2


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
