"""`turbomp-train`."""

import shutil
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from turbomp_nn._internal.atomic import digest, replacing, write_text
from turbomp_nn._internal.nested import listed
from turbomp_nn._internal.resources import shipped
from turbomp_nn.catalog import factories, registry
from turbomp_nn.catalog import loading as catalog
from turbomp_nn.catalog.checkpoint import KEY, read
from turbomp_nn.cli import app, recipes
from turbomp_nn.cli.app import Settings, given_pilots, launch, make_channel, make_scenario, plain
from turbomp_nn.cli.jobs import Job, data_digest, essential, folder_name
from turbomp_nn.cli.sweep import override_key
from turbomp_nn.errors import TurboMPError, construct, require_choice
from turbomp_nn.evaluation.table import Row, parse, write_rows
from turbomp_nn.interface.recipe import Recipe, recipe_of
from turbomp_nn.link import Scenario
from turbomp_nn.training import cluster
from turbomp_nn.training.board import Board
from turbomp_nn.training.process_state import seeded
from turbomp_nn.training.session import Session, began_without_recipe, build

recipes.register()


class _Source:
    """Where the receiver comes from: a name or a `_target_`, and a checkpoint to fine-tune, if any.

    Making it completes the config: with the checkpoint's receiver, or with the recipe of a `_target_`.

    Attributes:
        example: The receiver's class, or else a receiver from its factory. It tells how it is trained.
        recipe: Its recipe, or None if the defaults of `Recipe` apply.
    """

    def __init__(self, config: DictConfig, typed: set[str], earlier: dict[str, Any]) -> None:
        chosen = recipes.chosen_keys(config.options)
        chosen -= {name for name in ("damping", "residual_rule") if config.options.get(name) is None}
        self.options = app.options_of(
            {name: x for name, x in plain(config.options).items() if name in chosen}
        )
        named = isinstance(config.receiver, str)
        self.factory = None if named else app.factory_of("receiver", plain(config.receiver))
        self.path = None if config.checkpoint is None else catalog.locate(str(config.checkpoint), config.Q)
        if named and self.path:
            self._take_receiver(config, self.path, "receiver" in typed)
        self.example: Any = self.factory.func if self.factory else registry.constructor(config.receiver)
        if not recipe_of(self.example):
            self.example = self._as_given(0)
        self.recipe = None if not named and began_without_recipe(earlier) else recipe_of(self.example)
        if self.recipe and not named:
            users = plain(config.recipes).get(catalog.CUSTOM, {})
            config.recipes[catalog.CUSTOM] = recipes.defaults_of(self.recipe) | users

    def restore(self, path: Path, **grid: Any) -> Any:
        """The receiver in a checkpoint."""
        return catalog.restore(path, factory=self.factory, **grid | self.options)

    def new(self, session: Session) -> torch.nn.Module:
        """The receiver that the training starts from, before any initial fit."""
        if self.path or not self.recipe:
            return self._as_given(session.batches.seed)
        cls = self.example if isinstance(self.example, type) else type(self.example)
        return build(self._make, cls, session.recipe, session.known | {"Q": session.settings["Q"]})

    def _as_given(self, seed: int) -> Any:
        with seeded(seed, "start"):
            return self.restore(self.path) if self.path else self._make({})

    def _make(self, offered: dict[str, Any]) -> torch.nn.Module:
        if self.factory is not None:
            unbound = {name: value for name, value in offered.items() if name not in self.factory.keywords}
            return factories.build(self.factory, unbound | self.options)
        receiver = construct(self.example.kind, self.example, offered | self.options)
        if any(map(callable, self.options.values())):  # a checkpoint then says which parts to name again
            receiver.factory_arguments = self.options
        return receiver

    def _take_receiver(self, config: DictConfig, path: Path, named: bool) -> None:
        """Unless the command names a receiver, the checkpoint decides it."""
        options = read(path)[KEY]["options"]
        # This refuses a user's receiver, whose factory is not given, and a receiver for another grid.
        grid = {key: config[key] for key in ("Q", "N", "subcarrier_spacing") if key in options}
        kind = self.restore(path, **grid).kind
        if kind != config.receiver and (named or config.receiver != "turbo_mp_nn"):
            raise TurboMPError(f"{path} holds a {kind}, not a {config.receiver}. Set receiver={kind}.")
        config.receiver = kind
        if "layers" in options and "layers" not in recipes.chosen_keys(config):  # its depth is fixed
            config.layers = options["layers"]


