"""The `Estimate` that the data-aided rounds end with: channels fitted to the pilot and the data symbols."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.interface import Estimate
from turbomp_nn.interface.trajectories import TrackedEstimate, Trajectories, joined
from turbomp_nn.radio.decoding.channel_fit import channels_at
from turbomp_nn.radio.decoding.turbo import TurboDecoder

# These fields are those of the receiver's first run.
_KEPT = "threshold", "converged", "layers", "activity_rate", "residual_share", "doubts", "linear_step"
_PER_DEVICE = "error_var", "frequency_offset", "mean_delay"


class DataAidedChannels:
    """Collects each frame's final channels, so that its decoder can be freed.

    Args:
        first: The receiver's estimate of all frames.
        y: `[frames, M, T + S, N]`.
        spacing, duration: Δf in Hz, and the duration of a symbol in s.
    """

    def __init__(self, first: Estimate, y: Tensor, T: int, spacing: float, duration: float) -> None:
        prob, (_, M, L, N) = first.activity_prob, y.shape
        power = y[:, :, :T].abs().square().mean((1, 2, 3))
        self._spacing, self._duration, self._count = spacing, duration, 0
        self._rows: list[Trajectories] = []
        fields = {name: getattr(first, name) for name in _KEPT}
        fields |= {name: power.new_zeros(prob.shape) for name in _PER_DEVICE}
        self._estimate: Any = TrackedEstimate(
            activity_prob=prob.where(prob < first.threshold, 0.0),
            activity_llr=None if first.activity_llr is None else first.activity_llr.clone(),
            basis=torch.eye(N, dtype=y.dtype, device=y.device),
            row=torch.full(prob.shape, -1, device=y.device),
            trajectories=Trajectories(
                y.new_zeros(0, 1, M, N), (y.real.new_zeros(0),), partial(channels_at, L)
            ),
            T=T,
            noise_var=power,
            channel_gain=torch.zeros_like(power),
            **fields,
        )

    def add(self, frame: int, turbo: TurboDecoder) -> None:
        """Take over one frame.

        A delivered device gets the probability 1. Its log-odds are those of the first run, or even odds if
        that had missed it, plus the evidence of its CRC.
        """
        estimate, channels, (last, place) = self._estimate, turbo.channels, turbo.seen
        devices = turbo.words.devices
        modes, delivered = channels.modes.to(estimate.basis) * turbo.scale, devices[turbo.words.delivered]
        estimate.activity_prob[frame] = last.activity_prob[place].index_fill(0, delivered, 1)
        if estimate.activity_llr is not None and last.activity_llr is not None:
            first = estimate.activity_llr[frame, delivered].clamp_min(0)
            checked = first + turbo.packets.crc_bits * math.log(2)
            estimate.activity_llr[frame] = last.activity_llr[place].index_copy(0, delivered, checked)
        estimate.row[frame, devices] = torch.arange(len(devices)).to(devices) + self._count
        self._count += len(devices)
        error_var = channels.error_var[:, : turbo.T].mean(1).to(modes.real) * turbo.scale.square()
        estimate.error_var[frame, devices] = error_var
        estimate.frequency_offset[frame, devices] = channels.offset.to(error_var) / self._duration
        estimate.mean_delay[frame, devices] = channels.delay.to(error_var) / self._spacing
        estimate.noise_var[frame] = turbo.noise_var
        estimate.channel_gain[frame] = modes.abs().square().sum(1).mean()
        self._rows.append(Trajectories(modes, (channels.offset.to(error_var),), estimate.trajectories.expand))

    def result(self) -> Estimate:
        """The estimate of all frames."""
        if self._rows:
            self._estimate.trajectories = joined(self._rows)
        return self._estimate
