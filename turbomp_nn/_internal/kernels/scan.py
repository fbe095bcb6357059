"""The passes of a scan, in pieces so that no array grows with both K and the number of responses."""

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.backend import with_loop
from turbomp_nn._internal.kernels.reference import summed_squares

# Complex numbers that are worked on at once: they stay in a processor's cache, or fill an accelerator.
_CPU_PIECE, _GPU_PIECE = 2**17, 2**25


def _piece_size(like: Tensor, each: int) -> int:
    """How many items of `each` complex numbers to work on at once."""
    return max(1, (_CPU_PIECE if like.is_cpu else _GPU_PIECE) // each)


@with_loop
def spectrum_power(grid: Tensor, filters: Tensor, rows: Tensor, K: int) -> Tensor:
    """out[f, r, k] = Σ_m |Σ_{n,t} grid[f, n, t, m]·filters[f, r, n]·exp(j2π·k·rows[n·T + t]/K)|²."""
    frames, M, grid = len(grid), grid.shape[3], grid.permute(0, 3, 1, 2).contiguous()
    lines = _piece_size(grid, frames * K)
    power = grid.real.new_zeros(frames, filters.shape[1], K)
    for some, out in zip(*(x.split(max(1, lines // M), 1) for x in (filters, power)), strict=True):
        for part in grid.split(lines, 1):
            values = (part[:, None] * some[:, :, None, :, None]).flatten(3)
            spectrum = grid.new_zeros(*values.shape[:3], K).scatter_add_(3, rows.expand(values.shape), values)
            out += summed_squares(torch.fft.ifft(spectrum, norm="forward"), 2)
    return power


def product_power(grid: Tensor, filters: Tensor, conjugates: Tensor) -> Tensor:
    """out[f, r, k] = Σ_m |Σ_n filters[r, n]·Σ_t conjugates[n, k, t]·grid[f, n, t, m]|²."""
    (frames, N, _, M), pieces = grid.shape, []
    columns = grid.permute(1, 2, 0, 3).flatten(2)
    for some in conjugates.split(max(16, _piece_size(grid, frames * N * M)), 1):
        outputs = torch.view_as_real(filters @ (some @ columns).flatten(1))
        pieces.append(outputs.view(len(filters), -1, frames, 2 * M).square_().sum(3))
    return torch.cat(pieces, 1).permute(2, 0, 1)
