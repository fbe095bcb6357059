"""Which receivers an evaluation runs, from `receiver`, `checkpoint`, `baseline` and `options`."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

import torch

from turbomp_nn._internal.atomic import digest
from turbomp_nn._internal.nested import listed
from turbomp_nn.catalog import loading as catalog
from turbomp_nn.catalog import registry
from turbomp_nn.catalog.checkpoint import KEY, read
from turbomp_nn.catalog.loading import load, shipped_checkpoint
from turbomp_nn.catalog.registry import INFORMED, NAMES
from turbomp_nn.cli.app import Settings, instantiate
from turbomp_nn.cli.targets import factory_of, label_of
from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.link import ChannelModel
from turbomp_nn.training.start import seeded


class ReceiverSpec(NamedTuple):
    """A receiver's label, everything that determines it, a function that builds it, and its file if any."""

    label: str
    identity: Settings
    build: Callable[[], Any]
    checkpoint: Path | None = None


def _listed(value: Any) -> list[Any]:
    """Unlike `nested.listed`, it takes a dict for one entry."""
    return [value] if isinstance(value, dict) else listed(value)


def _has_target(entry: Any) -> bool:
    return isinstance(entry, dict) and ("_target_" in entry or "name" not in entry)


def _name_and_options(entry: str | Settings) -> tuple[str, Settings]:
    """Of an entry such as "somp", or {name: turbo_mp_flat, known_gains: false}."""
    options = dict(entry) if isinstance(entry, dict) else {"name": entry}
    name = options.pop("name")
    require_choice("receiver", name, NAMES)
    return name, options


def build_receiver(receiver: str | Settings | None, checkpoint: Any = None, **options: Any) -> Any:
    """The receiver for the keys `receiver` and `checkpoint`, ready to infer.

    With a `_target_`, that is its factory, and the checkpoint, if any, gives its weights. Otherwise a
    checkpoint is loaded in place of the named receiver.
    """
    if not isinstance(receiver, dict):
        return load(str(checkpoint or receiver), **options)
    factory = factory_of("receiver", receiver)
    if checkpoint is not None:
        return load(str(checkpoint), factory=factory, **options)
    # Seeded, so that start values are the same each time that a point is resumed.
    with seeded(0, "start"):
        built = instantiate("receiver", {k: v for k, v in receiver.items() if k != "name"} | options)
    return built.eval().requires_grad_(False) if isinstance(built, torch.nn.Module) else built


def _external(node: Settings, label: str, path: Path | None = None) -> ReceiverSpec:
    # The source is part of the identity, so that points are not reused after an edit.
    source = inspect.getsourcefile(inspect.unwrap(factory_of("receiver", node).func))
    identity = {key: value for key, value in node.items() if key != "name"}
    identity |= {"source": source and digest(Path(source))} | ({"checkpoint": digest(path)} if path else {})
    return ReceiverSpec(label, identity, partial(build_receiver, node, path), path)


def _fits(node: Settings, path: Path) -> bool:
    try:
        build_receiver(node, path)
    except TurboMPError:
        return False
    return True


def _needs_target(path: Path, nodes: list[Settings]) -> bool:
    """Whether a checkpoint holds a user's receiver, or one of ours that such a factory has built."""
    entry = read(path)[KEY]
    return entry.get("kind") == catalog.CUSTOM or (
        "arguments" in entry and any(_fits(n, path) for n in nodes)
    )


def _share_out(nodes: list[Settings], paths: list[Path]) -> list[list[Path]]:
    """For each `_target_`, the checkpoints of users' receivers that it can load."""
    if paths and not nodes:
        catalog.restore(paths[0])  # raises the error that says how to name the factory
    if len(nodes) == 1:
        return [paths]
    shares: list[list[Path]] = [[] for _ in nodes]
    for path in paths:
        fitting = [share for share, node in zip(shares, nodes, strict=True) if _fits(node, path)]
        if len(fitting) != 1:
            raise TurboMPError(
                f"{path} fits {len(fitting)} of the receivers with a _target_, and must fit one. Name the "
                "checkpoint inside the receiver that it belongs to: {_target_: …, checkpoint: …}."
            )
        fitting[0].append(path)
    return shares


