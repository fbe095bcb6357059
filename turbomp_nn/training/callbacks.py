"""The callbacks and loggers of a training: ours, which validates and saves, and the user's."""

import math
import signal
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from tqdm import tqdm

from turbomp_nn.errors import TurboMPError, construct
from turbomp_nn.training import cluster
from turbomp_nn.training.controls import Controls, listed
from turbomp_nn.training.process_state import quieten


class Rounds(Callback):
    """Ends each round of steps with a validation and the checkpoints, and shows one bar for the whole run.

    Lightning's epochs cannot serve as rounds, because their boundaries shift when a run resumes. So this
    callback calls the other callbacks' validation hooks itself. It must come after them in the list.
    """

    def __init__(self, folder: Path, progress: bool) -> None:
        self.folder, self.progress = folder, progress

    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        quieten()  # in a spawned rank too
        self.on_sigterm = signal.getsignal(signal.SIGTERM)
        if trainer.world_size > 1 and cluster.in_notebook():
            torch.set_num_threads(1)  # a forked process would wait for its parent's OpenMP threads

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        # Lightning would turn SIGTERM into a clean exit, which a scheduler takes for success.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.on_sigterm)
        self.step = trainer.global_step
        if not trainer.strategy.reduce_boolean_decision(trainer.strategy.broadcast(self.step) == self.step):
            raise TurboMPError("The nodes see different checkpoints. Put output_dir on a shared file system.")
        hidden = not (self.progress and trainer.is_global_zero)
        self.bar = tqdm(
            total=module.plan.steps, initial=self.step, unit="step", disable=hidden, mininterval=1
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *args: Any) -> None:
        stepped = trainer.global_step > self.step  # not while gradients are being accumulated
        if stepped:
            self.step = trainer.global_step
            depth = f"{module.plan.depth(self.step - 1)}/{module.plan.layers}"
            self.bar.set_postfix(depth=depth, val_nmse_db=f"{module.scores['nmse_db']:.2f}", refresh=False)
            self.bar.update()
        if trainer.should_stop or (stepped and self.step % module.plan.steps_per_round == 0):
            self._end_round(trainer, module)

    def _end_round(self, trainer: lightning.Trainer, module: Any) -> None:
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise TurboMPError(
                "Training diverged: a weight is no longer finite. The checkpoints are from before that. "
                "Lower learning_rate."
            )
        self._call(trainer, module, "on_validation_start", "on_validation_epoch_start")
        module.validate(pictures=self.step % module.plan.steps_per_depth == 0)
        score = module.scores[module.criterion]
        if not math.isfinite(module.scores["nmse_db"]):
            raise TurboMPError(
                "The receiver gives NaN or Inf on the validation frames. If it did not before the training, "
                "lower learning_rate."
            )
        if not math.isfinite(score):
            raise TurboMPError(
                "The loss is not finite on the validation frames, although the estimate is. Look in the loss "
                "for a division by zero or a logarithm of zero."
            )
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

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar.close()


def users_callbacks(controls: Controls, metrics: list[str]) -> list[Callback]:
    """The user's callbacks, with the one for `early_stopping`. That watches `metrics[0]` by default."""
    stopping = controls.early_stopping
    if isinstance(stopping, int):
        stopping = {"patience": stopping}
    if isinstance(stopping, Mapping):
        stopping = construct("early_stopping", EarlyStopping, {"monitor": metrics[0], **stopping})
    callbacks = listed(controls.callbacks) + listed(stopping)
    for callback in callbacks:
        if not isinstance(callback, Callback):
            raise TurboMPError(
                f"A callback must be an object of a subclass of lightning.Callback, not {callback!r}."
            )
        if isinstance(callback, EarlyStopping) and callback.monitor.startswith("val"):
            require_metric(callback.monitor, metrics)
    return callbacks


def require_metric(name: str, metrics: list[str]) -> None:
    """Refuse a name that validation does not log, such as Lightning's usual "val_loss"."""
    if name not in metrics and not name.startswith("val_layer/"):
        raise TurboMPError(f"Validation logs no {name}. Set monitor to one of: {', '.join(metrics)}.")


def all_loggers(controls: Controls, output_dir: Path, first_step: int) -> list[Logger]:
    """TensorBoard's logger, and then the user's."""
    loggers: list[Logger] = [
        TensorBoardLogger(
            output_dir, name="tensorboard", version="", default_hp_metric=False, purge_step=first_step
        )
    ]
    for logger in listed(controls.loggers):
        name = logger.lower() if isinstance(logger, str) else None
        if name == "csv":
            loggers.append(CSVLogger(output_dir, name="csv"))
        elif isinstance(logger, Logger):
            loggers.append(logger)
        elif name != "tensorboard":
            raise TurboMPError(f"A logger must be 'csv' or an object of a Lightning logger, not {logger!r}.")
    return loggers
