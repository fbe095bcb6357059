"""The receiver that a training starts from."""

import inspect
import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Any

import torch
from torch import nn

from turbomp_nn.catalog.registry import constructor
from turbomp_nn.errors import TurboMPError, construct
from turbomp_nn.interface.recipe import Recipe
from turbomp_nn.link import make_generator
from turbomp_nn.training.plan import Batches


def start_function(kind: str) -> Any:
    """The function or class that makes a receiver of this kind before its training."""
    cls = constructor(kind)
    if not isinstance(name := getattr(cls, "initial_fit", None), str):
        return cls
    return pkgutil.resolve_name(name.replace("static.fit", "fitted").replace("spatial.fit", "fitted"))


def start(
    kind: str, batches: Batches, layers: int, Q: int, fit: dict[str, Any], options: dict[str, Any]
) -> nn.Module:
    """One of our receivers at its start values, or with a prior fitted to the channel.

    The entry's `start` is passed all `options`, and whichever of these its signature names: the keys of
    `fit`, `channel`, `scenario` and its fields, `seed`, `Q`, `layers` and `damped_layers`.
    """
    function = start_function(kind)
    offered = asdict(batches.scenario) | {"channel": batches.channel, "scenario": batches.scenario}
    # The first layer has no old message, and the last one's damped message would go to a further layer.
    offered |= {"seed": batches.seed, "Q": Q, "layers": layers, "damped_layers": max(0, layers - 2)}
    named = inspect.signature(function).parameters
    usual = {field.name for field in fields(Recipe)}
    arguments = {name: value for name, value in offered.items() if name in named}
    arguments |= {name: value for name, value in fit.items() if name in named or name not in usual}
    if "draws" in arguments:
        print(f"Fitting the prior to {arguments['draws']} channel draws.", flush=True)

    def call(method: Any) -> Any:
        known = offered | fit | {"device": torch.device("cpu")}
        return method(**{name: known[name] for name in inspect.signature(method).parameters if name in known})

    with seeded(batches.seed, "start"):
        if hasattr(function, "initial_options"):
            arguments |= call(function.initial_options)
        receiver = construct(kind, function, arguments | options)
        if callable(getattr(receiver, "initial_fit", None)):
            call(receiver.initial_fit)
        return receiver


def note_training(receiver: nn.Module, batches: Batches) -> None:
    """Tell a receiver what it is trained for, if it has a method `note_training`."""
    if callable(note := getattr(receiver, "note_training", None)):
        note(batches.channel, batches.scenario, batches.T_range, batches.snr_db_range)


def untie(receiver: nn.Module, layers: int) -> None:
    """Give each layer parameters of its own, unless it has them."""
    if hasattr(receiver, "untie") and getattr(receiver, "untied_layers", 0) < layers:
        receiver.untie(layers)  # type: ignore[operator]
    if not hasattr(receiver, "parameters_by_layer"):
        raise TurboMPError(
            f"untied=true needs each layer's parameters, and {type(receiver).__name__} does not list them. "
            "Give it a method parameters_by_layer(), or train with untied=false."
        )
    if (own := len(receiver.parameters_by_layer())) != layers:  # type: ignore[operator]
        raise TurboMPError(f"The receiver has {own} untied layers, not layers={layers}. Set layers={own}.")


@contextmanager
def seeded(seed: int, *labels: object, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed PyTorch's global random streams, for start values and dropout. Restore them at the end."""
    device, number = torch.device(device), make_generator(seed, *labels).initial_seed()
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(number)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index or 0].manual_seed(number)
        yield
