"""turbomp-detect on public over-the-air captures: python -m benchmarks.recordings FOLDER

FOLDER/lte_prach holds the three .infile captures of microsoft/OTP4LTE-U. FOLDER/renew holds the captures of
renew-wireless/RENEWLab, from MATLAB/old_data. The publisher states the preamble of only one LTE capture
exactly. Those of the other two were read from the signals, and are model-labelled.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.table import head, level, row
from turbomp_nn.cli import detect
from turbomp_nn.radio.nr_pilots import prach_pilots
from turbomp_nn.radio.recordings.samples import open_samples

# By file, the sample rate and the preamble that was sent.
LTE = {"test_fullPRACH": (15.36e6, 0), "test_PRACHcapture": (30.72e6, 20), "test_detectUE": (15.36e6, 3)}
# The long training field of 802.11a on the bins −26 to 26.
TRAINING_FIELD = np.array(
    [
        {"+": 1.0, "-": -1.0, "0": 0.0}[sign]
        for sign in "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"
    ]
)
# The columns of the pilot tones in RENEW's data symbols, and their values.
_TONES, _TONE_VALUES = 26 + np.array([7, 21, -21, -7]), np.array([1, 1, -1, 1])
# The samples of a RENEW capture that are not data: the training fields, and silence at both ends.
_OVERHEAD = 486


def run_detect(path: Path, pilots: Any, *keys: str) -> dict[str, Any]:
    """The result of one command."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/pilots.npy", pilots)
        files = [f"input={path}", f"pilots_file={folder}/pilots.npy", f"output={folder}/found.npz"]
        typed, sys.argv = sys.argv, ["turbomp-detect", *files, *keys, "progress=false"]
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                detect.main()
        finally:
            sys.argv = typed
        return dict(np.load(f"{folder}/found.npz"))


def lte(folder: Path) -> None:
    head("LTE PRACH, format 0", "Capture", "Sent", "Found", "Delay (µs)", "Found with the search")
    pilots = prach_pilots(839, 119).numpy()
    for name, (rate, sent) in LTE.items():
        keys = ["sample_format=text", f"ofdm.sample_rate={rate}", "ofdm.preset=prach_0", "ofdm.standard=lte"]
        # The captures end 3.1 µs before the preamble does.
        placing = [
            "ofdm.start=0",
            "ofdm.carrier_offset=0",
            f"ofdm.window_advance={round(96 * rate / 30.72e6)}",
        ]
        placed, searched = (
            run_detect(folder / f"{name}.infile", pilots, *keys, *more) for more in (placing, [])
        )
        delays = 1e6 * placed["mean_delay"][placed["active"]]
        row(
            name,
            sent,
            placed["detected_device"].tolist(),
            delays.round(1),
            searched["detected_device"].tolist(),
        )


def evm_db(channel: Any, y: Any, order: int) -> Any:
    """Each user's EVM against the nearest QAM points, after zero forcing with `channel` `[2, M, N]`.

    The pilot tones of y `[M, symbols, N]` correct each symbol's common phase.
    """
    x = np.einsum("nkm,msn->ksn", np.linalg.pinv(channel.transpose(2, 1, 0)), y)
    x *= np.exp(-1j * np.angle((x[..., _TONES] * _TONE_VALUES).sum(2, keepdims=True)))
    x = np.delete(x, [26, *_TONES], 2)
    side = round(order**0.5)
    levels = np.arange(1 - side, side, 2) / np.sqrt(2 * (order - 1) / 3)
    parts = np.stack([x.real, x.imag])
    error = np.square(parts[..., None] - levels).min(-1).sum(0)
    return 10 * np.log10(error.mean((1, 2)))


def renew(folder: Path) -> None:
    columns = "Capture", "Start", "Offset (Hz)", "Users", "EVM (dB), least squares", "EVM (dB), receiver"
    head("RENEW, two users on 8 antennas, from both training symbols of each", *columns)
    pilots = np.eye(2).repeat(2, 1)[..., None] * TRAINING_FIELD
    keys = ["ofdm.preset=wifi", "ofdm.training_fields=2", "ofdm.sample_rate=5e6"]
    keys.append("symbols=[0.5,2.5]")  # each user's channel is taken at the middle of its own training field
    for path in sorted(folder.glob("*.mat")):
        data_symbols = (open_samples(path).length - _OVERHEAD) // 80
        found = run_detect(path, pilots, *keys, f"ofdm.data_symbols={data_symbols}")
        y, order = found["y"][0], 4 if path.stem == "rx_mimo_data_08_02" else 16
        least_squares = np.einsum("mtn,ktn->kmn", y[:, :4], pilots) / 2
        estimate = np.stack([found["channel_at"][0, user, :, user] for user in (0, 1)])
        evms = (", ".join(map(level, evm_db(own, y[:, 4:], order))) for own in (least_squares, estimate))
        offsets = found["carrier_offset"].round().tolist()
        row(path.stem, found["frame_start"].tolist(), offsets, found["detected_device"].tolist(), *evms)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    root = Path(sys.argv[1])
    lte(root / "lte_prach")
    renew(root / "renew")
