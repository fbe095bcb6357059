"""The record of a training, which tells whether a directory holds this training or another one.

It has three parts. The settings are plain values. The checkpoint's entry gives the receiver's options and
the shapes of its weights. The objects give what neither shows: their parts, attributes and source code, as
in {"receiver.net.1": "SiLU", "loss.weight": "2.0"}.
"""

import ast
import hashlib
import inspect
import linecache
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from turbomp_nn._internal.atomic import digest
from turbomp_nn._internal.record import Record, differences, flatten
from turbomp_nn._internal.version import __version__
from turbomp_nn.catalog import loading
from turbomp_nn.catalog.checkpoint import KEY, plain
from turbomp_nn.errors import TurboMPError
from turbomp_nn.link import ChannelModel
from turbomp_nn.training.freezing import renamed_parameters

# Limits on the search, since a function may refer to any large object.
_DEPTH, _MOST_ITEMS, _MOST_FACTS = 6, 64, 5000
# Attributes of a module that training or loading sets.
_STATE: tuple[str, ...] = ("training", "own_pilots", "options", "factory_arguments", "fixed_parameters")
_STATE += ("needs_fit", "was_fitted", "trained_for")
_CODE, _OURS = "the code of ", "turbomp_nn."


class Identity:
    """The record of one training. Make it before the first step, once the receiver is untied and frozen.

    Args:
        objects: By their keys, the settings that may be the user's objects, such as the loss and the channel.
    """

    def __init__(self, receiver: nn.Module, objects: Mapping[str, Any]) -> None:
        self._receiver, self._objects = receiver, objects
        self._first = self._of_objects()

    def save(self, contents: dict[str, Any]) -> None:
        """Add the record of the objects to a checkpoint.

        An attribute that has changed since the start, such as a counter, is state and is left out.
        """
        changed = {key for key in differences(self._first, self._of_objects()) if not key.startswith(_CODE)}
        contents["identity"] = {key: text for key, text in self._first.items() if key not in changed}
        contents["release"] = __version__

    def difference(
        self, contents: dict[str, Any], settings: Record | None = None, defaults: Record | None = None
    ) -> str | None:
        """The first way in which the training in a checkpoint differs from this one, or None.

        Args:
            settings: From `plain_settings`. Only these are compared with the checkpoint's settings.
            defaults: The value of each setting that an earlier release may not have recorded.
        """
        now, earlier = self._first, contents.get("identity") or _of_release_0_3(contents)
        if contents.get("release") != __version__:  # our own classes may have been renamed
            now = {key: text for key, text in now.items() if not text.startswith(_OURS)}
        renamed, entry = renamed_parameters(self._receiver), contents[KEY]
        found = (
            differences(_of_settings((defaults or {}) | entry["training"]), _of_settings(settings or {}))
            or differences(_of_entry(entry, renamed), _of_entry(loading.describe(self._receiver), renamed))
            or differences(earlier, now)
        )
        return next((f"{key} has changed" if key.startswith(_CODE) else found[key] for key in found), None)

    def _of_objects(self) -> Record:
        # The options of one of our receivers determine its attributes.
        depth = _DEPTH if loading.kind_of(self._receiver) == loading.CUSTOM else 0
        record = dict(islice(_facts("receiver", self._receiver, depth), _MOST_FACTS))
        for name, value in self._objects.items():
            record.update(islice(_facts(name, value, _DEPTH), _MOST_FACTS))
        fixed = [name for name, parameter in self._receiver.named_parameters() if not parameter.requires_grad]
        return record | {"frozen parameters": ", ".join(fixed) or "none"}


def plain_settings(settings: Mapping[str, Any]) -> Record:
    """The settings as a checkpoint can hold them. An object becomes its name and its plain attributes."""
    return {name: _plain_setting(value) for name, value in settings.items()}


def weights_digest(weights: Mapping[str, Any]) -> str:
    """A hash of the tensors of a state dict."""
    total = hashlib.blake2b(digest_size=8)
    for value in weights.values():
        if isinstance(value, Tensor):
            flat = value.detach().cpu().resolve_conj().flatten().contiguous()
            total.update(flat.view(torch.uint8).numpy().tobytes())
    return total.hexdigest()


def _plain_setting(value: Any) -> Any:
    with suppress(TurboMPError):
        return plain(value)
    named = getattr(value, "func", value)
    public = vars(value) if isinstance(value, ChannelModel) else getattr(value, "keywords", {})
    if hasattr(value, "patience"):  # EarlyStopping, whose other attributes change as it runs
        public = {name: getattr(value, name, None) for name in inspect.signature(type(value)).parameters}
    kinds = int | float | str | tuple | list
    simple = {name: x for name, x in public.items() if name[0] != "_" and isinstance(x, kinds)}
    return {"name": getattr(named, "__qualname__", type(named).__qualname__), **plain_settings(simple)}


