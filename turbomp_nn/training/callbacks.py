"""The callbacks and loggers of a training: ours, which validates and saves, and the user's."""

import math
import signal
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch import callbacks as lightnings
from lightning.pytorch.callbacks import Callback, EarlyStopping, Timer
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from turbomp_nn._internal.nested import listed
from turbomp_nn._internal.progress import progress
from turbomp_nn.errors import TurboMPError, construct
from turbomp_nn.interface.recipe import Recipe
from turbomp_nn.training import cluster
from turbomp_nn.training.bad_steps import BAD_ESTIMATE, BAD_LOSS
from turbomp_nn.training.process_state import quieten

_ONE_EPOCH = "It acts between epochs, and the whole training is one epoch."
# Lightning's callbacks that cannot work here, and what to do instead.
_REFUSED = {
    lightnings.GradientAccumulationScheduler: "Set accumulate_grad_batches.",
    lightnings.BatchSizeFinder: "Set batch_size. One that is too large is refused at the start.",
    lightnings.LearningRateFinder: "Sweep learning_rate with turbomp-train -m.",
    lightnings.StochasticWeightAveraging: f"{_ONE_EPOCH} Use EMAWeightAveraging.",
    lightnings.BaseFinetuning: f"{_ONE_EPOCH} Use freeze, and then fine-tune the checkpoint without it.",
    lightnings.ModelPruning: "A checkpoint cannot hold its masks. Prune the trained receiver.",
    lightnings.ThroughputMonitor: "It needs Lightning's validation loop. Use Timer.",
    lightnings.BasePredictionWriter: "A training predicts nothing. Use turbomp-detect.",
}


