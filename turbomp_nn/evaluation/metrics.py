"""Per-frame errors of an estimate against the truth."""

import math
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.link.frames import Frames

# Devices below this probability are not scored. Each would add under 10⁻¹² of one device's energy.
_SILENT = 1e-6
# Inactive devices are scored this many at a time, since there may be as many as K in a frame.
_PIECE = 4096


def decibels(ratio: float) -> float:
    """10·log₁₀, with 0 as −∞."""
    return -math.inf if ratio <= 0 else 10 * math.log10(ratio)


def _per_frame(x: Tensor, frame: Tensor, count: int) -> Tensor:
    """Energy of `[D, M, N]` in each frame, or the mean over S of that of `[D, M, S, N]`."""
    flat, symbols = torch.view_as_real(x.resolve_conj()).flatten(1), x.shape[2] if x.ndim == 4 else 1
    return flat.new_zeros(count).index_add(0, frame, (flat * flat).sum(1) / symbols)


def _active(frames: Frames) -> Tensor:
    """`[2, D]` the frames and numbers of the active devices. D is known, so nothing is read from a GPU."""
    return torch.nonzero_static(frames.active, size=len(frames.response)).T


def _symbols(frames: Frames, symbols: Any) -> Any:
    """The symbols to average over, or None if the channel is the same on all pilot symbols."""
    return range(frames.scenario.T) if symbols is None and frames.changes else symbols


def squared_error(estimate: Estimate, frames: Frames, symbols: Any = None) -> Tensor:
    """`[frames]` Σ_k ‖Ĝ_k − G_k‖² over all devices, misses and false alarms included. It is differentiable.

    It is the mean over the given `symbols`, or else over the pilot symbols if the channels change in time.
    """
    symbols = _symbols(frames, symbols)
    truth = frames.response if symbols is None else frames.response_at(symbols)
    frame, device = _active(frames)
    error = _per_frame(estimate.channels_of(frame, device, symbols) - truth, frame, len(frames))
    silent = (~frames.active & ~(estimate.activity_prob <= _SILENT)).nonzero()
    for frame, device in (piece.T for piece in silent.split(_PIECE) if len(piece)):
        error = error + _per_frame(estimate.channels_of(frame, device, symbols), frame, len(frames))
    return error


def channel_energy(frames: Frames, symbols: Any = None) -> Tensor:
    """`[frames]` Σ_k ‖G_k‖², averaged over the symbols as `squared_error` is."""
    truth = frames.response_at(_symbols(frames, symbols)) if frames.changes else frames.response
    return _per_frame(truth, _active(frames)[0], len(frames))


def nmse_db(estimate: Estimate, frames: Frames) -> float:
    """Σ‖Ĝ − G‖² / Σ‖G‖² in dB, both sums over all devices and frames."""
    return decibels((squared_error(estimate, frames).sum() / channel_energy(frames).sum()).item())


def offset_errors(estimate: Estimate, frames: Frames) -> tuple[Tensor, Tensor]:
    """`[frames]` Σ of the carrier offsets' squared errors in Hz², and the number of devices in that sum.

    Only active devices that were detected count, and none if the receiver gives no offsets.
    """
    truth = frames.frequency_offset.new_zeros(frames.active.shape)
    if estimate.frequency_offset is None:
        return truth.new_zeros(len(frames)), truth.new_zeros(len(frames))
    truth[frames.active] = frames.frequency_offset
    found = frames.active & estimate.active
    return (estimate.frequency_offset - truth).where(found, 0).square().sum(1), found.sum(1)


def detection_errors(decided: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """Misses and false alarms, counted along the last axis."""
    return (active & ~decided).sum(-1), (decided & ~active).sum(-1)
