"""`turbomp-train`."""

import inspect
import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from turbomp_nn._internal.atomic import digest, replacing
from turbomp_nn.catalog import checkpoint, factories, registry
from turbomp_nn.catalog import loading as catalog
from turbomp_nn.cli import recipes
from turbomp_nn.cli.app import Settings, choose_device, launch, make_channel, make_scenario, plain
from turbomp_nn.cli.identity import essential
from turbomp_nn.cli.jobs import Job, data_digest, override_key
from turbomp_nn.cli.targets import factory_of, function_of, label_of, object_of, objects_of
from turbomp_nn.errors import TurboMPError, construct, require_choice, require_integer
from turbomp_nn.evaluation.table import Row, write_rows
from turbomp_nn.training import cluster
from turbomp_nn.training.controls import Controls
from turbomp_nn.training.losses import Loss
from turbomp_nn.training.optimizer import LearningRates, choose_optimizer
from turbomp_nn.training.plan import Batches, Plan
from turbomp_nn.training.session import Session
from turbomp_nn.training.start import note_training, seeded, start, start_function

recipes.register()


def _session(settings: Settings, directory: Path, theta_given: bool) -> Session:
    ranks = require_integer("devices", settings["devices"]) * require_integer(
        "num_nodes", settings["num_nodes"]
    )
    for key in ("untied", "undamped"):
        if settings[key] not in (True, False):
            raise TurboMPError(f"{key} must be true or false, not {settings[key]!r}.")
    first_depth = settings["first_depth"]
    if first_depth is None:  # shallow depths would undo what a checkpoint has learned
        first_depth = settings["layers"] if settings["checkpoint"] and not settings["untied"] else 1
    sizes = (
        "frames",
        "batch_size",
        "layers",
        "save_every",
        "undamped",
        "accumulate_grad_batches",
        "num_nodes",
    )
    draws = ("T_range", "snr_db_range", "M_range", "activity_rate_range", "pilot_families")
    plan = Plan(
        ranks=ranks, first_depth=first_depth, greedy=settings["untied"], **{k: settings[k] for k in sizes}
    )
    batches = Batches(
        make_scenario(settings),
        make_channel(settings),
        **{key: settings[key] for key in ("seed", "validation_frames", *draws)},
    )
    controls = Controls(
        settings["gradient_clip_val"],
        settings["gradient_clip_algorithm"],
        function_of("scheduler", settings["scheduler"]),
        object_of("early_stopping", settings["early_stopping"]),
        objects_of("callback", settings["callbacks"]),
        objects_of("logger", settings["loggers"], save_dir=str(directory)),
    )
    return Session(
        plan,
        batches,
        construct("learning_rate", LearningRates, settings["learning_rate"]),
        Loss(function_of("loss", settings["loss"]), settings["loss_layers"]),
        choose_optimizer(function_of("optimizer", settings["optimizer"])),
        settings["freeze"],
        settings["learn_pilots"],
        essential(settings),
        controls,
        theta_given,
    )


def _receiver(settings: Settings, batches: Batches, source: Path | None) -> torch.nn.Module:
    """The receiver in `source`, or a new one."""
    node = settings["receiver"]
    factory = factory_of("receiver", node) if isinstance(node, dict) else None
    unset = [name for name in ("damping", "residual_rule") if settings["options"].get(name) is None]
    options = {name: value for name, value in settings["options"].items() if name not in unset}
    if source is None and factory is None:
        return start(node, batches, settings["layers"], settings["Q"], settings["fit"], options)
    with seeded(batches.seed, "start"):
        if source is None:
            return factories.build(factory, options)  # type: ignore[arg-type]
        return catalog.restore(source, factory=factory, **options)


def _fine_tuned(config: DictConfig) -> Path | None:
    """The checkpoint to start from. Unless the command names a receiver, the checkpoint decides it."""
    if config.checkpoint is None:
        return None
    path = catalog.locate(str(config.checkpoint), config.Q)
    entry = checkpoint.read(path)[checkpoint.KEY]
    if isinstance(config.receiver, str):
        # This refuses a user's receiver, whose factory is not given, and a receiver for another grid.
        grid = {key: config[key] for key in ("Q", "N", "subcarrier_spacing") if key in entry["options"]}
        kind = catalog.restore(path, **grid).kind
        named = "receiver" in map(override_key, HydraConfig.get().overrides.task)
        if kind != config.receiver and (named or config.receiver != "turbo_mp_nn"):
            raise TurboMPError(f"{path} holds a {kind}, not a {config.receiver}. Set receiver={kind}.")
        config.receiver = kind
        if "layers" in entry["options"] and recipes.has_default(config, "layers"):  # its depth is fixed
            config.layers = entry["options"]["layers"]
    return path


def _row(job: Job, session: Session, scores: dict[str, float]) -> Row:
    node = job.settings["receiver"]
    row = {"receiver": label_of(node) if isinstance(node, dict) else node, **asdict(session.batches.scenario)}
    return row | {"Q": job.settings["Q"], "frames": session.batches.validation_frames} | scores


