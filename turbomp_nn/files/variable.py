"""List the variables of NumPy, MAT and HDF5 files from their headers. Nothing is ever unpickled."""

import errno
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from turbomp_nn.errors import TurboMPError

# The names under which a record holds the two parts of a complex number.
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))

# The codes of a MAT file.
_FILE_HEADER, _COMPRESSED = 128, 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_OBJECT = 17
_OTHER = {1: "cell", 2: "struct", 3: "object", 4: "char", 16: "function", _OBJECT: "object"}
_NUMERIC = {5: ("sparse", 8), 6: ("double", 8), 7: ("single", 4)}
_NUMERIC |= {8 + n: (f"{'u' * (n % 2)}int{8 << n // 2}", 1 << n // 2) for n in range(8)}
# Enough of a variable to hold its flags, sizes and name, compressed or not.
_HEAD = 4096


class Variable(NamedTuple):
    """A variable and its loader. If it is not numeric, `item_bytes` is 0 and `shape` is empty."""

    shape: tuple[int, ...]
    kind: str
    item_bytes: int
    load: Callable[[], Any]

    @property
    def usable(self) -> bool:
        """Whether it is a numeric array with data in it."""
        return self.item_bytes > 0 and 0 not in self.shape


def opaque(kind: str) -> Variable:
    """A variable that is listed but never loaded: text, a struct, an object."""
    return Variable((), kind, 0, lambda: None)


def typed(shape: tuple[int, ...], dtype: Any, load: Callable[[], Any]) -> Variable:
    """An array of a NumPy type. Records of two numbers, such as (r, i), load as complex."""
    if dtype.kind in "biufc":
        return Variable(shape, str(dtype), dtype.itemsize, load)
    fields = {name.casefold(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    parts = [fields[name] for pair in _PARTS if fields.keys() == set(pair) for name in pair]
    if not parts or len(dtype.names) != 2:
        return opaque("record" if dtype.names else str(dtype))

    def load_complex() -> Any:
        array = load()
        return as_complex(*(array[name] for name in parts))

    whole = np.result_type(dtype[0], dtype[1], np.complex64)
    return Variable(shape, str(whole), whole.itemsize, load_complex)


def as_complex(real: Any, imag: Any) -> Any:
    """real + j·imag, in single precision where that holds the parts exactly."""
    array = np.empty(real.shape, np.result_type(real.dtype, imag.dtype, np.complex64))
    array.real, array.imag = real, imag
    return array


def list_npy(path: Path) -> dict[str, Variable]:
    """The one array, under the file's name."""
    with path.open("rb") as stream:
        return {path.stem: _npy_variable(stream, partial(np.load, path, allow_pickle=False))}


def list_npz(path: Path) -> dict[str, Variable]:
    """The archive's arrays. A file from `scipy.sparse.save_npz` has one matrix, under the file's name."""

    def load(member: str) -> Any:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    variables = {}
    with zipfile.ZipFile(path) as archive:
        if any(member.endswith("/data.pkl") for member in archive.namelist()):
            raise TurboMPError(f"{path} is a PyTorch file. Save its arrays with numpy.savez.")
        for member in (member for member in archive.namelist() if member.endswith(".npy")):
            with archive.open(member) as stream:
                try:
                    variable = _npy_variable(stream, partial(load, member))
                except ValueError:  # such as a record with more fields than NumPy's parser allows
                    variable = opaque("unreadable")
            variables[member.removesuffix(".npy")] = variable
    if variables.keys() >= {"format", "shape", "data"} and variables.keys() & {"indptr", "row", "offsets"}:
        shape, data = tuple(variables["shape"].load().tolist()), variables["data"]
        return {path.stem: data._replace(shape=shape, load=lambda: scipy.sparse.load_npz(path).toarray())}
    return variables


def _npy_variable(stream: IO[bytes], load: Callable[[], Any]) -> Variable:
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return typed(shape, dtype, load)


def list_mat(path: Path) -> dict[str, Variable]:
    """Each named variable of a MAT file from v5 to v7.

    The headers are read here, because `scipy.io.whosmat` fails on a file that holds any MATLAB object.
    """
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
            name, variable = _mat_variable(path, head, order)
            if name:  # the variable without a name holds the contents of all objects
                variables[name] = variable
    if position > size:
        raise EOFError("its last variable is truncated")
    return variables


def _mat_variable(path: Path, head: bytes, order: str) -> tuple[str, Variable]:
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
    return name, Variable(shape, kind, width, partial(_load_mat, path, name))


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


def _load_mat(path: Path, name: str) -> Any:
    with path.open("rb") as stream:
        array = scipy.io.loadmat(stream, variable_names=[name])[name]
    return array.toarray() if scipy.sparse.issparse(array) else array


def list_hdf5(path: Path, matlab: bool) -> dict[str, Variable]:
    """Each dataset and sparse matrix, by its path. MAT v7.3 files and some of Octave's are HDF5 files too."""
    variables = {}

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or "MATLAB_sparse" in item.parent.attrs:
            return
        octave = "OCTAVE_NEW_FORMAT" in item.parent.attrs
        if "MATLAB_sparse" in item.attrs:
            variables[name] = _sparse(path, name, item)
        elif isinstance(item, h5py.Dataset) and (not octave or name.endswith("/value")):
            key = name.removesuffix("/value") if octave else name
            variables[key] = opaque("unknown")
            with suppress(TypeError, ValueError):  # a type that NumPy has no equivalent of
                variables[key] = _dataset(path, name, item, matlab or octave)

    with _opened(path) as file:
        file.visititems(visit)
    return variables


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """Open the file, even if another program has it open or its file system has no locks."""
    in_use = False
    try:
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            in_use = error.errno in (errno.EAGAIN, errno.EACCES) and "lock" in str(error)
            in_use |= "open for write" in str(error)
            if not in_use and "lock" not in str(error):
                raise
            try:
                file = h5py.File(path.open("rb"), "r")  # HDF5 takes no lock on a stream
            except OSError:
                file = h5py.File(path, "r", swmr=True)
        with file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        if not in_use:
            raise
        raise TurboMPError(
            f"{path} is open in a program that has not finished writing it. Close or flush it there. If "
            "that program has crashed, `h5clear -s` frees the file."
        ) from error


def _dataset(path: Path, name: str, item: h5py.Dataset, by_column: bool) -> Variable:
    """MATLAB and Octave store arrays column by column, which HDF5 shows as reversed axes."""

    def load() -> Any:
        with _opened(path) as file:
            _require_filters(path, file[name])
            array = np.asarray(file[name][()])
        return array.T if by_column else array

    kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
    if kind == "char" or "MATLAB_object_decode" in item.attrs:
        return opaque(kind)
    if item.external or item.is_virtual or "MATLAB_empty" in item.attrs or item.shape is None:
        return opaque("empty or stored in another file")
    variable = typed(item.shape[:: -1 if by_column else 1], item.dtype, load)
    return variable._replace(kind=kind or variable.kind)


def _require_filters(path: Path, item: h5py.Dataset) -> None:
    properties = item.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise TurboMPError(
                f"{item.name} in {path} is compressed with HDF5 filter {code}, which h5py does not have. "
                "Save it with gzip or uncompressed, or point HDF5_PLUGIN_PATH at the filter."
            )


def _sparse(path: Path, name: str, group: h5py.Group) -> Variable:
    """A sparse matrix of MATLAB: the values `data`, their rows `ir`, and each column's start `jc`."""
    if "data" not in group:
        return opaque("sparse, all zero")
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    data, *indices = (_dataset(path, f"{name}/{part}", group[part], False) for part in ("data", "ir", "jc"))

    def load() -> Any:
        matrix = scipy.sparse.csc_array((data.load(), *(x.load().astype(np.int64) for x in indices)), shape)
        matrix.check_format()
        return matrix.toarray()

    return data._replace(shape=shape, kind="sparse", load=load)
