"""The estimate of a receiver that follows a few of the K devices over the symbols."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.memory import require_memory
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.link.scenario import as_symbols


class Trajectories(NamedTuple):
    """L channels over time, in the form in which a receiver holds them.

    Attributes:
        coefficients: `[L, ...]`. A channel is proportional to its coefficients.
        parameters: Further tensors `[L, ...]`, such as the carrier offsets.
        expand: `expand(symbols, coefficients, *parameters)` gives the `[D, M, S, N]` complex channels of any
            D of them. The `[S]` float64 `symbols` count in symbol durations from the first pilot symbol.
    """

    coefficients: Tensor
    parameters: tuple[Tensor, ...]
    expand: Callable[..., Tensor]


@dataclass
class Jakes:
    """An `expand` that gives the conditional mean under a Jakes spectrum, from pilot symbols at `times`.

    At the time s, counted like the times t of the T pilot symbols from their middle, it is

        g[m, n] = exp(j2π·offset·s) · Σ_t J₀(2π·doppler·(s − t)) · Σ_b kriging[t, b]·coefficients[b, m, n]

    The offset and the Doppler shift are in cycles per symbol. `kriging` is float64, since its entries are
    large and nearly cancel.
    """

    times: Sequence[float]

    def __call__(
        self, symbols: Tensor, coefficients: Tensor, offset: Tensor, doppler: Tensor, kriging: Tensor
    ) -> Tensor:
        lag = symbols[:, None] - symbols.new_tensor(self.times)
        weights = torch.special.bessel_j0(2 * math.pi * doppler[:, None, None] * lag) @ kriging
        turn = (2j * math.pi * offset[:, None] * (symbols - self.times[-1] / 2)).exp()
        return torch.einsum("dsb,dbmn->dmsn", (weights * turn[..., None]).to(coefficients), coefficients)


@dataclass(kw_only=True)
class TrackedEstimate(Estimate):
    """An estimate that stores only the devices that have a channel. It reads no value on the host.

    `coefficients` equals `channel` and is built on demand, and `basis` is the identity.

    Attributes:
        row: `[frames, K]` each device's place in `trajectories`, or −1 if its channel is zero.
        T: The number of pilot symbols.
        times: The times of these symbols, if the call gave `symbol_times`. They are in symbol durations
            after the first. Symbol number t then means the time `times[t]`, and fractional numbers are
            interpolated. Outside 0 … T−1, each further symbol adds one symbol duration.
        subcarriers: The order in which the subcarriers are reported, if it is not that of `trajectories`.
    """

    coefficients: Tensor = field(init=False, repr=False, compare=False)
    row: Tensor
    trajectories: Trajectories
    T: int
    times: tuple[float, ...] | None = None
    subcarriers: list[int] | None = None

    @classmethod
    def on_candidates(
        cls,
        devices: Tensor,
        grid: tuple[int, int, int],
        trajectories: Trajectories,
        per_device: dict[str, Tensor],
        present: Tensor | None = None,
        **others: Any,
    ) -> Self:
        """The estimate from the values of the `[frames, D]` distinct candidates `devices`.

        Args:
            grid: K, T and N.
            trajectories: With `[frames, D]` in the place of `[L]`.
            per_device: `[frames, D]` values of `activity_prob` and of other fields. Other devices get 0.
            present: `[frames, D]` bool, false where an entry only pads a shorter list.
            others: The remaining fields, as they are.
        """
        (K, T, N), (frames, D) = grid, devices.shape
        places = devices if present is None else devices.where(present, K)

        def of_all(values: Tensor) -> Tensor:
            zeros = torch.zeros_like(values[:, :1]).expand(-1, K + 1)
            return zeros.scatter(1, places, values)[:, :K].contiguous()

        identity = torch.eye(N, device=devices.device, dtype=trajectories.coefficients.real.dtype)
        others |= {name: of_all(values) for name, values in per_device.items()}
        return cls(
            basis=torch.complex(identity, 0 * identity),
            row=of_all(torch.arange(1, frames * D + 1, device=devices.device).view(frames, D)) - 1,
            trajectories=_with_rows(trajectories, lambda x: x.flatten(0, 1)),
            T=T,
            **others,
        )

    def __getattr__(self, name: str) -> Tensor:
        if name == "coefficients":
            return self.channel
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    @property
    def channel(self) -> Tensor:
        return self.channel_at(self._middle)[:, :, :, 0]

    def channel_at(self, symbols: Any) -> Tensor:
        listed = self._expanded(torch.arange(-1, len(self.trajectories[0]), device=self.row.device), symbols)
        cure = "Use `estimate.detected()` instead."
        require_memory(listed[0].nbytes * self.row.numel(), "The dense channel estimate", cure, listed.device)
        return listed[self.row + 1]

    def channels_of(self, frame: Tensor, device: Tensor, symbols: Any = None) -> Tensor:
        rows = self.row[frame, device]
        channels = self._expanded(rows.flatten(), self._middle if symbols is None else symbols)
        channels = channels.view(*rows.shape, *channels.shape[1:])
        return channels[..., 0, :] if symbols is None else channels

    def _expanded(self, rows: Tensor, symbols: Any) -> Tensor:
        """`[D, M, S, N]` channels of D `rows`. They are zero for the row −1."""
        chosen = as_symbols(symbols)
        if self.times is not None:
            chosen = _interpolated(chosen, range(self.T), self.times)
        own = self.trajectories
        if not len(own.coefficients):
            own = _with_rows(own, lambda x: x.new_zeros(1, *x.shape[1:]))
        own = _times(_with_rows(own, lambda x: x[rows]), rows >= 0)
        channels = own.expand(chosen.to(rows.device), own.coefficients, *own.parameters)
        return channels if self.subcarriers is None else channels[..., self.subcarriers]

    @property
    def _middle(self) -> float:
        return (self.T - 1) / 2 if self.times is None else float(self.symbols_at(self.times[-1] / 2))

    def symbols_at(self, times: Any) -> Tensor:
        """The symbol numbers for `channel_at`, from `times` in symbol durations after the first symbol."""
        chosen = as_symbols(times)
        return chosen if self.times is None else _interpolated(chosen, self.times, range(self.T))

    def scaled(self, amplitude: Tensor) -> Self:
        # The first entry collects the devices without a row.
        factor = amplitude.new_zeros(1 + self.trajectories.coefficients.shape[0])
        factor = factor.scatter(0, self.row.flatten() + 1, amplitude.expand(self.row.shape).flatten())
        error_var = None if self.error_var is None else self.error_var * amplitude.square()
        return replace(self, trajectories=_times(self.trajectories, factor[1:]), error_var=error_var)

    def reordered(self, subcarriers: Tensor) -> Self:
        before = self.subcarriers or range(len(self.basis))
        return replace(self, subcarriers=[before[n] for n in subcarriers.tolist()])

    def completed(self, parts: list[tuple[Tensor | slice, Estimate]]) -> Self:
        row, rows, start = self.row.clone(), [], 0
        for where, part in parts:
            assert isinstance(part, TrackedEstimate)
            row[where] = part.row + start * (part.row >= 0)
            rows.append(part.trajectories)
            start += len(part.trajectories.coefficients)
        return replace(self, row=row, trajectories=joined(rows))

    def with_frames(self, frames: Tensor, part: Self) -> Self:
        """A copy in which the estimate `part` takes the place of these `frames`."""
        values: dict[str, Any] = {
            name: getattr(self, name).index_copy(0, frames, getattr(part, name))
            for name in (each.name for each in fields(self) if each.init and each.name != "basis")
            if isinstance(getattr(self, name), Tensor)
        }
        return replace(self, **values).completed([(slice(None), self), (frames, part)])


def joined(parts: Sequence[Trajectories]) -> Trajectories:
    """The channels of all `parts`, which have the same form, one after another."""
    coefficients, parameters = map_tensors(lambda *each: torch.cat(each), *(part[:2] for part in parts))
    return Trajectories(coefficients, parameters, parts[0].expand)


def _with_rows(own: Trajectories, change: Callable[[Tensor], Tensor]) -> Trajectories:
    return Trajectories(change(own.coefficients), tuple(map(change, own.parameters)), own.expand)


def _times(own: Trajectories, factor: Tensor) -> Trajectories:
    """Each channel multiplied by its `factor`, `[L]`."""
    return own._replace(coefficients=own.coefficients * factor.view(-1, *[1] * (own.coefficients.ndim - 1)))


def _interpolated(values: Tensor, knots: Sequence[float], results: Sequence[float]) -> Tensor:
    """The piecewise linear function from `knots` to `results`. Outside the knots its slope is 1."""
    points = values.detach().cpu().numpy()
    return torch.from_numpy(np.interp(points, knots, results) + points - points.clip(knots[0], knots[-1]))
