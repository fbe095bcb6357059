"""Write a detection result as .npz or .mat."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.atomic import replacing

FORMAT_VERSION = 1
# Devices and frames count as the format's own language does.
INDEX_BASE = {".npz": 0, ".mat": 1}
_MAT_LIMIT = 2**31


def check_output(path: Path, inputs: Iterable[Path], suffixes: Iterable[str] = INDEX_BASE) -> None:
    """Refuse, before any work, a path that has the wrong suffix or is one of the inputs."""
    path, inputs = Path(path).expanduser(), [Path(other).expanduser() for other in inputs]
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise TurboMPError(f"Cannot write {path}: name a file that ends in {' or '.join(suffixes)}.")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise TurboMPError(f"{path} is an input, and inputs are never overwritten. Choose another name.")


def write_result(path: Path, arrays: dict[str, Any]) -> None:
    """Replace `path`. `detected_frame` and `detected_device` are given counted from 0."""
    path = Path(path)
    base = INDEX_BASE[path.suffix.lower()]
    arrays = arrays | {name: arrays[name] + base for name in ("detected_frame", "detected_device")}
    arrays |= {"index_base": np.array(base), "format_version": np.array(FORMAT_VERSION)}
    if base and any(array.nbytes >= _MAT_LIMIT for array in arrays.values()):
        raise TurboMPError("A MAT variable holds at most 2 GB. Lower max_dense_mb, or write a .npz file.")
    with replacing(path) as stream:
        if base:  # MATLAB's integer arithmetic rounds, so its users expect doubles
            doubles = {name: array.astype(float) for name, array in arrays.items() if array.dtype.kind == "i"}
            scipy.io.savemat(stream, arrays | doubles, oned_as="column")
        else:
            np.savez(stream, **arrays)
