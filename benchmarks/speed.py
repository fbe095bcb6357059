"""`make bench`: the tables of docs/speed.md, in the same order and form."""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch

from benchmarks import table
from benchmarks.cases import (
    ADAPTIVE,
    DENSE,
    EM,
    MIXTURE,
    ON_THE_GRID,
    PAPER,
    SPATIAL,
    SUBSPACE,
    Case,
    run,
    step_seconds,
)
from benchmarks.timing import machine, peak_gb
from benchmarks.worker import Worker, take_turns

_RIVALS = EM, "fd_gmmv_amp", "td_gturbo_mmv", "td_vector_amp", "covariance_ml"
# The channel on which each receiver is timed in the tables of sizes.
_CHANNELS = {SUBSPACE: "tdl_c", ADAPTIVE: "uplink", SPATIAL: "clustered"}


@dataclass
class Settings:
    """`tiny` shrinks every case, only to see that the benchmarks run."""

    device: str = "cpu"
    tiny: bool = False

    def applied(self, case: Case) -> Case:
        return replace(case.tiny() if self.tiny else case, device=self.device)

    def rounds(self, usual: int) -> int:
        return 1 if self.tiny else usual


def receivers(settings: Settings) -> None:
    """Accuracy and time of a plain call"""
    rounds = settings.rounds(3)
    with Worker() as worker:
        for channel, names in (("tdl_c", [*ON_THE_GRID, *_RIVALS, DENSE]), ("uplink", ON_THE_GRID)):
            table.head(
                f"`channel={channel}`:",
                *("Receiver", "NMSE (dB)", "ms per frame, 16 frames in a call", "ms per call of one frame"),
            )
            for name in names:
                batch = Case(name, channel=channel)
                single = replace(batch, frames=1, calls=4)
                if name == DENSE:  # it works on one frame at a time in any case
                    (result,) = take_turns(
                        [(worker, replace(settings.applied(single), device="cpu"))], rounds
                    )
                    table.row(name, table.level(result.nmse_db), "", table.figure(result.ms))
                    continue
                entries = [(worker, settings.applied(case)) for case in (batch, single)]
                many, one = take_turns(entries, rounds)
                table.row(f"`{name}`", table.level(many.nmse_db), table.figure(many.ms), table.figure(one.ms))


def training(settings: Settings) -> None:
    """One training step on 4 frames through 8 layers"""
    table.head("", "Receiver", "Seconds")
    with Worker() as worker:
        for name in ON_THE_GRID:
            seconds = worker.call(step_seconds, settings.applied(Case(name, frames=4)), settings.rounds(2))
            table.row(f"`{name}`", table.figure(seconds))


def _one_frame(case: Case) -> str:
    """A cell of a table of sizes. Each needs a new process, since the peak memory never falls."""
    with Worker() as worker:
        worker.call(run, case.tiny(), 0)
        result = worker.call(run, case, 1)
        if result.seconds < 20:  # the first call also builds tables, which matters unless the call is long
            result = worker.call(run, case, 1)
        return f"{table.figure(result.seconds)} s, {worker.call(peak_gb):.1f} GB"


def _table_of_sizes(settings: Settings, sizes: list[tuple[int, int, int]], names: list[str]) -> None:
    table.head("", "K", "M", "N", *(f"`{name}`" for name in names))
    for K, M, N in sizes[:1] if settings.tiny else sizes:
        setting = {"K": K, "M": M, "N": N, "activity_rate": 50 / K}
        cases = [Case(name, setting, channel=_CHANNELS[name], frames=1) for name in names]
        # The subspace receiver is fitted to one N.
        cells = [
            "" if case.receiver == SUBSPACE and N != 72 else _one_frame(settings.applied(case))
            for case in cases
        ]
        table.row(f"{K:,}", M, N, *cells)


def sizes(settings: Settings) -> None:
    """Time and peak memory for one frame with 50 active devices"""
    _table_of_sizes(settings, [(1000, 8, 72), (10**5, 8, 72), (1000, 64, 72)], [SUBSPACE, ADAPTIVE, SPATIAL])


def largest(settings: Settings) -> None:
    """The same for the largest systems"""
    # At N=720, distinct DFT rows need K ≥ T·N.
    _table_of_sizes(
        settings, [(10**6, 8, 72), (10**4, 8, 720), (10**5, 64, 720)], [SUBSPACE, ADAPTIVE, SPATIAL]
    )


def _slowest(workers: Sequence[Worker], case: Case) -> float:
    """Seconds per frame of the slowest worker, when all run at the same time."""
    for worker in workers:
        worker.start(run, case, 1)
    return max(worker.result().seconds for worker in workers)


def sharing(settings: Settings) -> None:
    """ms per frame of `turbo_mp_nn`, one frame in a call, alone and beside a second such process"""
    table.head("", "Environment", "One process", "Each of two processes")
    case = settings.applied(Case(PAPER, frames=1, calls=8))
    environments = {
        "default": {},
        "`OMP_WAIT_POLICY=passive`": {"OMP_WAIT_POLICY": "passive"},
        "half of the threads": {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // 2))},
    }
    for label, variables in environments.items():
        with Worker(**variables) as first, Worker(**variables) as second:  # type: ignore[arg-type]
            _slowest([first, second], replace(case, calls=1))
            times = [
                statistics.median(_slowest(workers, case) for _ in range(settings.rounds(3)))
                for workers in ([first], [first, second])
            ]
        table.row(label, *(table.figure(1e3 * seconds) for seconds in times))


def first_call(settings: Settings) -> None:
    """Seconds for the first frame after an installation, and in a later process"""
    table.head("", "Receiver", "After an installation", "In a later process")
    with tempfile.TemporaryDirectory() as cache:
        for name in (PAPER,) if settings.tiny else (PAPER, MIXTURE):
            case, cells = settings.applied(Case(name, frames=1)), []
            for _ in range(2):
                with Worker(NUMBA_CACHE_DIR=os.path.join(cache, name)) as worker:
                    cells.append(table.figure(worker.call(run, case, 0).seconds))
            table.row(f"`{name}`", *cells)


USUAL = (receivers, training, sizes, sharing, first_call)
SECTIONS: dict[str, Callable[[Settings], None]] = {section.__name__: section for section in (*USUAL, largest)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all but the last"
    )
    parser.add_argument("--device", default="cpu", help="such as cuda")
    parser.add_argument(
        "--tiny", action="store_true", help="only check that it runs; the figures mean nothing"
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - SECTIONS.keys():
        parser.error(f"no section {', '.join(sorted(unknown))}. Choose from {', '.join(SECTIONS)}.")
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("PyTorch finds no GPU. Leave out --device.")

    print(machine(options.device))
    start = time.perf_counter()
    for section in [SECTIONS[name] for name in options.sections] or USUAL:
        print(f"\n## {section.__name__}: {section.__doc__}", flush=True)
        section(Settings(options.device, options.tiny))
    print(f"\n{(time.perf_counter() - start) / 60:.1f} minutes in all.")


if __name__ == "__main__":
    main()
