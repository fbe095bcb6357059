"""The frame simulator. It stores the channels of the active devices only."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.memory import COMPLEX_BYTES, require_memory
from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link.antennas import Interference, panel_of
from turbomp_nn.link.channel import ChannelModel, Links
from turbomp_nn.link.motion import leak
from turbomp_nn.link.pilot_families import make_pilots
from turbomp_nn.link.pilots import Pilots, as_pilots
from turbomp_nn.link.scenario import Scenario
from turbomp_nn.link.seeding import branch, complex_normal, make_generator, phasor, uniform
from turbomp_nn.link.tdl import TdlChannel

if TYPE_CHECKING:
    from turbomp_nn.radio.packets import PacketFormat


class SentPackets(NamedTuple):
    """The packets of D active devices, in the order of `active.nonzero()`.

    Attributes:
        payload: `[D, payload_bytes]` uint8.
        x: `[D, S, N]` complex data symbols as sent.
        y: `[frames, M, S, N]` complex data symbols as received.
    """

    payload: Tensor
    x: Tensor
    y: Tensor


@dataclass(frozen=True)
class Frames:
    """Received frames and the truth behind them. D counts the active devices of all frames.

    Attributes:
        scenario: Its `snr_db` holds at mean channel power 1, also in a cell with path loss.
        y: `[frames, M, T, N]` complex pilot symbols. `slot` has the data symbols too.
        active: `[frames, K]` bool.
        response: `[D, M, N]` complex channels at the middle of the pilot symbols, in the order of
            `active.nonzero()`.
        factor: `[D or 1, N, L]` complex factors of their frequency covariances.
        antenna_covariance: `[M, M]`, or None for independent antennas.
        links: The devices' motion and directions.
        interference: The frames' interferers, if any.
        antenna_phase: `[frames, M]` complex phase factor of each antenna, or None. It is part of `y` and
            `response`, but not of the three attributes above.
        data: The packets, if any were sent.
        stream: The seed and the labels of the random stream that the frames were drawn from.
        device_gains: `[frames, K, 1 or M]` the large-scale gains of all devices, of mean 1. None for a
            frequency-selective channel with neither path loss nor a range of `gain_db`.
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
    data: SentPackets | None = None
    stream: tuple[Any, ...] = (0,)
    device_gains: Tensor | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def noise_var(self) -> float:
        """Complex noise variance per resource element."""
        return self.scenario.noise_var

    @property
    def slot(self) -> Tensor:
        """`[frames, M, T + S, N]` complex: the pilot symbols, and then the data symbols if there are any."""
        return self.y if self.data is None else torch.cat([self.y, self.data.y], 2)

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

    def generator(self, label: str) -> torch.Generator:
        """A random stream for further draws. It depends only on `stream` and the label."""
        return make_generator(*self.stream, label, device=self.y.device)

    def transmit(self, x: Tensor) -> Tensor:
        """`[frames, M, S, N]` what arrives if the active devices send x `[D, S, N]` after their pilots.

        The channels, offsets and interferers continue from the pilot symbols.
        """
        s, S, generator = self.scenario, x.shape[1], self.generator("data noise")
        y = math.sqrt(s.noise_var) * complex_normal(generator, len(self), s.M, S, s.N)
        if self.interference is not None:
            phase = 1 if self.antenna_phase is None else self.antenna_phase[..., None, None]
            y = y + phase * self.interference.signal(S, generator)
        frame = self.active.nonzero()[:, 0]
        _add_devices(y, frame, self.response_at(range(s.T, s.T + S)), x, self.links, s)
        return y

    def draw_packets(self, packets: "PacketFormat") -> tuple[Tensor, Tensor]:
        """A random payload for each active device, `[D, payload_bytes]`, and its `[D, S, N]` symbols."""
        devices = self.active.nonzero()[:, 1]
        shape = (len(devices), packets.payload_bytes)
        generator = self.generator("payload")
        payload = torch.randint(256, shape, generator=generator, device=devices.device, dtype=torch.uint8)
        return payload, packets.encode(payload, devices, self.scenario.N)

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
    """g(t), `[D, M, S, N]`: the channel at t = 0, faded, and rotated by the carrier offset."""
    response = links.response[:, :, None].repeat(1, 1, len(times), 1)
    for part in links.fading:
        response.index_add_(0, part.devices, part.change(times))
    if links.frequency_offset is not None:
        response *= phasor(links.frequency_offset[:, None] * times)[:, None, :, None]
    return response