def _chosen(config: DictConfig, typed: set[str]) -> set[str]:
    """The keys that the user has set, on the command line or in a config file."""
    usual = asdict(Scenario()) | {"pilots_file": None}
    usual["channel"] = OmegaConf.load(shipped("configs") / "channel/tdl_c.yaml")
    chosen = {key for key in recipes.chosen_keys(config) if key not in usual or config[key] != usual[key]}
    return chosen | typed | {key.partition(".")[0] for key in typed}


def _session(job: Job, source: _Source, chosen: set[str]) -> Session:
    s = job.settings
    keys = {key.name: s[key.name] for key in fields(Recipe) if s[key.name] != recipes.OBJECT}
    keys |= {
        name: app.function_of(name, s[name]) for name in keys.keys() & {"loss", "optimizer", "scheduler"}
    }
    keys |= {name: app.object_of(name, s[name]) for name in keys.keys() & {"early_stopping"}}
    own = source.recipe or Recipe()
    keys["callbacks"] = app.objects_of("callback", s["callbacks"]) or listed(own.callbacks)
    keys["loggers"] = app.objects_of("logger", s["loggers"], save_dir=str(job.directory)) or listed(
        own.loggers
    )
    keys["options"] = {name: x for name, x in s["options"].items() if name in own.options and x is not None}
    if s["checkpoint"] and not s["untied"] and (s["first_depth"] is None or "first_depth" not in chosen):
        keys["first_depth"] = s["layers"]  # shallow depths would undo what the checkpoint has learned
    link = (make_scenario(s), make_channel(s), given_pilots(s), s["seed"])
    record = essential(s) | {"own_recipe": own is source.recipe}
    return Session(own.updated(**keys), *link, s["accelerator"], s["devices"], s["num_nodes"], chosen, record)


def _board(job: Job) -> Board:
    """A sweep keeps its jobs' events in one folder, under the names of their swept keys."""
    own = job.directory / "tensorboard"
    if not job.swept or own.exists():
        return Board(own)
    folder = job.directory.parent / "tensorboard" / folder_name(",".join(sorted(job.swept)))
    owner = folder / "job.txt"
    if owner.exists() and owner.read_text("utf-8") != job.directory.name:  # a job of another sweep
        folder = folder.with_name(f"{folder.name}-{digest(job.directory.name)[:8]}")
    if job.leads and job.discards:
        shutil.rmtree(folder, ignore_errors=True)
    if job.leads and not job.finished:
        write_text(folder / owner.name, job.directory.name)
    return Board(folder, {override_key(one): parse(one.partition("=")[2]) for one in job.swept})


def _row(job: Job, session: Session, scores: dict[str, float]) -> Row:
    node = job.settings["receiver"]
    row = {"receiver": app.label_of(node) if isinstance(node, dict) else node}
    row |= {} if session.batches.source else asdict(session.scenario) | {"Q": job.settings["Q"]}
    return row | {"frames": session.batches.validation_frames} | scores


