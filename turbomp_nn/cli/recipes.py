"""Put the registry's recipes into the config of `turbomp-train`."""

from dataclasses import asdict
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from turbomp_nn.catalog.loading import CUSTOM
from turbomp_nn.catalog.registry import TRAINED, constructor
from turbomp_nn.interface.recipe import Recipe


def _default(key: str, otherwise: Any = None, *, _root_: DictConfig) -> Any:
    """`${turbomp.recipe:KEY,OTHERWISE}`: the default of a key for the receiver that is being trained.

    `OTHERWISE` is used if the receiver's recipe has no such field.
    """
    if key in ("T_range", "pilot_families") and _root_.learn_pilots:  # there is one set of learned pilots
        return None
    if key in ("damping", "residual_rule") and _root_.checkpoint:  # it keeps its own options
        return None
    known = isinstance(_root_.receiver, str) and _root_.receiver in TRAINED
    return _root_.recipes[_root_.receiver if known else CUSTOM].get(key, otherwise)


def has_default(node: DictConfig, key: str) -> bool:
    """Whether the user has left this key to the recipe."""
    return str(OmegaConf.to_container(node)[key]).startswith("${turbomp.recipe:")  # type: ignore[call-overload, index]


def register() -> None:
    """Make `recipes.<receiver>.<key>` and the resolver known to Hydra."""
    recipes = {kind: constructor(kind).recipe for kind in TRAINED} | {CUSTOM: Recipe()}
    node = {kind: asdict(recipe) for kind, recipe in recipes.items()}
    for keys in node.values():
        keys |= keys.pop("options") | keys.pop("fit")
        if isinstance(rates := keys["learning_rate"], dict):
            keys |= {f"{name}_learning_rate": rate for name, rate in rates.items()}
            keys["learning_rate"] = keys.pop("theta_learning_rate", 1e-3)
    ConfigStore.instance().store("recipes", {"recipes": node}, provider="turbomp_nn")
    OmegaConf.register_new_resolver("turbomp.recipe", _default, replace=True)
