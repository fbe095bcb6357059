"""One layer: Modules A, B, C and D, one group of columns after the other."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from turbomp_nn.kernels.reference import spatial_moments
from turbomp_nn.priors.adapter import as_prior
from turbomp_nn.priors.contract import Gaussian, Posterior
from turbomp_nn.unfolding.linear import LinearModule, System
from turbomp_nn.unfolding.schedule import Schedule
from turbomp_nn.unfolding.state import Group, State

# α = v_post/v_ext above 1 would give the outgoing message a negative variance.
_MAX_ALPHA = 0.9
# A residual of up to this colour counts as white. Fifty devices on 8 antennas give about 1.13.
_WHITE = 1.25


class ActivityModule(nn.Module):
    """Module D: log-odds of activity, ln(λ/(1−λ)) plus the evidence of the given posteriors."""

    def forward(self, rate: Tensor, posteriors: Sequence[Posterior | None]) -> Tensor:
        """`[frames, K]`, or `[frames, 1]` while there is no evidence."""
        return sum((p.evidence for p in posteriors if p is not None), rate.logit()[:, None])


def variances(groups: Sequence[Group]) -> Tensor:
    """The message variances of all columns, `[frames, M or 1, R]`."""
    return groups[0].variance if len(groups) == 1 else torch.cat([group.variance for group in groups], 2)


def measure(residual: Tensor, occupancy: float) -> tuple[Tensor, Tensor]:
    """A residual's mean power, and its colour M·tr(C²)/tr(C)² over that of white noise; C is `[M, M]`."""
    _, M, elements = residual.shape
    used = elements * occupancy
    trace, concentration = spatial_moments(residual)
    return trace / (M * used), concentration * (M / (1 + M / used))


def unexplained(system: System, state: State) -> Tensor:
    """`[frames]` power of the residual less the part that the message variances account for."""
    return state.power - system.covariance.explained(variances(state.groups)) / system.occupancy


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
        self.linear = LinearModule()
        self.priors = nn.ModuleList(map(as_prior, priors))
        self.activity = ActivityModule()
        self.schedule = schedule
        self.register_parameter("log_noise_factor", None)
        self.register_parameter("rate_shift", None)

    def forward(self, system: System, state: State, damping: Tensor | float) -> State:
        """The next state. It uses up `state`, whose groups it replaces in place."""
        for index in self.schedule.order:
            state = self._turn(system, state, index, damping)
        return state

    def noise(self, system: System, state: State) -> Tensor:
        """σ_w², raised under the residual rule to whatever the residual shows."""
        noise = state.theta.noise
        if self.schedule.residual_rule:
            # The denoisers take the antennas as independent. When a few devices dominate, the residual is
            # not, and silent devices that line up with it would pass for active and feed on their own echo.
            crowding = (state.colour / _WHITE - 1).clamp_min(0)
            noise = noise.maximum(torch.addcmul(unexplained(system, state), crowding, state.power))
        return noise if self.log_noise_factor is None else noise * self.log_noise_factor.exp()

    def log_odds(self, rate: Tensor, posteriors: Sequence[Posterior | None]) -> Tensor:
        """Module D's output, with this layer's own correction of λ."""
        logit = self.activity(rate, posteriors)
        return logit if self.rate_shift is None else logit + self.rate_shift

    def denoise(self, state: State, index: int, message: Gaussian, damping: Tensor | float) -> Group:
        """One group's posterior and its damped message back to Module A, still with the old image.

        With α = v_post/v_ext, the message has mean (x_post − α·x_ext)/(1 − α) and variance v_post/(1 − α).
        """
        old, theta = state.groups[index], state.theta
        others = [group.posterior for group in state.groups if group is not old]
        posterior = self.priors[index](message, theta.gain[:, index], self.log_odds(theta.rate, others))
        pooled = 1 if self.schedule.variance_per == "column" else 2
        alpha = (posterior.variance / message.variance).mean(pooled, keepdim=True).clamp_max(_MAX_ALPHA)
        gain, keep = damping / (1 - alpha), 1 - damping
        variance = torch.addcmul(keep * old.variance, gain, posterior.variance.mean(pooled, keepdim=True))
        return Group(posterior.blend(old.mean, keep, gain, gain * alpha), variance, old.image, posterior)

    def _turn(self, system: System, state: State, index: int, damping: Tensor | float) -> State:
        groups, noise = state.groups, self.noise(system, state)
        # Large arrays are let go once spent, so that the next one gets its memory while in cache.
        groups[index] = groups[index]._replace(posterior=None)
        message = self.linear(system, index, groups[index].image, state.residual, variances(groups), noise)
        groups[index] = groups[index]._replace(image=groups[index].image.spent())
        new = self.denoise(state, index, message, damping)
        groups[index] = new._replace(image=system.operators[index].forward(new.mean))
        residual = state.y
        for group in groups:
            residual = residual - group.image.signal
        power, colour = measure(residual, system.occupancy)
        return state._replace(residual=residual, power=power, colour=colour)
