"""The variables of MAT files from v5 to v7.

The headers are read here, because `scipy.io.whosmat` fails on a file that holds any MATLAB object.
"""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import scipy.io
import scipy.sparse

from turbomp_nn.files.variable import Variable, opaque

_FILE_HEADER, _COMPRESSED = 128, 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_OBJECT = 17
_OTHER = {1: "cell", 2: "struct", 3: "object", 4: "char", 16: "function", _OBJECT: "object"}
_NUMERIC = {5: ("sparse", 8), 6: ("double", 8), 7: ("single", 4)}
_NUMERIC |= {8 + n: (f"{'u' * (n % 2)}int{8 << n // 2}", 1 << n // 2) for n in range(8)}
# Enough of a variable to hold its flags, sizes and name, compressed or not.
_HEAD = 4096


def list_mat(path: Path) -> dict[str, Variable]:
    """Each named variable."""
    variables, size = {}, path.stat().st_size
    with path.open("rb") as stream:
        order = "<" if stream.read(_FILE_HEADER)[126:] == b"IM" else ">"
        position = _FILE_HEADER
        while position < size:
            stream.seek(position)
            kind, length = struct.unpack(f"{order}II", stream.read(8))
            if (position := position + 8 + length) > size:
                break
            head = stream.read(min(length, _HEAD))
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, _HEAD)[8:]
            name, variable = _variable(path, head, order)
            if name:  # the variable without a name holds the contents of all objects
                variables[name] = variable
    if position > size:
        raise EOFError("its last variable is truncated")
    return variables


def _variable(path: Path, head: bytes, order: str) -> tuple[str, Variable]:
    elements = _elements(head, order)
    (flags,) = struct.unpack_from(f"{order}I", next(elements))
    code = flags & 0xFF
    sizes = b"" if code == _OBJECT else next(elements)
    name = next(elements).decode("latin1")
    if code not in _NUMERIC:
        return name, opaque(_OTHER.get(code, "unknown"))
    kind, width = ("logical", 1) if flags & _LOGICAL else _NUMERIC[code]
    if flags & _COMPLEX:
        width = 8 if kind == "single" else 16
    shape = struct.unpack(f"{order}{len(sizes) // 4}i", sizes)
    return name, Variable(shape, kind, width, partial(_load, path, name))


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """The contents of tagged elements. An element of up to four bytes is stored inside its tag."""
    start = 0
    while True:
        tag, length = struct.unpack_from(f"{order}II", data, start)
        if small := tag >> 16:
            yield data[start + 4 : start + 4 + small]
            start += 8
        else:
            yield data[start + 8 : start + 8 + length]
            start += 8 + length + -length % 8


def _load(path: Path, name: str) -> Any:
    with path.open("rb") as stream:
        array = scipy.io.loadmat(stream, variable_names=[name])[name]
    return array.toarray() if scipy.sparse.issparse(array) else array