def _report(job: Job, session: Session, board: Board, best: Path) -> None:
    entry, last = read(best)[KEY], read(best.with_name("last.ckpt"))
    scores, done = entry.get("validation", {}), last.get("global_step")
    write_rows(job.directory / "results.csv", [_row(job, session, scores)])
    if last.get("stopped_early"):
        print(f"Stopped early, after {done} of {session.plan.steps} steps.")
    if job.paused:
        print(f"The Timer ran out after {done} of {session.plan.steps} steps. The same command resumes.")
    if skipped := last.get("skipped_steps", [0])[0]:
        print(f"{skipped} of {done} steps were skipped, because their gradient was not finite.")
    if scores:
        errors = f"Pe {scores['pe']:.1e}" if scores["pe"] else "no detection error"
        print(f"Validation after {session.plan.layers} layers: NMSE {scores['nmse_db']:.2f} dB, {errors}")
        print(f"TensorBoard: tensorboard --logdir {board.folder.parent}")
    pilots = best.with_name("pilots.npy")
    if "pilots" in entry:
        with replacing(pilots) as stream:
            np.save(stream, torch.view_as_complex(entry["pilots"]).numpy())
        print(f"Pilots: {pilots}")
    else:  # an overwritten training may have left them
        pilots.unlink(missing_ok=True)
    print(f"Checkpoint: {best}")


def _train(job: Job, session: Session, source: _Source, best: Path) -> None:
    """Train in the job's directory, unless the training there is finished."""
    last, board = best.with_name("last.ckpt"), _board(job)
    # With overwrite=true, a further process may still see files that the first is about to remove.
    resume = last.exists() and (job.leads or not job.discards)
    # A factory builds anew, since its code may have changed under the same settings.
    receiver = source.restore(last) if resume and not source.factory else source.new(session)
    session.prepare(receiver, board, job.finished or (resume and session.plan.frames > 0))
    earlier = read(last) if resume and session.plan.frames else {}
    if earlier and (difference := session.module.identity.difference(earlier)):
        raise job.occupied(difference)
    if job.finished:
        print(f"Already finished: {best}")
        return
    if earlier:
        print(f"Resuming from step {earlier['global_step']}.", flush=True)
    if session.plan.frames:
        session.run(job.directory, board, job.settings["progress"], resume)
        job.paused = not session.plan.is_finished(read(last))
    elif job.leads:
        for path in (best, last):
            catalog.save(receiver, path, session.settings)
    if job.leads:
        _report(job, session, board, best)


def _settings(config: DictConfig) -> Settings:
    return {key: value for key, value in plain(config).items() if key != "recipes"}


def run(config: DictConfig) -> float | None:
    """Train one receiver, or continue the training in its directory. Returns the best validation's score."""
    if not isinstance(config.receiver, DictConfig):
        require_choice("trainable receiver", config.receiver, registry.TRAINED)
    if not isinstance(config.learning_rate, DictConfig):
        raise TurboMPError(f"learning_rate has parts. Set learning_rate.theta={config.learning_rate}.")
    job, typed = Job("train", _settings(config)), set(map(override_key, HydraConfig.get().overrides.task))
    best, last = (job.directory / "checkpoints" / name for name in ("best.ckpt", "last.ckpt"))
    with job.tracked():
        source = _Source(config, typed, read(last) if last.exists() and not job.discards else {})
        job.settings = _settings(config)
        session = _session(job, source, _chosen(config, typed))
        cluster.require_all_processes(session.devices, session.num_nodes)
        if config.objective is not None:
            require_choice("objective", config.objective, session.loss.scores)
        if source.path and source.path.resolve().parent == best.resolve().parent:
            raise TurboMPError(f"Fine-tuning would overwrite {source.path}. Choose another output_dir.")
        inputs = data_digest(job.settings) | ({"checkpoint_file": digest(source.path)} if source.path else {})
        if hasattr(source.example, "training_frames"):
            inputs["own_frames"] = session.takes_own_frames(source.example)
        job.claim(inputs)
        _train(job, session, source, best)
    if not session.plan.frames:  # a fit alone is not validated
        return None
    return job.score([_row(job, session, read(best)[KEY]["validation"])])


def main() -> None:
    """Entry point."""
    launch("train", run)
