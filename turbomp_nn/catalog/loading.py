"""Load receivers by name or from a checkpoint, and save them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn

from turbomp_nn._internal.resources import shipped
from turbomp_nn.catalog import factories
from turbomp_nn.catalog.checkpoint import KEY, least_version, plain, read, write
from turbomp_nn.catalog.factories import Factory
from turbomp_nn.catalog.registry import NAMES, TRAINED, UNTRAINED, constructor, name_of
from turbomp_nn.errors import TurboMPError, construct, require_choice
from turbomp_nn.interface import Receiver
from turbomp_nn.link import as_pilots

Own = TypeVar("Own", bound=nn.Module)
# The `kind` of a checkpoint that holds a user's receiver.
CUSTOM = "custom"
# The options that cannot be replaced, because the weights depend on them.
_FIXED = ("Q", "N", "subcarrier_spacing", "rank", "components", "damped_layers", "untied_layers")


def shipped_checkpoint(name: str, Q: int = 4) -> Path:
    """The file of a trained receiver. `turbo_mp_nn` has one for each of several Q."""
    stem = f"{name}_q{Q}" if name == "turbo_mp_nn" and Q != 4 else name
    if (path := shipped("checkpoints") / f"{stem}.ckpt").is_file():
        return path
    cause, keys = f"No trained {name} is shipped", f"receiver={name}"
    if stem != name:
        others = sorted([4, *(int(file.stem.split("_q")[1]) for file in path.parent.glob(f"{name}_q*.ckpt"))])
        cause, keys = f"{name} is shipped for Q in {others}, not Q={Q}", f"Q={Q}"
    raise TurboMPError(f"{cause}. Train it for your setting with turbomp-train {keys}, and pass that file.")


def locate(source: str | os.PathLike[str], Q: int = 4) -> Path:
    """The checkpoint that a trained receiver's name or a path stands for."""
    source = _in_lower_case(source)
    if isinstance(source, str) and source in TRAINED:
        return shipped_checkpoint(source, Q)
    path = Path(source).expanduser()
    if isinstance(source, str) and not path.exists() and not path.suffix and len(path.parts) <= 1:
        require_choice("receiver", source, NAMES)
    return path


@overload
def load(source: str | os.PathLike[str], *, factory: None = None, **options: Any) -> Receiver: ...
@overload
def load(source: str | os.PathLike[str], *, factory: Callable[..., Own], **options: Any) -> Own: ...
def load(source: str | os.PathLike[str], *, factory: Factory | None = None, **options: Any) -> Any:
    """A receiver on the CPU, ready to infer: in evaluation mode, with its parameters frozen.

    Args:
        source: One of `NAMES` in any letter case, or the path of a checkpoint.
        factory: For a receiver of your own, the function or class that builds it. It is passed the
            arguments that it was trained with. It is needed because, for safety, loading never imports code
            that a checkpoint names.
        options: Constructor arguments to replace, such as `threshold`, `damping`, `max_layers` or `Q`.
    """
    if not isinstance(source, str | os.PathLike):
        raise TurboMPError(f"Name a receiver or a checkpoint, not {source!r}. Names: {', '.join(NAMES)}.")
    source = _in_lower_case(source)
    if isinstance(source, str) and source in UNTRAINED:
        if factory is not None:
            raise TurboMPError(f"{source} has no checkpoint, so it takes no factory. Leave that out.")
        receiver = construct(source, constructor(source), options)
    else:
        with torch.random.fork_rng(devices=[]):  # a constructor draws start weights
            receiver = restore(locate(source, options.get("Q", 4)), factory=factory, **options)
    # `train` lets a loaded receiver learn again, except for the parameters that its constructor fixed.
    if fixed := [name for name, parameter in receiver.named_parameters() if not parameter.requires_grad]:
        vars(receiver)["fixed_parameters"] = fixed
    return receiver.eval().requires_grad_(False)


def kind_of(receiver: nn.Module) -> str:
    """The name of one of our trained receivers. A subclass, or one with a part of the user's, is `CUSTOM`."""
    kind = name_of(type(receiver))
    return kind if kind in TRAINED and len(factories.class_names(receiver)) == 1 else CUSTOM


def describe(receiver: Any, training: dict[str, Any] | None = None) -> dict[str, Any]:
    """The checkpoint's own entry; `training` records the settings that it was trained with."""
    if not isinstance(receiver, nn.Module):
        raise TurboMPError(f"Only a torch.nn.Module has a checkpoint, not a {type(receiver).__name__}.")
    if name_of(type(receiver)) in UNTRAINED:
        raise TurboMPError("Only trained receivers and your own have checkpoints. Load the others by name.")
    entry: dict[str, Any] = {"kind": kind_of(receiver)}
    if entry["kind"] == CUSTOM or hasattr(receiver, "factory_arguments"):
        entry |= factories.record(receiver)
    if entry["kind"] != CUSTOM:
        entry["options"] = plain(receiver.options | {"threshold": receiver.threshold})  # type: ignore[operator]
    weights = receiver.state_dict().items()
    entry["weights"] = {name: x.cpu() if isinstance(x, Tensor) else plain(x) for name, x in weights}
    if (pilots := getattr(receiver, "own_pilots", None)) is not None:
        entry["pilots"] = torch.view_as_real(as_pilots(pilots).dense().detach().cpu()).clone()
    return {"format_version": least_version(entry), **entry, "training": plain(training or {})}


