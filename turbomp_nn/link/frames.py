"""Simulated frames, which hold the channels of the active devices alone."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link.antennas import panel_of
from turbomp_nn.link.channel import ChannelModel, Links
from turbomp_nn.link.interference import Interference
from turbomp_nn.link.motion import leak
from turbomp_nn.link.pilot_families import make_pilots
from turbomp_nn.link.pilots import Pilots, as_pilots
from turbomp_nn.link.scenario import Scenario
from turbomp_nn.link.seeding import branch, complex_normal, make_generator, phasor, uniform
from turbomp_nn.link.tdl import TdlChannel
from turbomp_nn.memory import COMPLEX_BYTES, require_memory


@dataclass(frozen=True)
class Frames:
    """Received frames and the truth behind them. D counts the active devices of all frames.

    Attributes:
        y: `[frames, M, T, N]` complex.
        active: `[frames, K]` bool.
        response: `[D, M, N]` complex channels at the middle of the pilot symbols, in the order of
            `active.nonzero()`.
        factor: `[D or 1, N, L]` complex factors of their frequency covariances.
        antenna_covariance: `[M, M]`, or None for independent antennas.
        links: The devices' motion and directions.
        interference: The frames' interferers, if any.
        antenna_phase: `[frames, M]` complex turn of each antenna, or None. It is part of `y` and
            `response`, but not of the three attributes above.
    """

    scenario: Scenario
    pilots: Pilots
    y: Tensor
    active: Tensor
    response: Tensor
    factor: Tensor
    antenna_covariance: Tensor | None = None
    links: Links | None = None
    interference: Interference | None = None
    antenna_phase: Tensor | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def noise_var(self) -> float:
        """Complex noise variance per resource element."""
        return self.scenario.noise_var

    @property
    def changes(self) -> bool:
        """Whether the channels change from symbol to symbol."""
        return self.links is not None and (self.links.frequency_offset is not None or bool(self.links.fading))

    @property
    def frequency_offset(self) -> Tensor:
        """`[D]` carrier offsets in Hz."""
        return self._or_zeros(self.links.frequency_offset if self.links else None)

    @property
    def doppler(self) -> Tensor:
        """`[D]` largest Doppler shifts in Hz."""
        return self._or_zeros(self.links.doppler if self.links else None)

    @property
    def mean_delay(self) -> Tensor:
        """`[D]` mean delays in s, weighted by the power with which each path arrives in this frame."""
        known = self.links.mean_delay if self.links else None
        return slope_delay(self.response, self.scenario.subcarrier_spacing) if known is None else known

    @property
    def channel(self) -> Tensor:
        """`[frames, K, M, N]` complex, zero for an inactive device; built on demand."""
        return self._dense(self.response, "Use `response`.")

    def response_at(self, symbols: Any) -> Tensor:
        """`[D, M, S, N]` channels at the centres of S symbols, which count from the first pilot symbol."""
        times = self.scenario.times(symbols).to(self.response.device)
        if self.links is None or not self.changes:
            return self.response[:, :, None].expand(-1, -1, len(times), -1)
        response = _trajectory(self.links, times)
        if self.antenna_phase is None:
            return response
        return response * self.antenna_phase[self.active.nonzero()[:, 0], :, None, None]

    def channel_at(self, symbols: Any) -> Tensor:
        """`[frames, K, M, S, N]` complex, zero for an inactive device."""
        return self._dense(self.response_at(symbols), "Use `response_at`.")

    def _dense(self, response: Tensor, cure: str) -> Tensor:
        shape = (*self.active.shape, *response.shape[1:])
        require_memory(COMPLEX_BYTES * math.prod(shape), "The dense channel", cure, self.y.device)
        return response.new_zeros(shape).index_put_((self.active,), response)

    def _or_zeros(self, values: Tensor | None) -> Tensor:
        return self.response.real.new_zeros(len(self.response)) if values is None else values


def slope_delay(response: Tensor, spacing: float) -> Tensor:
    """`[D]` mean delays in s of channels whose paths are unknown, from the phase step between subcarriers."""
    return (response[..., :-1] * response[..., 1:].conj()).sum((1, 2)).angle() / (2 * math.pi * spacing)


def _trajectory(links: Links, times: Tensor) -> Tensor:
    """g(t), `[D, M, S, N]`: the channel at t = 0, faded, and turned by the carrier offset."""
    response = links.response[:, :, None].repeat(1, 1, len(times), 1)
    for part in links.fading:
        response.index_add_(0, part.devices, part.change(times))
    if links.frequency_offset is not None:
        response *= phasor(links.frequency_offset[:, None] * times)[:, None, :, None]
    return response


def _fitting(pilots: Any, s: Scenario) -> Pilots:
    pilots = as_pilots(pilots)
    if (pilots.K, pilots.T, pilots.N) != (s.K, s.T, s.N):
        raise TurboMPError(
            f"The pilots have K={pilots.K}, T={pilots.T} and N={pilots.N}, but the scenario has K={s.K}, "
            f"T={s.T} and N={s.N}. Give the scenario the pilots' sizes; an array's axes are [K, T, N]."
        )
    return pilots


def simulate(
    scenario: Scenario | None = None,
    frames: int = 1,
    channel: ChannelModel | None = None,
    pilots: Any = None,
    seed: int = 0,
    split: str = "test",
    batch: tuple[int, ...] = (),
    device: torch.device | str = "cpu",
) -> Frames:
    """y[f, m, t, n] = Σ_k pilots[k, t, n] · channel[f, k, m, t, n] + noise, with Bernoulli activity.

    A carrier offset also leaks each device's subcarriers into one another, and interferers add to y.
    The activity, channels and noise do not depend on the pilots, and y is differentiable in them.

    Args:
        scenario: The reference setting by default.
        channel: TDL-C at 300 ns by default.
        pilots: `[K, T, N]` array or `Pilots`. By default, drawn from the scenario's family with `seed`.
        seed, split, batch: Together they fix the random stream; `batch` numbers the calls.
        device: Where the frames are generated. Each kind of device has its own streams.
    """
    s = scenario or Scenario()
    channel = channel or TdlChannel()
    require_integer("frames", frames, 0)
    frames = int(frames)

    def require_room(numbers: float) -> None:
        what = f"Simulating {frames} frames with K={s.K} and M={s.M}"
        cure = "Simulate fewer frames at a time, or lower K, M or activity_rate."
        require_memory(COMPLEX_BYTES * numbers, what, cure, device)

    require_room(frames * (s.K + 4 * s.N * (s.K * s.activity_rate * (s.M + s.T) + s.M * s.T)))
    pilots = make_pilots(s.pilots, s.K, s.T, s.N, seed) if pilots is None else _fitting(pilots, s)
    generator = make_generator(seed, split, *batch, device=device)

    active = uniform(generator, 0, 1, frames, s.K) < s.activity_rate
    frame, devices = active.nonzero(as_tuple=True)
    links = channel.links(len(devices), s.M, s.N, s.subcarrier_spacing, generator, split)
    y = math.sqrt(s.noise_var) * complex_normal(generator, frames, s.M, s.T, s.N)
    sent, trajectory = pilots.select(devices), links.response[:, :, None].expand(-1, -1, s.T, -1)
    if links.fading or links.frequency_offset is not None:
        require_room(3 * trajectory.numel())
        trajectory = _trajectory(links, s.times(range(s.T)).to(device))
    # One symbol at a time keeps the temporary at the size of the channels.
    for t in range(s.T):
        heard = trajectory[:, :, t] * sent[:, None, t]
        if links.frequency_offset is not None and len(heard):
            heard = leak(heard, links.frequency_offset / s.subcarrier_spacing)
        y[:, :, t] += torch.zeros_like(y[:, :, t]).index_add_(0, frame, heard)

    response, interference, phase = links.response, None, None
    if channel.interferers:
        side = branch(generator, "interference")
        interference = channel.interferers.draw(frames, panel_of(channel.array, s.M), s.N, s.noise_var, side)
        y = y + interference.signal(s.T, side)
    if channel.random_phases:
        phase = phasor(uniform(branch(generator, "antennas"), 0, 1, frames, s.M))
        y, response = y * phase[..., None, None], response * phase[frame, :, None]
    antennas = channel.antenna_covariance(s.M)
    return Frames(s, pilots, y, active, response, links.factor, antennas, links, interference, phase)
