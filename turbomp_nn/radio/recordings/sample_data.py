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
    """`length` consecutive samples. `load` gives them as `[length, M, 2]` I and Q, without copying.

    It is called for each read, since the pages of a map that is kept would count as the process's memory.
    """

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
        self._edges = np.cumsum([0, *(piece.length for piece in self._pieces)])
        super().__init__(M, int(self._edges[-1]), sample_rate, segments)

    @property
    def parts(self) -> Sequence["StoredSamples"]:
        """The recording itself, as in `Antennas`."""
        return [self]

    def fill(self, out: Tensor, starts: Tensor) -> None:
        index = starts.numpy()[:, None] + np.arange(out.shape[2])
        owner = np.searchsorted(self._edges, index, "right") - 1
        for number in range(owner.min(), owner.max() + 1):
            own = owner == number
            values = self._pieces[number].load()[index[own] - self._edges[number]]
            out.numpy().swapaxes(1, 2)[own] = _as_complex(values)


def _as_complex(values: Any) -> Any:
    """`[...]` complex64 from `[..., 2]` I and Q of any numeric type."""
    scale = 1.0 if values.dtype.kind == "f" else 2.0 ** (1 - 8 * values.itemsize)
    parts = np.ascontiguousarray(values, np.float32) * np.float32(scale) - (values.dtype.kind == "u")
    return parts.view(np.complex64)[..., 0]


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
