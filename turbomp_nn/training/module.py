"""The Lightning module that trains any Turbo-MP receiver layer by layer."""

import math
from dataclasses import dataclass, replace
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.utils.data import DataLoader

from turbomp_nn import catalog
from turbomp_nn.errors import require_number
from turbomp_nn.evaluation.metrics import channel_energy, detection_errors, squared_error
from turbomp_nn.files import checkpoint
from turbomp_nn.link import Frames
from turbomp_nn.plots.figures import draw_channel, panels
from turbomp_nn.receivers.trained import TrainedReceiver
from turbomp_nn.training.plan import Batches, Plan

# Added to error and energy alike, so that a batch with no active device has a finite loss.
_EPSILON = 1e-6


@dataclass(frozen=True)
class LearningRates:
    """Adam's rates. The basis needs a tiny one: errors of 10⁻³ in it already show at 30 dB."""

    theta: float = 0.03
    damping: float = 0.1
    basis: float = 1e-6

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require_number(f"learning_rate.{name}", value, 0, ends="[)")


class UnfoldedTraining(lightning.LightningModule):
    """Minimises ln NMSE after `plan.depth(step)` layers.

    Attributes:
        settings: Plain record of the run, for the checkpoint and the HParams tab.
        scores: The latest validation's `nmse_db` and `pe`, after `plan.layers` layers.
        best: The lowest validation NMSE so far, in dB.
    """

    def __init__(
        self,
        receiver: TrainedReceiver,
        plan: Plan,
        batches: Batches,
        rates: LearningRates | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.receiver = receiver.train().requires_grad_(True)
        self.plan, self.batches = plan, batches
        self.rates, self.settings = rates or LearningRates(), settings or {}
        self.scores: dict[str, float] = {}
        self.best = math.inf
        self._validation_set: list[Frames] = []

    def train_dataloader(self) -> DataLoader[Any]:
        # Frames are made on the device in the step; the loaders only count.
        return DataLoader(range(self.plan.steps), batch_size=None)  # type: ignore[arg-type]

    def configure_optimizers(self) -> Any:
        groups: dict[str, list[Tensor]] = {}
        for name, parameter in self.receiver.named_parameters():
            group = (
                "basis" if name.startswith("basis") else "damping" if name.startswith("damping") else "theta"
            )
            groups.setdefault(group, []).append(parameter)
        optimizer = torch.optim.Adam([{"params": p, "lr": getattr(self.rates, g)} for g, p in groups.items()])
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.plan.rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def training_step(self, batch: int, index: int) -> Tensor:
        step = self.global_step
        frames = self.batches.training(step, self.global_rank, self.plan.batch_size, self.device)
        layer, schedule = self.receiver.layer, self.receiver.schedule
        if self.plan.undamped:
            layer.schedule = replace(schedule, damping=1.0)
        try:
            estimate = self.receiver.on_frames(frames, layers=self.plan.depth(step))
        finally:
            layer.schedule = schedule
        loss = (
            (squared_error(estimate, frames).sum() + _EPSILON) / (channel_energy(frames).sum() + _EPSILON)
        ).log()
        if step % 5 == 0:
            shared = self.trainer.strategy.reduce(loss.detach().clone(), reduce_op="mean")
            theta = {f"theta/{name}": value for name, value in self.receiver.theta().items()}
            self._record({"train/loss": float(shared), "train/depth": self.plan.depth(step), **theta})
        # DDP wants a gradient for every parameter, and shallow depths use only some.
        return loss + 0 * sum(parameter.sum() for parameter in self.parameters())

    def on_train_start(self) -> None:
        self._validation_set = self.batches.validation(self.global_rank, self.trainer.world_size, self.device)
        self.validate(pictures=False)
        if isinstance(self.logger, TensorBoardLogger):
            # TensorBoard shows only the metrics that come with the first record of hyper-parameters.
            metrics = {f"val/{name}": value for name, value in self.scores.items()}
            self.logger.log_hyperparams(self.settings, metrics, self.global_step)

    def on_train_end(self) -> None:
        self._validation_set = []

    @torch.no_grad()
    def validate(self, pictures: bool) -> None:
        """Score the fixed set. The ranks' sums are added before any ratio is taken."""
        layers = self.plan.layers
        sums, example = torch.zeros(layers + 2, dtype=torch.float64, device=self.device), None
        for frames in self._validation_set:
            estimate = self.receiver.on_frames(frames, layers=layers, history=True)
            wrong = torch.stack(detection_errors(estimate.active, frames.active))
            parts = [
                *(squared_error(layer, frames) for layer in estimate.history),
                channel_energy(frames),
                wrong,
            ]
            sums += torch.stack([part.double().sum() for part in parts])
            if example is None and len(frames.response):
                example = frames.response[0, 0], estimate.channels_of(*frames.active.nonzero()[0])[0]
        sums = self.trainer.strategy.reduce(sums, reduce_op="sum")
        curve = (10 * ((sums[:layers] + _EPSILON) / (sums[layers] + _EPSILON)).log10()).tolist()
        decisions = self.batches.validation_frames * self.batches.scenario.K
        self.scores = {"nmse_db": curve[-1], "pe": float(sums[-1]) / decisions}
        by_layer = {f"val_layer/nmse_db_{depth + 1:02}": value for depth, value in enumerate(curve)}
        self._record({f"val/{name}": value for name, value in self.scores.items()} | by_layer)
        if pictures and self.trainer.is_global_zero and isinstance(self.logger, TensorBoardLogger):
            figure, (axis,) = panels(1)
            axis.plot(range(1, layers + 1), curve, "o-")
            axis.set(xlabel="Layer", ylabel="NMSE (dB)")
            self.logger.experiment.add_figure("val/nmse_vs_layer", figure, self.global_step)
            if example is not None:
                figure, (axis,) = panels(1)
                draw_channel(axis, *example, "estimate")
                self.logger.experiment.add_figure("val/channel", figure, self.global_step)

    def _record(self, scalars: dict[str, float]) -> None:
        if self.logger is not None:
            self.logger.log_metrics(scalars, self.global_step)

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        contents[checkpoint.KEY] = catalog.describe(self.receiver, self.settings)
        contents[checkpoint.KEY] |= {"validation": self.scores, "best_nmse_db": self.best}

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        self.best = contents[checkpoint.KEY]["best_nmse_db"]
