"""Find the frames of a recording, or place them by a schedule, and estimate their common carrier offset."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import count, takewhile
from typing import Any, NamedTuple

import torch

from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.link.pilots import Pilots, as_pilots
from turbomp_nn.radio.ofdm import Ofdm
from turbomp_nn.radio.synchronisation.correlation import Advance, Candidate, OffsetTracker, PrefixCorrelator
from turbomp_nn.radio.synchronisation.grids import Timing, demodulate_windows, read_windows
from turbomp_nn.radio.synchronisation.pilot_test import PilotMatcher, shift_samples
from turbomp_nn.radio.synchronisation.stream import SampleStream, Segment, as_stream

# Unless a range is given, the carrier offset is searched for within this many subcarriers either way.
_MAX_OFFSET = 8
# Carrier offsets count as equally good if their peaks and scores reach these shares of the best. A peak
# varies with its place between two tested delays. Under cyclic shifts, a signal may match one or two pilots.
_TIED_PEAK, _TIED_SCORE = 0.5, 0.2
# A peak of this share is as good even without a score, since it may have just missed the threshold.
_EQUAL_PEAK = 0.8
# The user is told if this many clear candidates in a row fail the pilot test.
_MANY_CANDIDATES = 200


class _Match(NamedTuple):
    """A candidate that matches the pilots at `offset`, in subcarriers. `delay` is in samples."""

    candidate: Candidate
    ambiguous: bool
    score: float
    delay: float
    offset: float


def _ignore(samples: int) -> None:
    """The default of `advance`."""


class Synchroniser:
    """Frame timing and carrier offset for one layout and one set of pilots.

    The correlation of the prefixes gives candidates for the start of a frame, and the offset modulo one
    subcarrier. A candidate is a frame if its grid matches the pilot of at least one device. Where the
    pilots leave the start or the offset ambiguous, a warning says so.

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
        spacing, self._given, self._limit = ofdm.subcarrier_spacing, None, float(_MAX_OFFSET)
        if carrier_offset is not None and max_offset is not None:
            raise TurboMPError("Give carrier_offset, or max_offset to have it estimated, but not both.")
        if carrier_offset is not None:
            self._given = require_number("carrier_offset", carrier_offset) / spacing
        if max_offset is not None:
            self._limit = require_number("max_offset (Hz)", max_offset, 0, ofdm.sample_rate / 2) / spacing
        # The pilot test looks at early and late signals alike, so its windows start in mid-prefix.
        self._centred = replace(ofdm, window_advance=centred_advance(ofdm))
        self._shift = shift_samples(ofdm, self.pilots)
        # Devices arrive within a prefix of each other, early or late. A shorter shift than that is ambiguous.
        self._short_shifts = self._shift < 2 * ofdm.shortest_prefix
        self._matcher = cache(partial(PilotMatcher, self._centred, self.pilots))  # by the number of antennas

    @torch.no_grad()
    def search(self, samples: Any, advance: Advance = _ignore) -> Timing:
        """Find the frames in a `SampleStream` or an array `[M, samples]`.

        A frame's start is the mean time of arrival of its devices, or under cyclic shifts the earliest.
        `advance` is called with the number of samples just searched, for a progress bar.
        """
        return self._timing(as_stream(samples), partial(self._arrivals, advance=advance))

    @torch.no_grad()
    def place(
        self, samples: Any, start: int | None = None, period: float | None = None, advance: Advance = _ignore
    ) -> Timing:
        """The frames at `start` + i · `period` samples, whether or not a device is active in them.

        Without a `period` there is one frame. Without a `start`, the first frame is searched for.
        """
        start = None if start is None else require_integer("start", start, 0)
        if period is not None and require_number("period", period) < self.length:
            raise TurboMPError(f"period counts from start to start, so it must be at least {self.length}.")

        def scheduled(stream: SampleStream, segment: Segment, tracker: OffsetTracker) -> Iterator[int]:
            first = self._first_start(stream, segment) if start is None else segment.origin + start
            done = segment.start
            for own in () if first is None else _schedule(segment, first, period):
                candidate = self.correlator.at(stream, segment, own) if self._given is None else None
                if candidate and (frame := self._match(stream, candidate, tracker)):
                    self._accept(frame, tracker)
                advance(own - done)
                done = own
                yield own
            advance(segment.stop - done)

        return self._timing(as_stream(samples), scheduled)

    def check_delays(self, mean_delay: Any) -> None:
        """Warn if a device in a frame that was searched for may be an early one with the next cyclic shift.

        The search can overlook a weak device, so this takes the receiver's delays in s:
        `estimate.mean_delay[estimate.active]`.
        """
        late = mean_delay * self.ofdm.sample_rate > self._shift - self.ofdm.shortest_prefix
        if late.any() and not self._short_shifts:
            self._warn_of_shifts("a device seems almost that late, and may be another that is early")

    def _warn_of_shifts(self, reason: str) -> None:
        shift = 1e6 * self._shift / self.ofdm.sample_rate
        warnings.warn(
            f"Under these pilots' cyclic shifts, a delay of {shift:.3g} µs turns one device into another, "
            f"and {reason}. Give the frames' start (ofdm.start and ofdm.period, or Synchroniser.place).",
            stacklevel=3,
        )

    def _timing(self, stream: SampleStream, find: Callable[..., Iterator[int]]) -> Timing:
        """The whole frames among the starts that `find` gives for each segment, with their offsets."""
        starts, offsets = [], []
        for segment in stream.segments:
            tracker = OffsetTracker(self._given, self._limit)
            own = [start for start in find(stream, segment, tracker) if self._is_whole(segment, start)]
            starts += own
            offsets += (tracker.estimates(own) * self.ofdm.subcarrier_spacing).tolist()
            if own and self._given is None and not tracker.measurements:
                warnings.warn(
                    f"The carrier offset could not be estimated from sample {segment.start} on, and is taken "
                    "as 0. Check the frames' start and the pilots, or give the carrier offset.",
                    stacklevel=3,
                )
        return Timing(torch.tensor(starts, dtype=torch.long), torch.tensor(offsets, dtype=torch.float64))

    def _first_start(self, stream: SampleStream, segment: Segment) -> int | None:
        starts = self._arrivals(stream, segment, OffsetTracker(self._given, self._limit), _ignore)
        return next((max(start, segment.start) for start in starts), None)

    def _is_whole(self, segment: Segment, start: int) -> bool:
        """Whether to keep a frame. One that lacks less than a prefix at its end is kept, with a warning."""
        missing = start + self.length - self.ofdm.window_advance - segment.stop
        cut = f"The frame at sample {start} is cut off by {missing} samples at sample {segment.stop}"
        if missing > self.ofdm.shortest_prefix:
            warnings.warn(f"{cut}, and is left out.", stacklevel=3)
        elif missing > 0:
            warnings.warn(f"{cut}. To avoid this, raise window_advance by that many samples.", stacklevel=3)
        return missing <= self.ofdm.shortest_prefix

    def _arrivals(
        self, stream: SampleStream, segment: Segment, tracker: OffsetTracker, advance: Advance
    ) -> Iterator[int]:
        """The frames' starts in order of time. Of matches that overlap, only the best is a frame."""
        best: _Match | None = None
        unmatched = 0
        for candidate in self.correlator.search(stream, segment, advance):
            if best and candidate.start - best.candidate.start >= self.length - 2 * self.ofdm.shortest_prefix:
                yield self._accept(best, tracker)
                best = None
            if frame := self._match(stream, candidate, tracker):
                if best is None and not tracker.measurements and self._short_shifts:
                    self._warn_of_shifts("the search knows only when the strong devices arrive")
                best, unmatched = frame if best is None or frame.score > best.score else best, 0
            elif candidate.is_clear and (unmatched := unmatched + 1) == _MANY_CANDIDATES:
                # The text has no sample in it, so that Python shows it only once.
                warnings.warn(
                    "There seem to be many OFDM symbols, but none matches the pilots. Unless they are data, "
                    "check the pilots, their conjugation, first_subcarrier and the carrier offset.",
                    stacklevel=3,
                )
        if best:
            yield self._accept(best, tracker)

    def _accept(self, frame: _Match, tracker: OffsetTracker) -> int:
        """Keep the frame's offset, and return its start.

        That is mostly rounded down, since receivers expect small positive delays.
        """
        if frame.ambiguous:
            warnings.warn(
                "These pilots match equally well at carrier offsets that differ by whole subcarriers. The "
                f"smallest, {frame.offset * self.ofdm.subcarrier_spacing:.0f} Hz, is taken. If it is wrong, "
                "the detected devices are wrong too. Give carrier_offset or a smaller max_offset.",
                stacklevel=2,
            )
        tracker.measurements.append((frame.candidate.start, frame.offset, frame.candidate.variance))
        return frame.candidate.start + math.floor(frame.delay + 0.25)

    def _match(self, stream: SampleStream, candidate: Candidate, tracker: OffsetTracker) -> _Match | None:
        """The candidate at the smallest of its best offsets, if it passes the pilot test."""
        T, N, ofdm = self.pilots.T, self.pilots.N, self._centred
        offsets = torch.tensor(tracker.hypotheses(candidate), dtype=torch.float64)
        windows = read_windows(stream, ofdm, torch.tensor([candidate.start]), T)
        windows -= windows.mean((2, 3), keepdim=True)  # a DC offset would count as noise
        y = demodulate_windows(ofdm, windows, offsets * ofdm.subcarrier_spacing, T, N)
        score, peak, delay = self._matcher(stream.M)(y)
        tied = (peak > _TIED_PEAK * peak.max()) & (score > _TIED_SCORE * score.max())
        ambiguous = int((tied | (peak > _EQUAL_PEAK * peak.max())).sum()) > 1
        best = torch.stack([score, delay, offsets], 1)[tied].tolist()
        return _Match(candidate, ambiguous, *best[0]) if best else None


def centred_advance(ofdm: Ofdm) -> int:
    """The window advance that protects early and late signals equally: half a prefix."""
    return min(ofdm.shortest_prefix // 2, ofdm.prefixes(1)[0])


def _schedule(segment: Segment, first: int, period: float | None) -> Iterator[int]:
    """The starts within a segment of frames that repeat from `first` on."""
    skipped = max(0, math.floor((segment.start - first) / period) - 1) if period else 0
    starts = (first + round(number * period) for number in count(skipped)) if period else [first]
    return (own for own in takewhile(lambda own: own < segment.stop, starts) if own >= segment.start)


def _require_empty_nulls(ofdm: Ofdm, pilots: Pilots) -> None:
    taken = ofdm.is_null(pilots.N) & pilots.used.any(0)
    if taken.any():
        column = int(taken.nonzero()[0, 0])
        raise TurboMPError(
            f"Bin {int(ofdm.bins(pilots.N)[column])} is a null subcarrier, but column {column} of the pilots "
            "is not zero. The pilots need a column of zeros for each null subcarrier within their band, as "
            f"from numpy.insert(pilots, {column}, 0, axis=2). Also check first_subcarrier."
        )
