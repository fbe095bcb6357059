"""Interleaved I and Q values on disk, which are mapped into memory as they are read."""

import math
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
from turbomp_nn.radio.recordings.sigmf_metadata import START, TIME, Metadata, frequencies, time_jump
from turbomp_nn.radio.synchronisation.stream import SampleStream, Segment

# NumPy's names for complex samples, or for their I and Q.
_NUMPY_NAMES = {"complex64": "cf32", "complex128": "cf64", "int16": "ci16", "int8": "ci8", "uint8": "cu8"}
# Pages read through a memory map count as the process's memory, so a map is renewed after this many bytes.
_MAPPED_BYTES = 2**24


def component_type(name: str) -> Any:
    """The NumPy type of I and of Q, or None for an unknown name.

    The name is that of SigMF (ci16_le), SoapySDR (cs16), UHD (sc16) or NumPy (int16).
    """
    name = re.sub("^([fs])c", r"c\1", _NUMPY_NAMES.get(name.lower(), name.lower())).replace("cs", "ci")
    if found := re.fullmatch(r"c(f64|f32|[iu]32|[iu]16|[iu]8)_?(le|be)?", name):
        return np.dtype(f"{'>' if found[2] == 'be' else '<'}{found[1][0]}{int(found[1][1:]) // 8}")
    return None


def plain_metadata(component: Any, M: int) -> Metadata:
    """The SigMF metadata of a file that holds only samples, whose I and Q have the NumPy type `component`."""
    order = "" if component.itemsize == 1 else "_be" if component.str[0] == ">" else "_le"
    fields = {"core:datatype": f"c{component.kind}{8 * component.itemsize}{order}", "core:num_channels": M}
    return {"global": fields, "captures": [{START: 0}], "annotations": []}


class Piece(NamedTuple):
    """`length` consecutive samples. `load` gives them as `[length, M, 2]` I and Q, without copying."""

    length: int
    load: Callable[[], Any]


def mapped_piece(path: Path, component: Any, M: int, offset: int, size: int) -> Piece:
    """The whole samples in `size` bytes from `offset` on. The M channels alternate sample by sample."""
    count, rest = divmod(size, 2 * M * component.itemsize)
    if rest:
        warnings.warn(
            f"{path} ends {rest} bytes into a sample of {2 * M * component.itemsize} bytes. The {count} "
            "whole samples are used. Check the data type and the channels, or copy the file again.",
            stacklevel=2,
        )
    return Piece(count, partial(np.memmap, path, component, "r", offset, (count, M, 2)))


class StoredSamples(SampleStream):
    """Samples from pieces that follow each other. Integers are scaled to a full scale of 1.

    Attributes:
        files: The files that hold the recording.
        metadata: Its SigMF metadata. By default they describe the samples as they are read.
        dataset: The file that these metadata describe, if it is a file of its own.
    """

    def __init__(
        self,
        files: Sequence[Path],
        pieces: Sequence[Piece],
        M: int,
        sample_rate: float | None = None,
        segments: list[Segment] | None = None,
        metadata: Metadata | None = None,
        dataset: Path | None = None,
    ) -> None:
        self.files, self.dataset = list(files), dataset
        self.metadata = metadata or plain_metadata(np.dtype("<f4"), M)
        self._pieces = [piece for piece in pieces if piece.length]
        if not self._pieces:
            raise TurboMPError(f"{files[-1]} holds no samples. Record or copy it again.")
        self._edges = torch.tensor([0, *(piece.length for piece in self._pieces)]).cumsum(0)
        self._mapped: tuple[int, Any] = (-1, None)
        self._touched = 0
        super().__init__(M, int(self._edges[-1]), sample_rate, segments)

    @property
    def parts(self) -> Sequence["StoredSamples"]:
        """The recording itself, as in `Antennas`."""
        return [self]

    def fill(self, out: Tensor, starts: Tensor) -> None:
        if len(self._pieces) == 1:
            self._fill_from(0, out, starts)
            return
        for window, start in zip(out, starts.tolist(), strict=True):
            for index in ((self._edges[1:] > start) & (self._edges[:-1] < start + out.shape[2])).nonzero():
                low, high = self._edges[index].item(), self._edges[index + 1].item()
                part = window[None, :, max(low - start, 0) : high - start]
                first = torch.tensor([max(start - low, 0)])
                part.copy_(self._fill_from(int(index), part.new_empty(part.shape), first))

    def _fill_from(self, index: int, out: Tensor, starts: Tensor) -> Tensor:
        if self._mapped[0] != index or self._touched > _MAPPED_BYTES:
            self._mapped, self._touched = (index, np.asarray(self._pieces[index].load())), 0
        first, last = map(int, starts.aminmax())
        values = self._mapped[1][first : last + out.shape[2]]
        self._touched += values.nbytes
        return _gather(values, starts - first, out)


