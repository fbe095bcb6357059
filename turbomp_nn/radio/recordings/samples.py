"""Open a recording of IQ samples: SigMF, WAV, raw binary, text, or an array in a NumPy, MAT or HDF5 file."""

import glob
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import wavfile

from turbomp_nn._internal.text import read_text
from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.files.arrays import ArrayFile
from turbomp_nn.files.roles import Roles
from turbomp_nn.files.variable import as_complex
from turbomp_nn.radio.recordings import sample_data
from turbomp_nn.radio.recordings.sample_data import Antennas, Piece, StoredSamples, component_type
from turbomp_nn.radio.recordings.sigmf_files import natural_order, open_sigmf, sigmf_path

Source = str | os.PathLike[str]

_FORMAT_BY_SUFFIX = {".cfile": "cf32", ".wav": "wav", ".csv": "text", ".txt": "text"}
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def format_of(path: Path) -> str | None:
    """The format that a file's name shows: "sigmf", "wav", "text", a raw format, or None."""
    if sigmf_path(path):
        return "sigmf"
    suffix = path.suffix.lower()
    return _FORMAT_BY_SUFFIX.get(suffix) or (suffix[1:] if component_type(suffix[1:]) is not None else None)


def expand(paths: Source | Sequence[Source]) -> list[Path]:
    """The files in a list of paths. A path with * or ? stands for its matches, with rx2 before rx10."""
    found = []
    for name in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(str(name)).expanduser()
        matches = [] if path.exists() or not re.search(r"[*?]", str(path)) else glob.glob(str(path))
        found += [Path(match) for match in sorted(matches, key=natural_order)] or [path]
    if not found:
        raise TurboMPError("The list of input files is empty. Name at least one file.")
    return found


def open_samples(
    paths: Source | Sequence[Source],
    sample_format: str | None = None,
    channels: int | None = None,
    variable: str | None = None,
    max_input_gb: float = 4.0,
) -> StoredSamples | Antennas:
    """A recording as a `SampleStream`. SigMF, WAV, raw and .npy files are streamed; the others are loaded.

    Args:
        paths: One file, or one file per antenna.
        sample_format: The format of a raw file: a complex type such as "cf32", "ci16" or "cs16", or
            "text". By default it follows from the file's suffix.
        channels: The number of antennas whose samples alternate in a raw file. It is 1 by default.
        variable: The array with the samples, if the file holds several.
    """
    files = expand(paths)
    # A pattern such as rx* matches both files of each SigMF pair.
    files = [f for f in files if f.suffix != ".sigmf-data" or f.with_suffix(".sigmf-meta") not in files]
    parts = [part for file in files for part in _open(file, sample_format, channels, variable, max_input_gb)]
    if not parts:
        raise TurboMPError(f"{files[0]} holds no recording. Check it with sigmf_validate.")
    return parts[0] if len(parts) == 1 else Antennas(parts)


def _open(
    path: Path, sample_format: str | None, channels: int | None, variable: str | None, max_input_gb: float
) -> list[StoredSamples]:
    sigmf, name = sigmf_path(path), str(sample_format or format_of(path) or "")
    if (sigmf or path.suffix.lower() in _ARRAY_SUFFIXES) and (sample_format or channels):
        raise TurboMPError(f"{path} describes its own samples. Leave out sample_format and channels.")
    if variable is not None and name:
        raise TurboMPError(f"{path} has no named variables. Leave out names.y.")
    if sigmf:
        return open_sigmf(sigmf)
    if not path.is_file():
        raise TurboMPError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        if file.read(12)[8:] == b"WAVE" or name == "wav":
            return [_open_wav(path, component_type(str(sample_format)), channels, max_input_gb)]
    if not name:
        return [_open_array(path, variable, max_input_gb)]
    M = 1 if channels is None else require_integer("channels", channels)
    if name == "text":
        return [_open_text(path, M, max_input_gb)]
    if (component := component_type(name)) is None:
        raise TurboMPError(f"Unknown sample_format {name!r}. Use cf32, cs16, cu8 or the like, or text.")
    piece = sample_data.mapped_piece(path, component, M, 0, path.stat().st_size)
    metadata = sample_data.plain_metadata(component, M)
    return [StoredSamples([path], [piece], M, metadata=metadata, dataset=path)]


