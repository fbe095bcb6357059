"""What the correlation of the prefixes gives: candidates for a frame's start, and the carrier offset.

The offset is the one that all devices share, in subcarriers.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d
from torch import Tensor
from torch.nn.functional import pad

from turbomp_nn.errors import TurboMPError
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.radio.ofdm import Ofdm
from turbomp_nn.radio.synchronisation.stream import SampleStream, Segment, finite_windows

# A frame's offset is an average over this many frames before it, and as many after it.
_NEIGHBOURS = 8
# Below this variance, in subcarriers², the devices' own offsets dominate a frame's error, and not the noise.
_VARIANCE_FLOOR = 1e-5
# Frames whose offsets differ by more than this, beyond their errors, do not share one offset.
_JUMP = 0.05
Advance = Callable[[int], object]

# The search reads about this many samples of all antennas at a time.
_BLOCK_SAMPLES = 2**18
# On one antenna, white noise passes the prefix test at a given start with the probability exp(−this).
_PREFIX_LEVEL = 8.0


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


class PrefixCorrelator:
    """Correlates the samples that a frame sends twice, `fft_size` samples apart.

    For a frame that starts at sample d, with i running over the repeated samples and m over the antennas,

        γ(d) = Σ r_m[d + i + F] · r*_m[d + i],     E(d) = Σ (|r_m[d + i]|² + |r_m[d + i + F]|²) / 2.

    |γ|/E peaks at the start of a frame, whatever the devices send. The phase of γ is 2π times the carrier
    offset in subcarriers.

    Attributes:
        spans: The first sample and the length of each run of repeated samples.
        length: The number of samples in the pilot symbols.
    """

    def __init__(self, ofdm: Ofdm, pilots: Pilots) -> None:
        self.size, self.prefix, self.length = ofdm.fft_size, ofdm.shortest_prefix, ofdm.length(pilots.T)
        self.spans = []
        some, starts = pilots.unit(torch.arange(min(pilots.K, 64))), ofdm.body_starts(pilots.T)
        for t, prefix in enumerate(ofdm.prefixes(pilots.T)):
            if prefix or (t and torch.allclose(some[:, t], some[:, t - 1], atol=1e-3)):
                self.spans.append((starts[t] - (prefix or self.size), prefix or self.size))
        self.repeated = sum(length for _, length in self.spans)

    def at(self, stream: SampleStream, segment: Segment, start: int) -> Candidate | None:
        """The candidate at a known start, if it passes the prefix test."""
        (correlation, coherence), pairs = self._correlate(stream, segment, start, 1), stream.M * self.repeated
        passes = pairs and coherence > _threshold(pairs, stream.M)
        return Candidate.of(start, correlation, coherence, pairs) if passes else None

    def search(self, stream: SampleStream, segment: Segment, advance: Advance) -> Iterator[Candidate]:
        """The starts that pass the prefix test and are the best within half a symbol."""
        if not self.prefix:
            raise TurboMPError("The frame search needs a cyclic prefix. Give the frames' start and period.")
        reach, block = self.size // 2, max(_BLOCK_SAMPLES // stream.M, 4 * self.length)
        first, stop = segment.start - self.prefix, segment.stop - self.length + self.prefix + 1
        previous, done = -math.inf, segment.start
        for begin in range(first, stop, block):
            size = min(block, stop - begin)
            correlation, coherence = self._correlate(stream, segment, begin - reach, size + 2 * reach)
            highest = torch.from_numpy(maximum_filter1d(coherence.numpy(), 2 * reach + 1))
            # Noise that is correlated across the antennas gives fewer independent pairs. The median shows it.
            pairs = math.log(2) / max(float(coherence[::8].median()) ** 2, 1e-12)
            pairs = min(max(pairs, self.repeated), stream.M * self.repeated)
            peaks = (coherence == highest) & (coherence > _threshold(pairs, stream.M))
            for i in (reach + peaks[reach : reach + size].nonzero()[:, 0]).tolist():
                if (start := begin - reach + i) > previous + reach:  # without noise, peaks can be equal
                    yield Candidate.of(start, correlation[i], coherence[i], pairs)
                    previous = start
            advance(max(begin + size - done, 0))
            done = max(begin + size, done)
        advance(segment.stop - done)

    def _correlate(self, stream: SampleStream, segment: Segment, first: int, count: int) -> list[Tensor]:
        """γ and the coherence |γ|/E, for `count` starts from `first` on. Zeros lie beyond the segment."""
        stop = first + count + self.length - 1
        low, high = max(first, segment.start), min(stop, segment.stop)
        samples = finite_windows(stream, torch.tensor([low]), high - low)[0]
        # A DC offset correlates at every lag.
        samples = pad(samples - samples.mean(-1, keepdim=True), (low - first, stop - high))
        product = (samples[:, self.size :] * samples[:, : -self.size].conj()).sum(0)
        power = (samples.real.square() + samples.imag.square()).sum(0)
        correlation = self._over_spans(product.to(torch.complex128), count)
        energy = self._over_spans((power[self.size :] + power[: -self.size]).double() / 2, count)
        # The floor keeps rounding errors in exact silence from looking like a signal.
        floor = 1e-7 * energy.max() + torch.finfo(energy.dtype).tiny
        return [correlation, correlation.abs() / (energy + floor)]

    def _over_spans(self, values: Tensor, count: int) -> Tensor:
        total = pad(values.cumsum(0), (1, 0))
        sums = values.new_zeros(count)
        for first, length in self.spans:
            sums += total[first + length : first + length + count] - total[first : first + count]
        return sums


def _threshold(pairs: float, M: int) -> float:
    """The threshold on the coherence, whose square over L pairs of noise samples is about Beta(1, L − 1).

    It rises with M: a false candidate then costs more time, and a true frame is easier to detect.
    """
    return math.sqrt(-math.expm1(-(_PREFIX_LEVEL + 2 * math.log(M)) / pairs))
