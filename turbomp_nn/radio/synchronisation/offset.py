"""The carrier offset that all devices share, in subcarriers, from the frames' prefix correlations."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

# A frame's offset is an average over this many frames before it, and as many after it.
_NEIGHBOURS = 8
# Below this variance, in subcarriers², the devices' own offsets dominate a frame's error, and not the noise.
_VARIANCE_FLOOR = 1e-5
# Frames whose offsets differ by more than this, beyond their errors, do not share one offset.
_JUMP = 0.05


class Candidate(NamedTuple):
    """A possible start of a frame, with the offset modulo one subcarrier and that offset's variance."""

    start: int
    fraction: float
    variance: float

    @classmethod
    def of(cls, start: int, correlation: Tensor, coherence: Tensor, pairs: float) -> Self:
        """From a correlation over L `pairs` of samples. Its phase's variance is (1/coherence² − 1)/2L."""
        phase_variance = max(1 / float(coherence) ** 2 - 1, 0) / (2 * pairs)
        return cls(start, float(correlation.angle()) / (2 * math.pi), phase_variance / (2 * math.pi) ** 2)

    @property
    def is_clear(self) -> bool:
        """Whether the correlation is far above noise: its phase has a standard deviation below 0.1 rad."""
        return 2 * math.pi * math.sqrt(self.variance) < 0.1


class OffsetTracker:
    """Tracks the carrier offset. The pilots of the first frame decide its whole number of subcarriers.

    Each later frame is taken to lie within half a subcarrier of the frames before it, so a slow drift is
    followed.

    Args:
        given: The offset, if it is known.
        limit: The largest offset to try for the first frame.

    Attributes:
        measurements: The start, the offset and its variance for each frame so far.
    """

    def __init__(self, given: float | None, limit: float) -> None:
        self.given, self.limit = given, limit
        self.measurements: list[tuple[int, float, float]] = []

    def hypotheses(self, candidate: Candidate) -> list[float]:
        """The offsets to try for a candidate, the smallest first."""
        if self.given is not None:
            return [self.given]
        if self.measurements:
            recent = [offset for _, offset, _ in self.measurements[-_NEIGHBOURS:]]
            return [candidate.fraction + round(sum(recent) / len(recent) - candidate.fraction)]
        reach = math.ceil(self.limit)
        smallest, *others = sorted(candidate.fraction + np.arange(-reach, reach + 1), key=abs)
        return [smallest, *(offset for offset in others if abs(offset) <= self.limit)]

    def estimates(self, starts: list[int]) -> Any:
        """The offset to remove at each start. An average within three standard deviations of 0 is 0."""
        if self.given is not None or not self.measurements:
            return np.full(len(starts), self.given or 0.0)
        start, offset, variance = np.array(self.measurements).T

        def neighbours(values: Any) -> Any:
            return sliding_window_view(np.pad(values, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)

        offsets, variances = neighbours(offset), neighbours(variance)
        alike = abs(offsets - offset[:, None]) < _JUMP + 3 * np.sqrt(variances + variance[:, None])
        weights = alike * neighbours(1 / (variance + _VARIANCE_FLOOR))
        weights /= weights.sum(1, keepdims=True)
        mean = (weights * offsets).sum(1)
        deviation = np.sqrt((weights**2 * variances).sum(1))
        return np.interp(starts, start, np.where(abs(mean) > 3 * deviation, mean, 0.0))
