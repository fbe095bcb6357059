"""The pilots as real tables. They are made on the receiver's device, once per pilot book."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn.link.pilots import Pilots


class PilotTables(NamedTuple):
    """The pilots s, of mean power 1.

    Attributes:
        values: `[N, K, T, 2]` s itself.
        amplitude: `[K]` the factor from s to the caller's pilots.
        neighbours: `[K, N, 2, T − 1]` s[t + 1]·s*[t], or None. Only the doubts need it.
    """

    values: Tensor
    amplitude: Tensor
    neighbours: Any


def neighbour_products(x: Tensor) -> Tensor:
    """x[t + 1]·x*[t], for x `[..., 2, T]`."""
    (real, imag), (next_real, next_imag) = x[..., :-1].unbind(-2), x[..., 1:].unbind(-2)
    return torch.stack([next_real * real + next_imag * imag, next_imag * real - next_real * imag], -2)


def pilot_tables(pilots: Pilots, like: Tensor, neighbours: bool = False) -> PilotTables:
    """The tables on the device and in the precision of `like`."""

    def tables() -> PilotTables:
        unit = pilots.unit(torch.arange(pilots.K, device=like.device))
        values = torch.view_as_real(unit.permute(2, 0, 1).contiguous()).to(like)
        products = neighbour_products(values.detach().permute(1, 0, 3, 2)) if neighbours else None
        return PilotTables(values, pilots.amplitude.to(like).expand(pilots.K).contiguous(), products)

    return pilots.cached(("real tables", like.device, like.dtype, neighbours), tables)
