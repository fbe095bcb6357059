"""`make bench`: speed as ratios within one run. Name sections as arguments to run only those."""

import json
import math
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

import turbomp_nn
from benchmarks.dense_amp import DenseAmp
from benchmarks.timing import median_seconds
from turbomp_nn import Estimate, Scenario, load, simulate
from turbomp_nn.evaluation.metrics import nmse_db, squared_error
from turbomp_nn.evaluation.monte_carlo import Trial, run_point
from turbomp_nn.link import TdlChannel
from turbomp_nn.plots.curves import style
from turbomp_nn.plots.figures import panels, save_figure
from turbomp_nn.registry import KINDS
from turbomp_nn.training.plan import Batches

OUTPUT = Path("outputs/bench")
SUBSPACE, MIXTURE, DENSE = "turbo_mp_subspace", "turbo_mp_mixture", "dense NumPy AMP"
SLOW = ("fd_gmmv_amp", "covariance_ml", "oracle")


def _fft_pairs(x: torch.Tensor, count: int) -> None:
    for _ in range(count):
        torch.fft.ifft(torch.fft.fft(x), norm="forward")  # unscaled, as in a layer


def layers() -> None:
    """A layer's cost is the slope between runs of 4 and 14 layers; its floor is torch.fft on its columns."""
    print("\nreceiver              R   FFTs (ms)  layer (ms)  layer / FFTs    per frame")
    for name in turbomp_nn.NAMES:
        if name in ("covariance_ml", "oracle") or name.endswith("_flat"):
            continue
        receiver, s = load(name), Scenario()
        R = receiver.coefficient_count(s.N)
        frames = simulate(s, receiver.chunk_size(256, s.M, turbomp_nn.make_pilots("dft", s.K, s.T, s.N)))
        x = torch.randn(len(frames), s.M, R, s.K, dtype=torch.complex64)
        tasks = {depth: partial(receiver.on_frames, frames, layers=depth) for depth in (4, 14)}
        seconds = median_seconds({**tasks, 0: partial(_fft_pairs, x, 10)}, 25)
        layer, floor = (100 * value / len(frames) for value in (seconds[14] - seconds[4], seconds[0]))
        if name == "fd_gmmv_amp":
            print(f"{name:20} {R:2}  {'none':>9}  {layer:10.3f}")
        else:
            print(f"{name:20} {R:2}  {floor:9.3f}  {layer:10.3f}  {layer / floor:12.2f}")


def receivers() -> None:
    """Whole frames, each run until it has converged."""
    many, few, one = (simulate(frames=count) for count in (64, 8, 1))
    loaded, dense = {name: load(name) for name in turbomp_nn.NAMES}, DenseAmp(few)
    batch = {name: few if name in SLOW else many for name in loaded}
    seconds = median_seconds({name: partial(r.on_frames, batch[name]) for name, r in loaded.items()}, 7)
    seconds = {name: value / len(batch[name]) for name, value in seconds.items()}
    latency = median_seconds({name: partial(r.on_frames, one) for name, r in loaded.items()}, 7)
    level = {name: nmse_db(r.on_frames(batch[name]), batch[name]) for name, r in loaded.items()}
    seconds[DENSE] = latency[DENSE] = median_seconds({0: partial(dense, one.y[0].numpy())}, 7)[0]
    x = torch.from_numpy(np.stack([dense(y.numpy()) for y in few.y])).to(few.y)
    level[DENSE] = nmse_db(Estimate(torch.ones(x.shape[:2]), x, torch.from_numpy(dense.basis).to(x)), few)

    print("\nreceiver              NMSE (dB)  ms/frame  frames/s  single frame (ms)  time / subspace")
    figure, (axis,) = panels(1, 7.5, 4.4)
    for name, value in seconds.items():
        print(
            f"{name:20} {level[name]:10.1f} {1e3 * value:9.2f} {1 / value:9.0f} {1e3 * latency[name]:18.1f} "
            f"{value / seconds[SUBSPACE]:16.1f}"
        )
        label, look = style(name)
        axis.plot(
            1e3 * value, level[name], label=label, **look | {"linestyle": "", "marker": look["marker"] or "_"}
        )
    axis.set(xscale="log", xlabel="Time per frame (ms)", ylabel="NMSE (dB)")
    figure.legend(loc="outside right center", fontsize=8, frameon=False)
    save_figure(figure, OUTPUT / "nmse_vs_time.png", OUTPUT / "nmse_vs_time.pdf")
    print(f"Plot: {OUTPUT / 'nmse_vs_time.png'}")


