"""Decode simulated packets, and count them against what was sent."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface.calling import takes
from turbomp_nn.interface.trajectories import TrackedEstimate, Trajectories
from turbomp_nn.link import Frames
from turbomp_nn.radio.decoding.packets import Delivered, Packets, PacketSettings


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


def _between_symbols(symbols: Tensor, slot: Tensor) -> Tensor:
    """`Trajectories.expand` for channels `[D, M, L, N]` at all symbols of the slot, joined by lines."""
    distance = symbols.clamp(0, slot.shape[2] - 1)[:, None] - torch.arange(slot.shape[2], device=slot.device)
    return (1 - distance.abs()).clamp_min(0).to(slot) @ slot


def receive_with_true_channels(packets: Packets, frames: Frames, **options: Any) -> Delivered:
    """`packets.receive` with the true activity and channels, as the reference for the estimates."""
    _require_packets(frames)
    y = frames.slot
    slot = frames.response_at(range(y.shape[2]))
    truth = TrackedEstimate(
        activity_prob=frames.active.to(y.real),
        basis=torch.eye(y.shape[3]).to(y),
        row=_rows(frames).where(frames.active, -1),
        trajectories=Trajectories(slot, (), _between_symbols),
        T=frames.scenario.T,
    )
    return packets.receive(
        lambda *_, **__: truth, y, frames.pilots, data_aided=False, diagnose=False, **options
    )


def receive_frames(receiver: Any, frames: Frames, settings: PacketSettings, layers: int | None) -> Delivered:
    """A receiver's packets, from y, the pilots and the timing alone. The oracle gets the true channels."""
    s = frames.scenario
    if getattr(receiver, "is_oracle", False):
        return receive_with_true_channels(settings.packets(s.T), frames, rounds=settings.rounds)
    grid = {"subcarrier_spacing": s.subcarrier_spacing, "symbol_duration": s.symbol_duration}
    offered = grid | {"layers": layers, "diagnose": False}
    options = {name: value for name, value in offered.items() if value is not None and takes(receiver, name)}
    return settings.receive(receiver, frames.slot, frames.pilots, **options)
