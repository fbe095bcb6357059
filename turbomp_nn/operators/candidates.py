"""A and Aᴴ for D candidates, and the matched filter of all K devices, with which a scan finds new ones.

For the candidates, grids are `[frames, N, T, M]` and their `pilots` are `[frames, N, D, T]`. On each
subcarrier, A and Aᴴ are then one matrix product each, whose cost depends on neither K nor the kind of pilots.
"""

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.backend import with_loop
from turbomp_nn._internal.kernels.reference import summed_squares
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators.operator import Image, Operator

# Complex numbers that are worked on at once: they stay in a processor's cache, or fill an accelerator.
_CPU_PIECE, _GPU_PIECE = 2**17, 2**25


def superpose(pilots: Tensor, channels: Tensor, time: Tensor | None = None) -> Tensor:
    """grid[n, t, m] = Σ_d pilots[n, d, t]·Σ_b time[t, b]·channels[n, d, b, m].

    Args:
        channels: `[frames, N, D, B, M]`, or `[frames, N, D, M]` if they are static and there is no `time`.
        time: `[T, B]` real basis over the symbols.
    """
    summed = pilots.mT @ channels.flatten(3)
    return summed if time is None else (summed.unflatten(3, channels.shape[3:]) * time[..., None]).sum(3)


def correlate(pilots: Tensor, grid: Tensor, time: Tensor | None = None) -> Tensor:
    """The adjoint of `superpose`."""
    if time is None:
        return pilots.conj() @ grid
    by_mode = grid.transpose(0, 1)[:, :, :, None] * time[..., None]
    # With the subcarriers outermost in memory, a product over them needs no copy.
    product = pilots.transpose(0, 1).conj() @ by_mode.flatten(3)
    return product.unflatten(3, by_mode.shape[3:]).transpose(0, 1)


class CandidateOperator(Operator):
    """A for static channels in the `[N, R]` basis Ψ. The D candidates take the place of the K devices."""

    def __init__(self, pilots: Tensor, basis: Tensor) -> None:
        self.pilots, self.basis = pilots, basis
        (_, self.N, self.K, self.T), self.R = pilots.shape, basis.shape[1]

    def forward(self, x: Tensor) -> Image:
        channels = (self.basis @ x.permute(0, 2, 3, 1).flatten(2)).unflatten(2, (self.K, -1))
        return Image(superpose(self.pilots, channels).flatten(1, 2).mT, x)

    def step(self, image: Image, z: Tensor, size: Tensor) -> Tensor:
        matched = correlate(self.pilots, z.mT.unflatten(1, (self.N, self.T))).flatten(2)
        update = ((self.basis.mH * size.mT) @ matched).unflatten(2, (self.K, -1))
        return (image.origin + update.permute(0, 3, 1, 2)).contiguous()


@torch.no_grad()
def matched_power(pilots: Pilots, grid: Tensor, waves: Tensor) -> Tensor:
    """Σ_m |Σ_{n,t} p*[k, t, n]·waves*[r, n]·grid[n, t, m]|², `[frames, R, K]`.

    DFT rows take one FFT per response and antenna. Other pilots take two matrix products: over the symbols of
    each subcarrier, then onto the responses.

    Args:
        grid: `[frames, N, T, M]`.
        waves: `[R, N]` responses to look for.
    """
    filters = waves.conj_physical()
    if isinstance(pilots, DftPilots):
        rows, weight = dft_filter(pilots, grid)
        return spectrum_power(grid * weight[..., None], filters.expand(len(grid), -1, -1), rows, pilots.K)
    return _product_power(grid, filters, conjugates(pilots, grid))


def dft_filter(pilots: DftPilots, like: Tensor) -> tuple[Tensor, Tensor]:
    """The rows `[N·T]` and the conjugate weights `[N, T]`, on the device of `like`."""

    def lay_out() -> tuple[Tensor, Tensor]:
        return pilots.rows.T.flatten().to(like.device), pilots.weight.T.to(like).contiguous().conj_physical()

    return pilots.cached(("matched filter", like.device, like.dtype), lay_out)


def conjugates(pilots: Pilots, like: Tensor) -> Tensor:
    """p*, `[N, K, T]`."""

    def lay_out() -> Tensor:
        values = pilots.unit(torch.arange(pilots.K, device=like.device)).to(like)
        return values.permute(2, 0, 1).contiguous().conj_physical()

    return pilots.cached(("conjugates", like.device, like.dtype), lay_out)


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


def _product_power(grid: Tensor, filters: Tensor, conjugates: Tensor) -> Tensor:
    """out[f, r, k] = Σ_m |Σ_n filters[r, n]·Σ_t conjugates[n, k, t]·grid[f, n, t, m]|²."""
    (frames, N, _, M), pieces = grid.shape, []
    columns = grid.permute(1, 2, 0, 3).flatten(2)
    for some in conjugates.split(max(16, _piece_size(grid, frames * N * M)), 1):
        outputs = torch.view_as_real(filters @ (some @ columns).flatten(1))
        pieces.append(outputs.view(len(filters), -1, frames, 2 * M).square_().sum(3))
    return torch.cat(pieces, 1).permute(2, 0, 1)
