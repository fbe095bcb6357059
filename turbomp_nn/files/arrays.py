"""Numeric arrays from .npy, .npz, MAT (v5 to v7.3) and HDF5 files. Nothing is ever unpickled."""

import errno
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from turbomp_nn.errors import TurboMPError, require_number
from turbomp_nn.files.variable import Variable, list_hdf5, list_mat, list_npy, list_npz

_HDF5 = b"\x89HDF\r\n\x1a\n"
# HDF5's signature follows a user block, if there is one.
_HDF5_AT = (0, 512, 1024, 2048, 4096, 8192)


class ArrayFile:
    """A file's variables. The format is recognised by the content. At first only headers are read.

    Args:
        max_input_gb: No more than this is loaded. Variables that are never read do not count.
    """

    def __init__(self, path: str | os.PathLike[str], max_input_gb: float = 4.0) -> None:
        self.max_input_gb = require_number("max_input_gb", max_input_gb, 0)
        self._loaded: dict[str, int] = {}
        self.path = Path(path).expanduser()
        if not self.path.is_file():
            raise TurboMPError(f"There is no file {self.path}. Check the path.")
        with self._reading():
            self.variables = self._list()

    def _list(self) -> dict[str, Variable]:
        with self.path.open("rb") as stream:
            head = stream.read(_HDF5_AT[-1] + len(_HDF5))
        if not head:
            raise TurboMPError(f"{self.path} is empty. Save or copy it again.")
        if head.startswith(b"PK"):
            return list_npz(self.path)
        if head.startswith(b"\x93NUMPY"):
            return list_npy(self.path)
        if any(head.startswith(_HDF5, start) for start in _HDF5_AT):
            return list_hdf5(self.path, matlab=head.startswith(b"MATLAB"))
        if head[126:128] in (b"IM", b"MI") or head.startswith(b"MATLAB"):
            return list_mat(self.path)
        raise TurboMPError(
            f"{self.path} is not a NumPy, HDF5 or MAT file (v5 or later), or is truncated. Save it with "
            "numpy.savez, or with save('-v7', ...) in MATLAB or Octave."
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except TurboMPError:
            raise
        except MemoryError as error:
            raise TurboMPError(f"There is not enough memory to load {self.path}. Split the file.") from error
        except Exception as error:  # each of the three parsers raises many kinds of error on damaged bytes
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # from the system
                raise TurboMPError(
                    f"Cannot read {self.path}: {os.strerror(error.errno)}. Check its permissions, and close "
                    "any program that has it open."
                ) from error
            raise TurboMPError(
                f"{self.path} is truncated or damaged ({error}). Save or copy it again."
            ) from error

    def contents(self) -> str:
        """A sentence that lists the variables with their shapes, the numeric ones first."""
        listed = [f"{name} {list(v.shape)} {v.kind}" for name, v in self.variables.items() if v.item_bytes]
        listed += [f"{name} ({v.kind})" for name, v in self.variables.items() if not v.item_bytes]
        return f"{self.path.name} holds: {'; '.join(listed[:40]) or 'no arrays'}."

    def matches(self, name: str) -> list[str]:
        """The variables called `name` in any letter case or HDF5 group, numeric or not."""
        name = name.casefold()
        return [own for own in self.variables if name in (own.casefold(), own.casefold().rpartition("/")[2])]

    def find(self, name: str, option: str) -> str | None:
        """The numeric variable among the `matches`. If there are several, the error names `option`."""
        matches = [own for own in self.matches(name) if self.variables[own].usable]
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

    def main(self, usual: Sequence[str], cure: str, axes: int = 1) -> str:
        """The array with the first of the `usual` names, or else the only array.

        Only variables with `axes` axes longer than one count, so a number of the same name does no harm.
        """
        arrays = [own for own, v in self.variables.items() if sum(size > 1 for size in v.shape) >= axes]
        called = ([own for own in self.matches(name) if own in arrays] for name in usual)
        if len(found := next(filter(None, called), arrays)) != 1:
            raise TurboMPError(f"It is not clear which array holds the {usual[-1]}. {cure} {self.contents()}")
        return found[0]

    def read(self, name: str) -> Any:
        """A variable's values as a full array, with MATLAB's axes in MATLAB's order."""
        variable = self.variables[name]
        if not variable.usable:
            raise TurboMPError(
                f"{name} in {self.path} must be a plain numeric array with data in it, but is "
                f"{variable.kind} {list(variable.shape) or ''}".rstrip()
                + ". Save it as a single or double array of its own."
            )
        loaded = self._loaded | {name: math.prod(variable.shape) * variable.item_bytes}
        if (total := sum(loaded.values()) / 1e9) > self.max_input_gb:
            raise TurboMPError(
                f"{self.path} declares {total:,.3g} GB of data in {', '.join(loaded)}, above the limit of "
                f"{self.max_input_gb:g} GB. Split the file, or raise max_input_gb. {self.contents()}"
            )
        self._loaded = loaded
        with self._reading():
            return variable.load()
