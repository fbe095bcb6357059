"""Frequency bases: a device's response is g = Ψ x, with Ψ of size N × R."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.interface.sub_bands import ONE_CARRIER
from turbomp_nn.link.pilots import as_tensor


class Basis(nn.Module):
    """Base class. The columns come in groups, and each group has its own prior."""

    def forward(self, N: int) -> tuple[Tensor, ...]:
        """One `[N, R_g]` matrix per group."""
        raise NotImplementedError

    def bands(self, N: int) -> tuple[int, ...]:
        """Edges of the bands of subcarriers that no column crosses."""
        return (0, N)

    def widths(self, N: int) -> tuple[int, ...]:
        """R_g, the number of columns in each group."""
        return tuple(matrix.shape[1] for matrix in self(N))


class BlockLinearBasis(Basis):
    """The paper's [E₁, E₂] (Section II-B): a mean and a slope on each of Q sub-blocks.

    On a sub-block of n subcarriers, E₁ is 1 and E₂ is d = [1 − n/2, …, n/2]. If Q does not divide N,
    the widths differ by one.
    """

    def __init__(self, Q: int) -> None:
        super().__init__()
        self.Q = require_integer("Q", Q)

    def bands(self, N: int) -> tuple[int, ...]:
        if 2 * self.Q > N:
            raise TurboMPError(
                f"Q={self.Q} is too many sub-blocks for N={N}: a mean and a slope need two subcarriers each. "
                + (ONE_CARRIER if N == 1 else "Keep Q at most N/2.")
            )
        return tuple(q * N // self.Q for q in range(self.Q + 1))

    def widths(self, N: int) -> tuple[int, ...]:
        return (len(self.bands(N)) - 1,) * 2

    def forward(self, N: int) -> tuple[Tensor, ...]:
        sizes = [stop - start for start, stop in pairwise(self.bands(N))]
        means = torch.block_diag(*(torch.ones(n, 1) for n in sizes))
        slopes = torch.block_diag(*(torch.arange(1, n + 1)[:, None] - n / 2 for n in sizes))
        return means, slopes


class DelayBasis(Basis):
    """Time-domain taps: Ψ[n, l] = exp(−j2π n l / N), for l = 0 … head−1 and −tail … −1."""

    def __init__(self, head: int = 4, tail: int = 4) -> None:
        super().__init__()
        head, tail = require_integer("head", head), require_integer("tail", tail, 0)
        self.taps = [*range(head), *range(-tail, 0)]

    def widths(self, N: int) -> tuple[int, ...]:
        return (len(self.taps),)

    def forward(self, N: int) -> tuple[Tensor, ...]:
        if len(self.taps) > N:
            cure = ONE_CARRIER if N == 1 else "Lower head and tail."
            raise TurboMPError(f"{len(self.taps)} taps need as many subcarriers, but N={N}. {cure}")
        turns = torch.outer(torch.arange(N), torch.tensor(self.taps)).double()
        return (torch.exp(-2j * math.pi / N * turns),)


class LearnedBasis(Basis):
    """A trainable `[N, R]` matrix, kept as real pairs because `.to(dtype)` and DDP mishandle complex ones."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        matrix = as_tensor("matrix", matrix).to(torch.get_default_dtype().to_complex())
        self.matrix = nn.Parameter(torch.view_as_real(matrix).contiguous().clone())

    def forward(self, N: int) -> tuple[Tensor, ...]:
        if len(self.matrix) != N:
            raise TurboMPError(f"The basis spans N={len(self.matrix)} subcarriers, but the data have N={N}.")
        return (torch.view_as_complex(self.matrix),)
