"""Run a training: the Trainer, its checkpoints and its progress bar."""

import logging
import math
import signal
import threading
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tqdm import tqdm

from turbomp_nn.errors import TurboMPError
from turbomp_nn.files import checkpoint
from turbomp_nn.memory import friendly_out_of_memory
from turbomp_nn.training.module import UnfoldedTraining
from turbomp_nn.training.plan import LESS_MEMORY
from turbomp_nn.training.ranks import placement, spawning


def _quieten() -> None:
    """Hide Lightning's advice on what we do on purpose."""
    for name in ("pytorch", "pytorch.utilities.rank_zero", "fabric"):
        logging.getLogger(f"lightning.{name}").setLevel(logging.WARNING)
    warnings.filterwarnings(
        "ignore", ".*(does not have many workers|LeafSpec|before the epoch ended|`srun` command).*"
    )


class _AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, contents: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        checkpoint.write(contents, Path(path))

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


class _Rounds(lightning.Callback):
    """Ends each round with a validation and the checkpoints, and shows one bar for the whole run."""

    def __init__(self, folder: Path, progress: bool) -> None:
        self.folder, self.progress = folder, progress

    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        _quieten()  # in a spawned rank too
        self.on_sigterm = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        # Lightning would turn SIGTERM into a clean exit, which a scheduler takes for success.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.on_sigterm)
        hidden = not (self.progress and trainer.is_global_zero)
        self.bar = tqdm(
            total=module.plan.steps, initial=trainer.global_step, unit="step", disable=hidden, mininterval=1
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *args: Any) -> None:
        depth = f"{module.plan.depth(trainer.global_step - 1)}/{module.plan.layers}"
        self.bar.set_postfix(depth=depth, val_nmse_db=f"{module.scores['nmse_db']:.2f}", refresh=False)
        self.bar.update()
        # Lightning's epochs would not do as rounds: their boundaries shift when a run resumes.
        if trainer.global_step % module.plan.steps_per_round == 0:
            self._end_round(trainer, module)

    def _end_round(self, trainer: lightning.Trainer, module: Any) -> None:
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise TurboMPError(
                "Training diverged; the checkpoints are from before that. Lower learning_rate."
            )
        module.validate(pictures=trainer.global_step % module.plan.steps_per_depth == 0)
        module.logger.experiment.flush()
        # The best goes first: a run killed between the two repeats this round and finds it again.
        if math.isnan(score := module.scores[module.criterion]):
            raise TurboMPError("The receiver gives NaN on the validation frames. Lower learning_rate.")
        if score <= module.best:
            module.best = score
            trainer.save_checkpoint(self.folder / "best.ckpt")
        trainer.save_checkpoint(self.folder / "last.ckpt")

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar.close()


def train(
    module: UnfoldedTraining, output_dir: Path, accelerator: str = "auto", progress: bool = True
) -> None:
    """Train on `module.plan.ranks` devices, from `checkpoints/last.ckpt` in `output_dir` if it is there."""
    folder, ranks = output_dir / "checkpoints", module.plan.ranks
    last = folder / "last.ckpt"
    done = checkpoint.read(last)["global_step"] if last.exists() else 0
    if done >= module.plan.steps:
        return
    spread, environment = placement(ranks)
    with warnings.catch_warnings():
        _quieten()
        trainer = lightning.Trainer(
            accelerator=accelerator,
            **spread,
            plugins=[_AtomicIO(), environment],
            max_epochs=-1,
            max_steps=module.plan.steps,
            gradient_clip_val=1.0,
            gradient_clip_algorithm="norm",
            logger=TensorBoardLogger(
                output_dir, name="tensorboard", version="", default_hp_metric=False, purge_step=done
            ),
            callbacks=[_Rounds(folder, progress)],
            default_root_dir=output_dir,
            log_every_n_steps=1,
            use_distributed_sampler=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            enable_autolog_hparams=False,
        )
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            with spawning(), friendly_out_of_memory(LESS_MEMORY):
                trainer.fit(module, ckpt_path=last if done else None)
        except SystemExit as stop:
            # Lightning answers Ctrl-C by ignoring further ones and exiting, which would end a notebook too.
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
