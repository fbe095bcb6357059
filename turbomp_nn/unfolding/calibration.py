"""θ within a frame: start values from the received power, and EM updates between the layers.

The updates are the paper's Section V-A, and line 16 of its Algorithm 1.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from turbomp_nn.interface.receiver import Problem
from turbomp_nn.kernels.reference import mean_power
from turbomp_nn.memoisation import memoised
from turbomp_nn.priors.contract import Prior
from turbomp_nn.unfolding.layer import Layer, unexplained
from turbomp_nn.unfolding.safeguards import LEAST_NOISE, feasible_rate, least_gain, most_gain
from turbomp_nn.unfolding.state import State
from turbomp_nn.unfolding.system import System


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
        elif learn_rate:  # however large K is, the grid resolves only so many devices
            rate = rate.clamp_max(pilots.T * pilots.N / (4 * pilots.K))
    return signal / (pilots.K * rate) if problem.gain is None else problem.gain, rate


def update(layer: Layer, system: System, state: State, depth: int, learn: Learn) -> State:
    """The updates that the schedule asks for after the layer `depth`, counted from 0."""
    if layer.schedule.noise_update != "none":
        state = _update_noise(layer.schedule.noise_update, system, state)
    if any(learn) and (depth + 1) % layer.schedule.theta_every == 0:
        state = _update_gain_and_rate(layer, system, state, learn)
    return state


@memoised
def relative_shares(prior: Prior, shares: Tensor) -> Tensor:
    """Weights that turn the columns' powers into a gain."""
    return shares / (prior.column_variances(shares) * shares).sum()


def _update_gain_and_rate(layer: Layer, system: System, state: State, learn: Learn) -> State:
    """λ = mean_k p_k, and gain·ϑ = Σ_k p_k·E[|x|² | active] / Σ_k p_k, weighted by the columns' power."""
    theta, pilots = state.theta, system.pilots
    if learn.rate:
        theta = theta._replace(rate=feasible_rate(state.posteriors[-1].prob.mean(1), pilots.K))
    if learn.gain:
        least, most = least_gain(pilots, layer.noise(system, state)), most_gain(pilots.K, theta.rate)
        gains = []
        for posterior, prior, shares in zip(state.posteriors, layer.priors, system.shares, strict=True):
            power = posterior.power @ relative_shares(cast(Prior, prior), shares)
            gains.append((power / (posterior.prob.sum(1) + 1e-6)).clamp(least, most))
            if not layer.schedule.gain_per_group:  # the first group carries nearly all the power
                gains *= len(layer.priors)
                break
        theta = theta._replace(gain=torch.stack(gains, 1))
    return state._replace(theta=theta)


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