def save(receiver: nn.Module, path: str | os.PathLike[str], training: dict[str, Any] | None = None) -> None:
    """Write a checkpoint that `turbomp_nn.load` opens: with `factory=`, if the receiver is your own."""
    write({KEY: describe(receiver, training)}, Path(path))


def restore(path: Path, *, factory: Factory | None = None, **options: Any) -> Any:
    """The receiver in a checkpoint, with some of its options replaced."""
    entry = read(path)[KEY]
    try:
        kind, own, entry["weights"] = entry["kind"], dict(entry["options"]), dict(entry["weights"])
        classes = [*map(str, entry["classes"])] if kind == CUSTOM else [f"turbomp_nn.{TRAINED[kind]}"]
        what = factories.in_words(classes)
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, f"no usable {error}") from error
    for name in _FIXED:
        if name in own and options.get(name, own[name]) != own[name]:
            receiver_key = "'receiver={_target_:…}'" if kind == CUSTOM else f"receiver={kind}"
            raise TurboMPError(
                f"{path} was trained for {name}={own[name]}, not {options[name]}. Set {name}={own[name]}, or "
                f"train another: turbomp-train {receiver_key} {name}={options[name]}"
            )
    if kind == CUSTOM and factory is None and any(map(callable, options.values())):
        factory = _ours(classes[0])  # the options give the user's parts
    if factory is not None:
        receiver = factories.rebuild(path, entry | {"classes": classes}, factory, options)
    elif kind == CUSTOM and _ours(classes[0]) and (parts := entry.get("unsaved_arguments")):
        raise TurboMPError(
            f"{path} holds a {what}, and loading never imports your code. Name that part again: "
            f"turbomp_nn.load(path, {parts[0]}=…), or in a command 'options.{parts[0]}={{_target_:…}}'."
        )
    elif kind == CUSTOM:
        raise TurboMPError(
            f"{path} holds a receiver of your own, a {what}, and loading never imports your code. Name "
            "the function or class that builds it: turbomp_nn.load(path, factory=my_module.make), or in a "
            "command 'receiver={_target_:my_module.make}' beside checkpoint=…"
        )
    else:
        receiver = construct(kind, constructor(kind), own | options)
    try:
        fill(receiver, entry, path)
    except RuntimeError as error:
        if factory is None and not options and not entry.get("unsaved_arguments"):
            raise _damaged(path, "its weights do not fit its receiver") from error
        detail = str(error).splitlines()[-1].strip(" \t.")
        raise TurboMPError(
            f"The weights in {path} do not fit the {what} that was built ({detail}). Use the factory and "
            "the options that it was trained with."
        ) from error
    return receiver


def fill(receiver: nn.Module, entry: dict[str, Any], path: Path) -> None:
    """Give a receiver the weights and the pilots of the entry that was read from `path`."""
    is_bad = torch.isnan if entry["kind"] == CUSTOM else lambda x: ~x.isfinite()  # a user's mask may be −Inf
    if any(isinstance(value, Tensor) and is_bad(value).any() for value in entry["weights"].values()):
        raise _damaged(path, "its weights hold NaN or Inf")
    receiver.load_state_dict(entry["weights"])
    if hasattr(receiver, "initial_fit"):
        vars(receiver)["was_fitted"] = True
    if "pilots" in entry:
        vars(receiver)["own_pilots"] = as_pilots(torch.view_as_complex(entry["pilots"]))


def _ours(class_name: str) -> Factory | None:
    """The class that a checkpoint names as "module:Class", if it is one of our trained receivers."""
    module, _, name = class_name.partition(":")
    kinds = [kind for kind, home in TRAINED.items() if home.endswith(f":{name}")]
    return constructor(kinds[0]) if kinds and module.startswith("turbomp_nn.") else None


def _in_lower_case(source: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """A receiver's name as `NAMES` spells it. An existing file of that name takes precedence."""
    name = source.lower().replace("-", "_") if isinstance(source, str) else None
    return name if name is not None and name in NAMES and not os.path.isfile(source) else source


def _damaged(path: Path, cause: str) -> TurboMPError:
    return TurboMPError(f"The checkpoint {path} is damaged ({cause}). Copy it again, or retrain.")
