"""The estimate of a receiver that follows each candidate over the symbols."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.memory import require_memory
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.link.symbols import as_symbols


class Trajectories(NamedTuple):
    """L channels over time. At the time s, counted like the times t of the T pilot symbols from their middle:

        g[m, n] = exp(j2π·offset·s) · Σ_t J₀(2π·doppler·(s − t)) · Σ_b kriging[t, b]·coefficients[b, m, n]

    Attributes:
        coefficients: `[L, B, M, N]` complex.
        offset, doppler: `[L]` in cycles per symbol.
        kriging: `[L, T, B]` float64, since its entries are large and nearly cancel.
    """

    coefficients: Tensor
    offset: Tensor
    doppler: Tensor
    kriging: Tensor

    def at(self, rows: Tensor, symbols: Tensor, times: tuple[float, ...] | None = None) -> Tensor:
        """`[D, M, S, N]` channels of D `rows` at S times `symbols`.

        These and the pilot symbols' `times` count in symbol durations from the first pilot symbol.
        """
        times = times or tuple(range(self.kriging.shape[1]))
        lag = symbols[:, None] - symbols.new_tensor(times)
        weights = (
            torch.special.bessel_j0(2 * math.pi * self.doppler[rows, None, None] * lag) @ self.kriging[rows]
        )
        turn = (2j * math.pi * self.offset[rows, None] * (symbols - times[-1] / 2)).exp()
        return torch.einsum(
            "dsb,dbmn->dmsn", (weights * turn[..., None]).to(self.coefficients), self.coefficients[rows]
        )


@dataclass(kw_only=True)
class TrackedEstimate(Estimate):
    """An estimate that stores only the candidates.

    `coefficients` equals `channel` and is built on demand, and `basis` is the identity.

    Attributes:
        row: `[frames, K]` each device's place in `trajectories`, or −1 if it has no channel.
        times: The times of the T symbols of y, if the call gave `symbol_times`. They are in symbol durations
            after the first. Symbol number t then means the time `times[t]`, and fractional numbers are
            interpolated. Outside 0 … T−1, each further symbol adds one symbol duration.
    """

    coefficients: Tensor = field(init=False, repr=False, compare=False)
    row: Tensor
    trajectories: Trajectories
    times: tuple[float, ...] | None = None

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
        chosen = as_symbols(self._middle if symbols is None else symbols)
        if self.times is not None:
            chosen = _interpolated(chosen, range(len(self.times)), self.times)
        channels = self.trajectories.at(rows.flatten(), chosen.to(rows.device), self.times)
        channels = channels.unflatten(0, rows.shape or (1,))
        channels = (channels * (rows >= 0)[..., None, None, None]).view(*rows.shape, *channels.shape[-3:])
        return channels[..., 0, :] if symbols is None else channels

    def symbols_at(self, times: Any) -> Tensor:
        """The symbol numbers for `channel_at`, from `times` in symbol durations after the first symbol."""
        chosen = as_symbols(times)
        return chosen if self.times is None else _interpolated(chosen, self.times, range(len(self.times)))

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

    def with_frames(self, frames: Tensor, part: Self) -> Self:
        """A copy in which the estimate `part` takes the place of these `frames`."""
        values: dict[str, Any] = {
            name: getattr(self, name).index_copy(0, frames, getattr(part, name))
            for name in (each.name for each in fields(self) if each.init and each.name != "basis")
            if isinstance(getattr(self, name), Tensor)
        }
        return replace(self, **values).completed([(slice(None), self), (frames, part)])

    @property
    def _middle(self) -> float:
        last = self.times[-1] if self.times else self.trajectories.kriging.shape[1] - 1
        return last / 2 if self.times is None else float(self.symbols_at(last / 2))


def _interpolated(values: Tensor, knots: Sequence[float], results: Sequence[float]) -> Tensor:
    """The piecewise linear function from `knots` to `results`. Outside the knots its slope is 1."""
    points = values.detach().cpu().numpy()
    return torch.from_numpy(np.interp(points, knots, results) + points - points.clip(knots[0], knots[-1]))
