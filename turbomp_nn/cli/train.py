"""`turbomp-train`."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from turbomp_nn import catalog, factories, registry
from turbomp_nn.cli import recipes
from turbomp_nn.cli.app import Settings, choose_device, launch, make_channel, make_scenario, plain
from turbomp_nn.cli.identity import essential
from turbomp_nn.cli.jobs import Job, data_digest, override_key
from turbomp_nn.cli.targets import factory_of, function_of, label_of
from turbomp_nn.errors import TurboMPError, construct, require_choice, require_integer
from turbomp_nn.evaluation.table import write_rows
from turbomp_nn.files import checkpoint
from turbomp_nn.files.atomic import digest, replacing
from turbomp_nn.training.losses import Loss
from turbomp_nn.training.optimizer import LearningRates, choose_optimizer
from turbomp_nn.training.plan import Batches, Plan
from turbomp_nn.training.session import Session
from turbomp_nn.training.start import seeded, start

recipes.register()


def _session(settings: Settings) -> Session:
    require_integer("devices", settings["devices"])
    for key in ("untied", "undamped"):
        if settings[key] not in (True, False):
            raise TurboMPError(f"{key} must be true or false, not {settings[key]!r}.")
    first_depth = settings["first_depth"]
    if first_depth is None:  # shallow depths would undo what a checkpoint has learned
        first_depth = settings["layers"] if settings["checkpoint"] and not settings["untied"] else 1
    keys = ("frames", "batch_size", "layers", "save_every", "devices", "undamped")
    ranges = (
        "seed",
        "validation_frames",
        "T_range",
        "snr_db_range",
        "M_range",
        "activity_rate_range",
        "pilot_families",
    )
    return Session(
        Plan(*[*(settings[key] for key in keys), first_depth, settings["untied"]]),
        Batches(make_scenario(settings), make_channel(settings), *(settings[key] for key in ranges)),
        construct("learning_rate", LearningRates, settings["learning_rate"]),
        Loss(function_of("loss", settings["loss"]), settings["loss_layers"]),
        choose_optimizer(function_of("optimizer", settings["optimizer"])),
        settings["freeze"],
        settings["learn_pilots"],
        essential(settings),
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
        # This refuses a user's receiver, for want of its factory, and a receiver for another grid.
        grid = {key: config[key] for key in ("Q", "N", "subcarrier_spacing") if key in entry["options"]}
        kind = catalog.restore(path, **grid).kind
        named = "receiver" in map(override_key, HydraConfig.get().overrides.task)
        if kind != config.receiver and (named or config.receiver != "turbo_mp_nn"):
            raise TurboMPError(f"{path} holds a {kind}, not a {config.receiver}. Set receiver={kind}.")
        config.receiver = kind
    return path


def _report(job: Job, session: Session, best: Path) -> None:
    entry, node = checkpoint.read(best)[checkpoint.KEY], job.settings["receiver"]
    scores = entry.get("validation", {})
    row = {"receiver": label_of(node) if isinstance(node, dict) else node, **asdict(session.batches.scenario)}
    row |= {"Q": job.settings["Q"], "frames": session.batches.validation_frames}
    write_rows(job.directory / "results.csv", [row | scores])
    if scores:
        levels = f"NMSE {scores['nmse_db']:.2f} dB, Pe {scores['pe']:.1e}"
        print(f"Validation after {session.plan.layers} layers: {levels}")
        print(f"TensorBoard: tensorboard --logdir {job.directory}")
    pilots = best.with_name("pilots.npy")
    if "pilots" in entry:
        with replacing(pilots) as stream:
            np.save(stream, torch.view_as_complex(entry["pilots"]).numpy())
        print(f"Pilots: {pilots}")
    else:  # an overwritten run's
        pilots.unlink(missing_ok=True)
    print(f"Checkpoint: {best}")


def run(config: DictConfig) -> None:
    """Train one receiver, or continue where its directory left off."""
    if not isinstance(config.receiver, DictConfig):
        require_choice("trainable receiver", config.receiver, registry.KINDS)
    source = _fine_tuned(config)
    settings = plain(config)
    del settings["recipes"]
    job = Job("train", settings)
    with job.tracked():
        session = _session(settings)
        device = choose_device(settings["accelerator"], settings["devices"])
        best, last = (job.directory / "checkpoints" / name for name in ("best.ckpt", "last.ckpt"))
        if source and source.resolve().parent == best.resolve().parent:
            raise TurboMPError(f"Fine-tuning would overwrite {source}. Choose another output_dir.")
        job.claim(data_digest(settings) | ({"checkpoint_file": digest(source)} if source else {}))
        if job.finished:
            print(f"Already finished: {best}")
            return
        receiver = _receiver(settings, session.batches, last if last.exists() else source)
        if session.plan.frames:
            if last.exists():
                print(f"Resuming from step {checkpoint.read(last)['global_step']}.", flush=True)
            session.run(receiver, job.directory, device, settings["progress"])
        elif job.leads:
            for path in (best, last):
                catalog.save(receiver, path, session.settings)
        if job.leads:
            _report(job, session, best)


def main() -> None:
    """Entry point."""
    launch("train", run)
