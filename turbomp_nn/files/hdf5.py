"""The variables of HDF5 files, which include MAT v7.3 files and Octave's HDF5 files."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.variable import Variable, opaque, typed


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


def list_hdf5(path: Path, matlab: bool) -> dict[str, Variable]:
    """Each dataset and sparse matrix, by its path."""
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
