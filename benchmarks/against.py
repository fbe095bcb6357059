"""Compare the working tree with any commit: time and accuracy on the same frames, in one run."""

import argparse
import io
import math
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from benchmarks import table
from benchmarks.cases import ON_THE_GRID, Case
from benchmarks.timing import machine
from benchmarks.worker import ROOT, Worker, take_turns
from turbomp_nn import TurboMPError

# A commit is unpacked once, so that its compiled kernels are kept for the next run.
UNPACKED = ROOT / "outputs" / "commits"


def _git(*arguments: str) -> bytes:
    return subprocess.run(["git", "-C", str(ROOT), *arguments], capture_output=True, check=True).stdout


def unpack(commit: str) -> Path:
    """A folder with the package, the configs and the checkpoints of `commit`."""
    try:
        name = _git("rev-parse", "--verify", "--end-of-options", f"{commit}^{{commit}}").decode().strip()
        archive = _git("archive", name, "turbomp_nn", "configs", "checkpoints")
    except (OSError, subprocess.CalledProcessError) as error:
        raise TurboMPError(
            f"{commit} is not a folder, and git does not find it as a commit of the package. In a shallow "
            "clone, fetch the history with `git fetch --unshallow`."
        ) from error
    folder = UNPACKED / name
    if not folder.exists():
        UNPACKED.mkdir(parents=True, exist_ok=True)
        unfinished = Path(tempfile.mkdtemp(dir=UNPACKED))
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)  # Python 3.11.4 and later
            files.extractall(unfinished)
        unfinished.rename(folder)
    return folder


def compare(then: Worker, now: Worker, case: Case, rounds: int, clock: Callable[[], float]) -> None:
    """Print the row of one case."""
    old, new = take_turns([(then, case), (now, case)], rounds, clock)
    if not all(math.isclose(a.received, b.received, rel_tol=1e-4) for a, b in zip(old, new, strict=True)):
        raise TurboMPError("The two versions drew different frames.")
    ratios = new.time_ratios(old)
    table.row(
        f"`{case.receiver}`",
        f"`{case.channel}`",
        table.figure(old.ms),
        table.figure(new.ms),
        f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
        table.level(old.nmse_db),
        table.level(new.nmse_db),
        *(f"{1e3 * pe:.2f} ± {1e3 * margin:.2f}" for pe, margin in (old.pe, new.pe)),
    )


def _count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def _keys(assignments: list[str]) -> Any:
    return OmegaConf.to_container(OmegaConf.from_dotlist(assignments))


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.against", description=__doc__)
    add = parser.add_argument
    add("commit", help="a commit, branch or tag, or a folder that holds another checkout")
    add("--receiver", nargs="+", default=ON_THE_GRID, help="by default, the trained ones for OFDM")
    add("--channel", nargs="+", default=["tdl_c"], help="names in configs/channel")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="arguments of Scenario, such as M=4")
    add("--option", nargs="+", default=[], metavar="KEY=VALUE", help="options of the receivers")
    add("--frames", type=_count, default=16, help="frames in one call")
    add("--calls", type=_count, default=1, help="calls in one round")
    add("--rounds", type=_count, default=5)
    add("--blind", action="store_true", help="give the receivers no noise variance and no channel gain")
    add("--no-diagnosis", action="store_true", help="call the receivers with diagnose=False")
    add("--cpu-time", action="store_true", help="measure CPU time; for one thread on a busy machine")
    add("--device", default="cpu")
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> None:
    """A case that one version refuses does not stop the others, but makes the exit status non-zero."""
    options = _options(arguments)
    clock = time.process_time if options.cpu_time else time.perf_counter
    shared = {
        "setting": _keys(options.set),
        "options": _keys(options.option),
        "frames": options.frames,
        "calls": options.calls,
        "blind": options.blind,
        "diagnose": not options.no_diagnosis,
        "device": options.device,
    }
    cases = [
        Case(name, channel=channel, **shared) for channel in options.channel for name in options.receiver
    ]
    folder = Path(options.commit) if Path(options.commit).is_dir() else unpack(options.commit)

    print(machine(options.device))
    table.head(
        f"{options.rounds} rounds of {options.calls} × {options.frames} frames. 'Then' is {options.commit}. "
        f"Times are {'CPU' if options.cpu_time else 'wall'} ms per frame, NMSE is in dB, and Pe in 10⁻³.",
        *("Receiver", "Channel", "Time then", "Time now", "Now / then (range)"),
        *("NMSE then", "NMSE now", "Pe then", "Pe now"),
    )
    failures = []
    with Worker(folder) as then, Worker() as now:
        for case in cases:
            try:
                compare(then, now, case, options.rounds, clock)
            except TurboMPError as error:
                failures.append(f"Not measured: {case.receiver} on {case.channel}. {error}")
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    try:
        main()
    except TurboMPError as refusal:
        sys.exit(str(refusal))
