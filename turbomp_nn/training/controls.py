"""The usual Lightning settings: clipping, a scheduler, early stopping, callbacks and loggers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from turbomp_nn.errors import TurboMPError, require_choice, require_integer, require_number
from turbomp_nn.training.optimizer import SCHEDULERS, MakeScheduler


@dataclass(frozen=True)
class Controls:
    """Settings that are handed on to Lightning. This module does not import it, since that takes seconds.

    Attributes:
        gradient_clip_val: The limit on the gradient. None or 0 turns clipping off.
        gradient_clip_algorithm: Whether the limit is on the gradient's "norm" or on each "value".
        scheduler: "cosine", "constant", or a function from the optimiser to a PyTorch scheduler.
        early_stopping: The number of validations without improvement after which the training ends, or the
            arguments of Lightning's `EarlyStopping`, or such an object.
        callbacks: A Lightning callback, or a list of them.
        loggers: A Lightning logger or "csv", or a list of them. TensorBoard is always used.
    """

    gradient_clip_val: float | None = 1.0
    gradient_clip_algorithm: str = "norm"
    scheduler: str | MakeScheduler = "cosine"
    early_stopping: Any = None
    callbacks: Any = None
    loggers: Any = None

    def __post_init__(self) -> None:
        if self.gradient_clip_val is not None:
            require_number("gradient_clip_val", self.gradient_clip_val, 0, ends="[)")
        require_choice("gradient_clip_algorithm", self.gradient_clip_algorithm, ["norm", "value"])
        if hasattr(self.scheduler, "optimizer"):
            raise TurboMPError(
                "The training builds the scheduler itself. Pass a class or a function of the optimiser, such "
                "as scheduler=functools.partial(torch.optim.lr_scheduler.StepLR, step_size=100)."
            )
        if not callable(self.scheduler):
            require_choice("scheduler", self.scheduler, SCHEDULERS)
        if isinstance(self.early_stopping, int | float | str):
            require_integer("early_stopping (a number of validations)", self.early_stopping)


def listed(value: Any) -> list[Any]:
    """The items of a list or of a dict, or a single item as a list."""
    if isinstance(value, Mapping):
        value = list(value.values())
    return [item for item in (value if isinstance(value, list | tuple) else [value]) if item is not None]
