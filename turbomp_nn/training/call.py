"""`turbomp_nn.train`."""

import inspect
import os
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, TypeVar

from torch import nn

from turbomp_nn._internal.nested import listed
from turbomp_nn._internal.record import flatten
from turbomp_nn.catalog import loading as catalog
from turbomp_nn.catalog.checkpoint import KEY, read
from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.interface.recipe import Recipe, recipe_of
from turbomp_nn.link import ChannelModel, Scenario, TdlChannel, as_pilots
from turbomp_nn.training import cluster
from turbomp_nn.training.board import Board
from turbomp_nn.training.freezing import state_kept
from turbomp_nn.training.identity import plain_settings, weights_digest
from turbomp_nn.training.plan import BOUND_TO_PILOTS
from turbomp_nn.training.session import Session, began_without_recipe, will_fit

Trained = TypeVar("Trained", bound=nn.Module)


def train(
    receiver: Trained,
    scenario: Scenario | None = None,
    channel: ChannelModel | None = None,
    *,
    pilots: Any = None,
    seed: int = 0,
    accelerator: str = "auto",
    devices: int = 1,
    num_nodes: int = 1,
    output_dir: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **keys: Any,
) -> Trained:
    """Train a receiver in place, layer by layer, and return it with the weights of its best validation.

    A newly built receiver first gets its initial fit, and comes back ready to infer, like one from `load`.
    It comes back on its device. Parameters that you have fixed stay fixed, and submodules keep the modes that
    you have set. After an error, it has its best weights so far, or else those that the first step had.

    Args:
        receiver: Any module that maps `(y, pilots, noise_var=…, channel_gain=…)` to an `Estimate`. If it
            takes `layers`, its depth grows from `first_depth`.
        scenario, channel: By default the reference setting, on TDL-C.
        pilots: `[K, T, N]` pilots to train on. The receiver and its checkpoint keep them as `own_pilots`.
        output_dir: Keeps the checkpoints and TensorBoard's files. The same call resumes there, and a call
            with other settings or another model is refused. Start weights are not compared: a finished
            training gives its result, with a warning if it started from other weights.
        keys: The fields of `Recipe`. Their defaults are those of the receiver's `recipe`.
    """
    if not isinstance(receiver, nn.Module):
        raise TurboMPError(f"Pass a receiver to train, such as load('turbo_mp_nn'), not {receiver!r}.")
    if "options" in keys:
        raise TurboMPError("The receiver is built already. Pass its options to its class, or to load.")
    devices, num_nodes = require_integer("devices", devices), require_integer("num_nodes", num_nodes)
    if output_dir is None and (num_nodes > 1 or cluster.started_by(devices) != "user"):
        raise TurboMPError("The processes of this training share their checkpoints. Pass an output_dir.")
    if not isinstance(rate := keys.get("learning_rate"), Mapping):
        keys["learning_rate"] = {} if rate is None else {"theta": rate}
    chosen = {*keys, *flatten(keys)} | ({"channel"} if channel else set())
    if scenario is not None:  # K stands for the scenario itself
        chosen |= {"K", *(key for key, value in asdict(scenario).items() if value != getattr(Scenario, key))}
    book = None if pilots is None else as_pilots(pilots)
    scenario = scenario or (Scenario(K=book.K, T=book.T, N=book.N) if book else Scenario())
    link = (scenario, channel or TdlChannel(), book, seed)

    folder = tempfile.TemporaryDirectory() if output_dir is None else nullcontext(output_dir)
    with folder as name, state_kept(receiver):
        directory = Path(name).expanduser()
        best, last = (directory / "checkpoints" / file for file in ("best.ckpt", "last.ckpt"))
        earlier = read(last) if last.exists() else {}
        own = None if began_without_recipe(earlier) else recipe_of(receiver)
        recipe = own or Recipe()
        if book or keys.get("learn_pilots") or getattr(receiver, "own_pilots", None) is not None:
            recipe = recipe.updated(**dict.fromkeys(BOUND_TO_PILOTS))
        session = Session(recipe.updated(**keys), *link, accelerator, devices, num_nodes, chosen)
        session.settings = _settings(session, receiver) | {"own_recipe": own is not None}
        board = Board(directory / "tensorboard")
        session.prepare(receiver, board, resumes=bool(earlier))
        if not session.plan.frames:
            return receiver
        if earlier:
            _require_same(directory, earlier, session, receiver)
        weights = deepcopy(receiver.state_dict())
        try:
            session.run(directory, board, progress)
        except Exception:
            receiver.load_state_dict(read(best)[KEY]["weights"] if best.exists() else weights)
            raise
        catalog.fill(receiver, read(best)[KEY], best)
    return receiver


# `help` and a notebook's completion then show each key. Its default, "...", is the recipe's.
_named = [*inspect.signature(train).parameters.values()][:-1]
_named += [_named[-1].replace(name=key.name, default=..., annotation=key.type) for key in fields(Recipe)]
train.__signature__ = inspect.signature(train).replace(parameters=_named)  # type: ignore[attr-defined]


def _settings(session: Session, receiver: nn.Module) -> dict[str, Any]:
    """The settings that determine the result. Loggers and the number of nodes do not."""
    settings = asdict(session.scenario) | vars(session.recipe) | asdict(session.plan) | vars(session.batches)
    settings["callbacks"] = [type(one).__name__ for one in listed(session.recipe.callbacks)] or None
    settings["receiver"] = type(receiver)
    settings["pilots_content"] = session.pilots and weights_digest({"pilots": session.pilots.dense()})
    left_out = ("scenario", "source", "loggers", "num_nodes", "untied", "options")
    return plain_settings({name: value for name, value in settings.items() if name not in left_out})


def _require_same(directory: Path, contents: dict[str, Any], session: Session, receiver: nn.Module) -> None:
    """Refuse a directory that holds another training. An unfinished one may continue with other callbacks."""
    finished = session.plan.is_finished(contents)
    settings = {key: value for key, value in session.settings.items() if finished or key != "callbacks"}
    defaults = asdict(Scenario()) | vars(Recipe()) | {"pilots_content": None}
    if difference := session.module.identity.difference(contents, settings, defaults):
        raise TurboMPError(
            f"{directory} holds a training of other settings ({difference}). Choose another output_dir, or "
            "delete that one."
        )
    # A receiver that still waits for its fit would have got the same start weights from it.
    if finished and contents.get("start_weights") and not will_fit(receiver):
        result = read(directory / "checkpoints/best.ckpt")[KEY]["weights"]
        if weights_digest(receiver.state_dict()) not in (contents["start_weights"], weights_digest(result)):
            warnings.warn(
                f"{directory} holds a finished training that started from other weights. Nothing is trained "
                "now, and the receiver gets that training's result. To train, choose another output_dir.",
                stacklevel=3,
            )
