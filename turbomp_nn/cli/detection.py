"""Run a receiver over a user's recording, chunk by chunk, and score and summarise what it finds."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from turbomp_nn._internal.memory import COMPLEX_BYTES
from turbomp_nn.errors import ModelFitWarning, require_choice, require_integer, require_number
from turbomp_nn.evaluation.metrics import decibels
from turbomp_nn.files.recording import GRID, Recording
from turbomp_nn.files.results import ArrayStore
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.interface.calling import call_receiver, takes
from turbomp_nn.interface.diagnosis import REAL_Y, is_real
from turbomp_nn.interface.doubts import describe
from turbomp_nn.interface.problem import checked_gains, per_frame, require_finite
from turbomp_nn.link import Pilots
from turbomp_nn.link.pilots import as_tensor
from turbomp_nn.link.scenario import as_symbols
from turbomp_nn.radio.decoding import PacketSettings
from turbomp_nn.radio.synchronisation import Grids

# What a receiver may be told about the grid. It is the same for all frames.
GRID_KEYS = (*GRID, "symbol_times")
_PER_DEVICE = ("activity_prob", "activity_llr", "active", "error_var")
_OF_MOVING_DEVICES = ("frequency_offset", "mean_delay", "offset_observable")
_PER_FRAME = ("converged", "noise_var", "channel_gain")
_SHOWN_FRAMES, _SHOWN_DEVICES = 3, 30


@dataclass(frozen=True)
class DetectionResults:
    """The arrays to write, with indices counted from 0, and the NMSE in dB if the truth is known."""

    arrays: dict[str, Any]
    nmse_db: float | None


@torch.inference_mode()
def detect(
    receiver: Any,
    recording: Recording,
    pilots: Pilots,
    given: dict[str, Any],
    chunk_frames: int = 16,
    max_dense_mb: float = 256.0,
    advance: Callable[[int], object] = lambda frames: None,
    subcarrier_order: str = "rising",
    symbols: Any = None,
    decoding: PacketSettings | None = None,
    store: ArrayStore | None = None,
    keep_y: bool = False,
) -> DetectionResults:
    """Estimate every frame. All doubts about the model's fit are joined into one warning at the end.

    Args:
        receiver: A `Receiver`, or any callable with its first four arguments that returns an `Estimate`.
        given: Side information for the receiver, each a number or one value per frame, or `device_gains`.
        max_dense_mb: If `channel` would be larger than this, `detected_channel` is kept instead. If `channel`
            and `channel_at` together would be larger, `detected_channel_at` is kept instead of `channel_at`.
        advance: Called with the number of frames just done.
        symbols: Also keep the channels at these symbols.
        decoding: Also decode the packets that follow the pilots in y.
        store: Where the results are collected. By default they stay in memory.
        keep_y: Also keep y itself.
    """
    step = require_integer("chunk_frames", chunk_frames)
    require_number("max_dense_mb", max_dense_mb, 0, ends="[)")
    symbols = None if symbols is None else as_symbols(symbols)
    source = recording.y
    if not isinstance(source, Grids):  # those are checked as they are read
        source = as_tensor("y", source)
        require_finite(source)
    frames, M = source.shape[:2]
    grid = _grid(receiver, given, subcarrier_order)
    if frames == 0:
        return DetectionResults(_no_frames(M, pilots, decoding), None)
    given = {k: _for_each_frame(k, v, frames, pilots.K, M) for k, v in given.items() if k not in GRID_KEYS}
    dense_copies = 1e6 * max_dense_mb / (COMPLEX_BYTES * frames * pilots.K * M * pilots.N)
    if isinstance(receiver, Receiver):
        step = receiver.chunk_size(min(step, frames), M, pilots)
    store = store or ArrayStore()
    doubts: dict[str, Any] = defaultdict(lambda: np.zeros(frames, bool))
    error = 0.0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The answer is doubtful", ModelFitWarning)
        for start in range(0, frames, step):
            y = source[where := slice(start, start + step)]
            told = {name: value[where] for name, value in given.items()} | grid
            if decoding is None:
                estimate, kept = call_receiver(receiver, y[:, :, : pilots.T], pilots, **told), {}
            else:
                got = decoding.receive(receiver, y, pilots, **told)
                estimate = got.estimate
                kept = {"payload": got.payload, "payload_frame": got.frame, "payload_device": got.device}
            kept |= _kept(estimate, symbols, dense_copies) | ({"y": y} if keep_y else {})
            for name, value in kept.items():
                store.append(name, (value + start if name.endswith("_frame") else value).cpu().numpy())
            for symptom, shown in estimate.doubts.items():
                doubts[symptom][where] = shown.cpu().numpy()
            if (real := is_real(y, pilots).cpu().numpy()).any():
                doubts[REAL_Y][where] |= real  # not every receiver checks this itself
            if recording.channel is not None:
                channel = kept["channel"] if dense_copies >= 1 else estimate.channel
                error += energy_of(channel.cpu().numpy() - recording.channel[where])
            advance(len(y))
    arrays = store.arrays()
    if doubts:
        arrays["doubtful"] = np.any(list(doubts.values()), 0)
        if arrays["doubtful"].any():
            texts = getattr(source, "doubt_texts", {})  # some cures differ for IQ samples
            counts = {texts.get(symptom, symptom): int(shown.sum()) for symptom, shown in doubts.items()}
            warnings.warn(ModelFitWarning(describe(counts, frames)), stacklevel=3)
    if symbols is not None:
        arrays["symbols"] = symbols.numpy()
    energy = 0.0 if recording.channel is None else sum(map(energy_of, recording.channel))
    return DetectionResults(arrays, decibels(error / energy) if energy else None)


def _for_each_frame(name: str, value: Any, frames: int, K: int, M: int) -> Tensor:
    if name != "device_gains":
        return per_frame(name, value, frames)
    gains = as_tensor(name, value)
    return checked_gains(gains.flatten() if gains.numel() == K else gains, frames, K, M)  # MATLAB has K × 1


def _no_frames(M: int, pilots: Pilots, decoding: PacketSettings | None) -> dict[str, Any]:
    none = np.zeros(0, np.int64)
    arrays = {
        "activity_prob": np.zeros((0, pilots.K), np.float32),
        "activity_llr": np.zeros((0, pilots.K), np.float32),
        "active": np.zeros((0, pilots.K), bool),
        "channel": np.zeros((0, pilots.K, M, pilots.N), np.complex64),
        "detected_frame": none,
        "detected_device": none,
    }
    if decoding is not None:
        payload = np.zeros((0, decoding.payload_bytes), np.uint8)
        arrays |= {"payload": payload, "payload_frame": none, "payload_device": none}
    return arrays


def _grid(receiver: Any, given: dict[str, Any], subcarrier_order: str) -> dict[str, Any]:
    """The keywords that describe the grid. Defaults are left out, since a subclass may not take them."""
    require_choice("subcarrier_order", subcarrier_order, ["rising", "fft"])
    grid = {name: given[name] for name in GRID_KEYS if given.get(name) is not None and takes(receiver, name)}
    grid |= {name: np.squeeze(grid[name]).tolist() for name in GRID if name in grid}  # a file gives arrays
    return grid if subcarrier_order == "rising" else grid | {"subcarrier_order": subcarrier_order}


def _kept(estimate: Estimate, symbols: Tensor | None, dense_copies: float) -> dict[str, Tensor]:
    """The arrays to write for an estimate.

    The output may hold `dense_copies` arrays as large as `channel`.
    """
    found = estimate.detected()
    values = {name: getattr(estimate, name) for name in (*_PER_DEVICE, *_OF_MOVING_DEVICES, *_PER_FRAME)}
    values |= {"detected_frame": found.frame, "detected_device": found.device}
    values |= {"channel": estimate.channel} if dense_copies >= 1 else {"detected_channel": found.channel}
    if symbols is not None and dense_copies >= 1 + len(symbols):
        values["channel_at"] = estimate.channel_at(symbols)
    elif symbols is not None:
        values["detected_channel_at"] = estimate.detected(symbols).channel
    return {name: value for name, value in values.items() if value is not None}


def energy_of(array: Any) -> float:
    """Σ|array|², in double precision."""
    return float(np.square(np.abs(array), dtype=float).sum())


def estimated_snr_db(arrays: dict[str, Any], pilots: Pilots) -> float:
    """Median of P·gain/σ² over the frames with a detection, or NaN if the receiver does not estimate it."""
    seen = arrays["active"].any(1)
    if "noise_var" not in arrays or not seen.any():
        return math.nan
    with np.errstate(all="ignore"):
        ratios = arrays["channel_gain"][seen] / arrays["noise_var"][seen]
        return decibels(pilots.power * float(np.median(ratios)))


def summarise(arrays: dict[str, Any], pilots: Pilots, base: int) -> None:
    """Print what was found, with frames and devices counted from `base`."""
    active = arrays["active"]
    if len(active) == 0:
        return
    if math.isfinite(snr_db := estimated_snr_db(arrays, pilots)):
        print(f"Estimated SNR: {snr_db:.1f} dB")
    found = len(arrays["detected_device"])
    print(f"Found {found} active devices, {found / len(active):.1f} per frame. Counted from {base}:")
    for frame, row in enumerate(active[:_SHOWN_FRAMES]):
        devices = np.flatnonzero(row) + base
        more = f" and {len(devices) - _SHOWN_DEVICES} more" if len(devices) > _SHOWN_DEVICES else ""
        print(f"  frame {frame + base}: {' '.join(map(str, devices[:_SHOWN_DEVICES])) or 'none'}{more}")
    if not found:
        print(
            "Every frame is empty. If devices were active, compare the sizes above with your data: two axes "
            "may be swapped. y_axes and pilots_axes give their order, as in y_axes=[frames,M,N,T]."
        )
    if "converged" in arrays and (unconverged := (~arrays["converged"]).sum()):
        print(f"{unconverged} frames did not converge; see `converged` in the output.")
    if "payload" in arrays:
        print(f"Decoded {len(arrays['payload'])} packets; see `payload` in the output.")
    if sparse := [f"`{name}`" for name in ("detected_channel", "detected_channel_at") if name in arrays]:
        print(
            "All channels would exceed max_dense_mb, so only the detected devices' are kept, in "
            f"{' and '.join(sparse)}."
        )


def score_text(results: DetectionResults, truth: Any) -> str:
    """The errors against the true activity `[frames, K]`, as one line."""
    active = results.arrays["active"]
    misses, false_alarms = (truth & ~active).sum(), (active & ~truth).sum()
    nmse = "" if results.nmse_db is None else f", NMSE {results.nmse_db:.2f} dB"
    pe = (misses + false_alarms) / active.size
    return f"Against the truth: {misses} misses, {false_alarms} false alarms, Pe {pe:.1e}{nmse}"
