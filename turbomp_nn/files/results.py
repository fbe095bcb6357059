"""Collect a detection result, and write it as .npz or .mat."""

import shutil
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, Self

import numpy as np
import scipy.io

from turbomp_nn._internal.atomic import PARTIAL, replacing
from turbomp_nn.errors import TurboMPError

FORMAT_VERSION = 1
# Devices, frames and samples count from 0 for NumPy, and from 1 for MATLAB.
INDEX_BASE = {".npz": 0, ".mat": 1}
_INDICES = ("detected_frame", "detected_device", "payload_frame", "payload_device", "frame_start")
_MAT_LIMIT = 2**31
# A store with a folder keeps no more bytes than this in memory.
_MEMORY_LIMIT = 2**26


class ArrayStore:
    """Arrays that grow along their first axis.

    Args:
        folder: Once the arrays are large, they move to temporary files in this folder. These last until the
            `with` block ends. None keeps everything in memory.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._temporary: TemporaryDirectory[str] | None = None
        self._parts: dict[str, list[Any]] = defaultdict(list)
        self._rows: dict[str, int] = defaultdict(int)
        self._empty: dict[str, Any] = {}
        self._bytes = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._temporary is not None:
            self._temporary.cleanup()

    def append(self, name: str, rows: Any) -> None:
        """Add rows to the array `name`. Its first rows fix its type."""
        empty = self._empty.setdefault(name, np.zeros((0, *rows.shape[1:]), rows.dtype))
        self._parts[name].append(np.array(rows, empty.dtype, order="C"))
        self._rows[name] += len(rows)
        self._bytes += rows.nbytes
        if self._folder is not None and self._bytes > _MEMORY_LIMIT:
            self._move_to_disk(self._folder)

    def arrays(self) -> dict[str, Any]:
        """The whole arrays. Those on disk are read-only memory maps."""
        if self._temporary is None or self._folder is None:
            return {name: np.concatenate(parts) for name, parts in self._parts.items()}
        self._move_to_disk(self._folder)
        arrays = dict(self._empty)
        for name, empty in self._empty.items():
            if 0 not in (shape := (self._rows[name], *empty.shape[1:])):
                arrays[name] = np.memmap(Path(self._temporary.name, name), empty.dtype, "r", shape=shape)
        return arrays

    def _move_to_disk(self, folder: Path) -> None:
        try:
            if self._temporary is None:
                folder.mkdir(parents=True, exist_ok=True)
                self._temporary = TemporaryDirectory(PARTIAL, ".", folder, ignore_cleanup_errors=True)
            for name, parts in self._parts.items():
                with Path(self._temporary.name, name).open("ab") as stream:
                    stream.writelines(part.tobytes() for part in parts)
                parts.clear()
        except OSError as error:
            raise TurboMPError(
                f"Cannot write to {folder}: {error.strerror or error}. Free some space, or choose another "
                "place for the output."
            ) from error
        self._bytes = 0


def check_output(path: Path, inputs: Iterable[Path], suffixes: Iterable[str] = INDEX_BASE) -> None:
    """Refuse a path that has the wrong suffix or is one of the inputs."""
    path, inputs = Path(path).expanduser(), [Path(other).expanduser() for other in inputs]
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise TurboMPError(f"Cannot write {path}: name a file that ends in {' or '.join(suffixes)}.")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise TurboMPError(f"{path} is an input, and inputs are never overwritten. Choose another name.")


def write_result(path: Path, arrays: dict[str, Any]) -> None:
    """Replace `path`. In `arrays`, all frames, devices and samples count from 0."""
    path = Path(path)
    base = INDEX_BASE[path.suffix.lower()]
    arrays = arrays | {name: arrays[name] + base for name in _INDICES if base and name in arrays}
    arrays |= {"index_base": np.array(base), "format_version": np.array(FORMAT_VERSION)}
    if base and any(array.nbytes >= _MAT_LIMIT for array in arrays.values()):
        raise TurboMPError("A MAT variable holds at most 2 GB. Lower max_dense_mb, or write a .npz file.")
    with replacing(path) as stream:
        if base:  # MATLAB's integer arithmetic rounds, so its users expect doubles
            doubles = {name: array.astype(float) for name, array in arrays.items() if array.dtype.kind == "i"}
            scipy.io.savemat(stream, arrays | doubles, oned_as="column")
        else:
            _write_npz(stream, arrays)


def _write_npz(stream: IO[bytes], arrays: dict[str, Any]) -> None:
    """As `numpy.savez`, but a memory map is copied from its file, so that it never enters memory."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                file = getattr(array, "filename", None)
                if file and array.flags.c_contiguous and Path(file).stat().st_size == array.nbytes:
                    header = np.lib.format.header_data_from_array_1_0(array)
                    np.lib.format.write_array_header_1_0(member, header)
                    with Path(file).open("rb") as source:
                        shutil.copyfileobj(source, member)
                else:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
