"""A and Aᴴ for D candidates. Their cost does not depend on K, nor on the kind of pilots.

Grids are `[frames, N, T, M]` here, and `pilots` are the candidates' pilots as `[frames, N, D, T]`. On each
subcarrier, A and Aᴴ are then one matrix product each.
"""

from torch import Tensor

from turbomp_nn.operators.operator import Image, Operator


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
