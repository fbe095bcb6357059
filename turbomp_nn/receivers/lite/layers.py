"""The layers of `turbo_mp_lite`: AMP on the candidates, with offsets and delays per device."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn.receivers.lite.denoiser import Denoiser
from turbomp_nn.receivers.lite.estimate import Grid, LiteEstimate
from turbomp_nn.receivers.lite.operator import (
    POLYNOMIALS,
    Operator,
    independent_antennas,
    occupied_share,
    positions,
)
from turbomp_nn.unfolding.candidates import CandidateIteration

# The layers that start with a scan, counted from 0. Only the first ALIGNING_LAYERS update offsets and delays.
SCANS, ALIGNING_LAYERS = (0, 2, 4), 7
# The model leaves errors of its own. So the noise counts as at least this share of the strongest device.
_MODEL_ERROR = 2e-3
# This share of the received power keeps a frame of zeros finite.
_LEAST_NOISE = 1e-7
# When the divergence is near 1, this share of the residual still counts as noise.
_LEAST_NOISE_SHARE = 0.1


class Schedule(nn.Module):
    """The parameters of each layer, as logarithms of factors on their initial values."""

    initial: Tensor

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.log_factor = nn.Parameter(torch.zeros(layers, 5))
        self.register_buffer("initial", torch.tensor([1.0, 0.9, 1.0, 2.0, 1.0]), persistent=False)

    def forward(self) -> Tensor:
        """`[layers, 5]`: step size, damping, Onsager factor, `adaptation` and `weighting`.

        `adaptation` scales the divergence that comes from the denoiser's dependence on the energies.
        `weighting` sets how much less weight the resource elements with large errors get.
        """
        return self.initial * self.log_factor.exp()


class SideInformation(NamedTuple):
    """The caller's side information, each `[frames]` or None, relative to the received power.

    The noise is a lower limit. The rate and the gain replace their estimates.
    """

    noise: Tensor | None = None
    gain: Tensor | None = None
    rate: Tensor | None = None


class Candidates(NamedTuple):
    """What the layers know of each candidate.

    Attributes:
        mean: `[frames, D, 2·R·P, M]` the estimate of the coefficients x.
        shift: `[frames, D, 2]` the offset ν and the delay τ.
        prob: `[frames, D]` the probability of activity.
        power, error: `[frames, D]` the means of |ĝ|² and of |ĝ − g|² over the grid and the antennas.
        hidden: `[frames, D, width]` the denoiser's state.
    """

    mean: Tensor
    shift: Tensor
    prob: Tensor
    power: Tensor
    error: Tensor
    hidden: Tensor


class State(NamedTuple):
    """The state between two layers.

    Attributes:
        residual, onsager: Grids: z = y − A·x̂ + the Onsager term, and that term.
        weight: `[frames, N, 1, 2·T]` the inverse of the residual's expected power, with mean 1.
        power, divergence, rate: `[frames]` the power of z, the denoiser's divergence over T·N, and λ.
        devices, llr: `[frames, D]` the candidates, and their log odds of activity.
        pilots, rotated: The candidates' pilots, from `Operator.pilots_of` and `Operator.rotated`.
    """

    residual: Tensor
    onsager: Tensor
    weight: Tensor
    power: Tensor
    divergence: Tensor
    rate: Tensor
    devices: Tensor = None  # type: ignore[assignment]
    llr: Tensor = None  # type: ignore[assignment]
    per_device: Candidates = None  # type: ignore[assignment]
    pilots: tuple[Tensor, Tensor] = None  # type: ignore[assignment]
    rotated: Tensor = None  # type: ignore[assignment]


def _given_or(value: Tensor | None, otherwise: Any) -> Any:
    return otherwise if value is None else value


def _power(grid: Tensor) -> Tensor:
    return 2 * grid.square().flatten(1).mean(1)


class Layers(CandidateIteration):
    """One call on the grid `y`, which has power 1. The grid is `band` Hz wide and `duration` s long."""

    linear_step = "amp"
    # It only sets `Estimate.converged`, since the number of layers is fixed.
    tolerance = 0.05

    def __init__(
        self,
        y: Tensor,
        A: Operator,
        denoiser: Denoiser,
        schedule: Tensor,
        given: SideInformation,
        band: float,
        duration: float,
    ) -> None:
        self.y, self.operator, self.denoiser, self.schedule = y, A, denoiser, schedule
        self.given, self.band, self.duration = given, band, duration
        self.max_layers = len(schedule)
        self.K, self.M = A.K, y.shape[2]
        self.elements = A.N * A.T

    def start(self) -> State:
        power = _power(self.y)
        return State(
            residual=self.y,
            onsager=torch.zeros_like(self.y),
            weight=torch.ones_like(self.y[:, :, :1]),
            power=power,
            divergence=torch.zeros_like(power),
            rate=_given_or(self.given.rate, torch.full_like(power, min(0.5, 30 / self.K))),
        )

    def scan(self, state: State, frames: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        score, delay = self.operator.scan(state.weight * state.residual)
        return score, [delay]

    def enter(self, state: State, devices: Tensor, *details: Tensor) -> Candidates:
        (delay,) = details
        zero = torch.zeros_like(delay)
        mean = zero[..., None, None].expand(-1, -1, 2 * self.operator.R * POLYNOMIALS, self.M)
        hidden = zero[..., None].expand(-1, -1, self.denoiser.width)
        return Candidates(mean, torch.stack([zero, delay], 2), zero, zero, zero, hidden)

    def layer(self, state: State, depth: int, damping: Tensor | float) -> State:
        A, old, M = self.operator, state.per_device, self.M
        step, damping, onsager_factor, adaptation, weighting = self.schedule[depth].unbind()
        pilots, rotated = state.pilots, state.rotated
        if depth in SCANS:
            pilots = A.pilots_of(state.devices)
            rotated = A.rotated(pilots, old.shift)

        # The linear step: the pseudo-observation u = x̂ + Aᴴ·z, scaled to noise of variance 1.
        z = state.weight * state.residual
        least = (_MODEL_ERROR * old.power.amax(1) + _LEAST_NOISE).clamp_min(_given_or(self.given.noise, 0.0))
        noise = _power(z).maximum(least)
        deviation = noise.sqrt()[:, None, None, None]
        previous = old.mean.permute(0, 2, 3, 1).contiguous()
        u = (previous + A.adjoint(step * z, rotated)) * (1 / deviation)
        energy = (u * u).sum(2).unflatten(1, (2, -1)).sum(1).mT / M

        # The denoiser, and the Newton step on the offsets and delays.
        # The errors of a few devices come from few directions, or lie at the edges of the band. The noise
        # in u then has fewer independent samples than there are antennas.
        antennas = independent_antennas(z)
        length = torch.full_like(noise, 2 * math.log(A.T / 8))
        frame = torch.stack([noise.log() / 2 + 1, 3 * state.divergence, 2 * antennas.rsqrt(), length], 1)
        samples = antennas * occupied_share(z)
        decision = self.denoiser(energy, old.shift, old.hidden, old.prob, frame, samples, depth)
        llr = decision.llr + (state.rate / (1 - state.rate)).log()[:, None]
        prob = llr.sigmoid()
        shift, shrink = old.shift, prob[..., None] * decision.shrink
        if depth < ALIGNING_LAYERS:
            change, u = A.aligned(u, _by_coefficient(decision.shrink), decision.gate, decision.pull)
            shift = shift + change
            rotated = A.rotated(pilots, shift)
        mean = (1 - damping) * previous + (damping * deviation * _by_coefficient(shrink)) * u

        # The Onsager term. The shrinkage factors also depend on the noise in u, which adds to the divergence.
        uncertain = (1 - prob[..., None]) * decision.shrink * energy
        slope = shrink * (1 + uncertain + (adaptation / samples)[:, None, None] * (1 - decision.shrink))
        jacobian = (onsager_factor * slope.sum(1) @ A.shapes).view(-1, A.N, 1, 2 * A.T)
        onsager = (1 - damping) * state.onsager + damping * jacobian * z
        residual = self.y - A.forward(mean, rotated) + onsager

        # The errors are largest at the edges of the grid, so these get less weight in the next layer.
        divergence = (jacobian * state.weight).flatten(1).mean(1)
        noise_share = (1 - divergence).clamp_min(_LEAST_NOISE_SHARE)
        weight = 1 / (noise_share[:, None, None, None] + weighting * jacobian)
        weight = weight / weight.mean((1, 2, 3), keepdim=True)
        unit = noise[:, None] / self.elements
        power = unit * (shrink.square() * energy).sum(2)
        error = unit * (shrink * (1 + uncertain)).sum(2)
        return State(
            residual=residual,
            onsager=onsager,
            weight=weight,
            power=_power(residual),
            divergence=divergence,
            rate=_given_or(self.given.rate, (prob.sum(1) + 1) / (self.K + 2)),
            devices=state.devices,
            llr=llr,
            per_device=Candidates(mean.permute(0, 3, 1, 2), shift, prob, power, error, decision.hidden),
            pilots=pilots,
            rotated=rotated,
        )

    def change(self, old: State, new: State, damping: Tensor | float) -> Tensor:
        return _power(new.residual - old.residual)

    def estimate(self, state: State, depth: int) -> LiteEstimate:
        A, found = self.operator, state.per_device

        def of_all(values: Tensor) -> Tensor:
            return torch.zeros_like(values[:, :1]).expand(-1, self.K).scatter(1, state.devices, values)

        energy = found.power.sum(1)
        identity = torch.eye(A.N, device=energy.device, dtype=energy.dtype)
        return LiteEstimate(
            activity_prob=of_all(found.prob),
            basis=torch.complex(identity, 0 * identity),
            devices=state.devices,
            mean=found.mean,
            shift=found.shift,
            residual=state.weight * state.residual,
            grid=Grid(A.T, positions(A.N, energy), A.frequency.unflatten(1, (A.N, 2))),
            error_var=of_all(found.error),
            frequency_offset=of_all(found.shift[..., 0] / self.duration),
            mean_delay=of_all(found.shift[..., 1] / self.band),
            noise_var=state.power * (1 - state.divergence).clamp_min(_LEAST_NOISE_SHARE),
            channel_gain=_given_or(self.given.gain, energy / found.prob.sum(1).clamp_min(1)),
            activity_rate=state.rate,
            residual_share=state.power,
        )


def _by_coefficient(values: Tensor) -> Tensor:
    """From `[frames, D, R·P]` to `[frames, 2·R·P, 1, D]`, which broadcasts with the coefficients."""
    return torch.cat([values, values], 2).mT.contiguous()[:, :, None]
