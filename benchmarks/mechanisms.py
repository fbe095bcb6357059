"""The gain of each speed mechanism: `python -m benchmarks.mechanisms [ROUNDS]`.

Each case runs with and without the mechanism in turns, on the same frames. The compiled loops are measured in
CPU time on one thread. It needs the extras `fast` and `packets`.
"""

import statistics
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from unittest.mock import patch

import torch

from benchmarks import table
from benchmarks.cases import ADAPTIVE, MIXTURE, PAPER, SUBSPACE, Case, draw_frames
from benchmarks.timing import machine
from turbomp_nn import Packets, Scenario, load, simulate
from turbomp_nn._internal.kernels import compiled
from turbomp_nn.interface import receiver as interface

Task = Callable[[], Any]
Switch = Callable[[], AbstractContextManager[Any]]


def without_loops(*names: str) -> Switch:
    """A loop that returns None leaves its case to plain PyTorch."""
    return partial(patch.multiple, compiled, **dict.fromkeys(names, lambda *_: None))


def call(case: Case) -> Task:
    return partial(load(case.receiver, **case.options).on_frames, draw_frames(case, 0))


def decoding() -> Task:
    packets = Packets()
    frames = simulate(Scenario(K=200), 4, packets=packets)
    return partial(packets.receive, load(ADAPTIVE), frames.slot, frames.pilots)


def slowdown(task: Task, switched_off: Switch, rounds: int, clock: Callable[[], float]) -> str:
    """The time without the mechanism over that with it: the median and the range."""

    def seconds() -> float:
        start = clock()
        task()
        return clock() - start

    ratios = []
    for _ in range(1 + rounds):  # the first one warms up
        usual = seconds()
        with switched_off():
            ratios.append(seconds() / usual)
    return f"{statistics.median(ratios[1:]):.2f} ({min(ratios[1:]):.2f} to {max(ratios[1:]):.2f})"


def main(rounds: int = 15) -> None:
    turbo_step, amp = call(Case(SUBSPACE, options={"shortlist": False})), call(Case("td_vector_amp"))
    large = call(Case(ADAPTIVE, {"K": 20_000, "activity_rate": 0.0025}, channel="uplink", frames=1))
    loops = [
        ("a whole frame on the shortlist", "subspace", call(Case(SUBSPACE)), ["converge"]),
        ("the same", "mixture", call(Case(MIXTURE)), ["converge"]),
        ("one group's Turbo update", "`turbo_mp_nn`", call(Case(PAPER)), ["update_group"]),
        ("the FFTs", "subspace, `shortlist=False`", turbo_step, ["sampled_dft", "add_adjoint"]),
        ("the denoiser's passes", "`td_vector_amp`", amp, ["energy", "weigh", "blend"]),
        ("the scan", "adaptive, K=20,000", large, ["spectrum_power"]),
        ("LDPC decoding", "packets, K=200", decoding(), ["sum_product"]),
    ]
    table.head(machine(), "Mechanism", "Case", "Slower without it")
    batch, shared_threads = call(Case(ADAPTIVE)), partial(patch.object, interface, "side_by_side", lambda: 0)
    table.row("frames in parallel", "adaptive", slowdown(batch, shared_threads, rounds, time.perf_counter))
    torch.set_num_threads(1)
    for mechanism, case, task, names in loops:
        table.row(mechanism, case, slowdown(task, without_loops(*names), rounds, time.process_time))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
