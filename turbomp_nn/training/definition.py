"""Decide whether a directory holds the training of this model, or of another one.

A definition is a flat dict of short texts, such as {"receiver.net.1": "SiLU", "loss.terms.0.0": "2.0"}. It
covers what no setting shows: submodules, their attributes, and the code of the user's functions.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from turbomp_nn.catalog import loading as catalog
from turbomp_nn.catalog.checkpoint import KEY
from turbomp_nn.training.freezing import renamed_parameters

Definition = dict[str, str]
# Limits on the search, since a function may refer to any large object.
_DEPTH, _MOST_ITEMS, _MOST_FACTS = 6, 64, 5000
# Attributes of a module that training or loading sets.
_STATE = ("training", "own_pilots", "options", "factory_arguments", "fixed_parameters")
# Compiled code can be compared only within one version of Python.
_CODE = f"code in Python {sys.version_info.major}.{sys.version_info.minor}"


def of_training(receiver: nn.Module, loss: Any, optimizer: Any, scheduler: Any, channel: Any) -> Definition:
    """The definition of a training. One of our receivers is defined by the options in its checkpoint."""
    objects = {"loss": loss, "optimizer": optimizer, "scheduler": scheduler, "channel": channel}
    if catalog.kind_of(receiver) == catalog.CUSTOM:
        objects["receiver"] = receiver
    foreign = [type(m) for m in receiver.modules() if not type(m).__module__.startswith("turbomp_nn.")]
    fixed = [name for name, parameter in receiver.named_parameters() if not parameter.requires_grad]
    definition: Definition = {}
    for name, value in objects.items():
        definition.update(islice(_facts(name, value, _DEPTH), _MOST_FACTS))
    definition["submodules"] = ", ".join(cls.__name__ for cls in foreign)
    definition["frozen parameters"] = ", ".join(fixed) or "none"
    return definition


def difference(contents: dict[str, Any], receiver: nn.Module, definition: Definition) -> str | None:
    """The first way in which the training in a checkpoint differs, or None.

    Only what both sides have is compared, because a checkpoint of an earlier release records less.
    """
    renamed = renamed_parameters(receiver)
    theirs = _of_entry(contents[KEY], renamed) | contents.get("definition", {})
    ours = _of_entry(catalog.describe(receiver), renamed) | definition
    for key, text in ours.items():
        if theirs.get(key, text) != text:
            if key.endswith(_CODE):
                return f"the code of {key.removesuffix(_CODE).strip(', ')} has changed"
            return f"{key}: {theirs[key]} there, {text} now"
    return None


def weights_digest(weights: Mapping[str, Any]) -> str:
    """A hash of the tensors of a state dict."""
    digest = hashlib.blake2b(digest_size=8)
    for value in weights.values():
        if isinstance(value, Tensor):
            flat = value.detach().cpu().resolve_conj().flatten().contiguous()
            digest.update(flat.view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _of_entry(entry: dict[str, Any], renamed: dict[str, str]) -> Definition:
    tensors = {renamed.get(k, k): value for k, value in entry["weights"].items() if isinstance(value, Tensor)}
    classes = [name.rpartition(":")[2] for name in entry.get("classes", ())]
    definition = {"receiver's kind": entry["kind"]} | (
        {"classes": ", ".join(sorted(classes))} if classes else {}
    )
    definition |= {name: repr(value) for name, value in entry["options"].items()}
    definition |= {f"shape of {name}": str(list(value.shape)) for name, value in tensors.items()}
    return definition | {"names of the weights": ", ".join(sorted(tensors))}


def _facts(name: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    text, parts = _describe(value)
    yield name, text
    if code := _users_code(value):
        yield f"{name}, {_CODE}", hashlib.blake2b(repr(code).encode(), digest_size=8).hexdigest()
    for key, part in parts.items() if depth else ():
        yield from _facts(f"{name}.{key}", part, depth - 1)
    for key, child in value.named_children() if isinstance(value, nn.Module) else ():
        yield from _facts(f"{name}.{key}", child, depth)


def _describe(value: Any) -> tuple[str, dict[Any, Any]]:
    """A text for the value itself, and its parts by name."""
    if value is None or isinstance(value, int | float | complex | str | np.generic):
        return str(value), {}
    if isinstance(value, Tensor | np.ndarray):
        return _summary(value), {}
    if isinstance(value, Mapping | list | tuple):
        parts = dict(value) if isinstance(value, Mapping) else dict(enumerate(value))
        return f"{len(parts)} items", parts if len(parts) <= _MOST_ITEMS else {}
    if isinstance(value, partial):
        return "partial", {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    if inspect.ismethod(value):
        return value.__name__, {"function": value.__func__, "self": value.__self__}
    if inspect.isfunction(value) and _is_users(value):
        return value.__name__, _inputs(value)
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return getattr(value, "__name__", "routine"), {}
    attributes = {k: v for k, v in getattr(value, "__dict__", {}).items() if k not in _STATE}
    # Of the private attributes, only tensors count. They hold tables, such as a channel's delay profile.
    return type(value).__name__, {k: v for k, v in attributes.items() if k[0] != "_" or isinstance(v, Tensor)}


def _inputs(function: Any) -> dict[str, Any]:
    """A function's defaults, the variables that it encloses, and the global numbers and functions it uses."""
    inputs = {"defaults": function.__defaults__, "keyword_defaults": function.__kwdefaults__}
    with suppress(ValueError):  # an enclosed variable has no value yet
        found = inspect.getclosurevars(function)
        inputs |= found.nonlocals
        inputs |= {k: v for k, v in found.globals.items() if isinstance(v, int | float | FunctionType)}
    return inputs


def _summary(array: Tensor | np.ndarray) -> str:
    """Rounded, so that another machine's arithmetic gives the same text."""
    if isinstance(array, np.ndarray) and array.dtype.kind not in "biufc":
        return f"array {list(array.shape)}"
    if isinstance(array, nn.Parameter):  # it may learn
        return f"parameter {list(array.shape)}"
    flat = array.reshape(-1)
    sample = flat[:: max(1, len(flat) // 4096)].tolist()
    return f"array {list(array.shape)} of checksum {sum(n * abs(x) for n, x in enumerate(sample, 1)):.4g}"


def _is_users(function: Any) -> bool:
    installed = "-packages" in function.__code__.co_filename
    library = (function.__module__ or "").partition(".")[0] in {"turbomp_nn", *sys.stdlib_module_names}
    return not installed and not library


def _users_code(value: Any) -> list[Any]:
    """The compiled code of a function, or of the methods of a class or an object, if the user wrote it."""
    classes = (value if inspect.isclass(value) else type(value)).__mro__
    members = [value, *(member for cls in classes for member in vars(cls).values())]
    return [_instructions(f.__code__) for f in members if inspect.isfunction(f) and _is_users(f)]


def _instructions(constant: Any) -> Any:
    """Code without its file name and line numbers."""
    if isinstance(constant, CodeType):
        return constant.co_code, constant.co_names, [_instructions(item) for item in constant.co_consts]
    return sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
