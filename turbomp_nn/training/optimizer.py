"""The optimiser, the learning rate of each group of parameters, and the scheduler of those rates."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from turbomp_nn.errors import TurboMPError, require_choice
from turbomp_nn.interface.recipe import Recipe
from turbomp_nn.training.plan import Plan

MakeOptimizer = Callable[..., Optimizer]
MakeScheduler = Callable[..., LRScheduler]
OPTIMIZERS = {name.lower(): getattr(torch.optim, name) for name in ("Adam", "AdamW", "RMSprop", "SGD")}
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


def rates_of(recipe: Recipe) -> dict[str, float]:
    """The rate of each usual group, and of each further group that the recipe names."""
    return asdict(LearningRates(**Recipe().learning_rate)) | recipe.learning_rate


def choose_optimizer(optimizer: str | MakeOptimizer, scheduler: str | MakeScheduler) -> MakeOptimizer:
    """A function from parameter groups to an optimiser. Both arguments are checked."""
    if isinstance(optimizer, Optimizer) or hasattr(scheduler, "optimizer"):
        raise TurboMPError(
            "The training builds the optimiser itself, and its scheduler. Pass their classes, or functions "
            "that build them, such as optimizer=functools.partial(torch.optim.SGD, momentum=0.9)."
        )
    if not callable(scheduler):
        require_choice("scheduler", scheduler, ["cosine", "constant"])
    if callable(optimizer):
        return optimizer
    require_choice("optimizer", optimizer, OPTIMIZERS)
    return OPTIMIZERS[optimizer]


def parameter_groups(
    receiver: nn.Module, pilots: nn.Module | None, rates: Mapping[str, float], named: Collection[str]
) -> list[dict[str, Any]]:
    """The optimiser's groups, for a receiver whose `learning_rate_groups` are `named`.

    A group with no rate of its own has that of theta. A resumed checkpoint depends on the groups' order.
    """
    groups: dict[str, list[nn.Parameter]] = {}
    for name, parameter in receiver.named_parameters():
        if parameter.requires_grad:
            group = next((part for part in named if name.startswith(part)), "theta")
            groups.setdefault(group, []).append(parameter)
    if pilots is not None:
        groups["pilots"] = list(pilots.parameters())
    if not any(parameter.numel() for group in groups.values() for parameter in group):
        raise TurboMPError(
            "There is nothing to train: the receiver has no parameters, or all are frozen. Give it an "
            "nn.Parameter, freeze fewer parts, or set learn_pilots=power."
        )
    rate = {name: float(rates.get(name, rates["theta"])) for name in groups}
    return [{"params": group, "lr": rate[name], "name": name} for name, group in groups.items()]


def build(
    make: MakeOptimizer, groups: list[dict[str, Any]], scheduler: str | MakeScheduler, plan: Plan
) -> tuple[Optimizer, LRScheduler]:
    """The optimiser and its scheduler. That gets the length of the training, if it lacks and needs it."""
    optimizer = _built("optimizer", make, groups)
    if isinstance(scheduler, str):
        return optimizer, LambdaLR(optimizer, lambda n: plan.rate_factor(n) if scheduler == "cosine" else 1.0)
    named = inspect.signature(scheduler).parameters
    missing = [n for n in _LENGTHS if n in named and named[n].default in (None, inspect.Parameter.empty)]
    return optimizer, _built("scheduler", scheduler, optimizer, **dict.fromkeys(missing, plan.steps))


def with_own_rate(
    rates: dict[str, float], make: MakeOptimizer, groups: list[dict[str, Any]], theta_given: bool
) -> dict[str, float]:
    """`rates`, with the `lr` that the user has given to the optimiser, if any, as `theta`."""
    optimizer = _built("optimizer", make, groups)
    own = optimizer.defaults.get("lr")
    signatures = (inspect.signature(cls.__init__).parameters for cls in type(optimizer).__mro__)  # type: ignore[misc]
    usual = next((parameters["lr"].default for parameters in signatures if "lr" in parameters), None)
    if own is None or (own == usual and "lr" not in getattr(make, "keywords", {})):
        return rates
    if theta_given and own != rates["theta"]:
        raise TurboMPError(
            f"The optimizer has lr={own}, but learning_rate is {rates['theta']}. Give only one of the two."
        )
    if all(group["name"] != "theta" for group in groups):
        key = f"learning_rate.{groups[0]['name']}"
        raise TurboMPError(f"The optimizer's lr applies to none of the parameters that learn. Set {key}.")
    return rates | {"theta": float(own)}


def _built(what: str, make: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    try:
        return make(*arguments, **keywords)
    except (TypeError, ValueError) as error:
        raise TurboMPError(f"Cannot build the {what}: {error}. Check its arguments.") from error
