"""The Lightning module that trains any receiver layer by layer."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.utils.data import DataLoader

from turbomp_nn import catalog
from turbomp_nn.errors import TurboMPError
from turbomp_nn.files import checkpoint
from turbomp_nn.link import Pilots, as_pilots
from turbomp_nn.plots.figures import draw_channel, panels
from turbomp_nn.precision import full_precision
from turbomp_nn.training import validation
from turbomp_nn.training.learned_pilots import LearnedPilots
from turbomp_nn.training.losses import EPSILON, Loss
from turbomp_nn.training.optimizer import LearningRates, MakeOptimizer, freeze, parameter_groups
from turbomp_nn.training.plan import Batches, Plan
from turbomp_nn.training.start import seeded


class UnfoldedTraining(lightning.LightningModule):
    """Minimises the loss, by default ln NMSE, after `plan.depth(step)` layers.

    Attributes:
        settings: Plain record of the run, for the checkpoint and the HParams tab.
        pilots: The pilots that are learned with the receiver, if any.
        scores: The latest validation's `nmse_db` and `pe` after `plan.layers` layers, and its `loss` if that
            is not NMSE.
        best: The lowest value so far of the score that is named by `criterion`.
    """

    def __init__(
        self,
        receiver: Any,
        plan: Plan,
        batches: Batches,
        rates: LearningRates | None = None,
        settings: dict[str, Any] | None = None,
        loss: Loss | None = None,
        optimizer: MakeOptimizer = torch.optim.Adam,
        pilots: LearnedPilots | None = None,
    ) -> None:
        super().__init__()
        self.receiver, self.pilots = receiver.train(), pilots
        if pilots is None:
            freeze(receiver, None)
        self.plan, self.batches = plan, batches
        self.rates, self.settings = rates or LearningRates(), checkpoint.plain(settings or {})
        self.loss, self.make_optimizer = loss or Loss(), optimizer
        self.criterion = "nmse_db" if self.loss.is_nmse else "loss"
        self.scores: dict[str, float] = {}
        self.best = math.inf
        self.validation_size = batches.validation_size

    def train_dataloader(self) -> DataLoader[Any]:
        # Frames are made on the device in the step; the loaders only count.
        return DataLoader(range(self.plan.steps), batch_size=None)  # type: ignore[arg-type]

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer(parameter_groups(self.receiver, self.pilots, self.rates))
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.plan.rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def training_step(self, batch: int, index: int) -> Tensor:
        step, rank, plan = self.global_step, self.global_rank, self.plan
        frames = self.batches.training(step, rank, plan.batch_size, self.device, self._current_pilots())
        with self._damping_as_planned(), seeded(self.batches.seed, "step", rank, step, device=self.device):
            estimate = validation.estimate_of(self.receiver, frames, plan.depth(step), self.loss.all_layers)
        loss = self.loss(estimate, frames)
        if not loss.requires_grad and plan.depth(step) == plan.layers and frames.active.any():
            raise TurboMPError(
                "The loss depends on no parameter that learns. Look for a detach, a hard decision or NumPy "
                "between them, or freeze less."
            )
        if step % 5 == 0:
            shared = self.trainer.strategy.reduce(loss.detach().clone(), reduce_op="mean")
            self._record({"train/loss": float(shared), "train/depth": plan.depth(step), **self._theta()})
        # DDP wants a gradient for every parameter, and shallow depths use only some.
        return loss + 0 * sum(parameter.sum().real for parameter in self.parameters())

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        # Lightning runs the step and its backward pass from within this call.
        with full_precision():
            super().optimizer_step(*args, **kwargs)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # With a gradient of zero, momentum and weight decay would still move a layer.
        if self.plan.greedy:
            learning = range(self.plan.held_layers(self.global_step), self.plan.depth(self.global_step))
            for index, layer in enumerate(self.receiver.parameters_by_layer()):
                for parameter in () if index in learning else layer:
                    parameter.grad = None

    def on_train_start(self) -> None:
        self.validate(pictures=False)
        if isinstance(self.logger, TensorBoardLogger):
            # TensorBoard shows only the metrics that come with the first record of hyper-parameters.
            metrics = {f"val/{name}": value for name, value in self.scores.items()}
            self.logger.log_hyperparams(self.settings, metrics, self.global_step)

    @torch.no_grad()
    def validate(self, pictures: bool) -> None:
        """Score the fixed set. The ranks' sums are added before any ratio is taken."""
        plan, count = self.plan, self.batches.validation_frames
        if self.pilots is not None:
            self.receiver.own_pilots = self._current_pilots()
        share = self.batches.each_validation(
            self.global_rank,
            self.trainer.world_size,
            self.device,
            self._current_pilots(),
            self.validation_size,
        )
        self.receiver.eval()
        with full_precision(), seeded(self.batches.seed, "validation", device=self.device):
            sums, example = validation.score(self.receiver, share, plan.layers, self.loss, self.device)
        self.receiver.train()
        sums = validation.Sums(*(self.trainer.strategy.reduce(part, reduce_op="sum") for part in sums))
        curve = (10 * ((sums.errors + EPSILON) / (sums.energy + EPSILON)).log10()).tolist()
        self.scores = {"nmse_db": curve[-1], "pe": float(sums.wrong) / (count * self.batches.scenario.K)}
        self.scores.setdefault(self.criterion, float(sums.loss) / count)
        by_layer = {
            f"val_layer/nmse_db_{depth:02}": value
            for depth, value in enumerate(curve, 1)
            if not math.isnan(value)
        }
        self._record({f"val/{name}": value for name, value in self.scores.items()} | by_layer)
        if pictures and self.trainer.is_global_zero:
            self.draw(curve, example)

    def draw(self, curve: list[float], example: tuple[Tensor, Tensor] | None) -> None:
        """Show NMSE against layer, and a true channel with its estimate, in TensorBoard."""
        if not isinstance(self.logger, TensorBoardLogger):
            return
        figure, (axis,) = panels(1)
        axis.plot(range(1, len(curve) + 1), curve, "o-")
        axis.set(xlabel="Layer", ylabel="NMSE (dB)")
        self.logger.experiment.add_figure("val/nmse_vs_layer", figure, self.global_step)
        if example is not None:
            figure, (axis,) = panels(1)
            draw_channel(axis, *example, "estimate")
            self.logger.experiment.add_figure("val/channel", figure, self.global_step)

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        contents[checkpoint.KEY] = catalog.describe(self.receiver, self.settings)
        contents[checkpoint.KEY] |= {"validation": self.scores, f"best_{self.criterion}": self.best}
        contents["validation_size"] = self.validation_size

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        self.best = contents[checkpoint.KEY][f"best_{self.criterion}"]
        # It decides which frames are drawn, and `best` holds only for those. Release 0.1 always took 8.
        self.validation_size = contents.get("validation_size", 8)

    def _current_pilots(self) -> Pilots | None:
        """The receiver's own pilots, or None if it serves any."""
        pilots = getattr(self.receiver, "own_pilots", None) if self.pilots is None else self.pilots()
        return None if pilots is None else as_pilots(pilots)

    @contextmanager
    def _damping_as_planned(self) -> Iterator[None]:
        if not self.plan.undamped:
            yield
            return
        schedule = self.receiver.schedule
        self.receiver.schedule = replace(schedule, damping=1.0)
        try:
            yield
        finally:
            self.receiver.schedule = schedule

    def _theta(self) -> dict[str, float]:
        """What the receiver's method `theta` names, or else its parameters that are one real number."""
        if callable(theta := getattr(self.receiver, "theta", None)):
            values = theta()
        else:
            named = self.receiver.named_parameters()
            values = {name: p.item() for name, p in named if p.numel() == 1 and not p.is_complex()}
        return {f"theta/{name}": value for name, value in values.items()}

    def _record(self, scalars: dict[str, float]) -> None:
        if self.logger is not None:
            self.logger.log_metrics(scalars, self.global_step)
