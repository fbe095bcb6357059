"""Find the frames of a recording, or place them by a schedule, and estimate their common carrier offset."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.link.pilots import Pilots, as_pilots
from turbomp_nn.radio.ofdm import Ofdm
from turbomp_nn.radio.synchronisation.correlation import PilotMatcher, PrefixCorrelator
from turbomp_nn.radio.synchronisation.grids import Timing, demodulate_windows, window_starts
from turbomp_nn.radio.synchronisation.offset import Candidate, OffsetTracker
from turbomp_nn.radio.synchronisation.stream import SampleStream, Segment, as_stream, refuse_non_finite

Advance = Callable[[int], object]

# The search reads about this many samples of all antennas at a time.
_BLOCK_SAMPLES = 2**18
# On one antenna, white noise passes the prefix test at a given start with the probability exp(−this).
_PREFIX_LEVEL = 8.0
# Unless a range is given, the carrier offset is searched for within this many subcarriers either way.
_MAX_OFFSET = 8
# Carrier offsets count as equally good if their peaks and scores reach these shares of the best. A peak
# varies with its place between two tested delays. Under cyclic shifts, a signal may match one or two pilots.
_TIED_PEAK, _TIED_SCORE = 0.5, 0.2
# The user is told if this many clear candidates in a row fail the pilot test.
_MANY_CANDIDATES = 200


class _Frame(NamedTuple):
    """A candidate that matches the pilots at `offset`, in subcarriers. `delay` is in samples."""

    candidate: Candidate
    score: float
    delay: float
    offset: float
    ambiguous: bool


class Synchroniser:
    """Frame timing and carrier offset for one layout and one set of pilots.

    The correlation of the prefixes gives candidates for the start of a frame, and the offset modulo one
    subcarrier. A candidate is a frame if its grid matches the pilot of at least one device.

    Args:
        pilots: `[K, T, N]` array or `Pilots`.
        data_symbols: The number of symbols that follow the pilots. Frames do not overlap.
        carrier_offset: In Hz, if it is known. Otherwise it is estimated.
        max_offset: The largest carrier offset to search for, in Hz. It is 8 subcarriers by default.
    """

    def __init__(
        self,
        ofdm: Ofdm,
        pilots: Any,
        data_symbols: int = 0,
        carrier_offset: float | None = None,
        max_offset: float | None = None,
    ) -> None:
        self.ofdm, self.pilots = ofdm, as_pilots(pilots)
        _require_empty_nulls(ofdm, self.pilots)
        self.length = ofdm.length(self.pilots.T + require_integer("data_symbols", data_symbols, 0))
        self.correlator = PrefixCorrelator(ofdm, self.pilots)
        spacing = ofdm.subcarrier_spacing
        self._given = (
            None if carrier_offset is None else require_number("carrier_offset", carrier_offset) / spacing
        )
        self._limit: float = _MAX_OFFSET
        if max_offset is not None:
            if carrier_offset is not None:
                raise TurboMPError("Give carrier_offset, or max_offset to have it estimated, but not both.")
            self._limit = require_number("max_offset (Hz)", max_offset, 0, ofdm.sample_rate / 2) / spacing
        # The pilot test looks at early and late signals alike, so its windows start in mid-prefix.
        self._centred = replace(ofdm, window_advance=centred_advance(ofdm))
        self._matchers: dict[int, PilotMatcher] = {}

    @torch.no_grad()
    def search(self, samples: Any, advance: Advance = lambda samples: None) -> Timing:
        """Find the frames in a `SampleStream` or an array `[M, samples]`.

        A frame's start is the mean time of arrival of its devices. `advance` is called with the number of
        samples just searched, for a progress bar.
        """
        stream, found = as_stream(samples), []
        for segment in stream.segments:
            tracker = OffsetTracker(self._given, self._limit)
            starts = map(_arrival, self._frames_in(stream, segment, tracker, advance))
            found.append(self._timing([start for start in starts if self._is_whole(segment, start)], tracker))
        return Timing(*map(torch.cat, zip(*found, strict=True)))

    @torch.no_grad()
    def place(
        self,
        samples: Any,
        start: int | None = None,
        period: float | None = None,
        advance: Advance = lambda samples: None,
    ) -> Timing:
        """The frames at `start` + i · `period` samples, whether or not a device is active in them.

        Without a `period` there is one frame. Without a `start`, the first frame is searched for.
        """
        stream, found = as_stream(samples), []
        start = None if start is None else require_integer("start", start, 0)
        if period is not None and require_number("period", period) < self.length:
            raise TurboMPError(
                f"period={period:g} is shorter than a frame of {self.length} samples. It is the number of "
                "samples from the start of one frame to the start of the next."
            )
        for segment in stream.segments:
            tracker = OffsetTracker(self._given, self._limit)
            starts, done = [], segment.start
            first = self._first_start(stream, segment) if start is None else segment.origin + start
            for own in () if first is None else _schedule(segment, first, period):
                if self._is_whole(segment, own):
                    self._track(stream, own, tracker)
                    starts.append(own)
                advance(own - done)
                done = own
            advance(segment.stop - done)
            found.append(self._timing(starts, tracker))
            if starts and not tracker.settled:
                warnings.warn(
                    f"The carrier offset could not be estimated from sample {segment.start} on, and is taken "
                    "as 0. No frame there has prefixes and pilots that stand out from the noise. Check the "
                    "frames' start and the pilots, or give the carrier offset.",
                    stacklevel=2,
                )
        return Timing(*map(torch.cat, zip(*found, strict=True)))

    def _timing(self, starts: list[int], tracker: OffsetTracker) -> Timing:
        offsets = torch.from_numpy(tracker.estimates(starts))
        return Timing(torch.tensor(starts, dtype=torch.long), offsets * self.ofdm.subcarrier_spacing)

    def _first_start(self, stream: SampleStream, segment: Segment) -> int | None:
        frames = self._frames_in(stream, segment, OffsetTracker(self._given, self._limit), lambda done: None)
        return next((max(_arrival(frame), segment.start) for frame in frames), None)

    def _is_whole(self, segment: Segment, start: int) -> bool:
        """Whether to keep a frame. One that lacks less than a prefix at its end is kept, with a warning."""
        missing = start + self.length - self.ofdm.window_advance - segment.stop
        cut = f"The frame at sample {start} is cut off by {missing} samples at sample {segment.stop}"
        if missing > self.ofdm.shortest_prefix:
            warnings.warn(f"{cut}, and is left out.", stacklevel=3)
        elif missing > 0:
            warnings.warn(f"{cut}. To avoid this, raise window_advance by that many samples.", stacklevel=3)
        return missing <= self.ofdm.shortest_prefix

    def _track(self, stream: SampleStream, start: int, tracker: OffsetTracker) -> None:
        """Measure the carrier offset of a frame whose start is known, if any device is active in it."""
        if tracker.given is not None or not self.correlator.repeated:
            return
        correlation, coherence = self.correlator(self._read(stream, start, self.correlator.length))
        pairs = stream.M * self.correlator.repeated
        if coherence > _prefix_threshold(pairs, stream.M):
            candidate = Candidate.of(start, complex(correlation), float(coherence), pairs)
            if frame := self._match(stream, [candidate], tracker)[0]:
                self._accept(frame, tracker)

    def _frames_in(
        self, stream: SampleStream, segment: Segment, tracker: OffsetTracker, advance: Advance
    ) -> Iterator[_Frame]:
        """The frames in order of time. Of matches that overlap, only the best is a frame."""
        apart = self.length - 2 * self.ofdm.shortest_prefix
        best: _Frame | None = None
        unmatched, warned = 0, False
        for candidates in self._candidates(stream, segment, advance):
            while candidates:
                # Until the offset is known, each candidate costs many tests. So take them one by one.
                size = 32 if tracker.settled else 1
                group, candidates = candidates[:size], candidates[size:]
                if best and group[0].start - best.candidate.start >= apart:
                    yield self._accept(best, tracker)
                    best = None
                unmatched += sum(candidate.is_clear for candidate in group)
                for frame in filter(None, self._match(stream, group, tracker)):
                    if best and frame.candidate.start - best.candidate.start >= apart:
                        yield self._accept(best, tracker)
                        best = None
                    if best is None or frame.score > best.score:
                        best = frame
                    unmatched = 0
                if unmatched >= _MANY_CANDIDATES and not warned:
                    warned = True
                    warnings.warn(
                        f"Before sample {group[-1].start} there seem to be many OFDM symbols, but none "
                        "matches the pilots. Unless they are data or from another system, check the pilots, "
                        "their conjugation, first_subcarrier and the carrier offset.",
                        stacklevel=3,
                    )
        if best:
            yield self._accept(best, tracker)

    def _accept(self, frame: _Frame, tracker: OffsetTracker) -> _Frame:
        if frame.ambiguous:
            warnings.warn(
                "These pilots match equally well at carrier offsets that differ by whole subcarriers. The "
                f"smallest, {frame.offset * self.ofdm.subcarrier_spacing:.0f} Hz, is taken. If it is wrong, "
                "the detected devices are wrong too. Give carrier_offset or a smaller max_offset.",
                stacklevel=2,
            )
        tracker.add(frame.candidate, frame.offset)
        return frame

    def _candidates(
        self, stream: SampleStream, segment: Segment, advance: Advance
    ) -> Iterator[list[Candidate]]:
        """Block by block, the starts that pass the prefix test and are the best within half a symbol."""
        if not self.ofdm.shortest_prefix:
            raise TurboMPError("The frame search needs a cyclic prefix. Give the frames' start and period.")
        length, reach, prefix = self.correlator.length, self.ofdm.fft_size // 2, self.ofdm.shortest_prefix
        block = max(_BLOCK_SAMPLES // stream.M, 4 * length)
        first, stop = segment.start - prefix, segment.stop - length + prefix + 1
        previous, done = -math.inf, segment.start
        for begin in range(first, stop, block):
            size = min(block, stop - begin)
            correlation, coherence = self.correlator(
                self._read(stream, begin - reach, size + 2 * reach + length - 1)
            )
            highest = torch.from_numpy(maximum_filter1d(coherence.numpy(), 2 * reach + 1))
            # Noise that is correlated across the antennas gives fewer independent pairs. The median shows it.
            pairs = math.log(2) / max(float(coherence[::8].median()) ** 2, 1e-12)
            pairs = min(max(pairs, self.correlator.repeated), stream.M * self.correlator.repeated)
            peaks = (coherence == highest) & (coherence > _prefix_threshold(pairs, stream.M))
            candidates = []
            for index in (reach + peaks[reach : reach + size].nonzero()[:, 0]).tolist():
                start = begin - reach + index
                if start > previous + reach:  # a signal without noise can have equal peaks
                    candidates.append(
                        Candidate.of(start, complex(correlation[index]), float(coherence[index]), pairs)
                    )
                    previous = start
            yield candidates
            advance(max(begin + size - done, 0))
            done = max(begin + size, done)
        advance(segment.stop - done)

    def _read(self, stream: SampleStream, start: int, size: int) -> Tensor:
        samples = stream.read(start, size)
        if not samples.sum().isfinite():
            refuse_non_finite(samples[None], torch.tensor([start]))
        return samples

    def _match(
        self, stream: SampleStream, candidates: list[Candidate], tracker: OffsetTracker
    ) -> list[_Frame | None]:
        """The pilot test of each candidate, at each offset that the tracker still allows."""
        T, N, ofdm = self.pilots.T, self.pilots.N, self._centred
        if stream.M not in self._matchers:
            self._matchers[stream.M] = PilotMatcher(ofdm, self.pilots, stream.M)
        offsets = torch.tensor(
            [tracker.hypotheses(candidate) for candidate in candidates], dtype=torch.float64
        )
        starts = torch.tensor([candidate.start for candidate in candidates]).repeat_interleave(
            offsets.shape[1]
        )
        windows = stream.windows(window_starts(ofdm, starts, T), ofdm.fft_size).unflatten(0, (-1, T))
        y = demodulate_windows(ofdm, windows, offsets.flatten() * ofdm.subcarrier_spacing, T, N)
        scores, peaks, delays = (value.view(offsets.shape) for value in self._matchers[stream.M](y))
        tied = (peaks > _TIED_PEAK * peaks.amax(1, True)) & (scores > _TIED_SCORE * scores.amax(1, True))
        frames: list[_Frame | None] = []
        for candidate, good, score, delay, offset in zip(
            candidates, tied, scores, delays, offsets, strict=True
        ):
            best = good.nonzero()[:, 0].tolist()
            if not best:
                frames.append(None)
                continue
            chosen = best[0]
            frames.append(
                _Frame(
                    candidate,
                    float(score[chosen]),
                    float(delay[chosen]),
                    float(offset[chosen]),
                    len(best) > 1,
                )
            )
        return frames


def centred_advance(ofdm: Ofdm) -> int:
    """The window advance that protects early and late signals equally: half a prefix."""
    return min(ofdm.shortest_prefix // 2, ofdm.prefixes(1)[0])


def _prefix_threshold(pairs: float, M: int) -> float:
    """The threshold on the coherence, whose square over L pairs of noise samples is about Beta(1, L − 1).

    It rises with M: a false candidate then costs more time, and a true frame is easier to detect.
    """
    return math.sqrt(-math.expm1(-(_PREFIX_LEVEL + 2 * math.log(M)) / pairs))


def _arrival(frame: _Frame) -> int:
    """The mean time of arrival. It is mostly rounded down, since receivers expect small positive delays."""
    return frame.candidate.start + math.floor(frame.delay + 0.25)


def _schedule(segment: Segment, first: int, period: float | None) -> Iterator[int]:
    """The starts within a segment of frames that repeat from `first` on."""
    skipped = max(0, math.floor((segment.start - first) / period) - 1) if period else 0
    for number in count(skipped) if period else [0]:
        start = first + round(number * (period or 0))
        if start >= segment.stop:
            return
        if start >= segment.start:
            yield start


def _require_empty_nulls(ofdm: Ofdm, pilots: Pilots) -> None:
    taken = ofdm.is_null(pilots.N) & pilots.used.any(0)
    if taken.any():
        column = int(taken.nonzero()[0, 0])
        raise TurboMPError(
            f"Bin {int(ofdm.bins(pilots.N)[column])} is a null subcarrier, but column {column} of the pilots "
            "is not zero. The pilots need a column of zeros for each null subcarrier within their band, as "
            f"from numpy.insert(pilots, {column}, 0, axis=2). Also check first_subcarrier."
        )
