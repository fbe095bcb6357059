"""The `Estimate` that the data-aided rounds end with."""

from functools import partial

import torch
from torch import Tensor

from turbomp_nn.interface import Estimate
from turbomp_nn.interface.trajectories import TrackedEstimate, Trajectories
from turbomp_nn.link.seeding import phasor
from turbomp_nn.radio.decoding.channel_fit import time_polynomials
from turbomp_nn.radio.decoding.turbo import TurboDecoder


def _in_slot(L: int, symbols: Tensor, modes: Tensor, offset: Tensor) -> Tensor:
    """`Trajectories.expand` for the `modes` and `offset` of a `ChannelFit` on a slot of L symbols."""
    weights = phasor(offset[:, None] * (symbols - (L - 1) / 2))[..., None] * time_polynomials(L, symbols)
    return torch.einsum("dsq,dqmn->dmsn", weights.to(modes), modes)


class EstimateCollector:
    """Collects each frame's final channels, so that its decoder can be freed.

    Args:
        first: The receiver's estimate of all frames. Its doubts and its threshold carry over.
        y: `[frames, M, T + S, N]`.
        spacing, duration: Δf in Hz, and the duration of a symbol in s.
    """

    def __init__(self, first: Estimate, y: Tensor, T: int, spacing: float, duration: float) -> None:
        _, M, L, N = y.shape
        self._spacing, self._duration = spacing, duration
        prob = first.activity_prob.to(y.device)
        Q = time_polynomials(L, torch.zeros(1)).shape[1]
        # Row 0 is a placeholder, so that there is a row to look up even if no device is listed.
        self._modes, self._offsets = [y.new_zeros(1, Q, M, N)], [y.real.new_zeros(1)]
        self._rows = 1
        power = y[:, :, :T].abs().square().mean((1, 2, 3))
        self._estimate = TrackedEstimate(
            activity_prob=prob.where(prob < first.threshold, 0.0),
            basis=torch.eye(N, dtype=y.dtype, device=y.device),
            threshold=first.threshold,
            row=torch.full(prob.shape, -1, device=y.device),
            trajectories=Trajectories(self._modes[0], (self._offsets[0],), partial(_in_slot, L)),
            T=T,
            error_var=power.new_zeros(prob.shape),
            frequency_offset=power.new_zeros(prob.shape),
            mean_delay=power.new_zeros(prob.shape),
            noise_var=power,
            channel_gain=torch.zeros_like(power),
            converged=first.converged,
            layers=first.layers,
            activity_rate=first.activity_rate,
            residual_share=first.residual_share,
            doubts=first.doubts,
            linear_step=first.linear_step,
        )

    def add(self, frame: int, turbo: TurboDecoder, activity_prob: Tensor) -> None:
        """Take over one frame. `activity_prob` is `[K]`, from the receiver's last run on it."""
        estimate, channels, devices = self._estimate, turbo.channels, turbo.words.devices
        assert channels is not None
        modes = channels.modes.to(estimate.basis) * turbo.scale
        estimate.activity_prob[frame] = activity_prob
        estimate.activity_prob[frame, devices[turbo.words.delivered]] = 1
        estimate.row[frame, devices] = self._rows + torch.arange(len(devices), device=devices.device)
        per_device = {
            "error_var": channels.error_var[:, : turbo.T].mean(1).to(modes.real) * turbo.scale.square(),
            "frequency_offset": channels.offset / self._duration,
            "mean_delay": channels.delay / self._spacing,
        }
        for name, values in per_device.items():
            getattr(estimate, name)[frame, devices] = values.to(modes.real)
        assert estimate.noise_var is not None and estimate.channel_gain is not None
        estimate.noise_var[frame] = turbo.noise_var
        estimate.channel_gain[frame] = modes.abs().square().sum(1).mean()
        self._modes.append(modes)
        self._offsets.append(channels.offset.to(modes.real))
        self._rows += len(devices)

    def result(self) -> TrackedEstimate:
        """The estimate of all frames."""
        self._estimate.trajectories = self._estimate.trajectories._replace(
            coefficients=torch.cat(self._modes), parameters=(torch.cat(self._offsets),)
        )
        return self._estimate
