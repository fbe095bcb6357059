"""All methods on the field's flat-fading settings, and the speed of `turbo_mp_flat`.

python -m benchmarks.flat accuracy [ACTIVE]   # ACTIVE devices per column, by default 5000
python -m benchmarks.flat speed
"""

import math
import sys
import time
from dataclasses import replace
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch

from benchmarks.table import figure, head, level, row
from benchmarks.timing import machine, median_seconds, peak_gb
from turbomp_nn import Scenario, load, simulate
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.evaluation.roc import Roc
from turbomp_nn.link import (
    BeamSparseChannel,
    CellChannel,
    CellFreeChannel,
    ChannelModel,
    Frames,
    RayleighChannel,
)

# No training and no tuning has used this seed.
SEED = 2026
LIU_YU = Scenario(2000, 16, 110, 1, 3.9, 0.05, pilots="gaussian"), CellChannel(uniform_in="distance")
COLUMNS: dict[str, tuple[Scenario, ChannelModel]] = {
    "`liu_yu`": LIU_YU,
    "`liu_yu`, L=80": (replace(LIU_YU[0], T=80), LIU_YU[1]),
    "`fengler`": (
        Scenario(2000, 200, 100, 1, 0, 0.15, pilots="random_phase", fixed_count=True),
        RayleighChannel(),
    ),
    "`ke`, L=40": (
        Scenario(500, 16, 40, 1, 30, 0.1, pilots="gaussian", fixed_count=True, total_snr=True),
        BeamSparseChannel(),
    ),
    "`marata`": (
        Scenario(1000, 40, 64, 1, -5.52, 0.05, pilots="qpsk", fixed_count=True),
        RayleighChannel(gain_db=(-15, 0)),
    ),
    "`cell_free`, L=20": (
        Scenario(400, 40, 20, 1, 6, 0.1, pilots="gaussian"),
        CellFreeChannel(shadowing_db=4, power_control=True),
    ),
}
GAINS, NOISE, NOTHING = "gains, λ, σ²", "σ²", "nothing"
METHODS = [
    *((name, GAINS) for name in ("turbo_mp_flat", "covariance_ml", "mmv_amp")),
    ("fd_gmmv_amp", "mean gain, λ, σ²"),
    ("somp", "λ"),
    *((name, NOISE) for name in ("turbo_mp_flat", "covariance_ml", "group_lasso")),
    ("turbo_mp_flat", NOTHING),
]


def measure(name: str, told: str, frames: Frames, channel: ChannelModel) -> dict[str, float]:
    """One method's scores on these frames."""
    options: dict[str, Any] = {"statistics": ChannelStatistics(channel)} if name == "covariance_ml" else {}
    if told == NOISE and name != "group_lasso":
        options["known_gains"] = False
    receiver, start = load(name, **options), time.process_time()
    estimate = receiver.on_frames(frames, blind=told == NOTHING)
    seconds = time.process_time() - start
    assert estimate.activity_llr is not None
    ranked = frames.active.flatten()[estimate.activity_llr.flatten().argsort(descending=True)]
    least_errors = (ranked.sum() - ranked.cumsum(0) + (~ranked).cumsum(0)).min()
    return Roc.of(estimate, frames.active).summary() | {
        "nmse": float(nmse_db(estimate, frames)),
        "excess": float((estimate.active != frames.active).sum() / least_errors),
        "ms": 1e3 * seconds / len(frames),
    }