class Rounds(Callback):
    """Ends each round of steps with a validation and the checkpoints, and shows one bar for the whole run.

    Lightning's epochs cannot serve as rounds, because their boundaries shift when a run resumes. So this
    callback calls the other callbacks' validation hooks itself. It must come after them in the list.
    """

    def __init__(self, folder: Path, progress: bool) -> None:
        self.folder, self.progress = folder, progress

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        quieten()  # in a spawned rank too
        self.on_sigterm = signal.getsignal(signal.SIGTERM)
        if trainer.world_size > 1 and cluster.in_notebook():
            torch.set_num_threads(1)  # a forked process would wait for its parent's OpenMP threads

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        trainer.should_stop = False  # however short a Timer is, a start makes one step and saves it

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # Lightning would turn SIGTERM into a clean exit, which a scheduler takes for success.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.on_sigterm)
        self.step = trainer.global_step
        if not trainer.strategy.reduce_boolean_decision(trainer.strategy.broadcast(self.step) == self.step):
            raise TurboMPError("The nodes see different checkpoints. Put output_dir on a shared file system.")
        self.bar = progress(module.plan.steps, "step", self.progress and trainer.is_global_zero, self.step)

    def on_train_batch_end(self, trainer: Any, module: Any, *args: Any) -> None:
        stepped = trainer.global_step > self.step  # not while gradients are being accumulated
        if stepped:
            self.step = trainer.global_step
            depth = f"{module.plan.depth(self.step - 1)}/{module.plan.layers}"
            self.bar.set_postfix(depth=depth, val_nmse_db=f"{module.scores['nmse_db']:.2f}", refresh=False)
            self.bar.update()
        # A Timer only pauses the training. So it waits for the step's end, and it causes no validation.
        left = [timer.time_remaining() for timer in trainer.callbacks if isinstance(timer, Timer)]
        paused = trainer.should_stop and trainer.strategy.broadcast(any((x or 0) < 0 for x in left))
        trainer.should_stop &= not paused
        if trainer.should_stop or (stepped and self.step % module.plan.steps_per_round == 0):
            self._end_round(trainer, module)
        elif paused and stepped:
            if module.best == math.inf:  # no round has ended, and a caller needs some result
                module.validate(pictures=False)
                trainer.save_checkpoint(self.folder / "best.ckpt")
            trainer.save_checkpoint(self.folder / "last.ckpt")
        trainer.should_stop |= paused and stepped

    def _end_round(self, trainer: Trainer, module: Any) -> None:
        self._call(trainer, module, "on_validation_start", "on_validation_epoch_start")
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise TurboMPError("Training diverged after the last checkpoint. Lower learning_rate.")
        module.validate(pictures=self.step % module.plan.steps_per_depth == 0)
        score = module.scores[module.criterion]
        for value, cause in ((module.scores["nmse_db"], BAD_ESTIMATE), (score, BAD_LOSS)):
            if not math.isfinite(value):
                raise TurboMPError(f"Validation failed, because {cause}.")
        # The best is saved first. A run that is killed before the last is saved repeats this round.
        if score <= module.best:
            module.best = score
            trainer.save_checkpoint(self.folder / "best.ckpt")
        self._call(trainer, module, "on_validation_epoch_end", "on_validation_end")
        module.adapt_rates(score)
        for logger in trainer.loggers:
            logger.save()
        module.logger.experiment.flush()
        trainer.save_checkpoint(self.folder / "last.ckpt")

    def _call(self, trainer: Any, module: Any, *hooks: str) -> None:
        # While layers are still being added, a constant score is no reason to stop early.
        growing = module.plan.is_growing(self.step - 1)
        for hook in hooks:
            for callback in trainer.callbacks:
                if not (growing and isinstance(callback, EarlyStopping)):
                    getattr(callback, hook)(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()


def users_callbacks(controls: Recipe, metrics: list[str]) -> list[Callback]:
    """The user's callbacks, with the one for `early_stopping`. That watches `metrics[0]` by default."""
    stopping = controls.early_stopping
    if isinstance(stopping, int):
        stopping = {"patience": stopping}
    if isinstance(stopping, Mapping):
        stopping = construct("early_stopping", EarlyStopping, {"monitor": metrics[0], **stopping})
    callbacks = listed(controls.callbacks) + listed(stopping)
    for callback in callbacks:
        _require_usable(callback, metrics)
    return callbacks


def _require_usable(callback: Any, metrics: list[str]) -> None:
    """Refuse a callback that would fail or do nothing."""
    if not isinstance(callback, Callback):
        raise TurboMPError(f"A callback must be an object of a Lightning Callback class, not {callback!r}.")
    cause = next((cure for kind, cure in _REFUSED.items() if isinstance(callback, kind)), None)
    own = vars(callback)
    by_epoch = own.get("_check_on_train_epoch_end") or own.get("_save_on_train_epoch_end")
    if by_epoch or own.get("_interval") == "epoch" or (own.get("_every_n_epochs") or 0) > 1:
        cause = f"{_ONE_EPOCH} Let it act on steps or on validations."
    monitor = str(own.get("monitor"))
    if monitor.startswith(("val", "train_")) and monitor not in metrics and "val_layer/" not in monitor:
        cause = f"Nothing logs {monitor}. Set monitor to one of: {', '.join(metrics)}, train/loss."
    if cause:
        raise TurboMPError(f"{type(callback).__name__} cannot work in this training. {cause}")


def all_loggers(controls: Recipe, output_dir: Path, events: Path, first_step: int) -> list[Logger]:
    """TensorBoard's logger, and then the user's."""
    ours = TensorBoardLogger(events.parent, events.name, "", default_hp_metric=False, purge_step=first_step)
    loggers: list[Logger] = [ours]
    for logger in listed(controls.loggers):
        name = logger.lower() if isinstance(logger, str) else None
        if name == "csv":
            loggers.append(CSVLogger(output_dir, name="csv"))
        elif isinstance(logger, Logger):
            loggers.append(logger)
        elif name != "tensorboard":
            raise TurboMPError(f"A logger must be 'csv' or an object of a Lightning logger, not {logger!r}.")
    return loggers
