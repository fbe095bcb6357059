"""Which receivers an evaluation runs, from `receiver`, `checkpoint`, `baseline` and `options`."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import hydra

from turbomp_nn import catalog, registry
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.catalog import load, shipped_checkpoint
from turbomp_nn.cli.app import Settings, instantiate
from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.files.atomic import digest
from turbomp_nn.registry import INFORMED, NAMES


class Entrant(NamedTuple):
    """A receiver's label, everything that determines it, and a function that builds it."""

    label: str
    identity: Settings
    build: Callable[[], Any]


def _listed(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def _external(node: Settings) -> Entrant:
    node = dict(node)
    label = str(node.pop("name", str(node.get("_target_")).rpartition(".")[2]))
    instantiate("receiver", node)
    # The source is part of the identity, so that points are not reused after an edit.
    source = inspect.getsourcefile(inspect.unwrap(hydra.utils.get_object(node["_target_"])))
    return Entrant(
        label, node | {"source": source and digest(Path(source))}, partial(instantiate, "receiver", node)
    )


def _saved(label: str, path: Path, options: Settings) -> Entrant:
    return Entrant(label, {"checkpoint": digest(path), **options}, partial(load, path, **options))


def lineup(settings: Settings, statistics: ChannelStatistics) -> list[Entrant]:
    """The receivers at one setting. A checkpoint stands in for the shipped receiver of its kind."""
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

    given: dict[str, list[tuple[Path, Any]]] = {}
    for path in (Path(str(path)).expanduser() for path in paths):
        receiver = catalog.restore(path)
        given.setdefault(receiver.kind, []).append((path, receiver.options.get("Q", Q)))
    entrants: dict[str, Entrant] = {}
    for name in [*(kind for kind in given if kind not in names), *names]:
        if isinstance(name, dict):
            found = [_external(name)]
            if found[0].label in entrants:
                raise TurboMPError(
                    f"Two receivers are called {found[0].label}. Give each a `name` of its own."
                )
        else:
            require_choice("receiver", name, NAMES)
            own = options.get(name, {}) | ({"Q": Q} if name in ("turbo_mp_nn", "turbo_mp_em") else {})
            if name in given:  # with none for this Q, loading the first explains the mismatch
                fitting = [path for path, trained in given[name] if trained == Q] or [given[name][0][0]]
                found = [_saved(name if len(fitting) == 1 else f"{name} ({p})", p, own) for p in fitting]
            elif name in registry.KINDS:
                found = [_saved(name, shipped_checkpoint(name, Q), own)]
            else:
                told = {"statistics": statistics} if name in INFORMED else {}
                found = [Entrant(name, {"name": name, **own}, partial(load, name, **own, **told))]
        entrants |= {entrant.label: entrant for entrant in found}
    if not entrants:
        raise TurboMPError("There is nothing to evaluate. Set receiver, checkpoint or baseline.")
    return list(entrants.values())
