"""The pilots as real tables. They are made on the receiver's device, once per pilot book."""

from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.link.pilots import Pilots


class PilotTables(NamedTuple):
    """The pilots s, of mean power 1.

    Attributes:
        values: `[N, 2·T, K]` s itself.
        neighbours: `[N·2·(T − 1), K]` s[t + 1]·s*[t].
        amplitude: `[K]` the factor from s to the caller's pilots.
    """

    values: Tensor
    neighbours: Tensor
    amplitude: Tensor


def neighbour_products(x: Tensor) -> Tensor:
    """x[t + 1]·x*[t], as `[..., 2·(T − 1), columns]` for x `[..., 2·T, columns]`."""
    x = x.unflatten(-2, (2, -1))
    (real, imag), (next_real, next_imag) = x[..., :-1, :].unbind(-3), x[..., 1:, :].unbind(-3)
    return torch.cat([next_real * real + next_imag * imag, next_imag * real - next_real * imag], -2)


def pilot_tables(pilots: Pilots, like: Tensor) -> PilotTables:
    """The tables on the device and in the precision of `like`."""

    def tables() -> PilotTables:
        unit = torch.view_as_real(pilots.unit(torch.arange(pilots.K, device=like.device))).to(like)
        # One transpose of a matrix and a move of whole rows take less time than one copy in four axes.
        rows = unit.flatten(1).T.contiguous().view(pilots.T, pilots.N, 2, pilots.K)
        values = rows.permute(1, 2, 0, 3).flatten(1, 2).contiguous()
        amplitude = pilots.amplitude.to(like).expand(pilots.K).contiguous()
        return PilotTables(values, neighbour_products(values.detach()).flatten(0, 1), amplitude)

    return pilots.cached(("real tables", like.device, like.dtype), tables)
