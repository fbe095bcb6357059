"""One layer, lines 2–15 of the paper's Algorithm 1: Modules A to D, one group of columns after the other."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any, cast

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import mean_power
from turbomp_nn.errors import TurboMPError
from turbomp_nn.priors.adapter import as_prior
from turbomp_nn.priors.contract import Gaussian, Posterior, Prior
from turbomp_nn.unfolding import safeguards
from turbomp_nn.unfolding.fused_update import fused_update
from turbomp_nn.unfolding.linear import LinearModule, System
from turbomp_nn.unfolding.schedule import Schedule
from turbomp_nn.unfolding.state import Group, State


class ActivityModule(nn.Module):
    """Module D, the paper's (47) to (56) in log-odds: ln(λ/(1−λ)) plus the activity LLRs."""

    def forward(self, rate: Tensor, posteriors: Sequence[Posterior | None]) -> Tensor:
        """`[frames, K]`, or `[frames, 1]` while there is no posterior."""
        return sum((p.evidence for p in posteriors if p is not None), rate.logit()[:, None])


def variances(groups: Sequence[Group]) -> Tensor:
    """The message variances of all columns, `[frames, M or 1, R]`."""
    return groups[0].variance if len(groups) == 1 else torch.cat([group.variance for group in groups], 2)


def measure(residual: Tensor, occupancy: float) -> tuple[Tensor, Tensor]:
    """A residual's mean power and its colour, from its `[M, M]` covariance C over the antennas.

    The colour is the sphericity statistic M·tr(C²)/tr(C)², divided by its value for white noise.
    """
    _, M, elements = residual.shape
    used, trace = elements * occupancy, M * elements * mean_power(residual) + 1e-18
    sphericity = M**3 * mean_power(residual.bmm(residual.mH) / trace[:, None, None])
    return trace / (M * used), sphericity / (1 + M / used)


def _explained(system: System, state: State) -> Tensor:
    explained = system.covariance.explained(variances(state.groups))
    return explained if system.occupancy == 1 else explained / system.occupancy


def unexplained(system: System, state: State) -> Tensor:
    """`[frames]` power of the residual less the part that the message variances account for."""
    return state.power - _explained(system, state)


class OtherLinearStep(ABC):
    """A way to run a layer's modules other than Turbo on all devices. It is passed in place of a `System`."""

    @abstractmethod
    def run(self, layer: "Layer", state: Any, damping: Tensor | float) -> Any:
        """The state after one layer."""


class Layer(nn.Module):
    """A Turbo-MP iteration. Unless it is untied, the network applies this one module at every depth.

    Attributes:
        linear: Module A.
        priors: One denoiser per group of columns; the paper's Modules B and C.
        activity: Module D.
        log_noise_factor, rate_shift: An untied layer's own corrections of ln σ_w² and of λ's log-odds.
    """

    log_noise_factor: nn.Parameter | None
    rate_shift: nn.Parameter | None

    def __init__(self, priors: Sequence[nn.Module], schedule: Schedule) -> None:
        super().__init__()
        if set(schedule.order) != set(range(len(priors))):
            raise TurboMPError(
                f"The Schedule's order {schedule.order} must name each of the {len(priors)} group(s) of "
                f"columns, counted from 0, and no other. Pass order={tuple(range(len(priors)))}."
            )
        self.linear = LinearModule()
        self.priors = nn.ModuleList(map(as_prior, priors))
        self.activity = ActivityModule()
        self.schedule = schedule
        self.register_parameter("log_noise_factor", None)
        self.register_parameter("rate_shift", None)

    def prior(self, index: int) -> Prior:
        """The prior of one group of columns."""
        return cast(Prior, self.priors[index])

    def forward(self, system: System | OtherLinearStep, state: Any, damping: Tensor | float) -> Any:
        """The next `State`, or the next state of another linear step. `state` stays as it is."""
        if isinstance(system, OtherLinearStep):
            return system.run(self, state, damping)
        for index in self.schedule.order:
            state = state.without_posterior(index)
            fused = fused_update(self, system, state, index, damping) if type(self) is Layer else None
            state = fused or self._update_group(system, state, index, damping)
        return state

    def noise(self, system: System, state: State) -> Tensor:
        """σ_w². Under the residual rule, it is raised to the noise that the residual shows."""
        noise = state.theta.noise
        if self.schedule.residual_rule:
            noise = noise.maximum(
                safeguards.residual_noise(state.power, state.colour, _explained(system, state))
            )
        return self.corrected_noise(noise)

    def corrected_noise(self, noise: Tensor) -> Tensor:
        """σ_w² with this layer's own factor."""
        return noise if self.log_noise_factor is None else noise * self.log_noise_factor.exp()

    def log_odds(self, rate: Tensor, posteriors: Sequence[Posterior | None]) -> Tensor:
        """Module D's output, with this layer's own correction of λ."""
        logit = self.activity(rate, posteriors)
        return logit if self.rate_shift is None else logit + self.rate_shift

    def denoise(self, state: State, index: int, message: Gaussian, damping: Tensor | float) -> Group:
        """One group's posterior and its damped message back to Module A, with the old image A x.

        With α = v_post/v_ext, the paper's (37) and (46) give it the mean (x_post − α·x_ext)/(1 − α) and the
        variance v_post/(1 − α).
        """
        old, theta = state.groups[index], state.theta
        others = [group.posterior for other, group in enumerate(state.groups) if other != index]
        posterior = self.priors[index](message, theta.gain[:, index], self.log_odds(theta.rate, others))
        pooled = 1 if self.schedule.variance_per == "column" else 2
        alpha = (
            (posterior.variance / message.variance).mean(pooled, keepdim=True).clamp_max(safeguards.MAX_ALPHA)
        )
        weight, keep = torch.div(damping, 1 - alpha), 1 - damping
        variance = torch.addcmul(keep * old.variance, weight, posterior.variance.mean(pooled, keepdim=True))
        old_mean = old.mean.clone() if posterior.overwrites_old else old.mean
        return Group(posterior.blend(old_mean, keep, weight, weight * alpha), variance, old.image, posterior)

    def _update_group(self, system: System, state: State, index: int, damping: Tensor | float) -> State:
        groups, noise = list(state.groups), self.noise(system, state)
        message = self.linear(system, index, groups[index].image, state.residual, variances(groups), noise)
        new = self.denoise(state, index, message, damping)
        groups[index] = new._replace(image=system.operators[index].forward(new.mean))
        residual = reduce(torch.sub, (group.image.signal for group in groups), state.y)
        power, colour = measure(residual, system.occupancy)
        return state._replace(groups=groups, residual=residual, power=power, colour=colour)