def _add_devices(
    y: Tensor, frame: Tensor, channel: Tensor, sent: Tensor, links: Links | None, s: Scenario
) -> None:
    """Add to `y[frame]` the symbols `sent` `[D, S, N]`, through `channel` `[D, M, S, N]` and the offsets."""
    # One symbol at a time keeps the temporary at the size of the channels.
    for t in range(y.shape[2]):
        arriving = channel[:, :, t] * sent[:, None, t]
        if links is not None and links.frequency_offset is not None and len(arriving):
            arriving = leak(arriving, links.frequency_offset / s.subcarrier_spacing)
        y[:, :, t] += torch.zeros_like(y[:, :, t]).index_add_(0, frame, arriving)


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
    packets: "PacketFormat | None" = None,
) -> Frames:
    """y[f, m, t, n] = Σ_k pilots[k, t, n] · channel[f, k, m, t, n] + noise, over the active k.

    A carrier offset also leaks each device's subcarriers into one another, and interferers add to y.
    The activity, channels and noise do not depend on the pilots, and y is differentiable in them.

    Args:
        scenario: The reference setting by default.
        channel: TDL-C at 300 ns by default.
        pilots: `[K, T, N]` array or `Pilots`. By default, drawn from the scenario's family with `seed`.
        seed, split, batch: Together they fix the random stream; `batch` numbers the calls.
        device: Where the frames are generated. Each kind of device has its own streams.
        packets: With a `Packets`, each active device also sends a random payload after its pilots. See
            `Frames.data` and `Frames.slot`. The pilot symbols are the same with and without it.
    """
    channel = channel or TdlChannel()
    s = channel.operating_point(scenario or Scenario())
    frames = require_integer("frames", frames, 0)

    def require_room(numbers: float) -> None:
        what = f"Simulating {frames} frames with K={s.K} and M={s.M}"
        cure = "Simulate fewer frames at a time, or lower K, M or activity_rate."
        require_memory(COMPLEX_BYTES * numbers, what, cure, device)

    require_room(frames * (s.K + 4 * s.N * (s.K * s.activity_rate * (s.M + s.T) + s.M * s.T)))
    pilots = make_pilots(s.pilots, s.K, s.T, s.N, seed) if pilots is None else _fitting(pilots, s)
    generator = make_generator(seed, split, *batch, device=device)

    active, (frame, devices), links, gains = channel.populate(s, frames, generator, split)
    y = math.sqrt(s.noise_var) * complex_normal(generator, frames, s.M, s.T, s.N)
    sent, trajectory = pilots.select(devices), links.response[:, :, None].expand(-1, -1, s.T, -1)
    if links.fading or links.frequency_offset is not None:
        require_room(3 * trajectory.numel())
        trajectory = _trajectory(links, s.times(range(s.T)).to(device))
    _add_devices(y, frame, trajectory, sent, links, s)

    response, interference, phase = links.response, None, None
    if channel.interferers:
        side = branch(generator, "interference")
        interference = channel.interferers.draw(frames, panel_of(channel.array, s.M), s.N, s.noise_var, side)
        y = y + interference.signal(s.T, side)
    if channel.random_phases:
        phase = phasor(uniform(branch(generator, "antennas"), 0, 1, frames, s.M))
        y, response = y * phase[..., None, None], response * phase[frame, :, None]
    antennas = channel.antenna_covariance(s.M)
    stream = (seed, split, *batch)
    result = Frames(
        s,
        pilots,
        y,
        active,
        response,
        links.factor,
        antennas,
        links,
        interference,
        phase,
        None,
        stream,
        gains,
    )
    if packets is None:
        return result
    require_room(3 * packets.symbols * s.M * s.N * (frames + len(devices)))
    payload, x = result.draw_packets(packets)
    return replace(result, data=SentPackets(payload, x, result.transmit(x)))
