"""OFDM modulation and demodulation, with the layouts of NR, of random access in NR and LTE, and of 802.11."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, chain, cycle, islice
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_choice, require_integer, require_number
from turbomp_nn.link.pilots import as_tensor
from turbomp_nn.link.ranges import as_list

# TS 38.211, section 6.3.3.1: the symbol and the prefix in samples at 30.72 MS/s, and the number of symbols.
# The formats with a letter are listed for 15 kHz, and scale with the subcarrier spacing.
PRACH_FORMATS = {
    "0": (24576, 3168, 1),
    "1": (24576, 21024, 2),
    "2": (24576, 4688, 4),
    "3": (6144, 3168, 4),
    "A1": (2048, 288, 2),
    "A2": (2048, 576, 4),
    "A3": (2048, 864, 6),
    "B1": (2048, 216, 2),
    "B2": (2048, 360, 4),
    "B3": (2048, 504, 6),
    "B4": (2048, 936, 12),
    "C0": (2048, 1240, 1),
    "C2": (2048, 2048, 4),
}
# TS 36.211, section 5.7.1, in the same units.
_LTE_FORMATS = {"0": (24576, 3168, 1), "1": (24576, 21024, 1), "2": (24576, 6240, 2), "3": (24576, 21024, 2)}
# By the symbol's length, the first bin K·k₁ + k̄ of an NR occasion whose resource blocks are centred on DC
# (TS 38.211, section 5.3.2). The blocks have 15 kHz for a long format, and else the preamble's spacing.
_NR_FIRST_BIN = {24576: -432 + 7, 6144: -432 + 12, 2048: -72 + 2}
_REFERENCE_RATE = 30.72e6
# At that rate, the samples in half a millisecond, and the 16 κ by which NR lengthens one prefix in each.
_HALF_SUBFRAME, _LONGER = 15360, 16


@dataclass(frozen=True)
class Ofdm:
    """The layout of an OFDM signal. With F = `fft_size`, sample i after the prefix of symbol s is

        x[i] = φ_s · Σ_n grid[s, n] · exp(j2π · (first_subcarrier + n) · i / F) / √F.

    The transform is unitary, so the noise variance per sample equals that per resource element. φ_s is 1
    unless there is a `carrier_frequency`; see `symbol_phases`.

    Attributes:
        cyclic_prefix: In samples: one length for all symbols, or a list with one length per symbol.
        sample_rate: In Hz.
        first_subcarrier: The bin of the lowest of the N subcarriers, with DC as bin 0. None is −⌊N/2⌋.
        null_subcarriers: Bins that carry nothing, such as 0 for DC. Their columns stay in the grid and are
            zero, because the receivers need evenly spaced subcarriers.
        window_advance: The FFT window starts this many samples inside the prefix, which protects early
            signals. `demodulate` removes the phase ramp that this causes.
        repeat_from: When the list of prefixes ends, it starts again at this entry.
        carrier_frequency: f₀ in Hz, by whose phase an NR transmitter turns each symbol. 0 turns nothing.
        subframe_offset: The samples from the start of the NR subframe to the start of the frame.
    """

    fft_size: int
    cyclic_prefix: int | Sequence[int]
    sample_rate: float
    first_subcarrier: int | None = None
    null_subcarriers: Sequence[int] = ()
    window_advance: int = 0
    repeat_from: int = 0
    carrier_frequency: float = 0.0
    subframe_offset: int = 0

    def __post_init__(self) -> None:
        size = require_integer("fft_size", self.fft_size)
        prefixes = tuple(require_integer("cyclic_prefix", n, 0) for n in as_list(self.cyclic_prefix))
        if require_integer("repeat_from", self.repeat_from, 0) >= len(prefixes):
            raise TurboMPError(f"cyclic_prefix must list at least {self.repeat_from + 1} lengths.")
        nulls, first = as_list(self.null_subcarriers), self.first_subcarrier
        vars(self).update(  # as plain Python values, although the class is frozen
            fft_size=size,
            cyclic_prefix=prefixes[0] if len(prefixes) == 1 else prefixes,
            sample_rate=require_number("sample_rate (Hz)", self.sample_rate, 0),
            first_subcarrier=None if first is None else require_integer("first_subcarrier", first, -size),
            null_subcarriers=tuple(require_integer("null_subcarriers", n, -size) for n in nulls),
            window_advance=require_integer("window_advance", self.window_advance, 0),
            carrier_frequency=require_number("carrier_frequency (Hz)", self.carrier_frequency),
            subframe_offset=require_integer("subframe_offset", self.subframe_offset, 0),
        )
        if self.window_advance > min(self.shortest_prefix, prefixes[0]):
            raise TurboMPError("window_advance is longer than the cyclic prefix. Lower it.")

    @classmethod
    def nr(
        cls, sample_rate: float, subcarrier_spacing: float = 15e3, first_symbol: int = 0, **options: Any
    ) -> Self:
        """NR with the normal prefix, which is longer on the first symbol of each half millisecond.

        `first_symbol` is the number of the frame's first symbol within its subframe. Give the option
        `carrier_frequency` too: without it the symbols are not turned, and there is a warning.
        """
        scale = _numerology(subcarrier_spacing)
        size = _whole(require_number("sample_rate", sample_rate, 0) / subcarrier_spacing, "An NR symbol")
        prefixes = [_whole(144 * size / 2048, "The NR prefix")] * (7 * scale)
        offset = round(_symbol_start(first_symbol, scale) * sample_rate / _REFERENCE_RATE)
        prefixes[-first_symbol % len(prefixes)] += _LONGER * scale * size // 2048
        if options.get("carrier_frequency") is None:
            options["carrier_frequency"] = 0.0
            warnings.warn(
                "The carrier frequency is not known. An NR transmitter turns each symbol by its carrier's "
                "phase (TS 38.211, section 5.4), and unless that is undone, the detected devices may be "
                "wrong. Give carrier_frequency in Hz, or 0 for a signal without this phase.",
                stacklevel=2,
            )
        return cls(size, prefixes, sample_rate, subframe_offset=offset, **options)

    @classmethod
    def prach(
        cls,
        format: str | int,
        sample_rate: float,
        subcarrier_spacing: float | None = None,
        standard: str | None = None,
        first_symbol: int | None = None,
        **options: Any,
    ) -> Self:
        """A PRACH format: one prefix, and then repeated symbols. By default the occasion is centred on DC.

        Args:
            subcarrier_spacing: Formats 0 to 3 fix theirs. For the others it is 15 kHz by default.
            standard: "nr" or "lte". None gives NR's formats at LTE's first subcarrier, without the longer
                prefix. Only format 0 of LTE is sent that way, so there is a warning.
            first_symbol: The symbol of the subframe at which an NR format with a letter starts, by default 0.
                Its prefix is 16 κ longer if the preamble covers the time 0 or 0.5 ms.
        """
        require_choice("standard", standard or "nr", ["nr", "lte"])
        name, formats = str(format).upper(), _LTE_FORMATS if standard == "lte" else PRACH_FORMATS
        require_choice("PRACH format", name, formats)
        (symbol, prefix, repetitions), short = formats[name], not name.isdigit()
        scale = _numerology(subcarrier_spacing) if short and subcarrier_spacing is not None else 1
        spacing = scale * _REFERENCE_RATE / symbol
        if not short and subcarrier_spacing not in (None, spacing):
            raise TurboMPError(f"PRACH format {name} has {spacing:g} Hz. Leave out subcarrier_spacing.")
        if short and standard == "nr":
            start = _symbol_start(first_symbol or 0, scale)
            stop = start + (prefix + repetitions * symbol) / scale
            prefix += _LONGER * scale * (math.ceil(stop / _HALF_SUBFRAME) - math.ceil(start / _HALF_SUBFRAME))
        elif first_symbol is not None:
            raise TurboMPError("first_symbol needs standard=nr and a format with a letter. Leave it out.")
        size = _whole(require_number("sample_rate", sample_rate, 0) / spacing, f"A symbol of format {name}")
        first = _whole(prefix * size / symbol, f"The prefix of format {name}")
        if standard == "nr" and options.get("first_subcarrier") is None:
            options["first_subcarrier"] = _NR_FIRST_BIN[symbol]
        if standard is None and (short or options.get("first_subcarrier") is None):
            warnings.warn(
                "The PRACH's standard is not given, so NR's rules are not applied. A centred NR occasion has "
                f"first_subcarrier={_NR_FIRST_BIN[symbol]}{', and may have a longer prefix' * short}. "
                "A wrong layout gives wrong preambles and delays. Give standard=nr or standard=lte.",
                stacklevel=2,
            )
        return cls(size, [first] + [0] * (repetitions - 1), sample_rate, **options)

    @classmethod
    def wifi(cls, sample_rate: float = 20e6, training_fields: int = 1, **options: Any) -> Self:
        """802.11a/g: long training fields of two symbols each, and then ordinary symbols.

        The frame starts at the first long training field. The bins −26 to 26 are used, except for DC.
        """
        prefixes = [32, 0] * require_integer("training_fields", training_fields, 0) + [16]
        layout: dict[str, Any] = {"null_subcarriers": [0, *range(27, 38)], "repeat_from": len(prefixes) - 1}
        return cls(64, prefixes, sample_rate, **(layout | options))

    @property
    def subcarrier_spacing(self) -> float:
        """Δf in Hz."""
        return self.sample_rate / self.fft_size

    @property
    def shortest_prefix(self) -> int:
        """The shortest prefix that is not zero, or 0 if no symbol has one."""
        return min(filter(None, as_list(self.cyclic_prefix)), default=0)

    def prefixes(self, symbols: int) -> list[int]:
        """The prefix lengths of the first `symbols` symbols."""
        listed = as_list(self.cyclic_prefix)
        return list(islice(chain(listed, cycle(listed[self.repeat_from :])), symbols))

    def length(self, symbols: int) -> int:
        """The number of samples in a frame of that many symbols."""
        return sum(self.prefixes(symbols)) + symbols * self.fft_size

    def body_starts(self, symbols: int) -> list[int]:
        """For each symbol, the first sample after its prefix."""
        return [total + s * self.fft_size for s, total in enumerate(accumulate(self.prefixes(symbols)))]

    def symbol_times(self, symbols: int) -> Tensor:
        """`[symbols]` float64 times in s, from the start of the frame to the centre of each symbol's body."""
        return torch.from_numpy((np.array(self.body_starts(symbols)) + self.fft_size / 2) / self.sample_rate)

    def symbol_phases(self, symbols: int) -> Tensor:
        """`[symbols]` complex128 φ_s = exp(−j2π·f₀·t_s), after TS 38.211, section 5.4.

        t_s is the time from the start of the subframe to the body of symbol s.
        """
        samples = self.subframe_offset + np.array(self.body_starts(symbols))
        return torch.from_numpy(np.exp(-2j * math.pi * self.carrier_frequency / self.sample_rate * samples))

    def symbol_duration(self, symbols: int) -> float:
        """The mean time in s from one symbol to the next, over the first `symbols` symbols."""
        return self.symbol_times(max(symbols, 2)).diff().mean().item()

    def grid_keywords(self, T: int) -> dict[str, Any]:
        """What a receiver must be told about T pilot symbols: `receiver(y, pilots, **keywords)`."""
        times, duration = self.symbol_times(T), self.symbol_duration(T)
        keywords = {"subcarrier_spacing": self.subcarrier_spacing, "symbol_duration": duration}
        # NR's longer prefix moves a symbol by about 1% of its length at most spacings, which does not matter.
        even = ((times.diff() - duration).abs() < 0.02 * duration).all()
        return keywords if even else keywords | {"symbol_times": times.tolist()}

    def require_duration(self, stated: float | None, symbols: int) -> float:
        """`symbol_duration(symbols)`. A `stated` duration that disagrees with it is refused."""
        duration = self.symbol_duration(symbols)
        if stated is not None and abs(require_number("symbol_duration", stated) / duration - 1) > 0.01:
            raise TurboMPError(
                f"symbol_duration is {stated:g} s, but the OFDM symbols last {duration:g} s. Leave "
                "symbol_duration out, since it follows from the prefix."
            )
        return duration

    def bins(self, N: int) -> Tensor:
        """`[N]` the bin of each subcarrier, with DC as 0."""
        if require_integer("N", N) > self.fft_size:
            raise TurboMPError(f"N={N} subcarriers on the last axis do not fit. Raise fft_size.")
        return torch.arange(N) + (-(N // 2) if self.first_subcarrier is None else self.first_subcarrier)

    def is_null(self, N: int) -> Tensor:
        """`[N]` bool, true for the columns of the grid that lie on `null_subcarriers`."""
        nulls = torch.tensor(self.null_subcarriers, dtype=torch.long)
        return torch.isin(self.bins(N) % self.fft_size, nulls % self.fft_size)

    def bodies(self, grid: Tensor) -> Tensor:
        """`[..., symbols, fft_size]` the symbols of a grid in time, without their prefixes."""
        N = grid.shape[-1]
        if self.carrier_frequency:
            grid = grid * self.symbol_phases(grid.shape[-2])[:, None].to(grid)
        spectrum = grid.new_zeros(*grid.shape[:-1], self.fft_size)
        spectrum[..., self.bins(N) % self.fft_size] = grid * ~self.is_null(N).to(grid.device)
        return torch.fft.ifft(spectrum, norm="ortho")

    def modulate(self, grid: Any) -> Tensor:
        """`[..., samples]` from a grid `[..., symbols, N]` whose subcarriers rise in frequency."""
        grid = _as_complex("grid", grid)
        if grid.ndim < 2 or grid.numel() == 0:
            raise TurboMPError(f"grid must have shape [..., symbols, N], not {list(grid.shape)}.")
        size = self.fft_size
        prefixes = enumerate(self.prefixes(grid.shape[-2]))
        index = torch.cat([s * size + torch.arange(-prefix, size) % size for s, prefix in prefixes])
        return self.bodies(grid).flatten(-2)[..., index]

    def demodulate(self, samples: Any, N: int | None = None, symbols: int | None = None) -> Tensor:
        """The grid `[..., symbols, N]` from `[..., samples]` that start with the first prefix.

        By default it has all `fft_size` subcarriers, and every symbol whose FFT window the samples hold.
        """
        samples = _as_complex("samples", samples)
        size, available = self.fft_size, samples.shape[-1] if samples.ndim else 0
        count = available // size if symbols is None else require_integer("symbols", symbols)
        starts = [start - self.window_advance for start in self.body_starts(count)]
        starts = [start for start in starts if start + size <= available]
        if len(starts) < (symbols or 1):
            raise TurboMPError(
                f"{symbols or 1} symbol(s) need {self.length(symbols or 1)} samples on the last axis, but "
                f"the samples have shape {list(samples.shape)}."
            )
        windows = torch.stack([samples[..., start : start + size] for start in starts], -2)
        undo = self.symbol_phases(len(starts))[:, None].conj().to(windows)
        return self.from_windows(windows, size if N is None else N, undo)

    def from_windows(self, windows: Tensor, N: int, *rotations: Tensor) -> Tensor:
        """The grid `[..., N]` from the samples `[..., fft_size]` in the FFT windows.

        The samples are first multiplied by the `rotations`, which broadcast against them.
        """
        bins, spectrum = self.bins(N), torch.fft.fft(reduce(torch.mul, rotations, windows), norm="ortho")
        undo_advance = torch.exp(2j * math.pi * self.window_advance / self.fft_size * bins.double())
        return spectrum[..., bins % self.fft_size] * (undo_advance * ~self.is_null(N)).to(spectrum)


def _as_complex(name: str, value: Any) -> Tensor:
    tensor = as_tensor(name, value)
    return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))