def _saved(label: str, path: Path, options: Settings) -> ReceiverSpec:
    return ReceiverSpec(label, {"checkpoint": digest(path), **options}, partial(load, path, **options), path)


def _statistics(channel: ChannelModel, settings: Settings) -> Any:
    statistics = resolve_name("turbomp_nn.baselines.statistics:ChannelStatistics")
    return statistics(channel, settings["subcarrier_spacing"])


def receiver_list(settings: Settings, channel: ChannelModel) -> list[ReceiverSpec]:
    """The receivers at one setting. A checkpoint replaces the shipped receiver of its kind."""
    Q, options = settings["Q"], settings["options"] or {}
    require_integer("Q", Q)
    for name, own in options.items():
        require_choice("receiver under options", name, NAMES)
        if not isinstance(own, dict):
            raise TurboMPError(f"Set a receiver's option as +options.{name}.OPTION=VALUE.")
    names = _listed(settings["receiver"]) + _listed(settings["baseline"])
    is_path = [
        isinstance(n, str) and n not in NAMES and (Path(n).suffix != "" or Path(n).exists()) for n in names
    ]
    paths = _listed(settings["checkpoint"]) + [
        name for name, path in zip(names, is_path, strict=True) if path
    ]
    names = [name for name, path in zip(names, is_path, strict=True) if not path]
    if settings["receiver"] is None and not paths:
        names.insert(0, "turbo_mp_nn")

    nodes = [name for name in names if _has_target(name) and "checkpoint" not in name]
    given: dict[str, list[tuple[Path, Any]]] = {}
    custom = []
    for path in (Path(str(path)).expanduser() for path in paths):
        if _needs_target(path, nodes):
            custom.append(path)
        else:
            receiver = catalog.restore(path)
            given.setdefault(receiver.kind, []).append((path, receiver.options.get("Q", Q)))
    shares = iter(_share_out(nodes, custom))
    specs: dict[str, ReceiverSpec] = {}
    named = [name.get("name") if isinstance(name, dict) else name for name in names if not _has_target(name)]
    for name in [*(kind for kind in given if kind not in named), *names]:
        if _has_target(name):
            node, label = {key: value for key, value in name.items() if key != "checkpoint"}, label_of(name)
            files = _listed(name["checkpoint"]) if "checkpoint" in name else next(shares)
            found = [
                _external(node, label if len(files) == 1 else f"{label} ({file})", catalog.locate(file))
                for file in files
            ] or [_external(node, label)]
            if found[0].label in specs:
                raise TurboMPError(f"Two receivers are called {label}. Give each a `name` of its own.")
        else:
            name, variant = _name_and_options(name)
            own = (
                options.get(name, {}) | ({"Q": Q} if name in ("turbo_mp_nn", "turbo_mp_em") else {}) | variant
            )
            if name in given:  # if none has this Q, loading the first raises a clear error
                fitting = [path for path, trained in given[name] if trained == Q] or [given[name][0][0]]
                found = [_saved(name if len(fitting) == 1 else f"{name} ({p})", p, own) for p in fitting]
            elif name in registry.TRAINED:
                found = [_saved(name, shipped_checkpoint(name, Q), own)]
            else:
                told = {"statistics": _statistics(channel, settings)} if name in INFORMED else {}
                found = [ReceiverSpec(name, {"name": name, **own}, partial(load, name, **own, **told))]
            if variant:
                shown = ", ".join(f"{key}={str(value).lower()}" for key, value in variant.items())
                found = [spec._replace(label=f"{spec.label} ({shown})") for spec in found]
        specs |= {spec.label: spec for spec in found}
    if not specs:
        raise TurboMPError("There is nothing to evaluate. Set receiver, checkpoint or baseline.")
    return list(specs.values())
