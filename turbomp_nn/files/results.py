"""Collect a detection result, and write it as .npz or .mat."""

import os
import shutil
import sys
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np
import scipy.io

from turbomp_nn._internal.atomic import replacing
from turbomp_nn.errors import TurboMPError

FORMAT_VERSION = 1
# Devices, frames and samples count from 0 for NumPy, and from 1 for MATLAB.
INDEX_BASE = {".npz": 0, ".mat": 1}
_INDICES = ("detected_frame", "detected_device", "payload_frame", "payload_device", "frame_start")
_MAT_LIMIT = 2**31
# A store with a folder keeps no more bytes of one array than this in memory.
_MEMORY_LIMIT = 2**25


class ArrayStore(ExitStack):
    """Arrays that grow along their first axis, until the `with` block ends.

    Args:
        folder: A large array moves to a temporary file in this folder. None keeps everything in memory.
    """

    def __init__(self, folder: Path | None = None) -> None:
        super().__init__()
        self._folder: Any = folder
        self._limit = sys.maxsize if folder is None else _MEMORY_LIMIT
        self._streams: dict[str, tuple[Any, Any, tuple[int, ...]]] = {}

    def append(self, name: str, rows: Any) -> None:
        """Add rows to the array `name`. Its first rows fix its type."""
        if name not in self._streams:
            stream = self.enter_context(SpooledTemporaryFile(self._limit, dir=self._folder))  # noqa: SIM115
            self._streams[name] = stream, rows.dtype, rows.shape[1:]
        stream, dtype, _ = self._streams[name]
        try:
            if self._folder is not None:
                self._folder.mkdir(parents=True, exist_ok=True)
            stream.write(np.asarray(rows, dtype).tobytes())
        except OSError as error:
            raise TurboMPError(
                f"Cannot write to {self._folder}: {error.strerror or error}. Free some space, or choose "
                "another place for the output."
            ) from error

    def arrays(self) -> dict[str, Any]:
        """The whole arrays. Those on disk are read-only memory maps, with their file as `stream`."""
        arrays: dict[str, Any] = {}
        for name, (stream, dtype, row) in self._streams.items():
            if stream.seek(0, os.SEEK_END) > self._limit:
                arrays[name] = np.memmap(stream, dtype, "r").reshape(-1, *row)
                arrays[name].stream = stream
            else:
                stream.seek(0)
                arrays[name] = np.frombuffer(bytearray(stream.read()), dtype).reshape(-1, *row)
        return arrays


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
    """As `numpy.savez`, but a store's large array is copied from its file, so that it never enters memory."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if hasattr(array, "stream"):
                    header = np.lib.format.header_data_from_array_1_0(array)
                    np.lib.format.write_array_header_1_0(member, header)
                    array.stream.seek(0)
                    shutil.copyfileobj(array.stream, member)
                else:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
