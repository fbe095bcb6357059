"""The part of `turbomp-detect` that reads IQ samples and finds their frames."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from turbomp_nn._internal.progress import progress
from turbomp_nn.cli.app import Settings, key_group
from turbomp_nn.cli.detection import energy_of
from turbomp_nn.cli.sample_truth import SampleTruth
from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.evaluation.plots.detection import PowerTrace
from turbomp_nn.files.recording import Recording, read_pilots
from turbomp_nn.link import as_pilots
from turbomp_nn.radio.decoding import PacketSettings
from turbomp_nn.radio.ofdm import Ofdm, make_ofdm
from turbomp_nn.radio.recordings.samples import expand, format_of, open_samples
from turbomp_nn.radio.recordings.sigmf_metadata import frequencies, write_annotations
from turbomp_nn.radio.synchronisation import Grids, Synchroniser
from turbomp_nn.radio.synchronisation.search import centred_advance

# The figure shows the power in this many intervals.
_INTERVALS = 1000


def _input_files(value: Any) -> list[Path]:
    """The files that `input` names. The command line gives a list [a,b] as one string."""
    if isinstance(value, str) and value[:1] + value[-1:] == "[]" and not Path(value).exists():
        value = [name.strip(" '\"") for name in value[1:-1].split(",") if name.strip()]
    return expand(value if isinstance(value, list) else str(value))


def keys_under(settings: Settings, group: str) -> Settings:
    """The keys of a group that are set."""
    return {key: value for key, value in key_group(settings, group).items() if value is not None}


def has_samples(settings: Settings) -> bool:
    """Whether the input is IQ samples: a key for samples is set, or the file's name shows it."""
    keys = [*keys_under(settings, "ofdm").values(), settings["sample_format"], settings["channels"]]
    return any(key is not None for key in keys) or format_of(_input_files(settings["input"])[0]) is not None