def _numerology(spacing: float) -> int:
    """2^µ, the subcarrier spacing in units of 15 kHz."""
    scale = require_number("subcarrier_spacing (Hz)", spacing, 0) / 15e3
    if not any(math.isclose(scale, 2**mu) for mu in range(7)):
        raise TurboMPError(f"NR has subcarrier spacings of 15 kHz times 1, 2, 4 … 64, not {spacing:g} Hz.")
    return round(scale)


def _symbol_start(symbol: int, scale: int) -> float:
    """The time from the start of an NR subframe to one of its symbols, in samples at 30.72 MS/s."""
    longer = math.ceil(require_integer("first_symbol", symbol, 0) / (7 * scale))
    return symbol * (2048 + 144) / scale + _LONGER * longer


def _whole(samples: float, what: str) -> int:
    if abs(samples - round(samples)) > 1e-3 or round(samples) < 1:
        raise TurboMPError(
            f"{what} would last {samples:g} samples, which is not a whole number. Check the sample rate, or "
            "resample the signal to a rate of the standard, such as 30.72 MS/s."
        )
    return round(samples)


PRESETS = ("nr", "wifi", *(f"prach_{name.lower()}" for name in PRACH_FORMATS))
# The options among the `ofdm` keys, each with the layouts that take it. "" is a layout without a preset.
_OPTIONS = {
    "first_symbol": ("nr", "prach"),
    "carrier_frequency": ("nr", ""),
    "standard": ("prach",),
    "training_fields": ("wifi",),
} | dict.fromkeys(("first_subcarrier", "null_subcarriers", "window_advance"), ("nr", "prach", "wifi", ""))