def _open_wav(path: Path, stated: Any, channels: int | None, max_input_gb: float) -> StoredSamples:
    """Each pair of its channels is the I and Q of one antenna. A `stated` type must be the header's."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Chunk")  # SDR programs add chunks of their own
            try:
                rate, values = wavfile.read(path, mmap=True)
            except ValueError:  # 24 bits cannot be mapped, and neither can a file that was cut short
                _require_small(path, max_input_gb)
                rate, values = wavfile.read(path)
    except Exception as error:  # a damaged header can cause any error
        raise TurboMPError(f"Cannot read {path} as a WAV file: {error} Repair or convert it.") from error
    M, rest = divmod(values[:1].size, 2)
    if rest or channels not in (None, M) or (stated is not None and stated != values.dtype):
        raise TurboMPError(
            f"{path} is a WAV file with {2 * M + rest} channel(s) of {values.dtype}. It needs I and Q as two "
            "channels for each antenna. Leave out sample_format and channels."
        )
    if not isinstance(values, np.memmap):
        return StoredSamples([path], [Piece(len(values), lambda: values.reshape(-1, M, 2))], M, rate)
    metadata = sample_data.plain_metadata(values.dtype, M)
    metadata["captures"][0]["core:header_bytes"] = values.offset
    metadata["global"]["core:trailing_bytes"] = path.stat().st_size - values.offset - values.nbytes
    piece = sample_data.mapped_piece(path, values.dtype, M, values.offset, values.nbytes)
    return StoredSamples([path], [piece], M, rate, metadata=metadata, dataset=path)


def _require_small(path: Path, max_input_gb: float) -> None:
    if path.stat().st_size > 1e9 * max_input_gb:
        raise TurboMPError(f"{path} is larger than max_input_gb. Raise that, or save the samples as cf32.")


def _open_text(path: Path, M: int, max_input_gb: float) -> StoredSamples:
    """Numbers in the order I, Q, I, Q, with a decimal point. Header lines start with #."""
    _require_small(path, max_input_gb)
    rows: list[Any] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = line.strip().strip(",;").strip()
        if not line or (line.startswith("#") and not rows):
            continue
        # One separator per line, so that a decimal comma is refused and not read as two numbers.
        separator = next((mark for mark in ";\t," if mark in line), None)
        try:
            rows.append(np.array(line.replace('"', "").split(separator), np.float32))
        except ValueError as error:
            raise TurboMPError(
                f"Line {number} of {path} is not a list of numbers ({str(error)[:80]}). The file must hold "
                "I, Q, I, Q and so on, with a decimal point. Start a header line with #."
            ) from error
    values = np.concatenate([np.zeros(0, np.float32), *rows])
    if len(values) % (2 * M) or (len({len(row) for row in rows[:-1]}) == 1 and len(rows[0]) == 2 * M + 1):
        raise TurboMPError(f"{path} is not samples of {2 * M} numbers. Look for a column other than I and Q.")
    return StoredSamples([path], [Piece(len(values) // (2 * M), lambda: values.reshape(-1, M, 2))], M)


def _open_array(path: Path, variable: str | None, max_input_gb: float) -> StoredSamples:
    try:
        file = ArrayFile(path, max_input_gb)
    except TurboMPError as error:
        if path.suffix.lower() in _ARRAY_SUFFIXES:
            raise
        raise TurboMPError(
            f"The format of {path} is not known. For raw samples, set sample_format=cf32 (GNU Radio), "
            f"sample_format=ci16 (UHD) or sample_format=text. For an array file: {error}"
        ) from error
    name = _samples_variable(file, variable)
    streamed = path.suffix.lower() == ".npy" and file.variables[name].kind.startswith(("complex", "<c", ">c"))
    held = None if streamed else _by_antenna(file.read(name), name, file)

    def load() -> Any:
        array = _by_antenna(_mapped_npy(path), name, file) if held is None else held
        return array.T[..., None].view(array.real.dtype)

    count, M, _ = load().shape
    rate = Roles([file], {}).optional("sample_rate")
    rate = None if rate is None or rate.size != 1 else float(rate.real.item())
    return StoredSamples([path], [Piece(count, load)], M, rate)


def _mapped_npy(path: Path) -> Any:
    try:
        return np.load(path, mmap_mode="r")
    except ValueError as error:
        raise TurboMPError(f"{path} is truncated or damaged ({error}). Save or copy it again.") from error


def _samples_variable(file: ArrayFile, variable: str | None) -> str:
    option = "names.y"
    if variable is not None:
        return file.named(str(variable), option)
    if name := file.find("samples", option) or file.find("y", option):
        return name
    arrays = [name for name, v in file.variables.items() if v.usable and max(v.shape, default=1) > 1]
    arrays = [name for name in arrays if name not in file.matches("pilots")]
    if len(arrays) != 1:
        raise TurboMPError(f"Name the array with the samples: {option}=NAME. {file.contents()}")
    return arrays[0]


def _by_antenna(array: Any, name: str, file: ArrayFile) -> Any:
    """`[M, samples]` complex. The longer axis is time, and a last axis of two in a real array is I and Q."""
    if not np.iscomplexobj(array) and array.shape[-1:] == (2,) and array.ndim > 1:
        array = as_complex(array[..., 0], array[..., 1])
    array = np.atleast_2d(array.squeeze())
    if array.ndim != 2 or not np.iscomplexobj(array):
        raise TurboMPError(
            f"With the ofdm keys, {name} must hold complex samples [M, samples]. For a demodulated grid, "
            f"leave the ofdm keys out. {file.contents()}"
        )
    return array if len(array) <= array.shape[1] else array.T
