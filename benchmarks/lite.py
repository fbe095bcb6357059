"""The tables and the figure of docs/lite.md: `python -m benchmarks.lite TABLE`."""

import argparse
import itertools
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from benchmarks import table
from benchmarks.accuracy import Score, compare
from benchmarks.cases import ADAPTIVE, EM, MIXTURE, PAPER, SPATIAL, SUBSPACE, Case, draw_frames, run
from benchmarks.channels import load_channel
from benchmarks.timing import machine
from turbomp_nn import Scenario, load, simulate
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.evaluation.plots.curves import STYLES
from turbomp_nn.evaluation.plots.figures import panels, save_figure
from turbomp_nn.files.exporting import export
from turbomp_nn.receivers import LiteReceiver

LITE = "turbo_mp_lite"
# Each row changes the reference setting, and then `channel=uplink`.
SETTINGS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "T=4": ({"T": 4}, {}),
    "T=12": ({"T": 12}, {}),
    "M=1": ({"M": 1}, {}),
    "M=32": ({"M": 32}, {}),
    "K=4000, 50 active": ({"K": 4000, "activity_rate": 0.0125}, {}),
    "3 active": ({"activity_rate": 0.003}, {}),
    "65 active": ({"activity_rate": 0.065}, {}),
    "Gaussian pilots": ({"pilots": "gaussian"}, {}),
    "Zadoff-Chu pilots": ({"pilots": "zadoff_chu"}, {}),
    "TDL-A to TDL-E": ({}, {"profile": list("ABCDE")}),
    "powers of ±20 dB": ({}, {"gain_db": [-20, 20]}),
    "offsets of ±700 Hz": ({}, {"frequency_offset_hz": [-700, 700]}),
    "Doppler 300 Hz": ({}, {"doppler_hz": 300}),
}
SITES: dict[str, dict[str, Any]] = {"tdl_c": {}, "uma": {"speed_kmh": 30}}
# The depths at which the figure shows each receiver. None stops at convergence.
DEPTHS: dict[str, list[int | None]] = {
    LITE: [2, 4, 6, 8, 10],
    ADAPTIVE: [2, 4, 6, 10, None],
    SPATIAL: [4, 10, None],
    **{name: [2, 10, None] for name in (PAPER, EM, SUBSPACE, MIXTURE)},
    **{name: [None] for name in ("td_gturbo_mmv", "td_vector_amp", "fd_gmmv_amp", "covariance_ml")},
}
_PRODUCTS = ("aten::mm", "aten::bmm", "aten::addmm")
_ROUNDS, _FIGURE_ROUNDS, _BATCH, _SINGLE_CALLS = 5, 3, 16, 4


def _beside_adaptive(receiver: Any, scenario: Scenario, channel: Any, frames: int) -> list[Score]:
    return list(compare({LITE: receiver, ADAPTIVE: load(ADAPTIVE)}, scenario, channel, frames).values())


def accuracy(options: argparse.Namespace) -> None:
    """NMSE and Pe against the SNR."""
    table.head("", "SNR (dB)", "NMSE (dB)", "Predicted", "Adaptive", "Wrong decisions", "Adaptive")
    for snr_db in (-10, 0, 10, 20):
        scenario, frames = Scenario(snr_db=snr_db), options.frames or 256
        ours, theirs = _beside_adaptive(load(options.checkpoint), scenario, load_channel("uplink"), frames)
        levels = map(table.level, (ours.nmse, ours.predicted, theirs.nmse))
        table.row(snr_db, *levels, ours["wrong"], theirs["wrong"])


def settings(options: argparse.Namespace) -> None:
    """Other sizes, pilots and channels."""
    table.head("", "Setting", "NMSE (dB)", "Adaptive", "Wrong decisions", "Adaptive")
    for name, (setting, keys) in SETTINGS.items():
        channel, frames = load_channel("uplink", **keys), options.frames or 16
        ours, theirs = _beside_adaptive(load(options.checkpoint), Scenario(**setting), channel, frames)
        table.row(name, table.level(ours.nmse), table.level(theirs.nmse), ours["wrong"], theirs["wrong"])


