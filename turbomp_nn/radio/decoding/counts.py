"""Decode simulated packets, and count them against what was sent."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from turbomp_nn.baselines.oracle import Oracle
from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.link import Frames
from turbomp_nn.radio.decoding import Delivered, Packets, PacketSettings


class PacketCounts(NamedTuple):
    """Counts in each frame, all `[frames]`.

    Attributes:
        sent: One packet for each active device.
        lost: Those whose payload was not delivered under the device's number. A missed device counts.
        wrong: Deliveries with another payload than was sent, or from a device that sent nothing.
    """

    sent: Tensor
    lost: Tensor
    wrong: Tensor


def _rows(frames: Frames) -> Tensor:
    """`[frames, K]` the place of each active device among all of them."""
    return frames.active.flatten().cumsum(0).view_as(frames.active) - 1


def _require_packets(frames: Frames) -> Tensor:
    if frames.data is None:
        raise TurboMPError("These frames carry no packets. Make them with simulate(..., packets=packets).")
    return frames.data.payload


def count_packets(got: Delivered, frames: Frames) -> PacketCounts:
    """Compare what `Packets.receive` delivered with what the simulated devices sent."""
    payload = _require_packets(frames)
    frame, device, delivered = (part.to(payload.device) for part in got[:3])
    active = frames.active[frame, device]
    same = (payload[_rows(frames)[frame[active], device[active]]] == delivered[active]).all(1)
    right = frame[active][same].bincount(minlength=len(frames))
    sent = frames.active.sum(1)
    return PacketCounts(sent, sent - right, frame.bincount(minlength=len(frames)) - right)


@dataclass(kw_only=True)
class _TrueChannels(Estimate):
    """The simulator's truth. Its channels are read with `channels_of`."""

    frames: Frames
    slot: Tensor

    def channels_of(self, frame: Tensor, device: Tensor, symbols: Any = None) -> Tensor:
        if symbols is None:
            response = self.frames.response
        elif symbols == range(self.slot.shape[2]):
            response = self.slot
        else:
            response = self.frames.response_at(symbols)
        channels = response[_rows(self.frames)[frame, device]]
        channels[~self.frames.active[frame, device]] = 0
        return channels

    @property
    def channel(self) -> Tensor:
        return self.frames.channel

    def channel_at(self, symbols: Any) -> Tensor:
        return self.frames.channel_at(symbols)


def receive_with_true_channels(packets: Packets, frames: Frames, **options: Any) -> Delivered:
    """`packets.receive` with the true activity and channels, as a bound for any estimate."""
    _require_packets(frames)
    y = frames.slot
    truth = _TrueChannels(
        activity_prob=frames.active.to(y.real),
        coefficients=y.new_zeros(*frames.active.shape, y.shape[1], 0),
        basis=y.new_zeros(y.shape[3], 0),
        frames=frames,
        slot=frames.response_at(range(y.shape[2])),
    )
    return packets.receive(
        lambda *_, **__: truth, y, frames.pilots, data_aided=False, diagnose=False, **options
    )


def receive_frames(receiver: Any, frames: Frames, settings: PacketSettings, layers: int | None) -> Delivered:
    """A receiver's packets, from y, the pilots and the timing alone. The oracle gets the true channels."""
    s = frames.scenario
    if isinstance(receiver, Oracle):
        return receive_with_true_channels(settings.packets(s.T), frames, rounds=settings.rounds)
    options: dict[str, Any] = {}
    if isinstance(receiver, Receiver):
        options = {"subcarrier_spacing": s.subcarrier_spacing, "layers": layers, "diagnose": False}
        if s.symbol_duration is not None:
            options["symbol_duration"] = s.symbol_duration
    return settings.receive(receiver, frames.slot, frames.pilots, **options)
