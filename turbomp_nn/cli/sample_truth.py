"""Score a result on IQ samples against the truth that `simulate_recording` writes."""

import math
from typing import Any

import numpy as np

from turbomp_nn.cli.detection import energy_of
from turbomp_nn.errors import TurboMPError
from turbomp_nn.evaluation.metrics import decibels
from turbomp_nn.files.arrays import ArrayFile
from turbomp_nn.radio.ofdm import Ofdm

_NAMES = ("frame_start", "active", "active_channel", "carrier_offset", "scale", "payload")


class SampleTruth:
    """The true frames of a recording. `frame_start` and `active` are needed, and the rest is optional."""

    def __init__(self, path: str, K: int, M: int, N: int, max_input_gb: float) -> None:
        file = ArrayFile(path, max_input_gb)
        found = [name for name in _NAMES if name in file.variables and file.variables[name].usable]
        self.values = {name: file.read(name) for name in found}
        self.starts = np.ravel(self.values.get("frame_start", [])).astype(np.int64)
        self.active = np.asarray(self.values.get("active", [])) != 0
        devices = int(self.active.sum())
        fits = self.active.shape == (len(self.starts), K)
        fits &= "active_channel" not in found or self.values["active_channel"].shape == (devices, M, N)
        fits &= "payload" not in found or len(self.values["payload"]) == devices
        if not fits:
            raise TurboMPError(
                f"The truth of IQ samples needs frame_start [frames] and active [frames, {K}]. It may add "
                f"active_channel [D, {M}, {N}] and payload [D, bytes] for the D active devices. "
                f"{file.contents()}"
            )
        self._first_row = np.append(0, self.active.sum(1).cumsum())

    def compare(self, arrays: dict[str, Any], ofdm: Ofdm) -> str:
        """A frame counts as found if a frame of the result starts within one prefix of it."""
        starts, pairs = arrays["frame_start"], {}
        for true, start in enumerate(self.starts):
            frame = int(np.searchsorted(starts, start - ofdm.shortest_prefix))
            if frame < len(starts) and starts[frame] <= start + ofdm.shortest_prefix:
                pairs[frame] = true
        hits = sum(int((arrays["active"][frame] & self.active[true]).sum()) for frame, true in pairs.items())
        with_devices = self.active.any(1)
        text = (
            f"Against the truth: {with_devices[list(pairs.values())].sum()} of {with_devices.sum()} frames "
            f"with devices found, {len(starts) - len(pairs)} false frames, {self.active.sum() - hits} "
            f"misses, {len(arrays['detected_device']) - hits} false alarms"
        )
        if "active_channel" in self.values:
            text += f", NMSE {self._nmse_db(arrays, pairs, ofdm):.2f} dB"
        if "payload" in self.values and "payload" in arrays:
            payloads = map(bytes, self.values["payload"].astype(np.uint8))
            sent = set(zip(*self.active.nonzero(), payloads, strict=True))
            frames = map(pairs.get, arrays["payload_frame"])
            got = zip(frames, arrays["payload_device"], map(bytes, arrays["payload"]), strict=True)
            right = len(sent.intersection(got))
            text += f", {right} of {len(sent)} payloads right and {len(arrays['payload']) - right} wrong"
        return text

    def _nmse_db(self, arrays: dict[str, Any], pairs: dict[int, int], ofdm: Ofdm) -> float:
        """The channels of a frame that is not found count as estimated by zero."""
        channels = self.values["active_channel"] * self.values.get("scale", 1.0)
        offsets = np.broadcast_to(np.ravel(self.values.get("carrier_offset", 0.0)), self.starts.shape)
        bins = ofdm.bins(channels.shape[2]).numpy()
        energy = error = energy_of(channels)
        for frame, true in pairs.items():
            # With a late frame start, every channel seems earlier, and the common offset has another phase.
            late = arrays["frame_start"][frame] - self.starts[true]
            ramp = np.exp(2j * math.pi * late * (bins / ofdm.fft_size + offsets[true] / ofdm.sample_rate))
            own = channels[self._first_row[true] : self._first_row[true + 1]]
            difference = _dense_channel(arrays, frame)
            difference[self.active[true]] -= own * ramp
            error += energy_of(difference) - energy_of(own)
        return decibels(max(error, 0.0) / energy)


def _dense_channel(arrays: dict[str, Any], frame: int) -> Any:
    """A copy of one frame's `[K, M, N]` estimate."""
    if "channel" in arrays:
        return np.array(arrays["channel"][frame])
    rows = slice(*np.searchsorted(arrays["detected_frame"], [frame, frame + 1]))
    channel = np.zeros((arrays["active"].shape[1], *arrays["detected_channel"].shape[1:]), np.complex64)
    channel[arrays["detected_device"][rows]] = arrays["detected_channel"][rows]
    return channel
