"""A and Aᴴ for the D devices on a shortlist. Any pilots cost the same, and silent devices nothing.

Grids are `[frames, N, T, M]` here, and `sent` is the listed devices' pilots as `[frames, N, D, T]`: on each
subcarrier, either direction is then one matrix product.
"""

from torch import Tensor


def superpose(sent: Tensor, channels: Tensor, time: Tensor | None = None) -> Tensor:
    """grid[n, t, m] = Σ_d sent[n, d, t]·Σ_q time[t, q]·channels[n, d, q, m].

    Args:
        channels: `[frames, N, D, Q, M]`, or `[frames, N, D, M]` if they are steady and there is no `time`.
        time: `[T, Q]` real basis over the symbols.
    """
    summed = sent.mT @ channels.flatten(3)
    return summed if time is None else (summed.unflatten(3, channels.shape[3:]) * time[..., None]).sum(3)


def correlate(sent: Tensor, grid: Tensor, time: Tensor | None = None) -> Tensor:
    """The adjoint of `superpose`."""
    if time is None:
        return sent.conj() @ grid
    by_mode = grid.transpose(0, 1)[:, :, :, None] * time[..., None]
    # With the subcarriers outermost in memory, a product over them needs no copy.
    product = sent.transpose(0, 1).conj() @ by_mode.flatten(3)
    return product.unflatten(3, by_mode.shape[3:]).transpose(0, 1)
