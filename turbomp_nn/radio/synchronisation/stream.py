"""The samples of M antennas, of which only a small part is in memory at a time."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.link.pilots import as_tensor


class Segment(NamedTuple):
    """The samples from `start` up to `stop`, which were recorded without a break.

    Attributes:
        origin: The sample from which a fixed frame schedule counts. It is negative after lost samples.
    """

    start: int
    stop: int
    origin: int = 0


class SampleStream(ABC):
    """A recording. A subclass provides `fill`.

    Attributes:
        M, length: The number of antennas, and of samples per antenna.
        sample_rate: In Hz, or None if the recording does not say.
        segments: Its parts without a break. A frame lies within one of them.
    """

    def __init__(
        self, M: int, length: int, sample_rate: float | None = None, segments: list[Segment] | None = None
    ) -> None:
        self.M, self.length, self.sample_rate = M, length, sample_rate
        self.segments = segments or [Segment(0, length)]

    @abstractmethod
    def fill(self, out: Tensor, starts: Tensor) -> None:
        """Copy windows that lie wholly within the recording into `out`, `[windows, M, size]` complex64."""

    def windows(self, starts: Tensor, size: int, out: Tensor | None = None) -> Tensor:
        """`[windows, M, size]` complex64 samples from each start on, in `out` if it is given.

        Samples outside the recording are zero.
        """
        out = torch.zeros(len(starts), self.M, size, dtype=torch.complex64) if out is None else out.zero_()
        if starts.min() >= 0 and starts.max() + size <= self.length:
            self.fill(out, starts)
            return out
        for window, start in zip(out, starts.tolist(), strict=True):
            first, stop = max(start, 0), min(start + size, self.length)
            if first < stop:
                window[:, first - start : stop - start] = self.read(first, stop - first)
        return out

    def read(self, start: int, count: int) -> Tensor:
        """`[M, count]` samples from `start` on."""
        return self.windows(torch.tensor([start]), count)[0]


class ArrayStream(SampleStream):
    """Samples `[M, samples]` that are already in memory."""

    def __init__(self, samples: Any, sample_rate: float | None = None) -> None:
        self.samples = torch.atleast_2d(as_tensor("samples", samples)).detach().to("cpu", torch.complex64)
        if self.samples.ndim != 2:
            raise TurboMPError(f"samples must have shape [M, samples], not {list(self.samples.shape)}.")
        super().__init__(len(self.samples), self.samples.shape[1], sample_rate)

    def fill(self, out: Tensor, starts: Tensor) -> None:
        torch.index_select(self.samples.T.unfold(0, out.shape[2], 1), 0, starts, out=out)


def as_stream(samples: Any) -> SampleStream:
    """A stream from an array `[M, samples]`; a stream passes through."""
    return samples if isinstance(samples, SampleStream) else ArrayStream(samples)


def finite_windows(stream: SampleStream, starts: Tensor, size: int) -> Tensor:
    """`stream.windows`. A NaN or Inf in them is refused."""
    windows = stream.windows(starts, size)
    if not windows.sum().isfinite():
        window, antenna, sample = np.unravel_index(int(windows.abs().argmax()), windows.shape)
        raise TurboMPError(
            f"Sample {int(starts[window]) + sample} of antenna {antenna} is NaN or Inf. Check that the "
            "sample format is right, or replace such samples by 0."
        )
    return windows
