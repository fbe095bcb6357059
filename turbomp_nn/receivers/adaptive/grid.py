"""The grid of one call, and the offsets and delays that the receiver looks for on it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from turbomp_nn.interface import Problem
from turbomp_nn.link.ambiguity import PilotAnalysis, analyse_pilots
from turbomp_nn.link.scenario import NORMAL_SYMBOL

# The defaults: Δf in Hz, the ranges of offset and Doppler as shares of it, and the delays in µs.
SPACING, _OFFSET_SHARE, _DOPPLER_SHARE, DELAY_RANGE_US = 15e3, 1 / 12, 1 / 25, (-5.0, 7.0)
# Delays are mostly positive, so only this share of an unambiguous span lies before zero.
_EARLY_SHARE = 1 / 8
# A long symbol has a long prefix. That of PRACH format 0 is this share of 1/Δf.
_LONG_PREFIX = 0.13


class Ranges(NamedTuple):
    """What a receiver looks for: offset and Doppler in cycles per symbol, delays in cycles per subcarrier."""

    offset: float
    doppler: float
    earliest: float
    latest: float

    @property
    def delay_span(self) -> float:
        """The width of the range of delays."""
        return self.latest - self.earliest


class Grid(NamedTuple):
    """The units and ranges of one call.

    Attributes:
        spacing, symbol_duration: Δf in Hz, and the duration of a symbol with its prefix in s.
        times: The times of the T symbols, in symbol durations from the first. None stands for 0, 1, 2, …
        ranges: Its delays are those of a device's mean delay.
        window: The earliest and the latest delay of any path, in cycles per subcarrier.
    """

    spacing: float
    symbol_duration: float
    times: tuple[float, ...] | None
    ranges: Ranges
    window: tuple[float, float]


def make_grid(problem: Problem, options: Mapping[str, Any]) -> tuple[Grid, PilotAnalysis]:
    """The grid with the ranges that `options` set.

    Other ranges get defaults, narrowed to what the pilots can resolve.
    """
    spacing = problem.spacing or SPACING
    duration = problem.symbol_duration or NORMAL_SYMBOL / spacing
    symbol, times = spacing * duration, _in_symbols(problem.symbol_times, duration)
    analysis = analyse_pilots(problem.pilots, times)

    def cycles(given: float | None, share: float) -> float:
        return min(given * duration, 0.5) if given else min(share * symbol, analysis.offset_span / 2)

    span = analysis.delay_span
    earliest, latest = (1e-6 * spacing * end for end in options["delay_range_us"])
    # A cyclic shift gives each device a zone of delays, and the device may be anywhere in it.
    zones = not analysis.random_like or (latest - earliest > span and span < 1)
    if zones and tuple(options["delay_range_us"]) == DELAY_RANGE_US:
        earliest = max(earliest, -_EARLY_SHARE * span)
        latest = earliest + span if span < 1 else min(max(latest, _LONG_PREFIX), earliest + 1)
    shrink = min(1, 1 / (latest - earliest))
    earliest, latest = earliest * shrink, latest * shrink
    spare = max(0, span - (latest - earliest))
    window = earliest - _EARLY_SHARE * spare, latest + (1 - _EARLY_SHARE) * spare

    offset = cycles(options["max_offset_hz"], _OFFSET_SHARE)
    doppler = cycles(options["max_doppler_hz"], _DOPPLER_SHARE)
    return Grid(spacing, duration, times, Ranges(offset, doppler, earliest, latest), window), analysis


def _in_symbols(times: tuple[float, ...] | None, duration: float) -> tuple[float, ...] | None:
    """The times in symbol durations from the first, or None if they are consecutive symbols."""
    numbers = tuple((time - times[0]) / duration for time in times) if times else ()
    return numbers if any(abs(number - t) > 1e-4 for t, number in enumerate(numbers)) else None
