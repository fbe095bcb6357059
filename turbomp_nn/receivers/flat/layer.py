"""One layer of `turbo_mp_flat`. It denoises, moves γ towards π·g, and runs Module A with the new γ."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.outer_products import OuterProducts
from turbomp_nn._internal.kernels.reference import probability
from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.interface.problem import per_access_point
from turbomp_nn.receivers.flat.denoiser import FlatDenoiser, FlatObservation
from turbomp_nn.receivers.flat.linear import LinearResult, channel_estimate, linear_step, sample_factor
from turbomp_nn.unfolding.loop import Iteration

# σ² is at least this share of the received power. Single-precision samples show no lower noise.
_LEAST_NOISE = 1e-10
# The start values of λ, and of the noise's share of the received power, if they are not given.
_START_RATE, _START_NOISE = 0.1, 0.1


class FlatState(NamedTuple):
    """The iteration between two layers.

    Attributes:
        gamma: `[frames, P, K]` γ, each device's variance at each access point.
        llr: `[frames, K]` ln(π/(1 − π)).
        memory: `[frames, K, ·]` the denoiser's own state.
        noise: `[frames]` σ².
        linear: Module A's result for `gamma` and `noise`.
    """

    gamma: Tensor
    llr: Tensor
    memory: Tensor
    noise: Tensor
    linear: LinearResult

    @property
    def power(self) -> Tensor:
        """`[frames]` mean power of the residual."""
        return self.linear.residual


class FlatIteration(Iteration):
    """The layers of one call. They read no value on the host."""

    linear_step = "covariance"
    tolerance = 0.05

    def __init__(self, denoiser: FlatDenoiser, problem: Problem) -> None:
        self.denoiser, self.problem = denoiser, problem
        y, gains = problem.y, problem.device_gains
        pilots, devices = problem.pilots, torch.arange(problem.pilots.K, device=y.device)
        key = ("outer products", y.device, y.dtype)
        self.book = pilots.cached(key, lambda: OuterProducts(pilots.unit(devices)[..., 0].to(y)))
        self.pilots = self.book.pilots
        # With one Σ for each antenna the answer is the same, and a GPU need not wait for the comparison.
        self.gains = None if gains is None else (per_access_point(gains) if gains.is_cpu else gains).mT
        self.Y = y.unflatten(1, (1 if self.gains is None else self.gains.shape[1], -1)).mT
        self.sample = sample_factor(self.Y)

    def start(self) -> FlatState:
        """The received power is shared evenly among the devices, or in proportion to their gains."""
        p, K = self.problem, len(self.pilots)
        rate = torch.full_like(p.power, _START_RATE) if p.rate is None else p.rate
        noise = torch.full_like(p.power, _START_NOISE) if p.noise is None else p.noise.clamp_min(_LEAST_NOISE)
        shares = p.power.new_ones(len(rate), 1, K) if self.gains is None else self.gains
        gamma = shares / shares.mean(1, keepdim=True).sum(2, keepdim=True).clamp_min(_LEAST_NOISE)
        memory = rate.new_zeros(len(rate), K, self.denoiser.memory)
        linear = linear_step(self.book, self.sample, gamma, noise)
        return FlatState(gamma, rate.logit()[:, None].expand(-1, K), memory, noise, linear)

    def layer(self, state: FlatState, depth: int, damping: Tensor | float) -> FlatState:
        linear, prob = state.linear, state.llr.sigmoid()
        # Scaling Σ to its ML value removes the error that all devices share, which would oscillate.
        misfit = linear.misfit.clamp_min(_LEAST_NOISE)
        variance = linear.variance * misfit[:, None, None]
        prior = self._rate(prob).logit()
        frame = self._frame_features(state, misfit, prior, depth)
        seen = FlatObservation(linear.power, variance, state.gamma, self.gains, self.Y.shape[3], frame)
        evidence, gains, step, memory = self.denoiser(seen, prob, state.memory)

        llr = evidence + prior[:, None]
        gamma = state.gamma.lerp(probability(llr)[:, None] * gains, step[:, None])
        noise = state.noise
        if self.problem.noise is None:  # the residual's power over its degrees of freedom
            noise = (linear.residual / (noise * linear.precision)).clamp_min(_LEAST_NOISE)
        return FlatState(gamma, llr, memory, noise, linear_step(self.book, self.sample, gamma, noise))

    def change(self, old: FlatState, new: FlatState, damping: Tensor | float) -> Tensor:
        """The residual's power, times the share of the active devices whose probability has changed."""
        before, after = old.llr.sigmoid(), new.llr.sigmoid()
        return new.power * (after - before).square().sum(1) / (after.sum(1) + 1)

    def estimate(self, state: FlatState, depth: int) -> Estimate:
        gamma, linear, prob = state.gamma, state.linear, state.llr.sigmoid()
        channel = channel_estimate(self.pilots, self.Y, gamma, linear.whitener)
        return Estimate(
            prob,
            channel.transpose(1, 2).flatten(2)[..., None],
            channel.new_ones(1, 1),
            error_var=(gamma * linear.variance / (gamma + linear.variance)).mean(1),
            noise_var=state.noise,
            channel_gain=gamma.mean(1).sum(1) / prob.sum(1).clamp_min(1),
            activity_rate=self._rate(prob),
            residual_share=state.power,
            activity_llr=state.llr,
        )

    def _rate(self, prob: Tensor) -> Tensor:
        """λ as given, or else by Laplace's rule from the last probabilities."""
        return (prob.sum(1) + 1) / (prob.shape[1] + 2) if self.problem.rate is None else self.problem.rate

    def _frame_features(self, state: FlatState, misfit: Tensor, prior: Tensor, depth: int) -> Tensor:
        """`[frames, 10]`: how well Σ fits, its noise's share, the load, the sizes, and what was given."""
        (K, L), p = self.pilots.shape, self.problem
        noise_share, load = state.noise * state.linear.precision, state.llr.sigmoid().sum(1) / L
        measured = [misfit.log().asinh(), noise_share.log() / 3, (load + 0.1).log(), prior / 3]
        fixed = [math.log(K / L) / 2, 8 / max(L, 8), 1 / (1 + depth)]
        fixed += [float(x is None) for x in (p.noise, p.rate, p.device_gains)]
        return torch.stack(measured + [torch.full_like(load, x) for x in fixed], 1)
