"""Two processes at once against one alone, each with as many threads as it would take by itself."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial

from benchmarks import table
from benchmarks.cases import ADAPTIVE, MIXTURE, SUBSPACE, Case, run
from benchmarks.session import Session
from benchmarks.worker import Worker
from turbomp_nn import TurboMPError

_MOST = 3
# With as many frames in 0.1 and now as keep a process busy for about a quarter of a second.
_CASES = {
    "mixture, batched": (Case(MIXTURE), 8, 48),
    "mixture, `shortlist=false`": (Case(MIXTURE, options={"shortlist": False}), None, 8),
    "subspace, single frames": (Case(SUBSPACE, call="plain"), 8, 48),
    "adaptive, batched": (Case(ADAPTIVE, channel="uplink"), None, 4),
}


def _slowdown(seconds: Callable[[int], float], rounds: int) -> float:
    """`seconds(n)` is the time of the slowest of n processes."""
    return statistics.median(seconds(2) / seconds(1) for _ in range(rounds))


def _calls(workers: Sequence[Worker], case: Case, frames: int, processes: int) -> float:
    for worker in workers[:processes]:
        worker.start(run, case, frames, 1)
    return max(worker.result().seconds for worker in workers[:processes])


def _commands(session: Session, processes: int) -> float:
    keys = ["K=150", "M=2", "T=2", "frames=2"] if session.tiny else ["frames=256"]
    command = [sys.executable, "-P", "-c", "from turbomp_nn.cli.evaluate import main; main()"]
    command += [f"receiver={MIXTURE}", "progress=false", *keys]
    start, environment = time.perf_counter(), session.new.environment()
    running = [
        subprocess.Popen(command, cwd=session.folder(), env=environment, stdout=subprocess.DEVNULL)
        for _ in range(processes)
    ]
    if any(statuses := [process.wait() for process in running]):
        raise TurboMPError(f"turbomp-evaluate ended with {statuses}.")
    return time.perf_counter() - start


def sharing(session: Session) -> None:
    """Two processes at once, which should each take at most 3 times as long as one alone."""
    table.head("Time of the slower of two over that of one alone.", "Case", "0.1", "Now")
    with session.fresh(session.old) as second_old, session.fresh(session.new) as second_new:
        pairs = [(session.worker(session.old), second_old), (session.worker(session.new), second_new)]
        for label, (case, *counts) in _CASES.items():
            ratios = []
            for pair, count in zip(pairs, counts, strict=True):
                if count:
                    frames, rounds = session.counts(count, 3)
                    _calls(pair, session.sized(case), min(frames, 2), 2)
                    ratios.append(_slowdown(partial(_calls, pair, session.sized(case), frames), rounds))
            *old, new = ratios
            table.row(label, f"{old[0]:.1f}" if old else "", table.verdict(f"{new:.1f}", new <= _MOST))
    whole = _slowdown(partial(_commands, session), 1)
    table.row("`turbomp-evaluate` of the mixture, whole", "", table.verdict(f"{whole:.1f}", whole <= _MOST))