def make_ofdm(
    keys: dict[str, Any],
    sample_rate: float | None,
    spacing: float | None = None,
    carrier: float | None = None,
) -> Ofdm:
    """The layout that the `ofdm` keys of a command describe. A key that is None is not set.

    Two of `sample_rate`, `spacing` and `fft_size` determine the third, and values that disagree are refused.
    `carrier` is the NR preset's default for the key `carrier_frequency`.
    """
    given = {key: value for key, value in keys.items() if value is not None}
    preset, prefix = str(given.get("preset", "")).lower(), given.get("cyclic_prefix")
    kind, _, format = preset.partition("_")
    size = given.get("fft_size", 64 if preset == "wifi" else None)
    size = None if size is None else require_integer("ofdm.fft_size", size)
    spacing = None if spacing is None else require_number("subcarrier_spacing (Hz)", spacing, 0)
    if sample_rate is None and size and spacing:
        sample_rate = size * spacing
    if sample_rate is None:
        raise TurboMPError(
            "The sample rate is missing. Give it in Hz, as in ofdm.sample_rate=1.92e6, or give both "
            "ofdm.fft_size and subcarrier_spacing."
        )
    rate = require_number("The sample rate (Hz)", sample_rate, 0)
    spacing = spacing or (rate / size if size else None)
    require_choice("ofdm.preset", preset or "nr", PRESETS)
    if preset and prefix is not None:
        raise TurboMPError(f"ofdm.preset={preset} sets the prefixes. Leave out ofdm.cyclic_prefix.")
    options = {key: given[key] for key in _OPTIONS if key in given}
    for key in (key for key in options if kind not in _OPTIONS[key]):
        owner = _OPTIONS[key][0].replace("prach", "prach_*")
        raise TurboMPError(f"ofdm.{key} belongs to ofdm.preset={owner}. Set that, or leave the key out.")
    if kind == "nr":
        carrier = options.pop("carrier_frequency", carrier)
        ofdm = Ofdm.nr(rate, spacing or 15e3, carrier_frequency=carrier, **options)
    elif kind == "prach":
        ofdm = Ofdm.prach(format, rate, spacing, **options)
    elif kind == "wifi":
        ofdm = Ofdm.wifi(rate, **options)
    elif prefix is not None and spacing:
        ofdm = Ofdm(size or _whole(rate / spacing, "A symbol"), prefix, rate, **options)
    else:
        raise TurboMPError(
            "Describe the OFDM symbols, as in ofdm.fft_size=128 ofdm.cyclic_prefix=9, or set ofdm.preset to "
            f"one of: {', '.join(PRESETS)}."
        )
    if size not in (None, ofdm.fft_size):
        raise TurboMPError(f"ofdm.preset={preset} has an FFT of {ofdm.fft_size}. Leave out ofdm.fft_size.")
    if spacing is not None and not math.isclose(spacing, ofdm.subcarrier_spacing, rel_tol=1e-4):
        raise TurboMPError(
            f"subcarrier_spacing is {spacing:g} Hz, but the sample rate and the FFT size give "
            f"{ofdm.subcarrier_spacing:g} Hz. Correct one of them."
        )
    return ofdm
