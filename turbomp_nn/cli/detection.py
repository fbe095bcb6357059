"""Run a receiver over a user's recording, chunk by chunk, and score what it finds."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from turbomp_nn.errors import ModelFitWarning, TurboMPError, require_choice, require_integer, require_number
from turbomp_nn.evaluation.metrics import decibels
from turbomp_nn.files.recording import GRID, Recording
from turbomp_nn.interface import Estimate, Receiver
from turbomp_nn.interface.diagnosis import REAL_Y
from turbomp_nn.interface.doubts import describe
from turbomp_nn.interface.receiver import per_frame, require_finite
from turbomp_nn.link import Pilots
from turbomp_nn.link.pilots import as_tensor
from turbomp_nn.link.symbols import as_symbols
from turbomp_nn.memory import COMPLEX_BYTES

_PER_DEVICE = ("activity_prob", "active", "error_var", "frequency_offset", "mean_delay")
_PER_FRAME = ("converged", "noise_var", "channel_gain")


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
) -> DetectionResults:
    """Estimate every frame. Doubts about the model's fit come as one warning at the end.

    Args:
        receiver: A `Receiver`, or any callable with its first four arguments that returns an `Estimate`.
        given: Side information for the receiver, each a number or one value per frame.
        max_dense_mb: If `channel` would be larger, `detected_channel` is kept in its place. If it and
            `channel_at` together would be, `detected_channel_at` is.
        advance: Told the number of frames just done.
        symbols: Also keep the channels at these symbols.
    """
    step = require_integer("chunk_frames", chunk_frames)
    require_number("max_dense_mb", max_dense_mb, 0, ends="[)")
    symbols = None if symbols is None else as_symbols(symbols)
    y = as_tensor("y", recording.y)
    require_finite(y)
    grid = _grid(given, subcarrier_order)
    given = {name: per_frame(name, value, len(y)) for name, value in given.items() if name not in GRID}
    room = 1e6 * max_dense_mb / (COMPLEX_BYTES * len(y) * pilots.K * y.shape[1] * pilots.N)
    if isinstance(receiver, Receiver):
        step = receiver.chunk_size(min(step, len(y)), y.shape[1], pilots)
    parts: dict[str, list[Any]] = defaultdict(list)
    doubts: dict[str, Any] = defaultdict(lambda: np.zeros(len(y), bool))
    error = 0.0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The answer is doubtful", ModelFitWarning)
        for start in range(0, len(y), step):
            where = slice(start, start + step)
            told = {name: value[where] for name, value in given.items()}
            estimate = _run(receiver, y[where], pilots, told, grid)
            for symptom, shown in estimate.doubts.items():
                doubts[symptom][where] = shown.cpu().numpy()
            for name, value in _kept(estimate, start, symbols, room).items():
                parts[name].append(value.cpu().numpy())
            if recording.channel is not None:
                channel = parts["channel"][-1] if "channel" in parts else estimate.channel.cpu().numpy()
                error += _energy(channel - recording.channel[where])
            advance(len(estimate.activity_prob))
    arrays = {name: np.concatenate(values) for name, values in parts.items()}
    if (real := _lost_imaginary_part(recording)).any():
        doubts[REAL_Y] |= real  # for the receivers that do not look themselves
    if doubts:
        arrays["doubtful"] = np.any(list(doubts.values()), 0)
        if arrays["doubtful"].any():
            counts = {symptom: int(shown.sum()) for symptom, shown in doubts.items()}
            warnings.warn(ModelFitWarning(describe(counts, len(y))), stacklevel=3)
    if symbols is not None:
        arrays["symbols"] = symbols.numpy()
    energy = 0.0 if recording.channel is None else sum(map(_energy, recording.channel))
    return DetectionResults(arrays, decibels(error / energy) if energy else None)


def _grid(given: dict[str, Any], subcarrier_order: str) -> dict[str, Any]:
    """The keywords that describe the grid, without those at their defaults: a subclass may lack them."""
    require_choice("subcarrier_order", subcarrier_order, ["rising", "fft"])
    grid: dict[str, Any] = {} if subcarrier_order == "rising" else {"subcarrier_order": subcarrier_order}
    for name, unit in zip(GRID, ("Hz", "s"), strict=True):
        if given.get(name) is not None:
            if np.size(given[name]) != 1:
                raise TurboMPError(f"{name} must be one number, in {unit}.")
            grid[name] = np.ravel(given[name])[0].item()
    return grid


def _run(receiver: Any, y: Tensor, pilots: Pilots, told: dict[str, Any], grid: dict[str, Any]) -> Estimate:
    if isinstance(receiver, Receiver):
        return receiver(y, pilots, **told, **grid)
    if "subcarrier_order" in grid:
        raise TurboMPError("subcarrier_order=fft needs a receiver that subclasses turbomp_nn.Receiver.")
    tensors = (*receiver.parameters(), *receiver.buffers()) if isinstance(receiver, torch.nn.Module) else ()
    y = y.to(tensors[0].device if tensors else "cpu", torch.complex64)
    told = {name: value.to(y.real) for name, value in told.items()}
    estimate = receiver(y, pilots.dense().to(y), **told)
    if not isinstance(estimate, Estimate) or estimate.activity_prob.shape != (len(y), pilots.K):
        raise TurboMPError("A receiver must return a turbomp_nn.Estimate whose activity_prob is [frames, K].")
    return estimate


def _kept(estimate: Estimate, start: int, symbols: Tensor | None, room: float) -> dict[str, Tensor]:
    """What is written of the frames from `start` on, given `room` for that many dense channels."""
    found = estimate.detected()
    values = {name: getattr(estimate, name) for name in (*_PER_DEVICE, *_PER_FRAME)}
    values |= {"detected_frame": found.frame + start, "detected_device": found.device}
    values |= {"channel": estimate.channel} if room >= 1 else {"detected_channel": found.channel}
    if symbols is not None and room >= 1 + len(symbols):
        values["channel_at"] = estimate.channel_at(symbols)
    elif symbols is not None:
        values["detected_channel_at"] = estimate.detected(symbols).channel
    return {name: value for name, value in values.items() if value is not None}


def _lost_imaginary_part(recording: Recording) -> Any:
    """`[frames]` bool, true where complex pilots came back as a real signal."""
    real = np.array([frame.any() and not frame.imag.any() for frame in map(np.asarray, recording.y)])
    return real & bool(real.any() and np.asarray(recording.pilots).imag.any())


def _energy(array: Any) -> float:
    return float(np.square(np.abs(array), dtype=float).sum())


def estimated_snr_db(arrays: dict[str, Any], pilots: Pilots) -> float:
    """Median of P·gain/σ² over the frames with a detection; NaN if the receiver does not tell."""
    seen = arrays["active"].any(1)
    if "noise_var" not in arrays or not seen.any():
        return math.nan
    with np.errstate(all="ignore"):
        return decibels(
            pilots.power * float(np.median(arrays["channel_gain"][seen] / arrays["noise_var"][seen]))
        )
