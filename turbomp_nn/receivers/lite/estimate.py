"""The estimate of `turbo_mp_lite`. It stores the candidates alone, on real tensors of a fixed size."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from turbomp_nn._internal.memory import require_memory
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.link.symbols import as_symbols
from turbomp_nn.receivers.lite.operator import POLYNOMIALS, polynomials, spread, times_j


class Grid(NamedTuple):
    """What turns coefficients into channels.

    Attributes:
        T: The number of pilot symbols.
        n, columns: `[N]` the subcarriers' positions, and `[2·R, N, 2]` ψ and j·ψ on them.
    """

    T: int
    n: Tensor
    columns: Tensor

    def channels(self, mean: Tensor, shift: Tensor, symbols: Tensor) -> Tensor:
        """`[..., M, S, N, 2]` the channels at S `symbols`, which count from the first pilot symbol.

        The constant and the slope are multiplied by exp(−κ·(t² − mean of t²)/2). This gives the conditional
        mean for a Gaussian Doppler spectrum, whose width κ follows from the slope's share of the energy. So a
        prediction far from the pilots falls to zero.

        Args:
            mean, shift: `[..., 2·R·P, M]` the coefficients, and `[..., 2]` the offset ν and the delay τ.
        """
        M, t = mean.shape[-1], (symbols - (self.T - 1) / 2) / self.T
        x = mean.unflatten(-2, (-1, POLYNOMIALS)).movedim(-3, -1)  # [..., P, M, 2·R]
        # The channels have the caller's scale, at which a square may underflow.
        peak = x.abs().flatten(-3).amax(-1).clamp_min(torch.finfo(x.dtype).tiny)
        energy = (x.flatten(-2) / peak[..., None, None]).square().sum(-1)
        share = energy[..., 1:] / (energy.sum(-1, keepdim=True) + 1e-30)
        decay = (share * (1 - (t / spread(self.T)).square()) / 2).exp()
        phase = 2 * math.pi * shift[..., :1] * t
        weights = [(decay * part)[..., None] * polynomials(t, self.T) for part in (phase.cos(), phase.sin())]
        by_symbol = torch.cat(weights, -1) @ torch.cat([x, times_j(x, -1)], -3).flatten(-2)
        rows = by_symbol.unflatten(-1, (M, -1)).transpose(-3, -2).flatten(-3, -2)

        columns = self.columns.flatten(1)
        phase = 2 * math.pi * shift[..., 1:, None] * torch.stack([self.n, self.n], 1).flatten()
        delayed = columns * phase.cos() + times_j(columns, 0) * phase.sin()
        return (rows @ delayed).unflatten(-2, (M, -1)).unflatten(-1, (-1, 2))


@dataclass(kw_only=True)
class LiteEstimate(Estimate):
    """`coefficients` is `channel`, built on demand, and `basis` is I.

    Attributes:
        devices: `[frames, D]` the candidates, all distinct. Every other device has a channel of zero.
        mean, shift: `[frames, D, 2·R·P, M]` and `[frames, D, 2]`, as in `Grid.channels`.
        residual: `[frames, N, M, 2·T]` the last weighted residual, relative to the received amplitude.
    """

    coefficients: Tensor = field(init=False, repr=False, compare=False)
    devices: Tensor
    mean: Tensor
    shift: Tensor
    residual: Tensor
    grid: Grid

    def __getattr__(self, name: str) -> Tensor:
        if name == "coefficients":
            return self.channel
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    @property
    def channel(self) -> Tensor:
        return self.channel_at((self.grid.T - 1) / 2)[:, :, :, 0]

    def channel_at(self, symbols: Any) -> Tensor:
        shape = *self.activity_prob.shape, self.mean.shape[3], len(as_symbols(symbols)), len(self.grid.n)
        needed = 2 * self.mean.element_size() * math.prod(shape)
        cure = "Use `estimate.detected()` instead."
        require_memory(needed, "The dense channel estimate", cure, self.mean.device)
        channels = self._complex(self.mean, self.shift, symbols)
        frame = torch.arange(shape[0], device=channels.device)[:, None]
        return channels.new_zeros(shape).index_put_((frame, self.devices), channels)

    def channels_of(self, frame: Tensor, device: Tensor, symbols: Any = None) -> Tensor:
        if symbols is None:
            return self.channels_of(frame, device, (self.grid.T - 1) / 2)[..., 0, :]
        device = torch.arange(self.activity_prob.shape[1], device=self.devices.device)[device]
        listed, place = (self.devices[frame] == device[..., None]).max(-1)
        mean = self.mean[frame, place] * listed[..., None, None]
        return self._complex(mean, self.shift[frame, place], symbols)

    def scaled(self, amplitude: Tensor) -> Self:
        factor = amplitude.expand(self.activity_prob.shape).gather(1, self.devices)
        error_var = None if self.error_var is None else self.error_var * amplitude.square()
        return replace(self, mean=self.mean * factor[..., None, None], error_var=error_var)

    def reordered(self, subcarriers: Tensor) -> Self:
        return replace(
            self, grid=Grid(self.grid.T, self.grid.n[subcarriers], self.grid.columns[:, subcarriers])
        )

    def _complex(self, mean: Tensor, shift: Tensor, symbols: Any) -> Tensor:
        return torch.view_as_complex(self.grid.channels(mean, shift, as_symbols(symbols).to(mean)))
