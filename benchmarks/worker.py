"""A long-lived process that runs functions under one version of the package."""

import pickle
import select
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import turbomp_nn
from benchmarks.versions import Version
from turbomp_nn import ModelFitWarning, TurboMPError

Result = TypeVar("Result")


def package_folder() -> Path:
    """The folder from which this process has imported the package."""
    return Path(turbomp_nn.__file__).resolve().parent.parent


class Worker:
    """Functions travel by name, so their modules may import only what that version has."""

    def __init__(self, version: Version, **variables: str) -> None:
        self.version = version
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=version.environment() | variables,
        )
        if (found := self.call(package_folder)) != version.folder.resolve():
            self.close()
            raise TurboMPError(
                f"Version {version.name} was imported from {found}, not from {version.folder}. That folder "
                "must hold turbomp_nn/ and checkpoints/."
            )

    def start(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Begin a call, whose value `result` waits for."""
        pickle.dump((function, arguments), self._process.stdin)
        self._process.stdin.flush()

    def result(self, seconds: float | None = None) -> Any:
        """Raises TimeoutError if the call is still running after that many `seconds`."""
        if not select.select([self._process.stdout], [], [], seconds)[0]:
            raise TimeoutError
        try:
            return pickle.load(self._process.stdout)
        except EOFError:
            status = self._process.wait()
            raise TurboMPError(f"The process of version {self.version.name} ended with {status}.") from None

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        self.start(function, *arguments)
        return self.result()

    def close(self) -> None:
        if not self._process.stdin.closed:
            self._process.kill()
            self._process.communicate()


def serve() -> None:
    """The worker's side. An exception ends it, with a traceback."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    warnings.simplefilter("ignore", ModelFitWarning)
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        function, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(function(*arguments), answers)
        answers.flush()
