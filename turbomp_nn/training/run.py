"""Build Lightning's Trainer, and run it."""

from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from turbomp_nn._internal.memory import friendly_out_of_memory
from turbomp_nn.catalog import checkpoint
from turbomp_nn.errors import TurboMPError
from turbomp_nn.training import process_state
from turbomp_nn.training.board import Board
from turbomp_nn.training.callbacks import Rounds, all_loggers, users_callbacks
from turbomp_nn.training.module import UnfoldedTraining
from turbomp_nn.training.plan import LESS_MEMORY
from turbomp_nn.training.ranks import placement, require_picklable, starting_ranks


class _AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, contents: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        checkpoint.write(contents, Path(path))

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        contents = torch.load(path, map_location="cpu", weights_only=True)
        contents.get("callbacks", {}).pop("Timer", None)  # each start gets the whole duration
        return contents


def train(
    module: UnfoldedTraining,
    output_dir: Path,
    accelerator: str = "auto",
    progress: bool = True,
    resume: bool = True,
    board: Board | None = None,
) -> None:
    """Train on `module.plan.ranks` devices. With `resume`, continue from any `checkpoints/last.ckpt`."""
    plan, last = module.plan, output_dir / "checkpoints" / "last.ckpt"
    earlier = checkpoint.read(last) if resume and last.exists() else {}
    if plan.is_finished(earlier):
        return
    done, board = earlier.get("global_step", 0), board or Board(output_dir / "tensorboard")
    module.hparams_shown = board.hparams or module.settings
    with process_state.kept(), starting_ranks(plan.ranks, plan.num_nodes):
        process_state.quieten()
        try:
            trainer = _trainer(module, output_dir, board, accelerator, progress, done)
            with friendly_out_of_memory(LESS_MEMORY):
                trainer.fit(module, ckpt_path=last if done else None)
        except MisconfigurationException as error:
            raise TurboMPError(f"Lightning refuses these settings: {error}") from error
        except SystemExit as stop:
            # Lightning exits on Ctrl-C, which would end a notebook too.
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            raise KeyboardInterrupt from None


def _trainer(
    module: UnfoldedTraining, output_dir: Path, board: Board, accelerator: str, progress: bool, done: int
) -> lightning.Trainer:
    plan, controls = module.plan, module.controls
    strategy, environment = placement(plan.devices, plan.num_nodes)
    metrics = [f"val/{name}" for name in module.loss.scores]
    callbacks = users_callbacks(controls, metrics)
    if strategy == "ddp_spawn":
        parts = {"receiver": module.receiver, "loss": module.loss, "optimizer": module.make_optimizer}
        require_picklable(parts | {"channel": module.batches.channel} | vars(controls))

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    return lightning.Trainer(
        accelerator=accelerator,
        strategy=strategy,
        devices=plan.devices,
        num_nodes=plan.num_nodes,
        plugins=[_AtomicIO(), environment],
        max_epochs=-1,
        max_steps=plan.steps,
        accumulate_grad_batches=plan.accumulate_grad_batches,
        gradient_clip_val=controls.gradient_clip_val,
        gradient_clip_algorithm=controls.gradient_clip_algorithm,
        # These two tell callbacks such as EarlyStopping to act after a validation, and not after an epoch.
        check_val_every_n_epoch=None,
        val_check_interval=plan.steps_per_round * plan.accumulate_grad_batches,
        logger=all_loggers(controls, output_dir, board.folder, done),
        callbacks=[*callbacks, Rounds(output_dir / "checkpoints", progress and not has(ProgressBar))],
        default_root_dir=output_dir,
        log_every_n_steps=1,
        use_distributed_sampler=False,
        enable_checkpointing=has(Checkpoint),
        enable_progress_bar=has(ProgressBar),
        enable_model_summary=has(ModelSummary),
        enable_autolog_hparams=False,
    )