def site(options: argparse.Namespace) -> None:
    """A checkpoint that was trained for one site, beside the shipped one."""
    receivers = {"own": load(options.checkpoint), LITE: load(LITE), ADAPTIVE: load(ADAPTIVE)}
    channel = load_channel(options.channel, **SITES[options.channel])
    scores = compare(receivers, Scenario(), channel, options.frames or 256).values()
    table.head("", "Site", "Trained there", "Shipped", "Adaptive")
    table.row(options.channel, *(f"{table.level(s.nmse)} ({s['wrong']} wrong)" for s in scores))


@torch.no_grad()
def untrained(options: argparse.Namespace) -> None:
    """The best of a grid of settings of the untrained network. The choice is made on other frames."""
    channel, shipped = load_channel("uplink"), load(LITE)
    assert isinstance(shipped, LiteReceiver)
    tuning = simulate(Scenario(), 4, channel, split="validation")

    def build(fitted: bool, damping: float, onsager: float, bias: float) -> LiteReceiver:
        receiver = LiteReceiver(trained_for=shipped.options["trained_for"])
        receiver.schedule.initial[1], receiver.schedule.initial[2] = damping, onsager
        receiver.denoiser.get_buffer("bias").add_(bias)
        if fitted:
            receiver.basis.copy_(shipped.basis)
        return receiver

    grid = list(itertools.product((0.9, 1.0, 1.1), (0.85, 1.0, 1.15), (-4.0, -2.5, -1.0, 0.5)))
    receivers = {}
    for name, fitted in (("nothing", False), ("the basis alone", True)):
        best = min(grid, key=lambda values: nmse_db(build(fitted, *values).on_frames(tuning), tuning))
        receivers[f"{name} (damping, Onsager factor and bias {best})"] = build(fitted, *best)
    table.head("", "Trained", "NMSE (dB)", "Wrong decisions")
    for name, score in compare(
        receivers | {"all": shipped}, Scenario(), channel, options.frames or 256
    ).items():
        table.row(name, table.level(score.nmse), score["wrong"])


@cache
def _session(path: str | None) -> Any:
    """The shipped receiver in ONNX Runtime on one thread. Without a file, it is exported first."""
    import onnxruntime

    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        if path is None:
            path = f"{folder}/lite.onnx"
            export(load(LITE), draw_frames(Case(LITE, frames=1), 0).pilots, path, M=8)
        return onnxruntime.InferenceSession(path, settings)


def _onnx_seconds(path: str | None, case: Case, number: int) -> float:
    """The time per frame on the frames that `cases.run` draws, with every output."""
    frames = [draw_frames(case, number * case.calls + call) for call in range(case.calls)]
    session, start = _session(path), time.process_time()
    for each in frames:
        session.run(None, {"y": torch.view_as_real(each.y).numpy()})
    return (time.process_time() - start) / (case.calls * case.frames)


def _product_seconds(case: Case, number: int) -> float:
    """The time per frame of the receiver's matrix products alone, repeated on tensors of their shapes."""
    with torch.profiler.profile(record_shapes=True) as profile:
        load(LITE).on_frames(draw_frames(replace(case, frames=1), number))
    shapes = [e.input_shapes for e in profile.events() if e.name in _PRODUCTS]
    pairs = [[torch.ones(shape) for shape in each if len(shape) > 1][-2:] for each in shapes]
    start = time.process_time()
    for left, right in pairs:
        left @ right
    return time.process_time() - start