def _gather(values: Any, starts: Tensor, out: Tensor) -> Tensor:
    """Fill `out`, `[windows, M, size]` complex64, from `[samples, M, 2]` I and Q of any numeric type."""
    component = values.dtype
    # I and Q are copied together, as one number of twice the width.
    pairs = values.view(f"{'i' if component.itemsize < 4 else 'c'}{2 * component.itemsize}")[..., 0]
    with warnings.catch_warnings(action="ignore"):  # PyTorch warns that the map is read-only
        source = torch.from_numpy(pairs if pairs.flags.aligned else pairs.copy()).unfold(0, out.shape[2], 1)
    if component == np.float32:
        return torch.index_select(source, 0, starts, out=out)
    parts = out.numpy().view(np.float32)
    scale = 1.0 if component.kind == "f" else 2.0 ** (1 - 8 * component.itemsize)
    np.multiply(source.index_select(0, starts).numpy().view(component), scale, out=parts, dtype=np.float32)
    return out.sub_(1 + 1j) if component.kind == "u" else out


class Antennas(SampleStream):
    """Recordings that started together, as the antennas of one recording."""

    def __init__(self, parts: Sequence[StoredSamples]) -> None:
        self.parts, self.files = parts, [file for part in parts for file in part.files]
        names = ", ".join(dict.fromkeys(part.files[0].name for part in parts))
        rates = {part.sample_rate for part in parts if part.sample_rate}
        captures = [part.metadata["captures"][0] for part in parts]
        tuned = frequencies(captures) or [0.0]
        stamps = sorted({str(capture[TIME]) for capture in captures if TIME in capture})
        apart = abs(time_jump(stamps[0], stamps[-1], 0, min(rates, default=math.inf))) if stamps[1:] else 0
        differences = {
            "sample rates": len(rates) > 1,
            "centre frequencies": not math.isclose(min(tuned), max(tuned), rel_tol=1e-6),
            "start times": apart > 1,  # less may come from the clocks of the computers
            "gaps": len({tuple((s.start, s.origin) for s in part.segments) for part in parts}) > 1,
        }
        if different := " and ".join(name for name, differs in differences.items() if differs):
            raise TurboMPError(
                f"The recordings in {names} have different {different}, so they are not the antennas of one "
                "receiver. Give one recording at a time, or correct their metadata."
            )
        if apart:
            warnings.warn(f"The start times of {names} differ by {apart:g} s. Align them.", stacklevel=2)
        shortest = min(parts, key=lambda part: part.length)
        if any(part.length != shortest.length for part in parts):
            warnings.warn(f"{shortest.files[0]} is shorter, so the other antennas are cut too.", stacklevel=2)
        M = sum(part.M for part in parts)
        super().__init__(M, shortest.length, min(rates, default=None), shortest.segments)

    def fill(self, out: Tensor, starts: Tensor) -> None:
        torch.cat([part.windows(starts, out.shape[2]) for part in self.parts], 1, out=out)
