"""Hermitian matrices as real vectors, which halves the work in products with many of them."""

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import summed_squares


def pack(hermitian: Tensor) -> Tensor:
    """Re H + Im H as `[..., R²]` real. It loses nothing, and tr(A B) is the dot product of packed A and B."""
    real, imag = torch.view_as_real(hermitian.resolve_conj()).unbind(-1)
    return (real + imag).flatten(-2)


def unpack(packed: Tensor) -> Tensor:
    """The inverse of `pack`."""
    square = packed.unflatten(-1, (round(packed.shape[-1] ** 0.5), -1))
    return torch.complex(square + square.mT, square - square.mT) / 2


def scatter_matrices(x: Tensor) -> Tensor:
    """Packed Σ_m x_m x_mᴴ, `[frames, C, R²]`, of `[frames, C, M, R]`."""
    rows = x.flatten(0, 1)
    real, imag = torch.view_as_real(rows.mT.bmm(rows.conj_physical())).unbind(-1)
    return (real + imag).view(*x.shape[:2], -1)


def filtered(packed: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """W·x_m for `[frames, C, M, R]` with a packed W per device, and Σ_m |W·x_m|², `[frames, C, R]`."""
    R = x.shape[-1]
    square = packed.view(-1, R, R)
    turned = square.mT
    rows = x.flatten(0, 1)
    out = torch.baddbmm(rows, rows, torch.complex(turned + square, turned - square), beta=0, alpha=0.5).view(
        x.shape
    )
    return out, summed_squares(out, 2)