def speed(options: argparse.Namespace) -> None:
    """Time per frame on one thread, beside the adaptive receiver."""
    single = Case(LITE, channel="uplink", frames=1, calls=_SINGLE_CALLS, blind=True, diagnose=False)
    batch = replace(single, frames=_BATCH, calls=1)

    def seconds(case: Case, number: int) -> float:
        return run(case, number, time.process_time).seconds

    rows: dict[str, tuple[Callable[[Case, int], float], Case]] = {
        "one frame, ONNX Runtime": (partial(_onnx_seconds, options.onnx), single),
        "one frame, PyTorch": (seconds, single),
        "one frame, its matrix products alone": (_product_seconds, single),
        f"{_BATCH} frames, PyTorch": (seconds, batch),
        f"{_BATCH} frames, PyTorch, both with doubts": (seconds, replace(batch, diagnose=True)),
    }
    cases, rounds = {repr(case): case for _, case in rows.values()}, []
    for number in range(_ROUNDS + 1):  # the first one warms up
        adaptive = {key: seconds(replace(case, receiver=ADAPTIVE), number) for key, case in cases.items()}
        rounds.append([(function(case, number), adaptive[repr(case)]) for function, case in rows.values()])
    table.head(machine(), "Call", "Lite (ms per frame)", "Adaptive", "Ratio (range)")
    for name, pairs in zip(rows, zip(*rounds[1:], strict=True), strict=True):
        ratios = [theirs / own for own, theirs in pairs]
        times = (table.figure(1e3 * statistics.median(side)) for side in zip(*pairs, strict=True))
        table.row(name, *times, f"{statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})")


def figure(options: argparse.Namespace) -> None:
    """NMSE against time per frame, for all receivers and several depths."""
    frames = draw_frames(Case(LITE, channel="uplink", frames=options.frames or _BATCH), 0)
    receivers = {name: load(name) for name in DEPTHS}
    found: dict[tuple[str, int | None], tuple[float, float]] = {}
    # Each point keeps the shortest of its times, so that a warm-up or another program does not count.
    for _, (name, depths) in itertools.product(range(_FIGURE_ROUNDS), DEPTHS.items()):
        for layers in depths:
            start = time.process_time()
            estimate = receivers[name].on_frames(frames, blind=True, layers=layers)
            point = 1e3 * (time.process_time() - start) / len(frames), nmse_db(estimate, frames)
            found[name, layers] = min(point, found.get((name, layers), point))
    picture, (axis,) = panels(1, 8.0, 4.4)
    table.head(machine(), "Receiver", "Layers", "ms per frame", "NMSE (dB)")
    for name, depths in DEPTHS.items():
        points = []
        for layers in depths:
            points.append(found[name, layers])
            table.row(
                f"`{name}`", layers or "converged", table.figure(points[-1][0]), table.level(points[-1][1])
            )
            if name in (LITE, ADAPTIVE):
                axis.annotate(layers or "", points[-1], (4, 4), textcoords="offset points", fontsize=8)
        label, colour, marker, line = STYLES[name]
        axis.plot(
            *zip(*sorted(points), strict=True), label=label, color=colour, marker=marker, linestyle=line
        )
    axis.set(xscale="log", xlabel="Time per frame on one thread (ms)", ylabel="NMSE (dB)")
    axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    save_figure(picture, Path(options.output))


def main() -> None:
    tables = {each.__name__: each for each in (accuracy, settings, site, untrained, speed, figure)}
    parser = argparse.ArgumentParser("python -m benchmarks.lite", description=__doc__)
    parser.add_argument("table", nargs="+", choices=list(tables))
    parser.add_argument("--frames", type=int, help="frames for each row")
    parser.add_argument("--checkpoint", default=LITE, help="for accuracy, settings and site")
    parser.add_argument("--channel", choices=list(SITES), default="tdl_c", help="for site")
    parser.add_argument("--onnx", help="for speed: the shipped receiver, exported for the default DFT pilots")
    parser.add_argument("--output", default="docs/figures/nmse_vs_time.png", help="for figure")
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.table:
        print(f"\n{name}: {tables[name].__doc__}\n")
        tables[name](options)


if __name__ == "__main__":
    main()
