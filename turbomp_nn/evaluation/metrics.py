"""Per-frame errors of an estimate against the truth."""

import math

import torch
from torch import Tensor

from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.link.frames import Frames

# A posterior mean scales with the probability, so a device below this adds under 10⁻¹² of a device's energy.
_SILENT = 1e-6


def decibels(ratio: float) -> float:
    """10·log₁₀, with 0 as −∞."""
    return -math.inf if ratio <= 0 else 10 * math.log10(ratio)


def _per_frame(x: Tensor, frame: Tensor, count: int) -> Tensor:
    flat = torch.view_as_real(x).flatten(1)
    return flat.new_zeros(count).index_add(0, frame, (flat * flat).sum(1))


def squared_error(estimate: Estimate, frames: Frames) -> Tensor:
    """`[frames]` Σ_k ‖Ĝ_k − G_k‖² over all devices, so misses and false alarms cost. Differentiable."""
    frame, device = frames.active.nonzero(as_tuple=True)
    error = _per_frame(estimate.channels_of(frame, device) - frames.response, frame, len(frames))
    frame, device = (~frames.active & ~(estimate.activity_prob <= _SILENT)).nonzero(as_tuple=True)
    return error + _per_frame(estimate.channels_of(frame, device), frame, len(frames))


def channel_energy(frames: Frames) -> Tensor:
    """`[frames]` Σ_k ‖G_k‖²."""
    return _per_frame(frames.response, frames.active.nonzero()[:, 0], len(frames))


def nmse_db(estimate: Estimate, frames: Frames) -> float:
    """Σ‖Ĝ − G‖² / Σ‖G‖² in dB, both sums over all devices and frames."""
    return decibels((squared_error(estimate, frames).sum() / channel_energy(frames).sum()).item())


def detection_errors(decided: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """Misses and false alarms, counted along the last axis."""
    return (active & ~decided).sum(-1), (decided & ~active).sum(-1)