def evaluation() -> None:
    """The share of a Monte-Carlo run that is not the receiver."""
    receiver, trial, channel = load(SUBSPACE), Trial(frames=256), TdlChannel()
    pilots = turbomp_nn.make_pilots("dft", 1000, 8, 72)
    draw = partial(simulate, Scenario(), trial.batch_size, channel, pilots)
    # The receiver is timed inside the run: the difference of two runs would be mostly noise.
    starts, stops = [], []
    receiver.register_forward_pre_hook(lambda *_: starts.append(time.perf_counter()))
    receiver.register_forward_hook(lambda *_: stops.append(time.perf_counter()))
    shares = []

    def run() -> None:
        start, before = time.perf_counter(), sum(stops) - sum(starts)
        run_point([receiver], Scenario(), channel, trial)
        shares.append(1 - (sum(stops) - sum(starts) - before) / (time.perf_counter() - start))

    seconds = median_seconds({"run": run, "draw": draw}, 9)
    print(f"\nSimulator: {1e3 * seconds['draw'] / trial.batch_size:.2f} ms per frame")
    print(f"Evaluation of {SUBSPACE}: {trial.frames / seconds['run']:.0f} frames/s")
    print(f"Simulating and scoring: {statistics.median(shares[1:]):.0%} of that run")


def training() -> None:
    """Simulation, forward, backward and Adam on 4 frames at depth 10."""
    print()
    for name in KINDS:
        receiver = load(name).requires_grad_(True)
        optimizer, batches = torch.optim.Adam(receiver.parameters(), lr=0), Batches(Scenario(), TdlChannel())

        def step() -> None:
            frames = batches.training(0, 0, 4)  # noqa: B023
            squared_error(receiver.on_frames(frames, layers=10), frames).sum().log().backward()  # noqa: B023
            optimizer.step()  # noqa: B023

        print(f"Training step of {name}: {1e3 * median_seconds({0: step}, 7)[0]:.0f} ms")


def _python(*arguments: object) -> str:
    return subprocess.run(
        [sys.executable, *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def scaling() -> None:
    """50 active devices among K. The law is M·K·log K, from the first row of each receiver."""
    print("\nreceiver                  K   M   ms/frame  layers  NMSE (dB)  time / law  peak memory (GB)")
    sizes = [(1000, 8), (10_000, 8), (100_000, 8), (1000, 64), (100_000, 64)]
    for name, own in ((SUBSPACE, sizes), (MIXTURE, sizes[::4])):
        unit = None
        for K, M in own:
            result = json.loads(_python("-m", "benchmarks.scaling", name, K, M))
            cost = result["seconds"] / (M * K * math.log(K))
            unit = unit or cost
            print(
                f"{name:20} {K:6} {M:3} {1e3 * result['seconds']:10.1f} {result['layers']:7.1f} "
                f"{result['nmse_db']:10.1f} {cost / unit:11.2f} {result['gb']:17.2f}"
            )


def startup() -> None:
    """What the package adds to importing torch."""
    code = (
        "import time, torch; start = time.perf_counter(); import turbomp_nn; "
        f"r = turbomp_nn.load({MIXTURE!r}); loaded = time.perf_counter(); "
        "r.on_frames(turbomp_nn.simulate()); print(loaded - start, time.perf_counter() - loaded)"
    )
    runs = [map(float, _python("-c", code).split()) for _ in range(5)]
    loading, first = map(statistics.median, zip(*runs, strict=True))
    print(f"\nimport and load, after torch: {loading:.2f} s; the first frame: {first:.2f} s")


if __name__ == "__main__":
    sections = {
        section.__name__: section for section in (layers, receivers, evaluation, training, scaling, startup)
    }
    print(f"PyTorch {torch.__version__}, {torch.get_num_threads()} threads, reference setting")
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()
