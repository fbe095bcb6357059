"""Rebuild a user's receiver from its checkpoint. The file gives only data; the factory gives the code."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import nn

from turbomp_nn.catalog.checkpoint import plain
from turbomp_nn.errors import TurboMPError

Factory = Callable[..., Any]
# Options that can be set on a built receiver, even if its factory does not take them.
_SET_AFTERWARDS = ("threshold", "untied_layers", "trained_for")


def class_names(receiver: nn.Module) -> list[str]:
    """The receiver's class, then those of its parts that are the user's own, each as "module:Class"."""
    classes = {type(part) for part in receiver.modules()}
    parts = {cls for cls in classes if cls.__module__.partition(".")[0] not in ("turbomp_nn", "torch")}
    own, *others = (f"{c.__module__}:{c.__qualname__}" for c in (type(receiver), *parts - {type(receiver)}))
    return [own, *sorted(others)]


def in_words(names: list[str]) -> str:
    """Such as "TurboMP with my_module.Denoiser"."""
    own, *parts = (name.replace(":", ".") for name in names)
    own = own.rpartition(".")[2] if own.startswith("turbomp_nn.") else own
    return f"{own} with {', '.join(parts)}" if parts else own


def signature(factory: Factory) -> inspect.Signature:
    """The signature of a function, a class, or a `partial` whose bound arguments fit."""
    if isinstance(factory, nn.Module) or not callable(factory):
        raise TurboMPError(f"A factory is a function or a class, not a {type(factory).__name__} object.")
    try:
        return inspect.signature(factory)
    except ValueError as error:
        raise _misfit(factory, error.__cause__ or error) from error


def build(factory: Factory, arguments: dict[str, Any] | None = None) -> nn.Module:
    """Call `factory(**arguments)`.

    The receiver keeps them, with those of a `partial`, in `factory_arguments`.
    """
    arguments = arguments or {}
    try:
        signature(factory).bind(**arguments)
    except TypeError as error:
        raise _misfit(factory, error) from error
    receiver = factory(**arguments)
    if not isinstance(receiver, nn.Module):
        raise TurboMPError(f"{_name(factory)} must return a torch.nn.Module, not {type(receiver).__name__}.")
    vars(receiver)["factory_arguments"] = getattr(factory, "keywords", {}) | arguments
    return receiver


def record(receiver: nn.Module) -> dict[str, Any]:
    """What a checkpoint keeps of a user's receiver, beside its weights."""
    arguments = getattr(receiver, "factory_arguments", {})
    kept = _storable(arguments)
    return {
        "classes": class_names(receiver),
        "options": _options(receiver),
        "arguments": kept,
        "unsaved_arguments": sorted(arguments.keys() - kept.keys()),
    }


def rebuild(path: Path, entry: dict[str, Any], factory: Factory, options: dict[str, Any]) -> nn.Module:
    """The receiver of `record`, without its weights.

    The factory is passed the saved arguments that it takes and has not bound, and then `options`.
    """
    parameters, bound = signature(factory).parameters, getattr(factory, "keywords", {})
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    named = parameters.keys() - bound.keys() - options.keys()
    if missing := sorted(named & {*entry.get("unsaved_arguments", ())}):
        raise TurboMPError(
            f"{path} could not store the argument {missing[0]}, which is not a plain value. Give it next "
            f"to _target_ again, or pass factory=functools.partial(…, {missing[0]}=…)."
        )
    saved = {name: value for name, value in entry["options"].items() if name not in _SET_AFTERWARDS}
    arguments = {name: value for name, value in saved.items() if name in named}
    for name, value in entry.get("arguments", {}).items():
        if name in named or (takes_any and name not in bound):
            arguments[name] = value
    arguments |= {name: value for name, value in options.items() if name != "threshold" or name in parameters}

    def differing(receiver: nn.Module) -> dict[str, Any]:
        own, chosen = _options(receiver), bound | options
        return {name: value for name, value in saved.items() if name not in chosen and own.get(name) != value}

    receiver = build(factory, arguments)
    _require_same_classes(path, entry["classes"], class_names(receiver))
    # A subclass may set some options of its base class itself. So only the options that differ are passed.
    if takes_any and differing(receiver):
        with suppress(TypeError):
            receiver = build(factory, arguments | differing(receiver))
    for name, value in differing(receiver).items():
        raise TurboMPError(
            f"{path} was saved with {name}={value}, but the factory builds a receiver with "
            f"{name}={_options(receiver).get(name)}. Pass the factory that it was trained from."
        )
    later = entry["options"] | bound | options
    if later.get("untied_layers") and not getattr(receiver, "untied_layers", 0):
        receiver.untie(later["untied_layers"])  # type: ignore[operator]
    for name in ("threshold", "trained_for"):
        if name in later and hasattr(receiver, name):
            setattr(receiver, name, later[name])
    if "threshold" in options and "threshold" not in parameters and not hasattr(receiver, "threshold"):
        raise TurboMPError(f"{in_words(entry['classes'])} has no option threshold.")
    return receiver


def _name(factory: Factory) -> str:
    return getattr(getattr(factory, "func", factory), "__qualname__", "The factory")


def _misfit(factory: Factory, cause: BaseException) -> TurboMPError:
    return TurboMPError(
        f"{_name(factory)} does not fit its arguments: {cause}. Give them next to _target_, or in Python in "
        "a functools.partial."
    )


def _options(receiver: nn.Module) -> dict[str, Any]:
    options = getattr(receiver, "options", None)
    later = {name: getattr(receiver, name) for name in _SET_AFTERWARDS if hasattr(receiver, name)}
    return _storable((options if isinstance(options, dict) else {}) | later)


def _storable(values: dict[str, Any]) -> dict[str, Any]:
    kept = {}
    for name, value in values.items():
        with suppress(TurboMPError):
            kept[name] = plain(value)
    return kept


def _require_same_classes(path: Path, saved: list[str], built: list[str]) -> None:
    def bare(names: list[str]) -> tuple[str, set[str]]:
        # A script's module is __main__ in one run and its file's name in the next.
        own, *parts = (name.rpartition(":")[2] for name in names)
        return own, set(parts)

    if bare(saved) != bare(built):
        raise TurboMPError(
            f"{path} holds a {in_words(saved)}, but the factory builds a {in_words(built)}. Pass the "
            "factory that it was trained from."
        )
