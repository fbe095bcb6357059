"""The receiver that a training starts from: how it is built, fitted and untied."""

import inspect
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from torch import nn

from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface.recipe import Recipe
from turbomp_nn.link import make_generator


def build(
    make: Callable[[dict[str, Any]], nn.Module], cls: type, recipe: Recipe, known: Mapping[str, Any]
) -> nn.Module:
    """A receiver with the sizes of this training.

    Args:
        make: Builds it from constructor arguments. An argument that it refuses is left out, because a
            subclass or a factory may set that itself.
        cls: The class that `make` builds.
        known: What `initial_options` may ask for.
    """
    # The first layer has no old message, and the last one's damped message would go to a further layer.
    sizes = asdict(known["scenario"]) | {"damped_layers": max(0, recipe.layers - 2)}
    sizes |= {name: known[name] for name in ("seed", "Q", "layers")}
    named = {name for base in cls.__mro__ for name in _arguments(base.__init__)}  # type: ignore[misc]
    offered = {name: value for name, value in sizes.items() if name in named} | dict(recipe.options)
    if hasattr(cls, "initial_options"):
        offered |= {name: known[name] for name in named & {"components"}} | _call(cls.initial_options, known)
    while True:
        try:
            with seeded(known["seed"], "start"):
                return make(offered)
        except (TypeError, TurboMPError) as error:
            refused = next((name for name in offered if repr(name) in str(error)), None)
            if refused is None:
                raise
            del offered[refused]


def fit(receiver: Any, known: Mapping[str, Any], chosen: Collection[str] = ()) -> None:
    """Run the receiver's `initial_fit` on `known["device"]`, unless it has its weights already.

    Args:
        chosen: The `fit` keys that the user has set. Each must be an argument of the fit, or an option that
            the receiver was built with.
    """
    taken = _arguments(receiver.initial_fit) if will_fit(receiver) else {}
    sizes = getattr(receiver, "options", {}) if taken else {}
    if unread := [f"fit.{k}" for k in chosen if k not in taken and known[k] not in (None, sizes.get(k))]:
        warnings.warn(f"This training does not read {', '.join(unread)}: it makes no such fit.", stacklevel=5)
    if not will_fit(receiver):
        return
    if "draws" in taken:
        print(f"Fitting the prior to {known['draws']} channel draws.", flush=True)
    with seeded(known["seed"], "fit", device=known["device"]):
        _call(receiver.to(known["device"]).initial_fit, known)
    receiver.cpu().was_fitted = True  # Lightning gives each rank a copy on its own device


def will_fit(receiver: Any) -> bool:
    """Whether the receiver has an initial fit, and still needs it."""
    new = not getattr(receiver, "was_fitted", False)
    return new and callable(getattr(receiver, "initial_fit", None)) and getattr(receiver, "needs_fit", True)


def untie(receiver: Any, layers: int) -> None:
    """Give each layer parameters of its own, unless it has them."""
    if hasattr(receiver, "untie") and getattr(receiver, "untied_layers", 0) < layers:
        receiver.untie(layers)
    if not hasattr(receiver, "parameters_by_layer"):
        raise TurboMPError(
            f"untied=true needs each layer's parameters, and {type(receiver).__name__} does not list them. "
            "Give it a method parameters_by_layer(), or train with untied=false."
        )
    if (own := len(receiver.parameters_by_layer())) != layers:
        raise TurboMPError(f"The receiver has {own} untied layers, not layers={layers}. Set layers={own}.")


@contextmanager
def seeded(seed: int, *labels: object, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed the global random streams of the CPU and of this one device. Restore them at the end."""
    device, number = torch.device(device), make_generator(seed, *labels).initial_seed()
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(number)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(number)
        yield


def _arguments(function: Any) -> Collection[str]:
    return inspect.signature(function).parameters


def _call(function: Any, known: Mapping[str, Any]) -> Any:
    return function(**{name: known[name] for name in _arguments(function) if name in known})
