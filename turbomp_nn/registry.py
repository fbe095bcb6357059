"""The one table of the receivers' names. Adding a receiver of ours is one entry here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from turbomp_nn.baselines import CovarianceML, FrequencyDomainAmp, Oracle, TimeDomainAmp, TimeDomainTurbo
from turbomp_nn.interface import Receiver
from turbomp_nn.receivers import (
    AdaptiveReceiver,
    LiteReceiver,
    MixtureReceiver,
    SpatialReceiver,
    SubspaceReceiver,
    TurboMPEM,
    TurboMPNN,
)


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


class Trainable(NamedTuple):
    """A receiver that `turbomp-train` trains, and that is shipped as `checkpoints/<kind>.ckpt`.

    Attributes:
        cls: Has the attributes `kind`, its name, and `options`, plain arguments from which the class builds
            a receiver that takes the same state dict. `threshold` is one of its arguments.
        start: "module:function" that builds the initial receiver; by default `cls` does. It is a string to
            avoid a circular import of `training`. `training.start` lists its arguments.
    """

    cls: Any
    recipe: Recipe
    start: str | None = None


_on_engine = partial(Recipe, damping=0.7, residual_rule=True)

TRAINABLE: dict[str, Trainable] = {
    entry.cls.kind: entry
    for entry in (
        Trainable(TurboMPNN, _on_engine(frames=10_000, learning_rate=0.03, undamped=True)),
        Trainable(
            SubspaceReceiver,
            _on_engine(T_range=(2, 12), snr_db_range=(-15, 30), max_snr_db=30),
            start="turbomp_nn.training.fit:fit_subspace",
        ),
        Trainable(
            MixtureReceiver,
            _on_engine(T_range=(2, 12), snr_db_range=(-10, 20), max_snr_db=20),
            start="turbomp_nn.training.fit:fit_mixture",
        ),
        Trainable(
            AdaptiveReceiver,
            Recipe(frames=800, batch_size=2, learning_rate=0.01, T_range=(3, 12), snr_db_range=(-15, 25)),
        ),
        Trainable(
            SpatialReceiver,
            Recipe(
                frames=400,
                layers=8,
                batch_size=1,
                learning_rate=1e-4,
                T_range=(2, 8),
                snr_db_range=(-10, 15),
                draws=20_000,
                steps=16_000,
            ),
            start="turbomp_nn.training.fit_beams:fit_spatial",
        ),
        Trainable(
            LiteReceiver,
            Recipe(
                frames=3000,
                batch_size=1,
                learning_rate=5e-3,
                basis_learning_rate=5e-5,
                loss={"nmse": 1, "activity": 10},
                T_range=(4, 12),
                snr_db_range=(-10, 22),
                activity_rate_range=(0, 0.075),
                draws=4000,
                steps=300,
                validation_frames=8,
                save_every=200,
            ),
            start="turbomp_nn.training.fit_lite:fit_lite",
        ),
    )
}
KINDS: dict[str, Any] = {kind: entry.cls for kind, entry in TRAINABLE.items()}

# These take `statistics`, the channel population that they are told about.
INFORMED: dict[str, Callable[..., Receiver]] = {
    "td_gturbo_mmv": TimeDomainTurbo,
    "td_gturbo_mmv_flat": partial(TimeDomainTurbo, flat=True),
    "td_vector_amp": TimeDomainAmp,
    "td_vector_amp_flat": partial(TimeDomainAmp, flat=True),
    "covariance_ml": CovarianceML,
}
UNTRAINED: dict[str, Callable[..., Receiver]] = {
    "turbo_mp_em": TurboMPEM,
    "fd_gmmv_amp": FrequencyDomainAmp,
    **INFORMED,
    "oracle": Oracle,
}
NAMES = (*KINDS, *UNTRAINED)
