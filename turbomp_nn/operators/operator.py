"""The map A from basis coefficients to the received grid, and its adjoint.

Under the block-wise linear basis, its two groups of columns are the paper's A and B (Section II-B).

(A x)[m, n·T + t] = Σ_k pilots[k, t, n] · Σ_r Ψ[n, r] · x[m, r, k], with the normalised pilots.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.layout import Sampling
from turbomp_nn._internal.kernels.reference import add_adjoint, sampled_dft
from turbomp_nn.errors import TurboMPError
from turbomp_nn.link.pilots import DftPilots, Pilots


class Image(NamedTuple):
    """A x as `signal`, `[frames, M, N·T]`, and x itself as `origin`."""

    signal: Tensor
    origin: Tensor

    def spent(self) -> "Image":
        """The signal alone, without the large array."""
        return Image(self.signal, self.signal.new_empty(0))


class Operator(ABC):
    """A, for R columns of a basis. Coefficients are `[frames, M, R, K]`; grids are `[frames, M, N·T]`."""

    def __init__(self, pilots: Pilots, columns: int) -> None:
        self.K, self.T, self.N, self.R = pilots.K, pilots.T, pilots.N, columns

    @abstractmethod
    def forward(self, x: Tensor) -> Image:
        """A x."""

    @abstractmethod
    def step(self, image: Image, z: Tensor, size: Tensor) -> Tensor:
        """x + size · Aᴴ z, for the x behind `image` and a step size `[frames, M or 1, R]`."""

    def zero(self, like: Tensor) -> Image:
        """The image of x = 0, for as many frames and antennas as the grid `like`."""
        return Image(torch.zeros_like(like), like.new_zeros(*like.shape[:2], self.R, self.K))

    def adjoint(self, z: Tensor) -> Tensor:
        """Aᴴ z."""
        return self.step(self.zero(z), z, z.real.new_ones(len(z), 1, self.R))


class FftOperator(Operator):
    """DFT rows as pilots (the paper's Section IV-F): one length-K FFT per column and antenna, each way."""

    def __init__(self, pilots: DftPilots, basis: Tensor) -> None:
        super().__init__(pilots, basis.shape[1])
        rows, weight = pilots.cached(
            ("sampling", basis.device, basis.dtype),
            lambda: (pilots.rows.T.flatten().to(basis.device), pilots.weight.T.flatten().to(basis)),
        )
        distinct = pilots.cached("distinct", lambda: len(pilots.rows.unique()) == len(rows))
        weight = basis.T.repeat_interleave(pilots.T, 1) * weight
        self.sampling = Sampling(rows, weight, pilots.K, distinct)

    def forward(self, x: Tensor) -> Image:
        if x.shape[2:] != (self.R, self.K):
            raise TurboMPError(
                f"x must be [frames, M, R, K] with R={self.R} and K={self.K}, not {list(x.shape)}."
            )
        return Image(sampled_dft(x, self.sampling), x)

    def step(self, image: Image, z: Tensor, size: Tensor) -> Tensor:
        return add_adjoint(image.origin, z, size, self.sampling)


class DenseOperator(Operator):
    """Any pilots. With no basis, x is the response on each subcarrier."""

    def __init__(self, pilots: Pilots, basis: Tensor | None, like: Tensor) -> None:
        super().__init__(pilots, pilots.N if basis is None else basis.shape[1])
        self.basis = basis
        self.values = pilots.cached(
            ("by subcarrier", like.device, like.dtype),
            lambda: (
                pilots.unit(torch.arange(pilots.K, device=like.device)).permute(2, 0, 1).to(like).contiguous()
            ),
        )

    def forward(self, x: Tensor) -> Image:
        if self.basis is None:
            signal = (x.flatten(0, 1).transpose(0, 1) @ self.values).transpose(0, 1)
            return Image(signal.reshape(*x.shape[:2], -1), x)
        columns = x @ self.values.transpose(0, 1).flatten(1)
        return Image((columns * self.basis.T.repeat_interleave(self.T, 1)).sum(2), x)

    def step(self, image: Image, z: Tensor, size: Tensor) -> Tensor:
        if self.basis is None:
            scaled = z.unflatten(-1, (self.N, self.T)) * size[..., None]
            back = (scaled.flatten(0, 1).transpose(0, 1) @ self.values.mH).transpose(0, 1)
            return image.origin + back.unflatten(0, z.shape[:2])
        weighted = z[:, :, None] * (size[..., None] * self.basis.mH.repeat_interleave(self.T, 1))
        return image.origin + weighted @ self.values.mH.flatten(0, 1)


def make_operator(pilots: Pilots, basis: Tensor) -> Operator:
    """The FFT form where the pilots allow it, otherwise the dense one."""
    if isinstance(pilots, DftPilots):
        return FftOperator(pilots, basis)
    return DenseOperator(pilots, basis, basis)
