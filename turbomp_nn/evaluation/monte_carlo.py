"""Run several receivers on the same simulated frames, and save their progress so that a run can resume."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor

from turbomp_nn._internal.atomic import read_record, write_record
from turbomp_nn.errors import TurboMPError, plain_number, require_choice, require_integer, require_number
from turbomp_nn.evaluation.metrics import decibels
from turbomp_nn.evaluation.roc import Roc
from turbomp_nn.evaluation.table import Row
from turbomp_nn.evaluation.tally import Tally, score
from turbomp_nn.interface import Receiver
from turbomp_nn.interface.calling import call_on_frames, takes
from turbomp_nn.link import ChannelModel, Frames, Pilots, Scenario, as_pilots, make_pilots, simulate

POINT_VERSION = 4
_SAVE_SECONDS = 2.0
_MEASURES = ("final", "layers", "thresholds", "symbols", "packets", "roc")
_WITH_ROC = ("final", "roc")
# Equal steps in the LLR. Beyond ±14, single precision rounds a probability to nearly 1.
THRESHOLDS = torch.arange(-14.0, 14.5, 1.0, dtype=torch.float64).sigmoid()


def radio(name: str) -> Any:
    """A "module:name" under `turbomp_nn.radio`, which is loaded only if the packets or ofdm keys need it."""
    return resolve_name(f"turbomp_nn.radio.{name}")


@dataclass(frozen=True)
class Trial:
    """How a point is measured.

    Attributes:
        frames: Number of frames, or the cap if `errors` is set.
        errors: Stop after the batch in which this many misses and false alarms have been seen, or with
            the measure "packets" this many lost packets.
        batch_size: Frames per batch. Batch i is a function of `seed`, i and its size alone.
        shard, shards: Take only the batches with i mod shards = shard.
        measure: One result at the end ("final"), or one per layer ("layers"), per threshold
            ("thresholds") or per symbol ("symbols"). "packets" also decodes the devices' packets.
            "roc" gives the misses and false alarms at thresholds on `activity_llr`.
        layers: Run exactly this many layers.
        blind: Give the receivers only y and the pilots. The measure "packets" always does.
        predicted_symbols: The number of symbols after the pilots that the measure "symbols" scores.
        packets: The `PacketSettings` of the measure "packets". None takes the defaults.
        ofdm: The keys of `make_ofdm`, and `adc_bits`. If any is set, the frames pass through the time-domain
            channel.
        false_alarm_rate: Also give the misses at this many false alarms per inactive device.
    """

    frames: int = 200
    errors: int | None = None
    batch_size: int = 16
    seed: int = 0
    shard: int = 0
    shards: int = 1
    measure: str = "final"
    layers: int | None = None
    blind: bool = False
    predicted_symbols: int = 6
    packets: Any = None
    ofdm: dict[str, Any] | None = None
    false_alarm_rate: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, plain_number(value))  # a trial is part of a point's record
        require_integer("predicted_symbols", self.predicted_symbols, 0)
        for name, least in (("frames", 1), ("batch_size", 1), ("seed", 0), ("shard", 0), ("shards", 1)):
            require_integer(name, getattr(self, name), least)
        require_choice("measure", self.measure, _MEASURES)
        if self.false_alarm_rate is not None:
            require_number("false_alarm_rate", self.false_alarm_rate, 0, 1)
            if self.measure not in _WITH_ROC:
                raise TurboMPError("false_alarm_rate needs measure=final or measure=roc.")
        if self.measure == "packets":
            object.__setattr__(self, "packets", self.packets or radio("decoding:PacketSettings")())
        elif self.packets is not None:
            if self.packets != type(self.packets)():
                raise TurboMPError(f"The packets keys need measure=packets, not measure={self.measure}.")
            object.__setattr__(self, "packets", None)
        if self.layers is not None or self.measure == "layers":
            require_integer("layers", self.layers)
        if self.errors is not None:
            require_integer("errors", self.errors)
            if self.shards > 1:
                raise TurboMPError("Shards need a fixed number of frames. Set errors=null.")
        if self.shard >= self.shards:
            raise TurboMPError(f"shard={self.shard} must be below shards={self.shards}. It counts from 0.")
        if self.shards * self.batch_size >= self.frames + self.batch_size:
            raise TurboMPError(f"Too few frames for {self.shards} shards. Lower shards or batch_size.")

    @property
    def batches(self) -> range:
        """This shard's batch numbers."""
        return range(self.shard, math.ceil(self.frames / self.batch_size), self.shards)

    def complete(self, tally: Tally) -> bool:
        """Whether a tally has all its frames, or enough errors."""
        return tally.batches >= len(self.batches) or (self.errors is not None and tally.errors >= self.errors)


def labelled_rows(tally: Tally, measure: str) -> list[Row]:
    """A tally's rows, with the layer, threshold or symbol that each belongs to."""
    rows = tally.rows()
    if measure == "roc" and tally.roc and tally.roc.has_both_classes:
        # Pe and the frame errors belong to the receiver's own threshold.
        shared = {key: value for key, value in rows[0].items() if not key.startswith(("pe", "frame_error"))}
        return [shared | row for row in tally.roc.rows()]
    if measure == "thresholds":
        return [{"threshold": value} | row for value, row in zip(THRESHOLDS.tolist(), rows, strict=True)]
    if measure == "symbols":
        return [{"symbol": symbol} | row for symbol, row in enumerate(rows)]
    if measure == "layers":  # a receiver that does not iterate has one row, for no layer
        iterates = rows[0]["mean_layers"] is not None or len(rows) > 1
        return [{"layer": depth + 1 if iterates else None} | row for depth, row in enumerate(rows)]
    return rows


