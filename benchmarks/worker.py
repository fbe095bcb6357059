"""Processes that run the benchmarks under this checkout of the package, or under another one."""

import os
import pickle
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import turbomp_nn
from benchmarks.cases import Case, Rounds, run
from turbomp_nn import ModelFitWarning, TurboMPError

Result = TypeVar("Result")

ROOT = Path(__file__).resolve().parent.parent
# Seconds for the idle threads of the previous process to go to sleep.
_PAUSE = 0.02
# The benchmarks are imported before the other folder joins the path, since it may hold older ones.
_START = f"import sys, benchmarks; sys.path.insert(0, sys.argv[1]); from {__name__} import serve; serve()"


def package_folder() -> Path:
    """The folder from which this process has imported the package."""
    return Path(turbomp_nn.__file__).resolve().parent.parent


class Worker:
    """A process that imports `turbomp_nn` from `folder`, and the benchmarks from this checkout.

    Functions are sent to it by name. `variables` are added to its environment.
    """

    def __init__(self, folder: Path = ROOT, **variables: str) -> None:
        self.folder = folder.resolve()
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | variables | {"PYTHONPATH": str(ROOT)},
        )
        if (found := self.call(package_folder)) != self.folder:
            self.close()
            raise TurboMPError(
                f"The package was imported from {found}, not from {self.folder}. That folder must hold "
                "turbomp_nn/, configs/ and checkpoints/."
            )

    def start(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Begin a call. `result` waits for its value."""
        pickle.dump((function, arguments), self._process.stdin)
        self._process.stdin.flush()

    def result(self) -> Any:
        try:
            answer = pickle.load(self._process.stdout)
        except EOFError:
            status = self._process.wait()
            raise TurboMPError(f"The process for {self.folder} ended with the status {status}.") from None
        if isinstance(answer, TurboMPError):
            raise answer
        return answer

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        self.start(function, *arguments)
        return self.result()

    def close(self) -> None:
        if not self._process.stdin.closed:
            self._process.kill()
            self._process.communicate()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def serve() -> None:
    """The worker's side. A `TurboMPError` is sent back. Any other exception ends it with a traceback."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    warnings.simplefilter("ignore", ModelFitWarning)
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            answer = function(*arguments)
        except (TurboMPError, FileNotFoundError) as error:
            answer = TurboMPError(str(error))
        pickle.dump(answer, answers)
        answers.flush()


def take_turns(
    entries: Sequence[tuple[Worker, Case]], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> list[Rounds]:
    """Time each case in its worker. After a warm-up they take turns, in reverse order every second round."""
    for worker, case in entries:
        worker.call(run, replace(case, frames=min(case.frames, 4), calls=1), 0)
    results = [Rounds() for _ in entries]
    turns = list(zip(entries, results, strict=True))
    for number in range(1, rounds + 1):
        for (worker, case), result in turns if number % 2 else reversed(turns):
            time.sleep(_PAUSE)
            result.append(worker.call(run, case, number, clock))
    return results
