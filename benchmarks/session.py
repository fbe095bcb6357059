"""What the sections of one run share: the two versions, their workers, and how cases take turns."""

import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from functools import cached_property
from pathlib import Path

from benchmarks.cases import Case, Rounds, run
from benchmarks.versions import ROOT, Version, unpack_release
from benchmarks.worker import Worker

# Seconds for the idle threads of the last process to stop spinning.
_PAUSE = 0.02


class Session(ExitStack):
    """Closing it ends its processes and removes its files.

    Args:
        released: A folder that holds release 0.1. By default it is taken from git when first needed.
        tiny: Shrink every case, to see that the benchmarks run.
    """

    def __init__(
        self, released: Path | None = None, tiny: bool = False, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        super().__init__()
        self.new, self.tiny, self.clock = Version("now", ROOT), tiny, clock
        self._released, self._workers = released, dict[str, Worker]()

    @cached_property
    def old(self) -> Version:
        return Version("0.1", (self._released or unpack_release(self.folder())).resolve())

    def folder(self) -> Path:
        """A new, empty folder."""
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="turbomp-bench-")))

    def fresh(self, version: Version, **variables: str) -> AbstractContextManager[Worker]:
        """A process that has run nothing yet."""
        return closing(Worker(version, **variables))

    def worker(self, version: Version) -> Worker:
        """The version's long-lived process."""
        if version.name not in self._workers:
            self._workers[version.name] = self.enter_context(self.fresh(version))
        return self._workers[version.name]

    def end_workers(self) -> None:
        """After a failure, the next section starts with new processes."""
        while self._workers:
            self._workers.popitem()[1].close()

    def sized(self, case: Case) -> Case:
        return case.tiny() if self.tiny else case

    def counts(self, frames: int, rounds: int) -> tuple[int, int]:
        return (min(frames, 2), 1) if self.tiny else (frames, rounds)

    def alternate(self, entries: Sequence[tuple[Worker, Case]], frames: int, rounds: int) -> list[Rounds]:
        """After a warm-up the entries take turns, in alternating order, on new frames in each round."""
        results = [Rounds() for _ in entries]
        turns = [(*entry, result) for entry, result in zip(entries, results, strict=True)]
        for worker, case, _ in turns:
            worker.call(run, self.sized(case), min(frames, 2), 0)
        for number in range(1, rounds + 1):
            for worker, case, result in turns if number % 2 else reversed(turns):
                time.sleep(_PAUSE)
                result.append(worker.call(run, self.sized(case), frames, number, self.clock))
        return results
