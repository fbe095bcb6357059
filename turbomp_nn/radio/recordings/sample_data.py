"""Interleaved I and Q values on disk, which are mapped into memory as they are read."""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.radio.synchronisation.stream import SampleStream, Segment

# UHD's names for the formats of its files.
_UHD_NAMES = {"fc64": "cf64", "fc32": "cf32", "sc16": "ci16", "sc8": "ci8"}
# Pages read through a memory map count as the process's memory, so a map is renewed after this many bytes.
_MAPPED_BYTES = 2**24


def data_type(component: Any) -> str:
    """The SigMF name of complex samples whose I and Q have the NumPy type `component`."""
    order = "" if component.itemsize == 1 else "_be" if component.str[0] == ">" else "_le"
    return f"c{component.kind}{8 * component.itemsize}{order}"


def component_type(name: str) -> Any:
    """The NumPy type of I and of Q in a SigMF data type such as "ci16_le", or None if it is not one."""
    name = _UHD_NAMES.get(name.lower(), name.lower())
    found = re.fullmatch(r"c(f64|f32|[iu]32|[iu]16|[iu]8)(_le|_be)?", name)
    if not found:
        return None
    return np.dtype(f"{'>' if found[2] == '_be' else '<'}{found[1][0]}{int(found[1][1:]) // 8}")


class Piece(NamedTuple):
    """`length` consecutive samples. `load` gives them as `[length, M, 2]` I and Q, without copying."""

    length: int
    load: Callable[[], Any]


def mapped_piece(path: Path, component: Any, M: int, offset: int, size: int) -> Piece:
    """The whole samples in `size` bytes from `offset` on. The M channels alternate sample by sample."""
    count, rest = divmod(size, 2 * M * component.itemsize)
    if rest:
        warnings.warn(
            f"{path} is truncated: it ends {rest} bytes into a sample of {2 * M * component.itemsize} bytes. "
            f"The {count} whole samples are used. Check the data type and the number of channels, or copy "
            "the file again.",
            stacklevel=2,
        )
    return Piece(count, partial(np.memmap, path, component, "r", offset, (count, M, 2)))


class StoredSamples(SampleStream):
    """Samples from pieces that follow each other. Integers are scaled to a full scale of 1.

    Attributes:
        files: The files that hold the recording.
        metadata: Its SigMF metadata, if it has any.
        dataset: The file that these metadata describe, if it is a file of its own.
    """

    def __init__(
        self,
        files: Sequence[Path],
        pieces: Sequence[Piece],
        M: int,
        sample_rate: float | None = None,
        segments: list[Segment] | None = None,
        metadata: dict[str, Any] | None = None,
        dataset: Path | None = None,
    ) -> None:
        self.files, self.metadata, self.dataset = list(files), metadata, dataset
        self._pieces = [piece for piece in pieces if piece.length]
        if not self._pieces:
            raise TurboMPError(f"{files[-1]} holds no samples. Record or copy it again.")
        self._edges = torch.tensor([0, *(piece.length for piece in self._pieces)]).cumsum(0)
        self._mapped: tuple[int, Any] = (-1, None)
        self._touched = 0
        super().__init__(M, int(self._edges[-1]), sample_rate, segments)

    def fill(self, out: Tensor, starts: Tensor) -> None:
        if len(self._pieces) == 1:
            self._fill_from(0, out, starts)
            return
        for window, start in zip(out, starts.tolist(), strict=True):
            done, size = 0, out.shape[2]
            while done < size:
                index = int(torch.searchsorted(self._edges, start + done, right=True)) - 1
                first = start + done - int(self._edges[index])
                part = out.new_empty(1, self.M, min(size - done, self._pieces[index].length - first))
                self._fill_from(index, part, torch.tensor([first]))
                window[:, done : done + part.shape[2]] = part[0]
                done += part.shape[2]

    def _fill_from(self, index: int, out: Tensor, starts: Tensor) -> None:
        if self._mapped[0] != index or self._touched > _MAPPED_BYTES:
            self._mapped, self._touched = (index, np.asarray(self._pieces[index].load())), 0
        first, last = map(int, starts.aminmax())
        values = self._mapped[1][first : last + out.shape[2]]
        self._touched += values.nbytes
        _gather(values, starts - first, out)


def _gather(values: Any, starts: Tensor, out: Tensor) -> None:
    """Fill `out`, `[windows, M, size]` complex64, from `[samples, M, 2]` I and Q of any numeric type."""
    component = values.dtype
    # I and Q are copied together, as one number of twice the width.
    pairs = values.view(f"{'i' if component.itemsize < 4 else 'c'}{2 * component.itemsize}")[..., 0]
    with warnings.catch_warnings(action="ignore"):  # PyTorch warns that the map is read-only
        source = torch.from_numpy(pairs if pairs.flags.aligned else pairs.copy()).unfold(0, out.shape[2], 1)
    if component == np.float32:
        torch.index_select(source, 0, starts, out=out)
        return
    parts = out.numpy().view(np.float32)
    scale = 1.0 if component.kind == "f" else 2.0 ** (1 - 8 * component.itemsize)
    np.multiply(source.index_select(0, starts).numpy().view(component), scale, out=parts, dtype=np.float32)
    if component.kind == "u":
        parts -= 1


class Antennas(SampleStream):
    """Recordings that started together, as the antennas of one recording."""

    def __init__(self, parts: Sequence[StoredSamples]) -> None:
        self.parts = parts
        self.files = [file for part in parts for file in part.files]
        names = ", ".join(part.files[0].name for part in parts)
        if len(rates := {part.sample_rate for part in parts if part.sample_rate}) > 1:
            raise TurboMPError(f"{names} have different sample rates, so they are not one recording.")
        if len({tuple((s.start, s.origin) for s in part.segments) for part in parts}) > 1:
            raise TurboMPError(
                f"{names} have gaps at different samples, so their antennas are not aligned. Cut the files "
                "to a part that all of them have."
            )
        shortest = min(parts, key=lambda part: part.length)
        if any(part.length != shortest.length for part in parts):
            warnings.warn(
                f"{shortest.files[0]} is truncated, or the other antennas' files are longer. Only the first "
                f"{shortest.length} samples of each are used.",
                stacklevel=2,
            )
        super().__init__(
            sum(part.M for part in parts), shortest.length, min(rates, default=None), shortest.segments
        )

    def fill(self, out: Tensor, starts: Tensor) -> None:
        torch.cat([part.windows(starts, out.shape[2]) for part in self.parts], 1, out=out)
