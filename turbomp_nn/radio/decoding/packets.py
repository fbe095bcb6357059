"""`Packets`, the packet format together with its receiver, and the `packets` keys of the commands."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.memory import friendly_out_of_memory
from turbomp_nn._internal.precision import full_precision
from turbomp_nn.errors import ModelFitWarning, TurboMPError, require_flag, require_integer
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.interface.calling import call_receiver
from turbomp_nn.interface.doubts import Doubts, define_doubt, describe
from turbomp_nn.interface.problem import require_finite
from turbomp_nn.interface.receiver import in_rising_order
from turbomp_nn.link.pilots import Pilots, as_pilots, as_tensor
from turbomp_nn.link.scenario import NORMAL_SYMBOL, Scenario
from turbomp_nn.radio.decoding.turbo import DataAidedChannels, TurboDecoder
from turbomp_nn.radio.packets import SLOT_SYMBOLS, PacketFormat

ROUNDS = 40
# Frames are decoded in groups with about this many channel values. The receiver searches a group at once.
_GROUP_NUMBERS = 2**23
NOTHING_DECODED = define_doubt(
    "nothing_decoded",
    "devices were detected, but no packet passed its check (check payload_bytes, symbols, modulation, "
    "crc_bits and the devices' numbers; the frame may also be overloaded, or the SNR too low)",
)
# These options concern the whole frame, and not what is left once the delivered devices are subtracted.
_FIRST_RUN_ONLY = ("noise_var", "channel_gain", "activity_rate", "history", "diagnose")


class Delivered(NamedTuple):
    """The D packets that passed their checks, ordered by frame and then by device.

    Attributes:
        frame, device: `[D]` numbers, counted from 0.
        payload: `[D, payload_bytes]` uint8.
        estimate: The last estimate. A device that is active there but not listed here has lost its packet.
    """

    frame: Tensor
    device: Tensor
    payload: Tensor
    estimate: Estimate


@dataclass(frozen=True)
class Packets(PacketFormat):
    """Packets that devices send after their pilots, and the turbo receiver that decodes them.

    Args:
        payload_bytes: Length of every payload.
        symbols: S, the number of OFDM symbols with data. A packet fills all N subcarriers of them.
        modulation: "qpsk" or "16qam".
        crc_bits: 24 or 16.
    """

    @torch.no_grad()
    def receive(
        self,
        receiver: Any,
        y: Any,
        pilots: Any,
        *,
        data_aided: bool = True,
        rounds: int = ROUNDS,
        **options: Any,
    ) -> Delivered:
        """Detect the active devices, and decode their packets.

        Args:
            receiver: A `Receiver`, or any function `(y, pilots)` that returns an `Estimate`. It is given the
                pilot symbols alone. The work is done on the device of its estimate.
            y: `[frames, M, T + symbols, N]` complex: the pilot symbols, and then the data symbols.
            pilots: `[K, T, N]` complex, or a `Pilots` object. Their scale must match data symbols of power 1.
            data_aided: Estimate the channels again, with the soft symbols as further pilots. Then subtract
                the delivered devices and run the receiver again, to drop false alarms and find missed
                devices.
            rounds: The most rounds of detection and decoding after each run of the receiver.
            options: For the receiver, such as `subcarrier_spacing` and `subcarrier_order`.
        """
        rounds, data_aided = require_integer("rounds", rounds), require_flag("data_aided", data_aided)
        if data_aided and options.get("symbol_times") is not None:
            raise TurboMPError(
                "The data-aided rounds need consecutive pilot symbols. Leave out symbol_times, "
                "or set data_aided to false."
            )
        pilots = as_pilots(pilots)
        order = options.pop("subcarrier_order", "rising")
        y, pilots, callers_order = in_rising_order(self._checked_slots(y, pilots), pilots, order)

        first = call_receiver(receiver, y[:, :, : pilots.T], pilots, **options)
        y = y.to(first.activity_prob.device)
        spacing = options.get("subcarrier_spacing") or Scenario.subcarrier_spacing
        duration = options.get("symbol_duration") or NORMAL_SYMBOL / spacing
        channels = DataAidedChannels(first, y, pilots.T, spacing, duration)
        none = torch.zeros(0, dtype=torch.int64, device=y.device)
        parts = [(none, none, none.new_zeros(0, self.payload_bytes, dtype=torch.uint8))]
        with full_precision(), friendly_out_of_memory():
            for numbers in _groups(y, first):
                group = [TurboDecoder(self, pilots, data_aided, rounds, y[f], (first, f)) for f in numbers]
                _decode(group, receiver, pilots, options)
                for frame, turbo in zip(numbers, group, strict=True):
                    if data_aided:
                        channels.add(frame, turbo)
                    done = turbo.words.delivered
                    devices, ranks = turbo.words.devices[done].sort()
                    parts.append((torch.full_like(devices, frame), devices, turbo.words.payload[done][ranks]))
        frames, devices, payload = map(torch.cat, zip(*parts, strict=True))

        estimate = channels.result() if data_aided else first
        if callers_order is not None:
            estimate = estimate.reordered(callers_order.to(y.device))
        if options.get("diagnose", True):
            failed = estimate.active.any(1).index_fill(0, frames, False)
            estimate = replace(estimate, doubts=Doubts(estimate.doubts | {NOTHING_DECODED: failed}))
            if failed.any():
                message = describe({NOTHING_DECODED: int(failed.sum())}, len(y))
                warnings.warn(ModelFitWarning(message), stacklevel=3)
        return Delivered(frames, devices, payload, estimate)

    def _checked_slots(self, y: Any, pilots: Pilots) -> Tensor:
        self.sent_bits(pilots.N)
        y, length = as_tensor("y", y), pilots.T + self.symbols
        if y.ndim != 4 or y.numel() == 0 or y.shape[2:] != (length, pilots.N):
            hint = ""
            if y.ndim == 3:
                hint = " For a single frame, pass y[None]."
            elif y.shape[2:] == (pilots.T, pilots.N):
                hint = " It lacks the data symbols. For simulated frames, pass `frames.slot`."
            raise TurboMPError(
                f"y must have shape [frames, M, {length}, {pilots.N}], for T={pilots.T} pilot symbols and "
                f"{self.symbols} data symbols, not {list(y.shape)}.{hint}"
            )
        require_finite(y)
        return y.to(torch.promote_types(y.dtype, torch.complex64))


def _groups(y: Tensor, first: Estimate) -> list[list[int]]:
    """The numbers of the frames with active devices, in groups that are decoded together."""
    occupied = (first.active.any(1) & y.flatten(1).any(1)).nonzero()[:, 0].tolist()
    size = max(1, _GROUP_NUMBERS // (y[0].numel() * max(1, int(first.active.sum(1).max()))))
    return [occupied[start : start + size] for start in range(0, len(occupied), size)]


def _decode(group: list[TurboDecoder], receiver: Any, pilots: Pilots, options: dict[str, Any]) -> None:
    """Decode. Then run the receiver on the cleaned pilots and decode again, until no more is delivered."""
    for turbo in group:
        turbo.run()
    options = {key: value for key, value in options.items() if key not in _FIRST_RUN_ONLY}
    while group := [turbo for turbo in group if turbo.worth_a_search]:
        cleaned = torch.stack([turbo.cleaned_pilots() for turbo in group])
        if isinstance(receiver, Receiver) and "noise_var" in receiver.side_information:
            options["noise_var"] = torch.stack([turbo.noise_var for turbo in group])
        estimate = call_receiver(receiver, cleaned, pilots, {"diagnose": False}, **options)
        for place, turbo in enumerate(group):
            turbo.relist((estimate, place))
            turbo.run()


@dataclass(frozen=True)
class PacketSettings:
    """The arguments of `Packets` and of `Packets.receive`. `symbols=None` fills a slot of 14 symbols."""

    payload_bytes: int = Packets.payload_bytes
    symbols: int | None = None
    modulation: str = Packets.modulation
    crc_bits: int = Packets.crc_bits
    data_aided: bool = True
    rounds: int = ROUNDS

    def __post_init__(self) -> None:
        require_integer("packets.rounds", self.rounds)
        require_flag("packets.data_aided", self.data_aided)

    def packets(self, T: int) -> Packets:
        """The packets that follow T pilot symbols."""
        if self.symbols is None and T >= SLOT_SYMBOLS:
            raise TurboMPError(
                f"T={T} pilot symbols leave no room for data in a slot of {SLOT_SYMBOLS} symbols. Set "
                "packets.symbols to the number of data symbols."
            )
        symbols = SLOT_SYMBOLS - T if self.symbols is None else self.symbols
        return Packets(self.payload_bytes, symbols, self.modulation, self.crc_bits)

    def receive(self, receiver: Any, y: Any, pilots: Any, **options: Any) -> Delivered:
        """`Packets.receive` with these settings."""
        pilots = as_pilots(pilots)
        packets = self.packets(pilots.T)
        return packets.receive(receiver, y, pilots, data_aided=self.data_aided, rounds=self.rounds, **options)