def _of_settings(settings: Record) -> Record:
    """An object and the learning rates may gain parts in a later release, so each part has its own key."""
    record = dict(settings)
    for name, value in settings.items():
        if isinstance(value, dict) and ("name" in value or name == "learning_rate"):
            record |= {name: value.get("name")} | flatten({name: value})
    return {key: list(value) if isinstance(value, tuple) else value for key, value in record.items()}


def _of_entry(entry: dict[str, Any], renamed: dict[str, str]) -> Record:
    weights = {renamed.get(k, k): value for k, value in entry["weights"].items() if isinstance(value, Tensor)}
    record = {"receiver's kind": entry["kind"], **flatten(entry["options"])}
    if "classes" in entry:
        record["classes"] = sorted(name.rpartition(":")[2] for name in entry["classes"])
    record |= {f"shape of {name}": list(value.shape) for name, value in weights.items()}
    return record | {"names of the weights": ", ".join(sorted(weights))}


def _of_release_0_3(contents: dict[str, Any]) -> Record:
    """That release described the receiver as we do, except for arrays and code."""
    facts = contents.get("definition", {}).items()
    return {k: text for k, text in facts if k.startswith(("receiver", "frozen")) and "checksum" not in text}


def _facts(name: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    """The texts of an object, of its parts down to `depth`, and of all its submodules."""
    text, parts = _describe(value)
    yield name, text
    if code := _users_code(value):
        yield _CODE + name, digest(code)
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
    if _is_users_function(value):
        return value.__name__, _inputs(value)
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return getattr(value, "__name__", "routine"), {}
    attributes = {k: v for k, v in getattr(value, "__dict__", {}).items() if k not in _STATE}
    text = (_OURS if type(value).__module__.startswith(_OURS) else "") + type(value).__name__
    # Of the private attributes, only tensors count. They hold tables, such as a channel's delay profile.
    return text, {k: v for k, v in attributes.items() if k[0] != "_" or isinstance(v, Tensor)}


def _inputs(function: Any) -> dict[str, Any]:
    """A function's defaults, the variables that it encloses, and the global numbers and functions it uses."""
    inputs = {"defaults": function.__defaults__, "keyword_defaults": function.__kwdefaults__}
    with suppress(ValueError):  # an enclosed variable has no value yet
        found = inspect.getclosurevars(function)
        inputs |= found.nonlocals
        inputs |= {k: v for k, v in found.globals.items() if isinstance(v, int | float | FunctionType)}
    return inputs


def _summary(array: Tensor | np.ndarray) -> str:
    """The shape and a checksum, which is rounded so that another machine's arithmetic gives the same text."""
    # A parameter may learn, so its values do not count.
    if isinstance(array, nn.Parameter) or (isinstance(array, np.ndarray) and array.dtype.kind not in "biufc"):
        return f"parameter {list(array.shape)}"
    flat = array.reshape(-1)
    sample = flat[:: max(1, len(flat) // 4096)].tolist()
    checksum = sum(math.cos(n) * (x.real + 2 * x.imag) for n, x in enumerate(sample))
    return f"array {list(array.shape)} of checksum {checksum:.4g}"


def _is_users_function(value: Any) -> bool:
    if not inspect.isfunction(value) or "-packages" in value.__code__.co_filename:
        return False
    return (value.__module__ or "").partition(".")[0] not in {"turbomp_nn", *sys.stdlib_module_names}


def _users_code(value: Any) -> list[str]:
    """The source of a function, or of the methods of a class or an object, as far as the user wrote it."""
    classes = (value if inspect.isclass(value) else type(value)).__mro__
    members = [value, *(member for cls in classes for member in vars(cls).values())]
    sources = []
    for code in (member.__code__ for member in members if _is_users_function(member)):
        linecache.checkcache(code.co_filename)
        sources += _functions("".join(linecache.getlines(code.co_filename))).get(code.co_firstlineno, [])
    return sources


@lru_cache(maxsize=16)
def _functions(text: str) -> dict[int, list[str]]:
    """The source of each function in a file or a notebook's cell, without comments, by its first line."""
    found: dict[int, list[str]] = {}
    with suppress(SyntaxError):  # the file is being edited
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.FunctionDef | ast.Lambda):
                first = [*getattr(node, "decorator_list", ()), node][0]
                found.setdefault(first.lineno, []).append(ast.unparse(node))
    return found
