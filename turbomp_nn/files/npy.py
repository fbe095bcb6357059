"""The variables of NumPy's .npy and .npz files. Nothing is ever unpickled."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.variable import Variable, opaque, typed


def list_npy(path: Path) -> dict[str, Variable]:
    """The one array, under the file's name."""
    with path.open("rb") as stream:
        return {path.stem: _variable(stream, partial(np.load, path, allow_pickle=False))}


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
                    variable = _variable(stream, partial(load, member))
                except ValueError:  # such as a record with more fields than NumPy's parser allows
                    variable = opaque("unreadable")
            variables[member.removesuffix(".npy")] = variable
    if variables.keys() >= {"format", "shape", "data"} and variables.keys() & {"indptr", "row", "offsets"}:
        shape, data = tuple(variables["shape"].load().tolist()), variables["data"]
        return {path.stem: data._replace(shape=shape, load=lambda: scipy.sparse.load_npz(path).toarray())}
    return variables


def _variable(stream: IO[bytes], load: Callable[[], Any]) -> Variable:
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return typed(shape, dtype, load)
