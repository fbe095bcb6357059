"""The two versions of the package that the benchmarks compare: this checkout, and release 0.1."""

import io
import os
import subprocess
import tarfile
from dataclasses import dataclass, field
from pathlib import Path

from turbomp_nn import TurboMPError

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "c5b25a4"


@dataclass
class Version:
    """A `folder` that holds `turbomp_nn`, and environment `variables` for the processes that run it."""

    name: str
    folder: Path
    variables: dict[str, str] = field(default_factory=dict)

    def environment(self) -> dict[str, str]:
        """With `python -P`, the package comes from `folder` and the benchmarks from this checkout."""
        return os.environ | self.variables | {"PYTHONPATH": f"{self.folder}{os.pathsep}{ROOT}"}


def unpack_release(folder: Path, commit: str = RELEASE) -> Path:
    """Put the package and the checkpoints of `commit` into `folder`."""
    command = ["git", "-C", str(ROOT), "archive", commit, "turbomp_nn", "checkpoints"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        raise TurboMPError(
            f"Release 0.1 is commit {commit}, which git cannot find here. Fetch the history with "
            "`git fetch --unshallow`, or pass --released with a folder that holds that release."
        ) from error
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # Python 3.11.4 and later
        files.extractall(folder)
    return folder
