"""The learned receivers on random settings: are their answers finite, and do they flag the useless ones?"""

import argparse
import math
import random
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from benchmarks import table
from benchmarks.cases import ADAPTIVE, MIXTURE, SPATIAL, SUBSPACE
from turbomp_nn import Estimate, ModelFitWarning, Scenario, load, simulate
from turbomp_nn.evaluation.metrics import channel_energy, decibels, squared_error
from turbomp_nn.link import ClusteredChannel, Frames, TdlChannel

RECEIVERS = (SUBSPACE, MIXTURE, ADAPTIVE, SPATIAL)
BATCH, FRAMES = 2, 600
COLUMNS = ("Frames", "Non-finite", "Not converged", "Flagged", "Above 0 dB", "Above 0 dB, not flagged")
# The chance of each impairment. One batch in eight then has none.
_IMPAIRED = 1 / 3
_PER_DEVICE = ("activity_prob", "error_var", "frequency_offset", "mean_delay")


class Setting(NamedTuple):
    """One batch: `model(**keys)` is its channel, and a `blind` receiver is told no noise or gain."""

    scenario: Scenario
    model: Any
    keys: dict[str, Any]
    blind: bool

    def __str__(self) -> str:
        return f"{self.scenario}, {self.model.__name__}(**{self.keys}), blind={self.blind}"


def _impairments(rng: random.Random) -> dict[str, Any]:
    """Random impairments, which may exceed the ranges that the adaptive receiver searches."""
    offset, spread = rng.randint(50, 2000), rng.randint(3, 30)
    each: list[dict[str, Any]] = [
        {"frequency_offset_hz": [-offset, offset]},
        {"doppler_hz": rng.randint(10, 800)},
        {"timing_offset_us": sorted(round(rng.uniform(-6, 8), 1) for _ in range(2))},
        {"gain_db": [-spread, spread]},
        {
            "interferers": rng.randint(1, 3),
            "interference_db": rng.randint(0, 40),
            "jammed_subcarriers": rng.choice([None, None, 1, 2, 12]),
        },
    ]
    return {key: value for keys in each if rng.random() < _IMPAIRED for key, value in keys.items()}


def setting(seed: int, batch: int) -> Setting:
    """It depends on these two numbers alone, so any batch can be replayed."""
    rng = random.Random(f"{seed} {batch}")
    scenario = Scenario(
        M=rng.choice([1, 2, 4, 8, 8, 16]),
        T=rng.randint(2, 12),
        snr_db=rng.randint(-20, 30),
        activity_rate=round(0.001 * 150 ** math.sqrt(rng.random()), 4),
    )
    alike = {"profile": rng.choice("ABCDE"), "delay_spread_ns": round(30 * (1000 / 30) ** rng.random())}
    model, keys = rng.choice(
        [(TdlChannel, alike), (TdlChannel, {"delay_spread_ns": [30, 1000]}), (ClusteredChannel, {})]
    )
    return Setting(scenario, model, keys | _impairments(rng), blind=batch % 2 == 1)


def judge(estimate: Estimate, frames: Frames) -> tuple[Tensor, dict[str, Tensor]]:
    """`[frames]` NMSE as a ratio, and bool for each of `COLUMNS`. Only `doubts` count as a flag."""
    error, energy = squared_error(estimate, frames), channel_energy(frames)
    values = [error[:, None], *(getattr(estimate, name) for name in _PER_DEVICE)]
    finite = torch.cat([value for value in values if value is not None], 1).isfinite().all(1)
    flagged, converged = estimate.doubtful, estimate.converged
    assert flagged is not None and converged is not None
    # A frame without an active device has no NMSE.
    above = (error > energy) & frames.active.any(1)
    masks = torch.ones_like(finite), ~finite, ~converged, flagged, above, above & ~flagged
    return error / energy, dict(zip(COLUMNS, masks, strict=True))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.stress", description=__doc__)
    parser.add_argument("frames", nargs="?", type=int, default=FRAMES)
    parser.add_argument("seed", nargs="?", type=int, default=0)
    parser.add_argument("--batch", type=int, nargs="+", help="replay these batches, and print every frame")
    options = parser.parse_args(arguments)
    if options.frames < 1:
        parser.error("frames must be 1 or more.")

    receivers, counts = {name: load(name) for name in RECEIVERS}, {name: Counter[str]() for name in RECEIVERS}
    for batch in tqdm(options.batch or range(math.ceil(options.frames / BATCH)), disable=None):
        drawn, lines = setting(options.seed, batch), []
        frames = simulate(drawn.scenario, BATCH, drawn.model(**drawn.keys), seed=options.seed, batch=(batch,))
        for name, receiver in receivers.items():
            with warnings.catch_warnings(action="ignore", category=ModelFitWarning):
                nmse, masks = judge(receiver.on_frames(frames, drawn.blind, diagnose=True), frames)
            counts[name].update({column: int(mask.sum()) for column, mask in masks.items()})
            for frame in range(BATCH):
                shown = [column.lower() for column in COLUMNS[1:] if masks[column][frame]]
                if options.batch or masks["Non-finite"][frame] or masks[COLUMNS[-1]][frame]:
                    active, level = int(frames.active[frame].sum()), decibels(float(nmse[frame]))
                    facts = [f"{active} active", f"NMSE {level:+.3f} dB", *shown]
                    lines.append(f"  {name}, frame {frame}: {'; '.join(facts)}")
        if lines:
            tqdm.write("\n".join([f"--batch {batch}: {drawn}", *lines]))

    table.head(f"Frames by outcome, with seed {options.seed}.", "Receiver", *COLUMNS)
    for name, count in counts.items():
        table.row(f"`{name}`", *(count[column] for column in COLUMNS))


if __name__ == "__main__":
    main()
