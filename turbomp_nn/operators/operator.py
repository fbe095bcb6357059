"""The map A from basis coefficients to the received grid, and its adjoint.

(A x)[m, n·T + t] = Σ_k pilots[k, t, n] · Σ_r Ψ[n, r] · x[m, r, k], with the normalised pilots.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.kernels import mkl, reference
from turbomp_nn.kernels.layout import Taps
from turbomp_nn.link.pilots import DftPilots, Pilots


class Image(NamedTuple):
    """A x as `signal`, `[frames, M, N·T]`, and the form of x from which `Operator.step` starts."""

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
        """x + size · Aᴴ z, for the x behind `image`, which this uses up; `size` is `[frames, M or 1, R]`."""

    def zero(self, like: Tensor) -> Image:
        """The image of x = 0, for as many frames and antennas as the grid `like`."""
        return Image(torch.zeros_like(like), like.new_zeros(*like.shape[:2], self.R, self.K))

    def adjoint(self, z: Tensor) -> Tensor:
        """Aᴴ z."""
        return self.step(self.zero(z), z, z.real.new_ones(len(z), 1, self.R))


class FftOperator(Operator):
    """DFT rows as pilots: one length-K FFT per column and antenna, each way.

    Where the compiled passes can run the FFTs themselves, an image's origin is x. Elsewhere it is x's
    spectrum: adding in that saves clearing a buffer and a pass over the result.
    """

    def __init__(self, pilots: DftPilots, basis: Tensor) -> None:
        super().__init__(pilots, basis.shape[1])
        rows, weight = pilots.cached(
            ("taps", basis.device, basis.dtype),
            lambda: (pilots.rows.T.flatten().to(basis.device), pilots.weight.T.flatten().to(basis)),
        )
        distinct = pilots.cached("distinct", lambda: len(pilots.rows.unique()) == len(rows))
        weight = basis.T.repeat_interleave(pilots.T, 1) * weight
        self.taps = Taps(rows, weight, packed=distinct and 8 * len(rows) >= pilots.K)
        self._keeps_x = bool(distinct and reference.fused_for(basis) and mkl.plan(self.K))

    def forward(self, x: Tensor) -> Image:
        if x.shape[2:] != (self.R, self.K):  # the compiled loops check no bounds
            raise TurboMPError(
                f"x must be [frames, M, R, K] with R={self.R} and K={self.K}, not {list(x.shape)}."
            )
        if self._keeps_x and (fused := reference.fused_for(x)):
            return Image(fused.transform(x, self.taps, mkl.plan(self.K)), x)
        spectrum = torch.fft.fft(x)
        return Image(reference.collect(spectrum, self.taps), x if self._keeps_x else spectrum)

    def step(self, image: Image, z: Tensor, size: Tensor) -> Tensor:
        if self._keeps_x and (fused := reference.fused_for(image.origin)):
            return fused.advance(image.origin, z, size, self.taps, mkl.plan(self.K))
        spectrum = torch.fft.fft(image.origin) if self._keeps_x else image.origin
        return torch.fft.ifft(reference.spread(spectrum, z, size, self.taps), norm="forward")


class DenseOperator(Operator):
    """Any pilots. With no basis, x is the response on each subcarrier."""

    def __init__(self, pilots: Pilots, basis: Tensor | None, like: Tensor) -> None:
        super().__init__(pilots, pilots.N if basis is None else basis.shape[1])
        self.basis = basis
        self.values = pilots.cached(
            ("by subcarrier", like.device, like.dtype),
            lambda: pilots.unit(torch.arange(pilots.K)).permute(2, 0, 1).to(like).contiguous(),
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
    return (
        FftOperator(pilots, basis) if isinstance(pilots, DftPilots) else DenseOperator(pilots, basis, basis)
    )
