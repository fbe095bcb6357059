"""Run receivers on the same frames until each has used its budget, saving progress on the way."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.evaluation.table import Row
from turbomp_nn.evaluation.tally import Tally, score
from turbomp_nn.files.atomic import read_record, write_record
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.link import ChannelModel, Frames, Scenario, make_pilots, simulate

POINT_VERSION = 1
_SAVE_SECONDS = 2.0
# Even steps in log-odds; single precision cannot tell probabilities apart much beyond them.
THRESHOLDS = torch.arange(-14.0, 14.5, 1.0, dtype=torch.float64).sigmoid()


@dataclass(frozen=True)
class Trial:
    """How a point is measured.

    Attributes:
        frames: Number of frames, or the cap if `errors` is set.
        errors: Stop after the batch in which this many misses and false alarms have been seen.
        batch_size: Frames per batch. Batch i is a function of `seed`, i and its size alone.
        shard, shards: Take only the batches with i mod shards = shard.
        measure: One result at the end ("final"), per layer ("layers") or per threshold ("thresholds").
        layers: Run exactly this many layers.
        blind: Tell the receivers nothing but y and the pilots.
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

    def __post_init__(self) -> None:
        for name, least in (("frames", 1), ("batch_size", 1), ("seed", 0), ("shard", 0), ("shards", 1)):
            require_integer(name, getattr(self, name), least)
        require_choice("measure", self.measure, ["final", "layers", "thresholds"])
        if self.layers is not None or self.measure == "layers":
            require_integer("layers", self.layers)
        if self.errors is not None:
            require_integer("errors", self.errors)
            if self.shards > 1:
                raise TurboMPError(
                    "A point that is split into shards needs a fixed frame count. Set errors=null."
                )
        if self.shard >= self.shards:
            raise TurboMPError(
                f"shard counts from 0, so it must be below shards={self.shards}, not {self.shard}."
            )
        if self.shards * self.batch_size >= self.frames + self.batch_size:
            raise TurboMPError(
                f"{self.frames} frames do not fill {self.shards} shards. Lower shards or batch_size."
            )

    @property
    def batches(self) -> range:
        """This shard's batch numbers."""
        return range(self.shard, math.ceil(self.frames / self.batch_size), self.shards)

    def complete(self, tally: Tally) -> bool:
        """Whether a tally has used its budget."""
        return tally.batches >= len(self.batches) or (self.errors is not None and tally.errors >= self.errors)


def labelled_rows(tally: Tally, measure: str) -> list[Row]:
    """A tally's rows, with the layer or threshold that each belongs to."""
    rows = tally.rows()
    if measure == "thresholds":
        return [{"threshold": value} | row for value, row in zip(THRESHOLDS.tolist(), rows, strict=True)]
    if measure == "layers":  # a receiver that does not iterate has one row, for no layer
        iterates = rows[0]["mean_layers"] is not None or len(rows) > 1
        return [{"layer": depth + 1 if iterates else None} | row for depth, row in enumerate(rows)]
    return rows


def _scores(receiver: Any, frames: Frames, trial: Trial) -> Tensor:
    if isinstance(receiver, Receiver):
        estimate = receiver.on_frames(
            frames, trial.blind, layers=trial.layers, history=trial.measure == "layers"
        )
    else:
        told = {} if trial.blind else {"noise_var": frames.noise_var, "channel_gain": 1.0}
        estimate = receiver(frames.y, frames.pilots.dense().to(frames.y), **told)
    if not isinstance(estimate, Estimate) or estimate.activity_prob.shape != frames.active.shape:
        raise TurboMPError("A receiver must return a turbomp_nn.Estimate whose activity_prob is [frames, K].")
    if estimate.history:
        return torch.cat([score(layer, frames) for layer in estimate.history])
    return score(estimate, frames, THRESHOLDS if trial.measure == "thresholds" else None)


@torch.inference_mode()
def run_point(
    receivers: Sequence[Any],
    scenario: Scenario,
    channel: ChannelModel,
    trial: Trial,
    files: Sequence[Path] = (),
    device: torch.device | str = "cpu",
    advance: Callable[[int], object] = lambda batches: None,
) -> list[Tally]:
    """One tally per receiver.

    Args:
        files: One per receiver, where its progress is saved and resumed from. The caller names them
            by everything that determines the result.
        advance: Told the number of batches that were just dealt with.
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

    pilots, last_save = None, time.monotonic()
    for position, batch in enumerate(trial.batches):
        if all(map(trial.complete, tallies)):
            advance(len(trial.batches) - position)
            break
        due = [
            (r, t)
            for r, t in zip(receivers, tallies, strict=True)
            if t.batches == position and not trial.complete(t)
        ]
        if due:
            pilots = pilots or make_pilots(scenario.pilots, scenario.K, scenario.T, scenario.N, trial.seed)
            size = min(trial.batch_size, trial.frames - batch * trial.batch_size)
            for receiver, _ in due:
                if position == 0 and isinstance(receiver, Receiver):  # refuse a size before simulating it
                    receiver.require_room(size, scenario.M, pilots)
            frames = simulate(scenario, size, channel, pilots, trial.seed, "test", (batch,), device)
            for receiver, tally in due:
                tally.add(_scores(receiver, frames, trial))
        advance(1)
        if time.monotonic() - last_save > _SAVE_SECONDS:
            save()
            last_save = time.monotonic()
    save()
    return tallies
