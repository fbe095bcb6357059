"""One layer: Modules A, B, C and D, one group of columns after the other."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from turbomp_nn.unfolding.linear import LinearModule, System
from turbomp_nn.unfolding.passes import mean_power
from turbomp_nn.unfolding.priors import Posterior, Prior
from turbomp_nn.unfolding.schedule import Schedule
from turbomp_nn.unfolding.state import Group, State

# α = v_post/v_ext above 1 would give the outgoing message a negative variance.
_MAX_ALPHA = 0.9


class ActivityModule(nn.Module):
    """Module D: log-odds of activity, ln(λ/(1−λ)) plus the evidence of the given posteriors."""

    def forward(self, rate: Tensor, posteriors: Sequence[Posterior | None]) -> Tensor:
        """`[frames, K]`, or `[frames, 1]` while there is no evidence."""
        return sum((p.evidence for p in posteriors if p is not None), rate.logit()[:, None])


def variances(groups: Sequence[Group]) -> Tensor:
    """The message variances of all columns, `[frames, M or 1, R]`."""
    return groups[0].variance if len(groups) == 1 else torch.cat([group.variance for group in groups], 2)


def unexplained(system: System, state: State) -> Tensor:
    """`[frames]` power of the residual less the part that the message variances account for."""
    return state.power - system.covariance.explained(variances(state.groups)) / system.occupancy


class Layer(nn.Module):
    """A Turbo-MP iteration. The network applies this one module at every depth, so all layers share θ.

    Attributes:
        linear: Module A.
        priors: One denoiser per group of columns; the paper's Modules B and C.
        activity: Module D.
    """

    def __init__(self, priors: Sequence[Prior], schedule: Schedule) -> None:
        super().__init__()
        self.linear = LinearModule()
        self.priors = nn.ModuleList(priors)
        self.activity = ActivityModule()
        self.schedule = schedule

    def forward(self, system: System, state: State, damping: Tensor | float) -> State:
        """The next state. Without gradients it reuses the memory of `state`."""
        for index in self.schedule.order:
            state = self._turn(system, state, index, damping)
        return state

    def noise(self, system: System, state: State) -> Tensor:
        """σ_w², raised under the residual rule to whatever the residual shows."""
        if self.schedule.residual_rule:
            return torch.maximum(state.theta.noise, unexplained(system, state))
        return state.theta.noise

    def reply(
        self, posterior: Posterior, v_ext: Tensor, mean: Tensor, variance: Tensor, damping: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The denoiser's message back to Module A, damped against the old `mean` and `variance`.

        With α = v_post/v_ext, the mean is (x_post − α·x_ext)/(1 − α) and the variance v_post/(1 − α).
        """
        pooled = 1 if self.schedule.variance_per == "column" else 2
        alpha = (posterior.variance / v_ext).mean(pooled, keepdim=True).clamp_max(_MAX_ALPHA)
        gain, keep = damping / (1 - alpha), 1 - damping
        variance = torch.addcmul(keep * variance, gain, posterior.variance.mean(pooled, keepdim=True))
        return posterior.blend(mean, keep, gain, gain * alpha), variance

    def _turn(self, system: System, state: State, index: int, damping: Tensor | float) -> State:
        old, theta = state.groups[index], state.theta
        before, after = state.groups[:index], state.groups[index + 1 :]
        noise = self.noise(system, state)
        message = self.linear(system, index, old.image, state.residual, variances(state.groups), noise)
        prior_logit = self.activity(theta.rate, [group.posterior for group in before + after])
        posterior = self.priors[index](message, theta.gain[:, index], prior_logit)
        mean, variance = self.reply(posterior, message.variance, old.mean, old.variance, damping)
        groups = (*before, Group(mean, variance, system.operators[index].forward(mean), posterior), *after)
        residual = state.y
        for group in groups:
            residual = residual - group.image.signal
        return state._replace(groups=groups, residual=residual, power=mean_power(residual) / system.occupancy)
