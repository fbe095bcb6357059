"""The matched filter of all K devices, with which a scan finds new candidates."""

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.scan import product_power, spectrum_power
from turbomp_nn.link.pilots import DftPilots, Pilots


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
    return product_power(grid, filters, conjugates(pilots, grid))


def dft_filter(pilots: DftPilots, like: Tensor) -> tuple[Tensor, Tensor]:
    """The rows `[N·T]` and the conjugate weights `[N, T]`, on the device of `like`."""
    return pilots.cached(
        ("matched filter", like.device, like.dtype),
        lambda: (
            pilots.rows.T.flatten().to(like.device),
            pilots.weight.T.to(like).contiguous().conj_physical(),
        ),
    )


def conjugates(pilots: Pilots, like: Tensor) -> Tensor:
    """p*, `[N, K, T]`."""

    def lay_out() -> Tensor:
        values = pilots.unit(torch.arange(pilots.K, device=like.device)).to(like)
        return values.permute(2, 0, 1).contiguous().conj_physical()

    return pilots.cached(("conjugates", like.device, like.dtype), lay_out)
