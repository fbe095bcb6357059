"""`Layer._update_group` as one compiled loop, for the paper's own modules under DFT pilots on a CPU.

The loop gives the same state as the modules, which remain the definition. It is faster because it works
through one frame at a time and needs few calls from Python.
"""

from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.backend import has_loops, with_loop
from turbomp_nn._internal.tracing import has_hooks
from turbomp_nn.operators.covariance import Covariance
from turbomp_nn.operators.operator import FftOperator, Image
from turbomp_nn.priors.bernoulli_gaussian import BernoulliGaussian, BernoulliGaussianPosterior
from turbomp_nn.priors.contract import Gaussian
from turbomp_nn.unfolding import safeguards
from turbomp_nn.unfolding.linear import LinearModule, System
from turbomp_nn.unfolding.state import Group, State

# A frame with more coefficients than this does not fit in the cache, and is better divided among threads.
_MOST_COEFFICIENTS = 2**18


def _is_unchanged(module: nn.Module, kind: type) -> bool:
    return type(module) is kind and "forward" not in vars(module) and not has_hooks(module)


def fused_update(
    layer: Any, system: System, state: State, index: int, damping: Tensor | float
) -> State | None:
    """The state after the update of group `index`, or None where the loop does not apply."""
    old, operator, prior = state.groups[index], system.operators[index], layer.priors[index]
    if (
        not has_loops(old.mean)
        or layer.schedule.variance_per != "antenna"
        or type(operator) is not FftOperator
        or type(system.covariance) is not Covariance
        or not (_is_unchanged(layer.linear, LinearModule) and _is_unchanged(prior, BernoulliGaussian))
        or old.mean.shape[1:].numel() > _MOST_COEFFICIENTS
    ):
        return None

    others = [group for other, group in enumerate(state.groups) if other != index]
    rest = reduce(torch.sub, (group.image.signal for group in others), state.y)
    new = update_group(
        old.mean,
        torch.cat([group.variance for group in state.groups], 2),
        state.residual,
        rest,
        layer.noise(system, state),
        state.theta.gain[:, index, None] * prior.variances(),
        layer.log_odds(state.theta.rate, [group.posterior for group in others]),
        system.covariance.load,
        operator.sampling,
        system.columns[index].start,
        (float(damping), safeguards.LEAST_SHARE, safeguards.MAX_ALPHA, rest.shape[2] * system.occupancy),
    )
    if new is None:
        return None

    message = Gaussian(new.extrinsic_mean, new.extrinsic_variance)
    posterior = BernoulliGaussianPosterior(
        new.llr, new.prob, new.posterior_variance, new.posterior_power, message, new.shrink
    )
    groups = list(state.groups)
    groups[index] = Group(new.mean, new.variance, Image(new.signal, new.mean), posterior)
    power, colour = new.power_and_colour
    return state._replace(groups=groups, residual=new.residual, power=power, colour=colour)


@with_loop
def update_group(*arguments: object) -> Any:
    """`compiled.update_group`. Its plain form is `Layer._update_group`."""
    return None
