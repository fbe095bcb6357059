"""Run a receiver over a user's recording, chunk by chunk, and score and draw what it finds."""

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from turbomp_nn.errors import ModelFitWarning, TurboMPError, require_integer, require_number
from turbomp_nn.evaluation.metrics import decibels
from turbomp_nn.files.recording import Recording
from turbomp_nn.interface import Receiver
from turbomp_nn.interface.diagnosis import describe
from turbomp_nn.interface.receiver import per_frame, require_finite
from turbomp_nn.link import Pilots
from turbomp_nn.link.pilots import as_tensor
from turbomp_nn.memory import COMPLEX_BYTES

_PER_FRAME = ("activity_prob", "active", "error_var", "converged", "doubtful", "noise_var", "channel_gain")


@dataclass(frozen=True)
class Findings:
    """The arrays to write, with indices counted from 0, and the NMSE in dB if the truth is known."""

    arrays: dict[str, Any]
    nmse_db: float | None


@torch.inference_mode()
def detect(
    receiver: Receiver,
    recording: Recording,
    pilots: Pilots,
    given: dict[str, Any],
    chunk_frames: int = 16,
    max_dense_mb: float = 256.0,
    advance: Callable[[int], object] = lambda frames: None,
) -> Findings:
    """Estimate every frame. Doubts about the model's fit come as one warning at the end.

    Args:
        given: Side information for the receiver, each a number or one value per frame.
        max_dense_mb: If `channel` would be larger, `detected_channel` is kept in its place.
        advance: Told the number of frames just done.
    """
    require_integer("chunk_frames", chunk_frames)
    require_number("max_dense_mb", max_dense_mb, 0, ends="[)")
    y, given = as_tensor("y", recording.y), dict(given)
    require_finite(y)
    spacing = given.pop("subcarrier_spacing", None)
    if spacing is not None and np.size(spacing) != 1:
        raise TurboMPError("subcarrier_spacing must be one number, in Hz.")
    spacing = None if spacing is None else np.ravel(spacing)[0].item()
    given = {name: per_frame(name, value, len(y)) for name, value in given.items()}
    dense = COMPLEX_BYTES * len(y) * pilots.K * y.shape[1] * pilots.N <= 1e6 * max_dense_mb
    step = receiver.chunk_size(min(chunk_frames, len(y)), y.shape[1], pilots)
    parts: dict[str, list[Any]] = defaultdict(list)
    doubts: Counter[str] = Counter()
    error = 0.0
    for start in range(0, len(y), step):
        where = slice(start, start + step)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The answer is doubtful", ModelFitWarning)
            told = {name: value[where] for name, value in given.items()}
            estimate = receiver(y[where], pilots, **told, subcarrier_spacing=spacing)
        doubts.update({symptom: int(frames.sum()) for symptom, frames in estimate.doubts.items()})
        found = estimate.detected()
        values = {name: getattr(estimate, name) for name in _PER_FRAME}
        values |= {"detected_frame": found.frame + start, "detected_device": found.device}
        values |= {"channel": estimate.channel} if dense else {"detected_channel": found.channel}
        for name, value in values.items():
            if value is not None:
                parts[name].append(value.cpu().numpy())
        if recording.channel is not None:
            channel = parts["channel"][-1] if dense else estimate.channel.cpu().numpy()
            error += _energy(channel - recording.channel[where])
        advance(len(estimate.activity_prob))
    if doubts.total():
        warnings.warn(ModelFitWarning(describe(doubts, len(y))), stacklevel=3)
    energy = 0.0 if recording.channel is None else sum(map(_energy, recording.channel))
    arrays = {name: np.concatenate(values) for name, values in parts.items()}
    return Findings(arrays, decibels(error / energy) if energy else None)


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
