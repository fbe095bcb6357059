"""`turbomp-train`."""

from dataclasses import asdict

from omegaconf import DictConfig

from turbomp_nn import catalog, registry
from turbomp_nn.cli.app import Settings, choose_device, launch, make_channel, make_scenario, plain
from turbomp_nn.cli.jobs import Job, data_digest, essential
from turbomp_nn.errors import construct, require_choice, require_integer
from turbomp_nn.evaluation.table import write_rows
from turbomp_nn.files import checkpoint
from turbomp_nn.receivers import TurboMPNN
from turbomp_nn.receivers.trained import TrainedReceiver
from turbomp_nn.training.fit import fit_mixture, fit_subspace
from turbomp_nn.training.plan import Batches, Plan


def _untrained(settings: Settings, batches: Batches) -> TrainedReceiver:
    """The paper's start values, or a prior fitted to the channel."""
    kind, s, options = settings["receiver"], batches.scenario, settings["options"]
    if kind == TurboMPNN.kind:
        return construct(
            kind,
            TurboMPNN,
            {"Q": settings["Q"], "N": s.N, "subcarrier_spacing": s.subcarrier_spacing} | options,
        )
    fit = dict(settings["fit"])
    if kind == "turbo_mp_subspace":
        del fit["components"], fit["steps"]
    print(f"Fitting the prior to {fit['draws']} channel draws.", flush=True)
    given = {
        "channel": batches.channel,
        "scenario": s,
        "seed": batches.seed,
        "damped_layers": settings["layers"] - 1,
    }
    return construct(
        kind, fit_subspace if kind == "turbo_mp_subspace" else fit_mixture, given | fit | options
    )


def run(config: DictConfig) -> None:
    """Train one receiver, or continue where its directory left off."""
    require_choice("trainable receiver", config.receiver, registry.KINDS)
    settings = plain(config)
    del settings["recipes"]
    job = Job("train", settings)
    with job.tracked():
        scenario = make_scenario(settings)
        require_integer("devices", settings["devices"])
        device = choose_device(settings["accelerator"], settings["devices"])
        keys = ("frames", "batch_size", "layers", "save_every", "undamped")
        plan = Plan(ranks=settings["devices"], **{key: settings[key] for key in keys})
        ranges = (settings[key] for key in ("seed", "validation_frames", "T_range", "snr_db_range"))
        batches = Batches(scenario, make_channel(settings), *ranges)
        job.claim(data_digest(settings))
        best, last = (job.directory / "checkpoints" / name for name in ("best.ckpt", "last.ckpt"))
        if job.finished:
            print(f"Already finished: {best}")
            return
        receiver = catalog.restore(last) if last.exists() else _untrained(settings, batches)
        receiver.require_room(
            plan.batch_size, scenario.M, batches.training(0, 0, 1).pilots, estimates=8 * plan.layers
        )
        if plan.frames:
            # Lightning takes seconds to import, so bad settings are refused before it.
            from turbomp_nn.training.module import LearningRates, UnfoldedTraining
            from turbomp_nn.training.run import train

            if last.exists():
                print(f"Resuming from step {checkpoint.read(last)['global_step']}.", flush=True)
            rates = construct("learning_rate", LearningRates, settings["learning_rate"])
            module = UnfoldedTraining(receiver, plan, batches, rates, essential(settings))
            train(module, job.directory, device.type, settings["progress"])
        elif job.leads:
            for path in (best, last):
                catalog.save(receiver, path, essential(settings))
        if job.leads:
            scores = checkpoint.read(best)[checkpoint.KEY].get("validation", {})
            row = {"receiver": receiver.kind, **asdict(scenario), "Q": settings["Q"]}
            write_rows(job.directory / "results.csv", [row | {"frames": batches.validation_frames} | scores])
            if scores:
                print(
                    f"Validation after {plan.layers} layers: NMSE {scores['nmse_db']:.2f} dB, Pe "
                    f"{scores['pe']:.1e}"
                )
                print(f"TensorBoard: tensorboard --logdir {job.directory}")
            print(f"Checkpoint: {best}")


def main() -> None:
    """Entry point."""
    launch("train", run)