def accuracy(active: str = "5000") -> None:
    scores: dict[tuple[str, str], list[dict[str, float]]] = {method: [] for method in METHODS}
    for title, (scenario, channel) in COLUMNS.items():
        share = simulate(scenario, 16, channel, seed=SEED).active.float().mean().item()
        frames = simulate(scenario, math.ceil(1.04 * int(active) / share / scenario.K), channel, seed=SEED)
        print(f"{title}: {len(frames)} frames with {frames.active.sum()} active devices", flush=True)
        for method in METHODS:
            scores[method].append(measure(*method, frames, channel))
    cells = {
        "Equal-error rate in %": lambda s: f"{100 * s['equal_error_rate']:#.2g}".rstrip("."),
        "Its 95% interval": lambda s: (
            f"{100 * s['equal_error_rate_low']:.2f}–{100 * s['equal_error_rate_high']:.2f}"
        ),
        "NMSE in dB": lambda s: level(s["nmse"]),
        "Errors at the method's own threshold, over those at the best one": lambda s: f"{s['excess']:.2f}",
        "CPU time per frame in ms": lambda s: f"{s['ms']:.0f}",
    }
    for caption, cell in cells.items():
        head(caption, "Method", "Told", *COLUMNS)
        for (name, told), columns in scores.items():
            row(f"`{name}`", told, *map(cell, columns))

    rates = {method: np.array([s["equal_error_rate"] for s in columns]) for method, columns in scores.items()}
    best = np.min([rate for (name, _), rate in rates.items() if name != "turbo_mp_flat"], 0)
    told_gains = geometric_mean(rates["turbo_mp_flat", GAINS] / best)
    told_noise = geometric_mean((rates["turbo_mp_flat", NOISE] / rates["covariance_ml", NOISE])[:-1])
    print(f"\nTold the gains, over the best baseline: {told_gains:.2f} (geometric mean).")
    print(f"Told the noise, over covariance_ml in the single cells: {told_noise:.2f}.")


def coordinate_descent(A: Any, Y: Any, noise: float, sweeps: int = 10) -> Any:
    """γ by Algorithm 1 of Fengler et al., in NumPy, with rank-one updates of Σ⁻¹."""
    sample, inverse = Y @ Y.conj().T / Y.shape[1], np.eye(len(A), dtype=complex) / noise
    gamma, columns, rng = np.zeros(A.shape[1]), A.T.copy(), np.random.default_rng(0)
    for k in np.concatenate([rng.permutation(len(gamma)) for _ in range(sweeps)]):
        filtered = inverse @ columns[k]
        expected, measured = np.vdot(columns[k], filtered).real, np.vdot(filtered, sample @ filtered).real
        if change := max((measured - expected) / expected**2, -gamma[k]):
            gamma[k] += change
            inverse -= np.outer(change / (1 + change * expected) * filtered, filtered.conj())
    return gamma


def speed() -> None:
    scenario, channel = LIU_YU
    wider = replace(scenario, K=10 * scenario.K, activity_rate=scenario.activity_rate / 10)
    frames, many = (simulate(each, 1, channel) for each in (scenario, wider))
    A, Y = (x.numpy().astype(complex).T for x in (frames.pilots.dense()[..., 0], frames.y[0, ..., 0]))
    receiver = load("turbo_mp_flat")

    def call(frames: Frames) -> None:
        receiver(frames.y, frames.pilots, frames.noise_var)

    tasks = {
        "`turbo_mp_flat`": lambda: call(frames),
        "ten sweeps of coordinate descent in NumPy": lambda: coordinate_descent(A, Y, frames.noise_var),
        "`turbo_mp_flat` with ten times K": lambda: call(many),
    }
    seconds = median_seconds(tasks, 5)
    head("One `liu_yu` frame", "Task", "ms", "Ratio")
    for title, own in seconds.items():
        row(title, figure(1e3 * own), figure(own / seconds["`turbo_mp_flat`"]))
    with torch.profiler.profile() as profile:
        call(frames)
    parts = {event.key: event.self_cpu_time_total for event in profile.key_averages()}
    products = sum(parts.get(f"aten::{name}", 0) for name in ("mm", "bmm", "addmm"))
    print(f"\nMatrix products take {products / sum(parts.values()):.0%} of the receiver's time.")
    print(f"The process needed {peak_gb():.2f} GB at most.")


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(machine())
    if len(sys.argv) < 2 or sys.argv[1] not in ("accuracy", "speed"):
        sys.exit(__doc__)
    accuracy(*sys.argv[2:]) if sys.argv[1] == "accuracy" else speed()
