"""The optimiser, the learning rate of each group of parameters, and the scheduler of those rates."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from turbomp_nn.catalog.loading import CUSTOM, kind_of
from turbomp_nn.errors import TurboMPError, require_choice, require_number
from turbomp_nn.training.plan import Plan
from turbomp_nn.unfolding import TurboMP

MakeOptimizer = Callable[..., Optimizer]
MakeScheduler = Callable[..., LRScheduler]
OPTIMIZERS: dict[str, MakeOptimizer] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
    "sgd": torch.optim.SGD,
}
SCHEDULERS = ("cosine", "constant")
# PyTorch's schedulers ask for the length of the training under these names.
_LENGTHS = ("total_steps", "T_max")


@dataclass(frozen=True)
class LearningRates:
    """The learning rate of each group of parameters.

    Attributes:
        theta: For all parameters that belong to no other group.
        damping, basis: For the dampings and the basis of the built-in receivers. The basis needs a very small
            rate, because errors of 10⁻³ in it already raise the NMSE at an SNR of 30 dB.
        pilots: For learned pilots.
    """

    theta: float = 0.03
    damping: float = 0.1
    basis: float = 1e-6
    pilots: float = 0.03

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require_number(f"learning_rate.{name}", value, 0, ends="[)")


def choose_optimizer(optimizer: str | MakeOptimizer) -> MakeOptimizer:
    """A function from parameter groups to an optimiser."""
    if isinstance(optimizer, Optimizer):
        raise TurboMPError(
            "The training builds the optimiser itself. Pass a class or a function of the parameter groups, "
            "such as optimizer=functools.partial(torch.optim.SGD, momentum=0.9)."
        )
    if callable(optimizer):
        return optimizer
    require_choice("optimizer", optimizer, OPTIMIZERS)
    return OPTIMIZERS[optimizer]


def parameter_groups(
    receiver: nn.Module, pilots: nn.Module | None, rates: LearningRates
) -> list[dict[str, Any]]:
    """The optimiser's groups. A resumed checkpoint depends on their order."""
    # A user's own module may call a parameter "basis" without needing the very small rate.
    ours = isinstance(receiver, TurboMP) or kind_of(receiver) != CUSTOM
    groups: dict[str, list[nn.Parameter]] = {}
    for name, parameter in receiver.named_parameters():
        if parameter.requires_grad:
            group = next((part for part in ("basis", "damping") if ours and name.startswith(part)), "theta")
            groups.setdefault(group, []).append(parameter)
    if pilots is not None:
        groups["pilots"] = list(pilots.parameters())
    if not any(parameter.numel() for group in groups.values() for parameter in group):
        raise TurboMPError(
            "There is nothing to train: the receiver has no parameters, or all are frozen. Give it an "
            "nn.Parameter, freeze fewer parts, or set learn_pilots=power."
        )
    return [
        {"params": group, "lr": float(getattr(rates, name)), "name": name} for name, group in groups.items()
    ]


def build_optimizer(make: MakeOptimizer, groups: list[dict[str, Any]]) -> Optimizer:
    """`make(groups)`. An error about its arguments becomes a `TurboMPError`."""
    try:
        return make(groups)
    except (TypeError, ValueError) as error:
        raise TurboMPError(f"Cannot build the optimizer: {error}. Check its arguments.") from error


def with_own_rate(
    rates: LearningRates, make: MakeOptimizer, groups: list[dict[str, Any]], theta_given: bool
) -> LearningRates:
    """`rates`, with the `lr` that the user has given to the optimiser, if any, as `theta`."""
    optimizer = build_optimizer(make, groups)
    own = optimizer.defaults.get("lr")
    signatures = (inspect.signature(cls.__init__).parameters for cls in type(optimizer).__mro__)  # type: ignore[misc]
    usual = next((parameters["lr"].default for parameters in signatures if "lr" in parameters), None)
    if own is None or (own == usual and "lr" not in getattr(make, "keywords", {})):
        return rates
    if theta_given and own != rates.theta:
        raise TurboMPError(
            f"The optimizer has lr={own}, but learning_rate is {rates.theta}. Give only one of the two."
        )
    if all(group["name"] != "theta" for group in groups):
        key = f"learning_rate.{groups[0]['name']}"
        raise TurboMPError(f"The optimizer's lr applies to none of the parameters that learn. Set {key}.")
    return replace(rates, theta=float(own))


def build_scheduler(scheduler: str | MakeScheduler, optimizer: Optimizer, plan: Plan) -> LRScheduler:
    """The scheduler. It is passed the length of the training, if it needs that and does not have it."""
    if isinstance(scheduler, str):
        return LambdaLR(optimizer, lambda step: plan.rate_factor(step) if scheduler == "cosine" else 1.0)
    try:
        named = inspect.signature(scheduler).parameters
        missing = [n for n in _LENGTHS if n in named and named[n].default in (None, inspect.Parameter.empty)]
        return scheduler(optimizer, **dict.fromkeys(missing, plan.steps))
    except (TypeError, ValueError) as error:
        raise TurboMPError(f"Cannot build the scheduler: {error}. Check its arguments.") from error
