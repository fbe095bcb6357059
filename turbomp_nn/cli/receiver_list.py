"""Which receivers an evaluation runs, from `receiver`, `checkpoint`, `baseline` and `options`.

For the tables, it also says what each was trained on.
"""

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
from turbomp_nn.catalog.checkpoint import KEY, read
from turbomp_nn.catalog.registry import INFORMED, NAMES, TRAINED
from turbomp_nn.cli.app import Settings, factory_of, instantiate, label_of, options_of
from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.link.ranges import as_list
from turbomp_nn.training.process_state import seeded

_MODELS = {"Cdl": "CDL", "Uma": "UMa", "Umi": "UMi", "Rma": "RMa", "read_channels": "recorded channels"}
_IMPAIRMENTS = {"timing_offset_us": "timing", "frequency_offset_hz": "offsets", "doppler_hz": "Doppler"}


class ReceiverSpec(NamedTuple):
    """A receiver's label, everything that determines it, a function that builds it, and its checkpoint."""

    label: str
    identity: Settings
    build: Callable[[], Any]
    checkpoint: Path | None = None


def _listed(value: Any) -> list[Any]:
    """Unlike `nested.listed`, it takes a dict for one entry."""
    return [value] if isinstance(value, dict) else listed(value)


def _has_target(entry: Settings) -> bool:
    return "_target_" in entry or "name" not in entry


def _is_path(entry: Any) -> bool:
    return isinstance(entry, str) and entry not in NAMES and bool(Path(entry).suffix or Path(entry).exists())


def build_receiver(receiver: str | Settings | None, checkpoint: Any = None, /, **options: Any) -> Any:
    """The receiver for the keys `receiver` and `checkpoint`, ready to infer.

    With a `_target_`, that is its factory, and the checkpoint, if any, gives its weights. Otherwise a
    checkpoint is loaded in place of the named receiver.
    """
    options = options_of(options)
    if not isinstance(receiver, dict):
        return catalog.load(str(checkpoint or receiver), **options)
    factory = factory_of("receiver", receiver)
    if checkpoint is not None:
        return catalog.load(str(checkpoint), factory=factory, **options)
    # Seeded, so that start values are the same each time that a point is resumed.
    with seeded(0, "start"):
        built = instantiate("receiver", {k: v for k, v in receiver.items() if k != "name"} | options)
    return built.eval().requires_grad_(False) if isinstance(built, torch.nn.Module) else built


def _external(node: Settings, label: str, file: Any) -> ReceiverSpec:
    path = file and catalog.locate(file)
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


def _owner(path: Path, nodes: list[Settings]) -> Settings | None:
    """The entry with a `_target_` that a checkpoint belongs to, if it needs one or was built by one."""
    entry = read(path)[KEY]
    custom = entry.get("kind") == catalog.CUSTOM
    if custom and not nodes and (parts := entry.get("unsaved_arguments")):
        target = entry["classes"][0].replace(":", ".")
        if target.startswith("turbomp_nn."):  # loading would advise `options`, which here go by name
            keys = "".join(f",{part}:{{_target_:…,_partial_:true}}" for part in parts)
            raise TurboMPError(
                f"{path} has a part of your own. Name it again: 'receiver={{_target_:{target}{keys}}}'."
            )
    if custom and len(nodes) == 1:  # loading it will say if it does not fit
        return nodes[0]
    fitting = [node for node in nodes if (custom or "arguments" in entry) and _fits(node, path)]
    if len(fitting) > 1 or (custom and nodes and not fitting):
        raise TurboMPError(
            f"{path} fits {len(fitting)} of the receivers with a _target_, and must fit one. Name the "
            "checkpoint inside the receiver that it belongs to: {_target_: …, checkpoint: …}."
        )
    return fitting[0] if fitting else None