class SampleInput:
    """A recording of IQ samples with its OFDM layout and its pilots, from the command's keys.

    Args:
        decoding: The packets that follow the pilots, if they are to be decoded.

    Attributes:
        keep_y: Whether the user wants the demodulated grid in the result.
    """

    def __init__(self, settings: Settings, decoding: PacketSettings | None) -> None:
        self._keys = keys_under(settings, "ofdm")
        self._progress = settings["progress"]
        _refuse_keys_of_grids(settings)
        files, names = _input_files(settings["input"]), settings["names"] or {}
        limit = settings["max_input_gb"]
        raw_format, pilots_file = settings["sample_format"], settings["pilots_file"]
        self.stream = open_samples(files, raw_format, settings["channels"], names.get("y"), limit)
        self.ofdm = self._layout(settings["subcarrier_spacing"])
        if pilots_file is None and (raw_format or format_of(files[0])):
            raise TurboMPError("IQ samples come without pilots. Give them, [K, T, N], as pilots_file=PATH.")
        sizes = settings["pilots_axes"], settings["N"], settings["T"]
        self.pilots = as_pilots(read_pilots(pilots_file or files[0], names, *sizes, limit, bool(pilots_file)))
        self.ofdm.require_duration(settings["symbol_duration"], self.pilots.T)

        packet_symbols = 0
        if decoding is not None:
            packets = decoding.packets(self.pilots.T)
            packets.sent_bits(self.pilots.N)  # a payload that does not fit is refused before the search
            packet_symbols = packets.symbols
        self.keep_y = "data_symbols" in self._keys
        data_symbols = self._keys.get("data_symbols", packet_symbols)
        self._data_symbols = require_integer("ofdm.data_symbols", data_symbols, 0)
        if packet_symbols not in (0, self._data_symbols):
            raise TurboMPError(f"ofdm.data_symbols must equal packets.symbols, which is {packet_symbols}.")
        offsets = self._keys.get("carrier_offset"), self._keys.get("max_offset")
        self._synchroniser = Synchroniser(self.ofdm, self.pilots, self._data_symbols, *offsets)
        truth, shape = settings["truth_file"], (self.pilots.K, self.stream.M, self.pilots.N)
        self.truth = None if truth is None else SampleTruth(truth, *shape, limit)

    def _layout(self, spacing: float | None) -> Ofdm:
        recorded, typed = self.stream.sample_rate, self._keys.get("sample_rate")
        if typed is not None:
            typed = require_number("ofdm.sample_rate (Hz)", typed, 0)
        if recorded and typed and not math.isclose(recorded, typed, rel_tol=1e-4):
            raise TurboMPError(
                f"ofdm.sample_rate is {typed:g} Hz, but {self.stream.files[0]} says {recorded:g} Hz. Leave "
                "the key out, or correct the file."
            )
        tuned = set(frequencies(self.stream.parts[0].metadata["captures"]))
        carrier = tuned.pop() if len(tuned) == 1 else None
        ofdm = make_ofdm(self._keys, recorded or typed, spacing, carrier)
        if self._keys.keys().isdisjoint(("start", "window_advance")):
            # A frame that is searched for starts at the mean time of arrival, so some devices are early.
            return replace(ofdm, window_advance=centred_advance(ofdm))
        return ofdm

    def find_frames(self) -> Recording:
        """Search for the frames or place them, and say what was found. `y` is demodulated on demand."""
        stream, ofdm, length = self.stream, self.ofdm, self._synchroniser.length
        start, period = self._keys.get("start"), self._keys.get("period")
        print(
            f"Samples: {stream.length} on each of {stream.M} antennas, "
            f"{stream.length / ofdm.sample_rate:.4g} s at {ofdm.sample_rate / 1e6:g} MS/s. Subcarrier "
            f"spacing: {ofdm.subcarrier_spacing:g} Hz.",
            flush=True,
        )
        searching = start is None and period is None
        with progress(stream.length, "sample", self._progress) as bar:
            if searching:
                self.timing = self._synchroniser.search(stream, bar.update)
            else:
                self.timing = self._synchroniser.place(stream, start, period, bar.update)
        starts, offsets = self.timing
        if len(starts):
            print(
                f"{'Found' if searching else 'Placed'} {len(starts)} frames, the first at sample {starts[0]} "
                f"(counted from 0). Carrier offset removed: {offsets.median():.0f} Hz."
            )
        elif start is None:
            print("No frame was found. Check the ofdm keys and pilots, or give ofdm.start and ofdm.period.")
        else:
            raise TurboMPError(
                f"No frame of {length} samples fits from ofdm.start={start} on: the recording has "
                f"{stream.length} samples. Check ofdm.start and the other ofdm keys."
            )
        if start is not None and period is None and stream.segments[0].stop >= start + 2 * length:
            print("ofdm.start alone places one frame. Add ofdm.period for frames that repeat.")
        grids = Grids(stream, ofdm, self.timing, self.pilots.T, self.pilots.N, self._data_symbols)
        return Recording(grids, self.pilots, ofdm.grid_keywords(self.pilots.T))

    def check_delays(self, arrays: dict[str, Any]) -> None:
        """Warn if the delays in a result cast doubt on a start that was searched for."""
        if "start" not in self._keys and "mean_delay" in arrays:
            self._synchroniser.check_delays(arrays["mean_delay"][arrays["active"]])

    def arrays(self) -> dict[str, Any]:
        """The arrays that only a result on IQ samples has."""
        starts, offsets = self.timing
        return {"frame_start": starts.numpy(), "carrier_offset": offsets.numpy()}

    def score(self, arrays: dict[str, Any]) -> str:
        """A comparison of the result with `truth_file`."""
        assert self.truth is not None
        return self.truth.compare(arrays, self.ofdm)

    def annotate(self, path: Path, arrays: dict[str, Any]) -> None:
        """Write the result as SigMF annotations."""
        write_annotations(path, self.stream, self.ofdm.sample_rate, arrays, self._synchroniser.length)

    def power_trace(self) -> PowerTrace:
        """The mean power over time, from one more pass through the recording."""
        stream, rate = self.stream, self.ofdm.sample_rate
        width = max(math.ceil(stream.length / _INTERVALS), self.ofdm.fft_size // 4)
        edges = np.append(np.arange(0, stream.length, width), stream.length)
        # One buffer serves all intervals, since the heap would grow with a new tensor for each.
        buffer = torch.empty(1, stream.M, width, dtype=torch.complex64)
        pieces = (stream.windows(start, width, buffer) for start in torch.tensor(edges[:-1, None]))
        power = np.array([energy_of(piece.numpy()) for piece in pieces]) / (stream.M * np.diff(edges))
        starts, length = self.timing.start.numpy(), self._synchroniser.length
        return PowerTrace(edges / rate, power, starts / rate, length / rate)


def _refuse_keys_of_grids(settings: Settings) -> None:
    names = {f"names.{role}": name for role, name in (settings["names"] or {}).items()}
    keys = {key: settings[key] for key in ("y_axes", "channel_axes", "symbol_times")} | names
    for key, value in keys.items():
        if value is not None and key not in ("names.y", "names.pilots", "names.N", "names.T"):
            raise TurboMPError(f"{key} applies to a demodulated grid, and not to IQ samples. Leave it out.")
    if settings["subcarrier_order"] != "rising":
        raise TurboMPError(
            "With IQ samples the subcarriers are always in rising order. Leave out subcarrier_order, and "
            "apply numpy.fft.fftshift to the last axis of pilots that start at DC."
        )
