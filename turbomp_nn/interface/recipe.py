"""The settings of a training, and what a receiver can say about how it is trained.

Training never asks which class a receiver is. It looks for these members, so a subclass inherits them. Each
is optional, and any `torch.nn.Module` may have them::

    recipe                  A `Recipe`: the receiver's defaults.
    learning_rate_groups    Such as ("basis", "damping"). A parameter whose name starts with one of them
                            learns at `learning_rate.<group>`, and any other at `learning_rate.theta`.
    initial_options(...)    A class method that returns the constructor arguments which follow from the data,
                            such as a rank. `turbomp-train` calls it before it builds the receiver.
    initial_fit(...)        Sets the start weights in place. It runs once, and never on a loaded receiver.
    needs_fit               False if the weights that `initial_fit` would set have been set in another way.
    training_frames(seed, split, step, size, device)
                            `size` frames of the split "train" or "validation", which depend only on the
                            arguments. They are used unless the user names a scenario or a channel.
    note_training(channel, scenario, T_range, snr_db_range)
                            Called before each training, to set the attribute `trained_for` to plain values.
    theta()                 A dict of numbers for the logs.

`initial_options` and `initial_fit` are passed the arguments that they name, out of `channel`, `scenario`,
`layers`, `seed`, `device` and the keys of `Recipe.fit`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from turbomp_nn.errors import TurboMPError, require_choice, require_integer, require_number

# The keys that `Recipe.fit` has for every receiver.
FIT = {"draws": 40_000, "rank": None, "max_snr_db": None, "components": 160, "steps": 40}
# The answers to keys that users know from other trainers.
ADVICE = {
    "lr": "Set learning_rate, which is learning_rate.theta in a command.",
    "precision": "Training always runs in float32, since half precision and TF32 are too coarse for it.",
    **dict.fromkeys(("epochs", "max_epochs", "max_steps"), "Each step draws new frames. Set frames."),
    "max_time": "Pass Lightning's Timer in callbacks.",
    "strategy": "Set devices and num_nodes. Several devices always train with DDP.",
}


@dataclass(frozen=True)
class Recipe:
    """The keys of `turbomp-train`, which are also the keywords of `turbomp_nn.train`.

    `docs/training.md` explains each. The defaults here are those of a receiver that has no recipe.

    Attributes:
        learning_rate: The rate `theta`, or a dict with the rates of some groups.
        loss: A name, a dict of names and weights, or a function `(estimate, frames)`.
        optimizer: A name, or a function from parameter groups to an optimiser.
        scheduler: "cosine", "constant", or a function from the optimiser to a PyTorch scheduler.
        early_stopping: A number of validations, or Lightning's `EarlyStopping`, or a dict of its arguments.
        callbacks, loggers: Lightning's objects, alone or in a list. "csv" also names a logger.
        options: Constructor arguments with which `turbomp-train` builds the receiver.
        fit: Arguments of the receiver's `initial_fit`.
    """

    frames: int = 4000
    layers: int = 10
    first_depth: int | None = None
    batch_size: int = 4
    accumulate_grad_batches: int = 1
    learning_rate: Any = 1e-3
    loss: Any = "nmse"
    loss_layers: str = "last"
    optimizer: Any = "adam"
    scheduler: Any = "cosine"
    gradient_clip_val: float | None = 1.0
    gradient_clip_algorithm: str = "norm"
    early_stopping: Any = None
    callbacks: Any = None
    loggers: Any = None
    freeze: str | Sequence[str] | None = ()
    untied: bool = False
    undamped: bool = False
    learn_pilots: str | None = None
    T_range: Sequence[int] | None = None
    M_range: Sequence[int] | None = None
    snr_db_range: Sequence[float] | None = None
    activity_rate_range: Sequence[float] | None = None
    pilot_families: Sequence[str] | None = None
    validation_frames: int = 64
    save_every: int = 50
    options: Mapping[str, Any] = field(default_factory=dict)
    fit: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.learning_rate, Mapping):
            object.__setattr__(self, "learning_rate", {"theta": self.learning_rate})
        for group, rate in self.learning_rate.items():
            require_number(f"learning_rate.{group}", rate, 0, ends="[)")
        for key in ("untied", "undamped"):
            if getattr(self, key) not in (True, False):
                raise TurboMPError(f"{key} must be true or false, not {getattr(self, key)!r}.")
        if self.gradient_clip_val is not None:
            require_number("gradient_clip_val", self.gradient_clip_val, 0, ends="[)")
        require_choice("gradient_clip_algorithm", self.gradient_clip_algorithm, ["norm", "value"])
        if isinstance(self.early_stopping, int | float | str):
            require_integer("early_stopping (a number of validations)", self.early_stopping)

    def updated(self, **keys: Any) -> Self:
        """A copy with these keys replaced. `learning_rate`, `options` and `fit` keep their other parts."""
        for key in keys:
            if key in ADVICE:
                raise TurboMPError(f"A training has no key {key}. {ADVICE[key]}")
            require_choice("key", key, (field.name for field in fields(self)))
        new, parts = replace(self, **keys), {}
        for key in ("learning_rate", "options", "fit"):
            if not isinstance(getattr(new, key), Mapping):
                raise TurboMPError(f"{key} must be a dict, not {getattr(new, key)!r}.")
            parts[key] = {**getattr(self, key), **getattr(new, key)}
        return replace(new, **parts)  # type: ignore[arg-type]


def recipe_of(receiver: Any) -> Recipe | None:
    """The recipe of a receiver or of its class, if it has one."""
    recipe = getattr(receiver, "recipe", None)
    return recipe if isinstance(recipe, Recipe) else None