def _ours(entry: Settings, given: list[Any], settings: Settings, channel: Any) -> list[ReceiverSpec]:
    """For an entry such as {name: somp, threshold: 0.9}, and the `given` checkpoints with their Q."""
    variant = dict(entry)
    require_choice("receiver", name := variant.pop("name"), NAMES)
    own = {"Q": settings["Q"]} if name in ("turbo_mp_nn", "turbo_mp_em") else {}
    own = (settings["options"] or {}).get(name, {}) | own | variant
    shown = ", ".join(f"{key}={str(value).lower()}" for key, value in variant.items())
    remark, Q = f" ({shown})" if variant else "", own.get("Q", settings["Q"])
    if name not in TRAINED:
        build = partial(build_receiver, name, **own)
        if name in INFORMED:
            statistics = resolve_name("turbomp_nn.baselines.statistics:ChannelStatistics")
            build = partial(build, statistics=statistics(channel, settings["subcarrier_spacing"]))
        return [ReceiverSpec(name + remark, {"name": name, **own}, build)]
    # If no checkpoint has this Q, loading the first raises a clear error.
    paths = [path for path, trained in given if trained in (Q, None)] or [path for path, _ in given[:1]]
    specs = []
    for path in paths or [catalog.shipped_checkpoint(name, Q)]:
        label = (f"{name} ({path})" if len(paths) > 1 else name) + remark
        build = partial(build_receiver, name, path, **own)
        specs.append(ReceiverSpec(label, {"checkpoint": digest(path), **own}, build, path))
    return specs


def receiver_list(settings: Settings, channel: Any) -> list[ReceiverSpec]:
    """The receivers at one setting. A checkpoint replaces the shipped receiver of its kind."""
    require_integer("Q", settings["Q"])
    for name, own in (settings["options"] or {}).items():
        require_choice("receiver under options", name, NAMES)
        if not isinstance(own, dict):
            raise TurboMPError(f"Set a receiver's option as +options.{name}.OPTION=VALUE.")
    names = _listed(settings["receiver"]) + _listed(settings["baseline"])
    paths = [*_listed(settings["checkpoint"]), *filter(_is_path, names)]
    entries = [name if isinstance(name, dict) else {"name": name} for name in names if not _is_path(name)]
    if settings["receiver"] is None and not paths:
        entries.insert(0, {"name": "turbo_mp_nn"})

    nodes = [entry for entry in entries if _has_target(entry) and "checkpoint" not in entry]
    given: dict[str, list[tuple[Path, Any]]] = {}
    owners = {path: _owner(path, nodes) for path in (Path(str(path)).expanduser() for path in paths)}
    for path in (path for path in owners if owners[path] is None):
        receiver = catalog.restore(path)  # of a user's receiver, its error says how to name the factory
        given.setdefault(receiver.kind, []).append((path, receiver.options.get("Q")))
    specs: dict[str, ReceiverSpec] = {}
    named = [entry["name"] for entry in entries if not _has_target(entry)]
    for entry in [*({"name": kind} for kind in given if kind not in named), *entries]:
        if _has_target(entry):
            node, label = {key: entry[key] for key in entry if key != "checkpoint"}, label_of(entry)
            files = _listed(entry.get("checkpoint")) or [path for path in owners if owners[path] is entry]
            labels = [f"{label} ({file})" for file in files] if len(files) > 1 else [label]
            found = list(map(partial(_external, node), labels, files or [None]))
            if found[0].label in specs:
                raise TurboMPError(f"Two receivers are called {label}. Give each a `name` of its own.")
        else:
            found = _ours(entry, given.get(str(entry["name"]), []), settings, channel)
        specs |= {spec.label: spec for spec in found}
    if not specs:
        raise TurboMPError("There is nothing to evaluate. Set receiver, checkpoint or baseline.")
    return list(specs.values())


def trained_on(checkpoint: Path) -> str | None:
    """Such as "TDL-C at 300 ns", if the checkpoint names its channel."""
    settings = read(checkpoint)[KEY].get("training", {}).get("channel")
    if not isinstance(settings, dict) or "_target_" not in settings:
        return None
    parts = [settings, *settings.get("sources", ())]
    extras = [word for key, word in _IMPAIRMENTS.items() if any(any(as_list(p.get(key))) for p in parts)]
    models = " + ".join(dict.fromkeys(map(_model, parts[1:] or parts)))
    return f"{models} with {', '.join(extras)}" if extras else models


def _model(settings: dict[str, Any]) -> str:
    name = str(settings.get("_target_")).rpartition(".")[2].removesuffix("Channel")
    if name != "Tdl":
        return _MODELS.get(name, f"the {name} channel")
    profiles = "/".join(dict.fromkeys(as_list(settings.get("profile", "C"))))
    spread = " to ".join(f"{end:g}" for end in as_list(settings.get("delay_spread_ns", 300)))
    return f"TDL-{profiles} at {spread} ns"
