"""All that happens around the layers of a `MovingReceiver`: the start, the scans, and the estimate."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import mean_power
from turbomp_nn.interface import Estimate
from turbomp_nn.operators.moving.operator import MovingOperator, P
from turbomp_nn.unfolding.amp_state import AmpState
from turbomp_nn.unfolding.candidates import CandidateIteration

# The model leaves errors of its own. So the noise counts as at least this share of the strongest device.
_MODEL_ERROR = 2e-3
# This share of the received power keeps a frame of zeros finite.
_LEAST_NOISE = 1e-7
# When the divergence is near 1, this share of the residual still counts as noise.
LEAST_NOISE_SHARE = 0.1


class MovingDevices(NamedTuple):
    """`AmpState.per_device`: what the layers know of each candidate. A new one starts at 0, except for τ.

    Attributes:
        mean: `[frames, D, 2·R·P, M]` the estimate x̂. The operator takes `mean.movedim(1, -1)`.
        shift: `[frames, D, 2]` the offset ν and the delay τ.
        prob: `[frames, D]` the probability of activity.
        power, error: `[frames, D]` the means of |ĝ|² and of |ĝ − g|² over the grid and the antennas.
        hidden: `[frames, D, width]` any state of the denoiser.
    """

    mean: Tensor
    shift: Tensor
    prob: Tensor
    power: Tensor
    error: Tensor
    hidden: Tensor


class MovingFrame(NamedTuple):
    """`AmpState.per_frame`. A layer reads the first three fields, and may set the others.

    Attributes:
        weighted: The grid weight·z.
        noise, rate: `[frames]` the variance of the noise in x̂ + Aᴴ·`weighted`, and λ.
        weight: `[frames, N, 1, 2·T]` the inverse of the residual's expected power, with mean 1.
        divergence: `[frames]` the denoiser's divergence over T·N. It lowers the reported `noise_var`.
        kept: Whatever else a layer keeps for the next one.
    """

    weighted: Tensor
    noise: Tensor
    rate: Tensor
    weight: Tensor
    divergence: Tensor
    kept: Any = None


class MovingIteration(CandidateIteration):
    """One call of the `receiver` on the grid `y`, which has power 1.

    `given` holds the caller's noise, gain and rate, as in `Problem`. The noise is a lower limit. The gain and
    the rate replace their estimates.
    """

    linear_step = "amp"
    # It only sets `Estimate.converged`, since the number of layers is fixed.
    tolerance = 0.05

    def __init__(self, receiver: Any, A: MovingOperator, y: Tensor, given: tuple[Any, Any, Any]) -> None:
        self.receiver, self.A, self.y, self.M = receiver, A, y, y.shape[2]
        self.noise, self.gain, self.rate = given

    def start(self) -> AmpState:
        state = AmpState.start(self.y)
        zero, weight = torch.zeros_like(state.power), torch.ones_like(self.y[:, :, :1])
        rate = zero + min(0.5, 30 / self.A.K) if self.rate is None else self.rate
        return state._replace(per_frame=MovingFrame(self.y, state.power, rate, weight, zero))

    def scan(self, state: AmpState, frames: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        energy, delay = self.A.scan(state.per_frame.weighted)
        return energy / (state.per_frame.noise[:, None] + _LEAST_NOISE), [delay]

    def enter(self, state: AmpState, devices: Tensor, *details: Tensor) -> MovingDevices:
        zero = torch.zeros_like(details[0])
        mean = zero[..., None, None].expand(-1, -1, 2 * self.A.R * P, self.M)
        hidden = zero[..., None].expand(-1, -1, self.receiver.options["width"])
        return MovingDevices(mean, torch.stack([zero, *details], 2), zero, zero, zero, hidden)

    def layer(self, state: AmpState, depth: int, damping: Tensor | float) -> AmpState:
        frame = state.per_frame
        noise = frame.noise.maximum(_MODEL_ERROR * state.per_device.power.amax(1) + _LEAST_NOISE)
        frame = frame._replace(noise=noise if self.noise is None else noise.maximum(self.noise))
        state = self.receiver.layer(self.A, state._replace(per_frame=frame), depth)
        z = state.per_frame.weight * state.residual
        rate = (state.per_device.prob.sum(1) + 1) / (self.A.K + 2) if self.rate is None else self.rate
        return state._replace(per_frame=state.per_frame._replace(weighted=z, noise=mean_power(z), rate=rate))

    def estimate(self, state: AmpState, depth: int) -> Estimate:
        A, found, frame = self.A, state.per_device, state.per_frame
        gain = found.power.sum(1) / found.prob.sum(1).clamp_min(1) if self.gain is None else self.gain
        # Any other device gets the LLR of a flat Gaussian channel of that gain, at one of the scan's delays.
        snr = (gain * A.T * A.N / (frame.noise + _LEAST_NOISE)).detach().clamp_min(1)[:, None]
        prior = frame.rate.detach().logit()[:, None] - math.log(len(A.delays))
        llr = state.score * snr / (1 + snr) - self.M * (1 + snr).log() + prior
        return A.estimate(
            *(state.devices, found.mean, found.shift, found.prob, found.error),
            activity_llr=llr.scatter(1, state.devices, state.llr),
            residual=frame.weighted,
            noise_var=state.power * (1 - frame.divergence).clamp_min(LEAST_NOISE_SHARE),
            channel_gain=gain,
            activity_rate=frame.rate,
            residual_share=state.power,
        )
