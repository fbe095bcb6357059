"""Give the keys of `turbomp-train` the defaults in the receiver's recipe."""

from contextlib import suppress
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from turbomp_nn.catalog.checkpoint import plain
from turbomp_nn.catalog.loading import CUSTOM
from turbomp_nn.catalog.registry import TRAINED, constructor
from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface.recipe import FIT, Recipe
from turbomp_nn.training.optimizer import rates_of
from turbomp_nn.training.plan import BOUND_TO_PILOTS

# The value of a key whose default is an object, which a config cannot hold.
OBJECT = "the recipe's"


def defaults_of(recipe: Recipe) -> dict[str, Any]:
    """The recipe as plain values, under the names that `recipes.<receiver>.<name>` has."""
    rates = {f"{group}_learning_rate".removeprefix("theta_"): x for group, x in rates_of(recipe).items()}
    values = FIT | dict(recipe.fit) | dict(recipe.options) | vars(recipe) | rates
    defaults = dict.fromkeys(values, OBJECT)
    for name, value in values.items():
        with suppress(TurboMPError):
            defaults[name] = plain(list(value) if isinstance(value, tuple) else value)
    return defaults


def _default(name: str, factor: int | None = None, *, _root_: DictConfig) -> Any:
    """`${turbomp.recipe:NAME,FACTOR}`: a default of the receiver that is being trained, times any factor."""
    if name in ("damping", "residual_rule") and _root_.checkpoint:  # it keeps its own options
        return None
    if name in BOUND_TO_PILOTS and (_root_.learn_pilots or _root_.pilots_file):
        return None
    known = isinstance(_root_.receiver, str) and _root_.receiver in TRAINED
    defaults = defaults_of(constructor(_root_.receiver).recipe if known else Recipe())
    defaults |= _root_.recipes.get(_root_.receiver if known else CUSTOM, {})
    return defaults.get(name) if factor is None else factor * defaults[name]


def chosen_keys(config: DictConfig, prefix: str = "") -> set[str]:
    """The dotted keys that have a value of their own, and not the recipe's."""
    chosen = set()
    for key, raw in OmegaConf.to_container(config).items():  # type: ignore[union-attr]
        if not str(raw).startswith("${turbomp.recipe:"):
            chosen |= {f"{prefix}{key!s}"}
            chosen |= chosen_keys(config[key], f"{prefix}{key!s}.") if isinstance(raw, dict) else set()
    return chosen


def register() -> None:
    """Make the resolver known to Hydra, and the node `recipes`, in which a user may set any default."""
    node = DictConfig({}, flags={"struct": False})
    ConfigStore.instance().store("recipes", node, package="recipes", provider="turbomp_nn")
    OmegaConf.register_new_resolver("turbomp.recipe", _default, replace=True)
