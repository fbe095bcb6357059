"""Numeric arrays from .npy, .npz, MAT (v5 to v7.3) and HDF5 files. Nothing is ever unpickled."""

import math
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
import scipy.io

from turbomp_nn.errors import TurboMPError, require_number

_HDF5 = b"\x89HDF\r\n\x1a\n"
# A MAT header does not say whether an array is complex, so each counts as if it were.
_MAT_BYTES = {"double": 16, "single": 8, "logical": 1}
_MAT_BYTES |= {f"{sign}int{bits}": max(8, bits // 4) for sign in ("", "u") for bits in (8, 16, 32, 64)}


class Variable(NamedTuple):
    """What a file declares about an array. `item_bytes` is 0 if it is not numeric."""

    shape: tuple[int, ...]
    kind: str
    item_bytes: int
    load: Callable[[], Any]


def _npy_variable(stream: IO[bytes], load: Callable[[], Any]) -> Variable:
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return Variable(shape, str(dtype), dtype.itemsize if dtype.kind in "biufc" else 0, load)


def _list_npy(path: Path) -> dict[str, Variable]:
    with path.open("rb") as stream:
        return {path.stem: _npy_variable(stream, partial(np.load, path, allow_pickle=False))}


def _list_npz(path: Path) -> dict[str, Variable]:
    def load(member: str) -> Any:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    variables[member.removesuffix(".npy")] = _npy_variable(stream, partial(load, member))
    return variables


def _list_mat(path: Path) -> dict[str, Variable]:
    def load(name: str) -> Any:
        with path.open("rb") as stream:
            return scipy.io.loadmat(stream, variable_names=[name])[name]

    with path.open("rb") as stream:
        listing = scipy.io.whosmat(stream)
        # scipy lists what it can of a file that was cut short, and the rest would go missing unnoticed.
        order, end, size = _mat_byte_order(stream), 128, path.stat().st_size
        while end < size:
            stream.seek(end + 4)
            end += 8 + int.from_bytes(stream.read(4), order)
        if end > size:
            raise EOFError("its last variable is cut short")
    return {
        name: Variable(shape, kind, _MAT_BYTES.get(kind, 0), partial(load, name))
        for name, shape, kind in listing
    }


def _mat_byte_order(stream: IO[bytes]) -> Any:
    stream.seek(126)
    return "little" if stream.read(2) == b"IM" else "big"


def _list_hdf5(path: Path, matlab: bool) -> dict[str, Variable]:
    def load(name: str, reverse: bool) -> Any:
        with h5py.File(path, "r") as file:
            array = np.asarray(file[name][()])
        if array.dtype.names:
            array = array["real"] + 1j * array["imag"]
        return array.T if reverse else array

    variables = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            return
        octave = "OCTAVE_NEW_FORMAT" in item.parent.attrs
        if octave and not name.endswith("/value"):
            return
        # MATLAB and Octave store arrays column by column, which HDF5 shows as reversed axes.
        reverse, dtype = matlab or octave, item.dtype
        numeric = dtype.kind in "biufc" or set(dtype.names or ()) == {"real", "imag"}
        kind = np.asarray(item.attrs.get("MATLAB_class", str(dtype))).astype(str).item()
        if item.external or item.is_virtual or "MATLAB_empty" in item.attrs or item.shape is None:
            numeric, kind = False, "empty or stored in another file"
        shape = tuple(item.shape or ())[:: -1 if reverse else 1]
        size = dtype.itemsize if numeric and kind != "char" else 0
        variables[name.removesuffix("/value") if octave else name] = Variable(
            shape, kind, size, partial(load, name, reverse)
        )

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return variables


class ArrayFile:
    """A file's variables. Its format is told from its content, and only headers are read at first.

    Args:
        max_input_gb: A file that declares more numeric data than this is refused.
    """

    def __init__(self, path: str | os.PathLike[str], max_input_gb: float = 4.0) -> None:
        require_number("max_input_gb", max_input_gb, 0)
        self.path = Path(path).expanduser()
        if not self.path.is_file():
            raise TurboMPError(f"There is no file {self.path}. Check the path.")
        with self._reading():
            self.variables = self._list()
        declared = sum(math.prod(v.shape) * v.item_bytes for v in self.variables.values())
        if declared > 1e9 * max_input_gb:
            raise TurboMPError(
                f"{self.path} declares {declared / 1e9:,.3g} GB of data, above the limit of "
                f"{max_input_gb:g} GB. Split the file, or raise max_input_gb. {self.contents()}"
            )

    def _list(self) -> dict[str, Variable]:
        with self.path.open("rb") as stream:
            head = stream.read(520)
        if not head:
            raise TurboMPError(f"{self.path} is empty. Save or copy it again.")
        if head.startswith(b"PK"):
            return _list_npz(self.path)
        if head.startswith(b"\x93NUMPY"):
            return _list_npy(self.path)
        if _HDF5 in (head[:8], head[512:]):
            return _list_hdf5(self.path, matlab=head.startswith(b"MATLAB"))
        if head[126:128] in (b"IM", b"MI") or head.startswith(b"MATLAB"):
            return _list_mat(self.path)
        raise TurboMPError(
            f"{self.path} is not a NumPy, MAT or HDF5 file, or is cut short. Save it with numpy.savez, or "
            "with save('-v7', ...) in MATLAB or Octave."
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except TurboMPError:
            raise
        except PermissionError as error:
            raise TurboMPError(
                f"Cannot read {self.path}: {error.strerror}. Check its permissions."
            ) from error
        except Exception as error:  # three parsers, each with many ways to fail on damaged bytes
            raise TurboMPError(
                f"{self.path} is truncated or damaged ({error}). Save or copy it again."
            ) from error

    def contents(self) -> str:
        """A sentence that lists the variables with their shapes."""
        listed = [f"{name} {list(v.shape)} {v.kind}" for name, v in self.variables.items()]
        return f"{self.path.name} holds: {'; '.join(listed[:40]) or 'no arrays'}."

    def find(self, name: str, option: str) -> str | None:
        """The variable called `name` in any letter case or HDF5 group; the user's `option` settles a tie."""
        matches = [
            own
            for own in self.variables
            if name.casefold() in (own.casefold(), own.casefold().rpartition("/")[2])
        ]
        if len(matches) > 1:
            raise TurboMPError(
                f"{' and '.join(matches)} could each be {name}. Choose with {option}=NAME. {self.contents()}"
            )
        return matches[0] if matches else None

    def named(self, name: str, option: str) -> str:
        """The variable that the user named with `option`."""
        found = name if name in self.variables else self.find(name, option)
        if found is None:
            raise TurboMPError(f"There is no variable {name}; correct {option}. {self.contents()}")
        return found

    def read(self, name: str) -> Any:
        """A variable's values, with MATLAB's axes in MATLAB's order."""
        variable = self.variables[name]
        if not variable.item_bytes or 0 in variable.shape:
            raise TurboMPError(
                f"{name} in {self.path} must be a plain numeric array with data in it, but is "
                f"{variable.kind} {list(variable.shape)}. Save it as a full single or double array."
            )
        with self._reading():
            return variable.load()