def _report(job: Job, session: Session, best: Path) -> None:
    entry, last = checkpoint.read(best)[checkpoint.KEY], checkpoint.read(best.with_name("last.ckpt"))
    scores = entry.get("validation", {})
    write_rows(job.directory / "results.csv", [_row(job, session, scores)])
    if last.get("stopped_early"):
        print(f"Stopped early, after {last['global_step']} of {session.plan.steps} steps.")
    if skipped := last.get("skipped_steps", [0])[0]:
        print(
            f"{skipped} of {last['global_step']} steps were skipped, because their gradient was not finite."
        )
    if scores:
        levels = f"NMSE {scores['nmse_db']:.2f} dB, Pe {scores['pe']:.1e}"
        print(f"Validation after {session.plan.layers} layers: {levels}")
        print(f"TensorBoard: tensorboard --logdir {job.directory}")
    pilots = best.with_name("pilots.npy")
    if "pilots" in entry:
        with replacing(pilots) as stream:
            np.save(stream, torch.view_as_complex(entry["pilots"]).numpy())
        print(f"Pilots: {pilots}")
    else:  # an overwritten run may have left them
        pilots.unlink(missing_ok=True)
    print(f"Checkpoint: {best}")


def _warn_of_unused_fit(job: Job) -> None:
    """Warn of `fit.*` keys that the receiver's start function does not take."""
    node, taken = job.settings["receiver"], set()
    if isinstance(node, str) and not job.settings["checkpoint"]:
        taken = set(inspect.signature(start_function(node)).parameters)
    keys = [key for key in map(override_key, job.overrides) if key.startswith("fit.")]
    if unused := [key for key in keys if key.removeprefix("fit.") not in taken]:
        warnings.warn(f"This training does not read {', '.join(unused)}: it makes no such fit.", stacklevel=1)


def _train(job: Job, session: Session, source: Path | None, device: torch.device) -> None:
    """Train in the job's directory, unless the training there is finished."""
    best, last = (job.directory / "checkpoints" / name for name in ("best.ckpt", "last.ckpt"))
    # With overwrite=true, a further process may still see files that the first is about to remove.
    resume = last.exists() and (job.leads or not job.discards)
    users_code = any(
        isinstance(job.settings[k], dict) for k in ("receiver", "loss", "optimizer", "scheduler")
    )
    if resume and users_code and session.plan.frames:  # the code may have changed under the same settings
        new = _receiver(
            job.settings, session.batches, source if isinstance(job.settings["receiver"], dict) else last
        )
        session.prepare(new)
        if difference := session.difference(new, checkpoint.read(last)):
            raise job.occupied(difference)
    if job.finished:
        print(f"Already finished: {best}")
        return
    receiver = _receiver(job.settings, session.batches, last if resume else source)
    if session.plan.frames:
        if resume:
            print(f"Resuming from step {checkpoint.read(last)['global_step']}.", flush=True)
        session.prepare(receiver)
        session.run(receiver, job.directory, device, job.settings["progress"], resume)
    elif job.leads:
        note_training(receiver, session.batches)
        for path in (best, last):
            catalog.save(receiver, path, session.settings)
    if job.leads:
        _report(job, session, best)


def run(config: DictConfig) -> float | None:
    """Train one receiver, or continue the training in its directory. Returns the best validation's score."""
    if not isinstance(config.receiver, DictConfig):
        require_choice("trainable receiver", config.receiver, registry.TRAINED)
    if not isinstance(config.learning_rate, DictConfig):
        raise TurboMPError(
            f"learning_rate has several parts. Set learning_rate.theta={config.learning_rate}."
        )
    source = _fine_tuned(config)
    settings = plain(config)
    del settings["recipes"]
    job = Job("train", settings)
    with job.tracked():
        session = _session(settings, job.directory, not recipes.has_default(config.learning_rate, "theta"))
        device = choose_device(settings["accelerator"], settings["devices"])
        cluster.require_all_processes(session.plan.devices, session.plan.num_nodes)
        if settings["objective"] is not None:
            scored = ["nmse_db", "pe"] if session.loss.is_nmse else ["nmse_db", "pe", "loss"]
            require_choice("objective", settings["objective"], scored)
        best = job.directory / "checkpoints" / "best.ckpt"
        if source and source.resolve().parent == best.resolve().parent:
            raise TurboMPError(f"Fine-tuning would overwrite {source}. Choose another output_dir.")
        _warn_of_unused_fit(job)
        job.claim(data_digest(settings) | ({"checkpoint_file": digest(source)} if source else {}))
        _train(job, session, source, device)
    if not session.plan.frames:  # a fit alone is not validated
        return None
    return job.score([_row(job, session, checkpoint.read(best)[checkpoint.KEY]["validation"])])


def main() -> None:
    """Entry point."""
    launch("train", run)
