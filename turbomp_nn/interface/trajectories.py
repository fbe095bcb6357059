"""The estimate of a receiver that follows each listed device over the symbols."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.link.symbols import as_symbols
from turbomp_nn.memory import require_memory


class Trajectories(NamedTuple):
    """L channels over time. At the symbol s, counted from the middle of the T pilot symbols t:

        g[m, n] = exp(j2π·offset·s) · Σ_t J₀(2π·doppler·(s − t)) · Σ_q kriging[t, q]·coefficients[q, m, n]

    Attributes:
        coefficients: `[L, Q, M, N]` complex.
        offset, doppler: `[L]` in cycles per symbol.
        kriging: `[L, T, Q]` float64, since its entries are large and nearly cancel.
    """

    coefficients: Tensor
    offset: Tensor
    doppler: Tensor
    kriging: Tensor

    def at(self, rows: Tensor, symbols: Tensor) -> Tensor:
        """`[D, M, S, N]` channels of D `rows` at S `symbols`, which count from the first pilot symbol."""
        T = self.kriging.shape[1]
        lag = symbols[:, None] - torch.arange(T, device=symbols.device)
        weights = (
            torch.special.bessel_j0(2 * math.pi * self.doppler[rows, None, None] * lag) @ self.kriging[rows]
        )
        turn = (2j * math.pi * self.offset[rows, None] * (symbols - (T - 1) / 2)).exp()
        return torch.einsum(
            "dsq,dqmn->dmsn", (weights * turn[..., None]).to(self.coefficients), self.coefficients[rows]
        )


@dataclass(kw_only=True)
class TrackedEstimate(Estimate):
    """It stores the listed devices alone. `coefficients` is `channel`, built on demand, and `basis` is I.

    Attributes:
        row: `[frames, K]` each device's place in `trajectories`, or −1 if it has no channel.
    """

    coefficients: Tensor = field(init=False, repr=False, compare=False)
    row: Tensor
    trajectories: Trajectories

    def __getattr__(self, name: str) -> Tensor:
        if name == "coefficients":
            return self.channel
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    @property
    def channel(self) -> Tensor:
        return self.channel_at(self._middle)[:, :, :, 0]

    def channel_at(self, symbols: Any) -> Tensor:
        like = self.trajectories.coefficients
        shape = *self.row.shape, like.shape[2], len(as_symbols(symbols)), like.shape[3]
        cure = "Use `estimate.detected()` instead."
        require_memory(
            like.element_size() * math.prod(shape), "The dense channel estimate", cure, like.device
        )
        frame, device = (self.row >= 0).nonzero(as_tuple=True)
        return like.new_zeros(shape).index_put_((frame, device), self.channels_of(frame, device, symbols))

    def channels_of(self, frame: Tensor, device: Tensor, symbols: Any = None) -> Tensor:
        rows = self.row[frame, device]
        chosen = as_symbols(self._middle if symbols is None else symbols).to(rows.device)
        channels = self.trajectories.at(rows.flatten(), chosen).unflatten(0, rows.shape or (1,))
        channels = (channels * (rows >= 0)[..., None, None, None]).view(*rows.shape, *channels.shape[-3:])
        return channels[..., 0, :] if symbols is None else channels

    def scaled(self, amplitude: Tensor) -> Self:
        listed = self.row >= 0
        factor = amplitude.new_zeros(len(self.trajectories.offset))
        factor = factor.index_put((self.row[listed],), amplitude.expand(listed.shape)[listed])
        trajectories = self.trajectories._replace(
            coefficients=self.trajectories.coefficients * factor[:, None, None, None]
        )
        error_var = None if self.error_var is None else self.error_var * amplitude.square()
        return replace(self, trajectories=trajectories, error_var=error_var)

    def reordered(self, subcarriers: Tensor) -> Self:
        return replace(
            self,
            trajectories=self.trajectories._replace(
                coefficients=self.trajectories.coefficients[..., subcarriers]
            ),
        )

    def completed(self, parts: list[tuple[Tensor | slice, Estimate]]) -> Self:
        row, trajectories, start = self.row.clone(), [], 0
        for where, part in parts:
            assert isinstance(part, TrackedEstimate)
            row[where] = part.row + start * (part.row >= 0)
            trajectories.append(part.trajectories)
            start += len(part.trajectories.offset)
        return replace(
            self, row=row, trajectories=Trajectories(*map(torch.cat, zip(*trajectories, strict=True)))
        )

    @property
    def _middle(self) -> float:
        return (self.trajectories.kriging.shape[1] - 1) / 2
