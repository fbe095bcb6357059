"""How a receiver is trained, unless the user says otherwise."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Recipe:
    """A receiver's defaults for the keys of `configs/train.yaml`.

    The values below apply to a user's receiver.

    `damping` and `residual_rule` are its `options`, left out if None. `draws` to `steps` are its `fit`.
    """

    frames: int = 4000
    layers: int = 10
    first_depth: int | None = None
    batch_size: int = 4
    learning_rate: float = 1e-3
    loss: Any = "nmse"
    undamped: bool = False
    T_range: tuple[int, int] | None = None
    M_range: tuple[int, int] | None = None
    snr_db_range: tuple[float, float] | None = None
    damping: float | None = None
    residual_rule: bool | None = None
    draws: int = 40_000
    rank: int | None = None
    max_snr_db: float | None = None
    components: int = 160
    steps: int = 40
    activity_rate_range: tuple[float, float] | None = None
    pilot_families: tuple[str, ...] | None = None
    loss_layers: str = "last"
    basis_learning_rate: float = 1e-6
    validation_frames: int = 64
    save_every: int = 50
