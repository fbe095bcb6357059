"""Which parameters learn, at what rate, and by which optimiser."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import nn

from turbomp_nn.catalog import CUSTOM, kind_of
from turbomp_nn.errors import TurboMPError, require_choice, require_number
from turbomp_nn.unfolding import TurboMP

MakeOptimizer = Callable[..., torch.optim.Optimizer]
OPTIMIZERS: dict[str, MakeOptimizer] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
    "sgd": torch.optim.SGD,
}


@dataclass(frozen=True)
class LearningRates:
    """The optimiser's rates. The basis needs a tiny one: errors of 10⁻³ in it already show at 30 dB.

    `basis` and `damping` serve those parts of the engine and of our receivers, and `theta` all the rest.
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
    if callable(optimizer):
        return optimizer
    require_choice("optimizer", optimizer, OPTIMIZERS)
    return OPTIMIZERS[optimizer]


def freeze(receiver: nn.Module, parts: str | Sequence[str] | None) -> None:
    """Let all parameters learn but those that were fixed already, and those in `parts`.

    A part is a parameter's name or a submodule's, and `*` in it stands for anything.
    """
    named = dict(receiver.named_parameters())
    if not any(parameter.requires_grad for parameter in named.values()):  # as it comes from `load`
        receiver.requires_grad_(True)
    for part in [parts] if isinstance(parts, str) else parts or []:
        matches = [name for name in named if fnmatchcase(name, str(part)) or fnmatchcase(name, f"{part}.*")]
        if not matches:
            raise TurboMPError(f"freeze={part} matches no parameter. The receiver has: {', '.join(named)}.")
        for name in matches:
            named[name].requires_grad_(False)


def parameter_groups(
    receiver: nn.Module, pilots: nn.Module | None, rates: LearningRates
) -> list[dict[str, Any]]:
    """The optimiser's groups. Their order is part of a checkpoint that is resumed."""
    # What a user's own module calls its basis need not be as touchy as ours.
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
            "nn.Parameter, freeze less, or set learn_pilots=power."
        )
    return [{"params": group, "lr": float(getattr(rates, name))} for name, group in groups.items()]
