"""Time a training step against any commit. The two versions take turns, on the same frames."""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks import table
from benchmarks.against import unpack
from benchmarks.timing import machine
from benchmarks.worker import ROOT

# Each receiver's recipe, spelt out because `train` had other defaults before release 0.4.
RECIPES = {
    "turbo_mp_nn": "batch_size=4, undamped=True, learning_rate=0.03",
    "turbo_mp_lite": "channel=uplink, batch_size=1, loss={'nmse': 1, 'activity': 10}, learning_rate=5e-3",
}
WARM_UP = 3
# It makes one step for each line of its input, and prints the step's CPU time.
WORKER = """
import sys, time
import lightning, turbomp_nn
from turbomp_nn.link import TdlChannel

class Clock(lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step:
            print(time.process_time() - self.start, flush=True)
        if not sys.stdin.readline():
            sys.exit()
        self.start = time.process_time()

spread = {{"delay_spread_ns": (30, 1000), "timing_offset_us": (-1, 4), "gain_db": (-10, 10)}}
uplink = TdlChannel(**spread, doppler_hz=100, frequency_offset_hz=(-350, 350))
turbomp_nn.train(
    turbomp_nn.load({name!r}), turbomp_nn.Scenario(), {recipe}, frames=10**6, save_every=10**6,
    first_depth=10, layers=10, T_range=None, snr_db_range=None, activity_rate_range=None, validation_frames=1,
    callbacks=Clock(), accelerator="cpu", progress=False,
)
"""


def step_times(name: str, folders: Sequence[Path], steps: int) -> list[list[float]]:
    """For the package in each folder, the CPU time of each step on one thread, in ms."""
    command = [sys.executable, "-c", WORKER.format(name=name, recipe=RECIPES[name])]
    times: list[list[float]] = [[] for _ in folders]
    with ExitStack() as stack:
        workers: list[Any] = []
        for folder in folders:
            environment = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 1}
            worker = subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes)
            workers.append(stack.enter_context(worker))
        for _ in range(WARM_UP + steps):
            for worker, own in zip(workers, times, strict=True):
                worker.stdin.write("\n")
                own.append(1e3 * float(worker.stdout.readline()))
    return [own[WARM_UP:] for own in times]


def main(arguments: Sequence[str] | None = None) -> None:
    """Print one row for each receiver."""
    parser = argparse.ArgumentParser("python -m benchmarks.training", description=__doc__)
    parser.add_argument("commit", help="a commit, branch or tag, or a folder that holds another checkout")
    parser.add_argument("--receiver", nargs="+", default=list(RECIPES), choices=list(RECIPES))
    parser.add_argument("--steps", type=int, default=30)
    options = parser.parse_args(arguments)
    then = Path(options.commit).resolve() if Path(options.commit).is_dir() else unpack(options.commit)

    print(machine("cpu"))
    table.head(
        f"{options.steps} training steps at the reference setting and depth 10. 'Then' is {options.commit}.",
        "Receiver",
        "Then (ms)",
        "Now (ms)",
        "Now / then (quartiles)",
    )
    for name in options.receiver:
        old, new = step_times(name, [then, ROOT], options.steps)
        low, middle, high = statistics.quantiles(b / a for a, b in zip(old, new, strict=True))
        medians = (table.figure(statistics.median(times)) for times in (old, new))
        table.row(f"`{name}`", *medians, f"{middle:.2f} ({low:.2f} to {high:.2f})")


if __name__ == "__main__":
    main()