def _scores(receiver: Any, frames: Frames, trial: Trial) -> tuple[Tensor, Roc | None]:
    if trial.packets:
        return _packet_scores(receiver, frames, trial), None
    estimate = call_on_frames(receiver, frames, trial.blind, trial.layers, trial.measure == "layers")
    if trial.measure == "symbols":
        symbols = range(frames.scenario.T + trial.predicted_symbols)
        return torch.cat([score(estimate, frames, symbol=symbol) for symbol in symbols]), None
    if estimate.history and trial.measure == "layers":
        return torch.cat([score(layer, frames) for layer in estimate.history]), None
    roc = Roc.of(estimate, frames.active) if trial.measure in _WITH_ROC else None
    return score(estimate, frames, THRESHOLDS if trial.measure == "thresholds" else None), roc


def _packet_scores(receiver: Any, frames: Frames, trial: Trial) -> Tensor:
    """`score` of the last estimate, with the packets' columns too."""
    got = radio("decoding.counts:receive_frames")(receiver, frames, trial.packets, trial.layers)
    counts, (_, _, symbols, N) = radio("decoding.counts:count_packets")(got, frames), frames.slot.shape
    bits = 8 * got.payload.shape[1] * (counts.sent - counts.lost)
    columns = torch.stack([*counts, bits, torch.full_like(bits, symbols * N)], 1)
    return torch.cat([score(got.estimate, frames), columns[None].double()], 2)


def _notes(receiver: Any, channel: ChannelModel, frames: Frames, trial: Trial) -> Row:
    """The columns that say under which conditions a receiver's results hold."""
    oracle, told = getattr(receiver, "is_oracle", False), not (trial.blind or trial.packets)
    notes = {
        "true_channel": oracle and trial.packets is not None,
        "own_pilots": getattr(receiver, "own_pilots", None) is not None,
        "known_gains": told and frames.device_gains is not None and takes(receiver, "device_gains"),
        "false_alarm_rate": trial.false_alarm_rate,
    }
    bound = {"oracle_is_bound": notes["true_channel"] or channel.oracle_is_bound} if oracle else {}
    return bound | {key: value for key, value in notes.items() if value}


def _as_given(s: Scenario, pilots: Any) -> tuple[Scenario, Pilots] | None:
    """The scenario for a user's pilots, if any. They may have any power P, and snr_db stays P/σ²."""
    if pilots is None:
        return None
    pilots = as_pilots(pilots)
    return replace(s, snr_db=s.snr_db - round(decibels(float(pilots.power)), 3)), pilots


def _frames(channel: ChannelModel, trial: Trial, device: Any, batch: int, s: Scenario, pilots: Any) -> Frames:
    """The frames of one batch."""
    size = min(trial.batch_size, trial.frames - batch * trial.batch_size)
    packets = trial.packets.packets(s.T) if trial.packets else None
    frames = simulate(s, size, channel, pilots, trial.seed, "test", (batch,), device, packets)
    return radio("waveform:as_evaluated")(frames, trial.ofdm) if trial.ofdm else frames


@torch.inference_mode()
def run_point(
    receivers: Sequence[Any],
    scenario: Scenario,
    channel: ChannelModel,
    trial: Trial,
    files: Sequence[Path] = (),
    device: torch.device | str = "cpu",
    advance: Callable[[int], object] = lambda batches: None,
    pilots: Any = None,
) -> list[Tally]:
    """One tally per receiver.

    A receiver with the attribute `own_pilots` gets the same channels and noise, sent with those pilots.

    Args:
        files: One per receiver, where its progress is saved and resumed from. The caller names them
            by everything that determines the result.
        advance: Is called with the number of batches that were just finished, for a progress bar.
        pilots: `[K, T, N]` array or `Pilots`, in place of the scenario's family.
    """
    tallies = [Tally() for _ in receivers]
    for index, path in enumerate(files):
        if path.exists():
            tallies[index] = Tally.from_record(read_record(path, POINT_VERSION))
    saved = [tally.batches for tally in tallies]

    def save() -> None:
        for index, path in enumerate(files):
            if tallies[index].batches != saved[index]:
                write_record(path, POINT_VERSION, tallies[index].to_record())
                saved[index] = tallies[index].batches

    if trial.layers and trial.measure != "layers" and not all(takes(r, "layers") for r in receivers):
        warnings.warn("layers has no effect on a receiver whose forward has no such argument.", stacklevel=2)
    s, last_save = scenario, time.monotonic()
    usual = _as_given(s, pilots) or (s, make_pilots(s.pilots, s.K, s.T, s.N, trial.seed))
    links = [_as_given(s, getattr(receiver, "own_pilots", None)) or usual for receiver in receivers]
    for position, batch in enumerate(trial.batches):
        if all(map(trial.complete, tallies)):
            advance(len(trial.batches) - position)
            break
        frames_with = cache(partial(_frames, channel, trial, device, batch))
        for receiver, tally, (s, used) in zip(receivers, tallies, links, strict=True):
            if tally.batches == position and not trial.complete(tally):
                if position == 0 and isinstance(receiver, Receiver):  # refuse a size before simulating it
                    size = min(trial.batch_size, trial.frames)
                    receiver.quickest(used).require_room(size, s.M, used)
                tally.add(*_scores(receiver, frames_with(s, used), trial))
                tally.notes |= _notes(receiver, channel, frames_with(s, used), trial)
        advance(1)
        if time.monotonic() - last_save > _SAVE_SECONDS:
            save()
            last_save = time.monotonic()
    save()
    return tallies
