"""Expectation-maximisation (EM) of θ within a frame, for every receiver, and the values that it starts from.

The updates are the paper's Section V-A, and line 16 of its Algorithm 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import mean_power
from turbomp_nn.interface.receiver import Problem
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.priors.contract import Posterior, Prior
from turbomp_nn.unfolding.layer import Layer, unexplained
from turbomp_nn.unfolding.linear import System
from turbomp_nn.unfolding.safeguards import LEAST_NOISE, feasible_rate, least_gain, most_gain
from turbomp_nn.unfolding.state import State, Theta


class Learn(NamedTuple):
    """Which of a frame's parameters EM updates."""

    gain: bool
    rate: bool


def signal_power(problem: Problem) -> Tensor:
    """`[frames]` share of the received power that is taken for signal at the start."""
    return (problem.power - (0.1 if problem.noise is None else problem.noise)).clamp_min(0.01)


def start_gain_and_rate(
    problem: Problem, usual_rate: Tensor | float, learn_rate: bool
) -> tuple[Tensor, Tensor]:
    """The gain and λ that were given, with the missing ones set so that K·λ·gain is the signal power."""
    signal, pilots = signal_power(problem), problem.pilots
    rate = problem.rate
    if rate is None:
        rate = torch.ones_like(signal) * usual_rate
        if learn_rate and problem.gain is not None:
            rate = feasible_rate(signal / (pilots.K * problem.gain), pilots.K)
        elif learn_rate:  # the grid resolves a limited number of devices, however large K is
            rate = rate.clamp_max(pilots.T * pilots.N / (4 * pilots.K))
    return signal / (pilots.K * rate) if problem.gain is None else problem.gain, rate


def estimate_rate(prob: Tensor, K: int) -> Tensor:
    """λ = Σ_k p_k / K, from the `[frames, devices]` probabilities of all K devices or of the candidates."""
    return feasible_rate(prob.sum(1) / K, K)


def estimate_gain(
    posterior: Posterior, weights: Tensor, noise: Tensor, rate: Tensor, pilots: Pilots
) -> Tensor:
    """gain = Σ_k p_k·Σ_r weights_r·E[|x_r|² | active] / Σ_k p_k, held within the safeguards."""
    gain = posterior.power @ weights / (posterior.prob.sum(1) + 1e-6)
    return gain.clamp(least_gain(pilots, noise), most_gain(pilots.K, rate))


def updated(
    theta: Theta,
    posteriors: Sequence[Posterior],
    priors: Sequence[Prior],
    shares: Sequence[Tensor],
    noise: Tensor,
    pilots: Pilots,
    learn: Learn,
) -> Theta:
    """θ with the new λ and gains.

    Args:
        posteriors: One for each group of columns.
        priors, shares: One for each group that has its own gain. For a common gain, only the first group's.
    """
    if learn.rate:
        theta = theta._replace(rate=estimate_rate(posteriors[-1].prob, pilots.K))
    if learn.gain:
        gains = []
        for posterior, prior, own in zip(posteriors, priors, shares, strict=False):
            weights = own / (prior.column_variances(own) * own).sum()
            gains.append(estimate_gain(posterior, weights, noise, theta.rate, pilots))
        theta = theta._replace(gain=torch.stack(gains, 1).expand_as(theta.gain))
    return theta


def update(layer: Layer, system: System, state: State, depth: int, learn: Learn) -> State:
    """The updates that the schedule asks for after the layer `depth` on all devices, counted from 0."""
    schedule = layer.schedule
    if schedule.noise_update != "none":
        state = _update_noise(schedule.noise_update, system, state)
    if any(learn) and (depth + 1) % schedule.theta_every == 0:
        # The first group carries nearly all the power, so a common gain is estimated from it.
        priors = [layer.prior(index) for index in range(len(layer.priors) if schedule.gain_per_group else 1)]
        noise = layer.noise(system, state)
        theta = updated(state.theta, state.posteriors, priors, system.shares, noise, system.pilots, learn)
        state = state._replace(theta=theta)
    return state


def _update_noise(rule: str, system: System, state: State) -> State:
    """σ_w² by one of the rules of `Schedule.noise_update`."""
    if rule == "residual":
        noise = unexplained(system, state).maximum(state.noise_floor)
    else:
        residual = state.y
        for operator, posterior in zip(system.operators, state.posteriors, strict=True):
            residual = residual - operator.forward(posterior.mean()).signal
        noise = mean_power(residual)
        if rule == "full":
            noise = noise + system.covariance.explained(torch.cat([p.variance for p in state.posteriors], 2))
        noise = (noise / system.occupancy).clamp_min(LEAST_NOISE)
    return state._replace(theta=state.theta._replace(noise=noise))
