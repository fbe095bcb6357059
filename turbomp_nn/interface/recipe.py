"""The settings of a training, and what a receiver can say about how it is trained.

Training never asks which class a receiver is. It looks for these members, so a subclass inherits them. Each
is optional, and any `torch.nn.Module` may have them.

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
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Recipe:
    """The keys of `turbomp-train`, which are also the keywords of `turbomp_nn.train`."""

    frames: int = 4000
    layers: int = 10
    first_depth: int | None = None
    batch_size: int = 4
    accumulate_grad_batches: int = 1
    learning_rate: float | Mapping[str, float] = 1e-3
    loss: Any = "nmse"
    loss_layers: str = "last"
    optimizer: Any = "adam"
    scheduler: Any = "cosine"
    gradient_clip_val: float | None = 1.0
    undamped: bool = False
    T_range: Sequence[int] | None = None
    M_range: Sequence[int] | None = None
    snr_db_range: Sequence[float] | None = None
    activity_rate_range: Sequence[float] | None = None
    pilot_families: Sequence[str] | None = None
    validation_frames: int = 64
    save_every: int = 50
    options: Mapping[str, Any] = field(default_factory=dict)
    fit: Mapping[str, Any] = field(default_factory=dict)
    # Until every receiver uses `options`, `fit` and `learning_rate`.
    damping: float | None = None
    residual_rule: bool | None = None
    draws: int = 40_000
    rank: int | None = None
    max_snr_db: float | None = None
    components: int = 160
    steps: int = 40
    basis_learning_rate: float = 1e-6
