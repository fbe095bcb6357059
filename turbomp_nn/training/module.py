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
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader

from turbomp_nn._internal.precision import full_precision
from turbomp_nn.catalog import checkpoint
from turbomp_nn.catalog import loading as catalog
from turbomp_nn.errors import TurboMPError
from turbomp_nn.evaluation.plots.figures import draw_channel, panels
from turbomp_nn.link import Pilots, as_pilots
from turbomp_nn.training import definition, validation
from turbomp_nn.training.bad_steps import BadSteps
from turbomp_nn.training.controls import Controls
from turbomp_nn.training.freezing import evaluating, freeze, set_training_mode
from turbomp_nn.training.learned_pilots import LearnedPilots
from turbomp_nn.training.losses import EPSILON, Loss
from turbomp_nn.training.optimizer import (
    LearningRates,
    MakeOptimizer,
    build_optimizer,
    build_scheduler,
    parameter_groups,
)
from turbomp_nn.training.plan import Batches, Plan
from turbomp_nn.training.start import seeded


class UnfoldedTraining(lightning.LightningModule):
    """Minimises the loss, by default ln NMSE, after `plan.depth(step)` layers.

    Attributes:
        settings: Plain record of the run, for the checkpoint and the HParams tab.
        pilots: The pilots that are learned with the receiver, if any.
        criterion: The name of the score by which the best checkpoint is chosen.
        scores: The latest validation's `nmse_db` and `pe` after `plan.layers` layers, and its `loss` if that
            is not NMSE.
        best: The lowest value of the criterion so far.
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
        controls: Controls | None = None,
    ) -> None:
        super().__init__()
        self.receiver, self.pilots = receiver, pilots
        if pilots is None:
            freeze(receiver, None)
        set_training_mode(receiver)
        self.plan, self.batches = plan, batches
        self.rates = rates or LearningRates()
        self.settings = checkpoint.plain(settings or {})
        self.loss = loss or Loss()
        self.make_optimizer = optimizer
        self.controls = controls or Controls()
        self.criterion = "nmse_db" if self.loss.is_nmse else "loss"
        self.scores: dict[str, float] = {}
        self.best = math.inf
        self.validation_size = batches.validation_size
        self.bad_steps = BadSteps(plan.steps)
        self._first_definition = self._definition()
        self._start_weights = definition.weights_digest(receiver.state_dict())
        self._plateau: ReduceLROnPlateau | None = None
        self._plateau_state: dict[str, Any] = {}

    def train_dataloader(self) -> DataLoader[Any]:
        # Frames are made on the device in the step, so the loader only counts. Without a generator of its
        # own, it would draw from the user's random stream.
        batches = range(self.plan.steps * self.plan.accumulate_grad_batches)
        return DataLoader(batches, batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]

    def configure_optimizers(self) -> Any:
        groups = parameter_groups(self.receiver, self.pilots, self.rates)
        optimizer = build_optimizer(self.make_optimizer, groups)
        scheduler = build_scheduler(self.controls.scheduler, optimizer, self.plan)
        if not isinstance(scheduler, ReduceLROnPlateau):
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}
        # Lightning would step this one after the checkpoint is saved, and a resumed run would miss that step.
        if self._plateau_state:
            scheduler.load_state_dict(self._plateau_state)
        self._plateau = scheduler
        return optimizer

    def adapt_rates(self, score: float) -> None:
        """Tell a `ReduceLROnPlateau` scheduler the latest validation's score."""
        if self._plateau is not None:
            self._plateau.step(score)

    def training_step(self, batch: int, index: int) -> Tensor:
        step, plan = self.global_step, self.plan
        part = index % plan.accumulate_grad_batches
        # Each accumulated batch gets the frames that an additional rank would get.
        stream = self.global_rank * plan.accumulate_grad_batches + part
        if part == 0:
            self.bad_steps.begin_step(self)
        frames = self.batches.training(step, stream, plan.batch_size, self.device, self._current_pilots())
        with self._damping_as_planned(), seeded(self.batches.seed, "step", stream, step, device=self.device):
            estimate = validation.estimate_of(self.receiver, frames, plan.depth(step), self.loss.all_layers)
            loss = self.loss(estimate, frames)
        if not loss.requires_grad and plan.depth(step) == plan.layers and frames.active.any():
            raise TurboMPError(
                "The loss depends on no parameter that learns. Look for a detach, a hard decision or NumPy "
                "between them, or freeze fewer parts."
            )
        self.bad_steps.note(loss, estimate, frames)
        if step % 5 == 0 and part == 0:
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
        self.bad_steps.check(self, self.global_step, warn=self.trainer.is_global_zero)
        if self.bad_steps.in_a_row:
            self._record({"train/skipped_steps": self.bad_steps.skipped})

    def configure_gradient_clipping(self, *args: Any, **kwargs: Any) -> None:
        if not self.bad_steps.in_a_row:  # a skipped step has no gradient
            super().configure_gradient_clipping(*args, **kwargs)

    def on_train_start(self) -> None:
        self.validate(pictures=False)
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                # TensorBoard shows only the metrics that come with the first record of hyper-parameters.
                metrics = {f"val/{name}": value for name, value in self.scores.items()}
                logger.log_hyperparams(self.settings, metrics, self.global_step)
            else:
                logger.log_hyperparams(self.settings)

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
        with (
            evaluating(self.receiver),
            full_precision(),
            seeded(self.batches.seed, "validation", device=self.device),
        ):
            sums, example = validation.score(self.receiver, share, plan.layers, self.loss, self.device)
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
        contents["stopped_early"] = self.trainer.should_stop
        contents["skipped_steps"] = [self.bad_steps.skipped, self.bad_steps.in_a_row]
        contents["start_weights"] = self._start_weights
        # An attribute that has changed during the training, such as a counter, does not define it.
        now = self._definition()
        contents["definition"] = {k: v for k, v in self._first_definition.items() if now.get(k) == v}
        if self._plateau is not None:
            contents["plateau"] = self._plateau.state_dict()

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        self.best = contents[checkpoint.KEY][f"best_{self.criterion}"]
        # It decides which frames are drawn, and `best` is valid only for those. Release 0.1 used 8.
        self.validation_size = contents.get("validation_size", 8)
        self.bad_steps.skipped, self.bad_steps.in_a_row = contents.get("skipped_steps", (0, 0))
        self._start_weights = contents.get("start_weights", "")
        self._plateau_state = contents.get("plateau", {})

    def _definition(self) -> definition.Definition:
        parts = (self.loss, self.make_optimizer, self.controls.scheduler, self.batches.channel)
        return definition.of_training(self.receiver, *parts)

    def _current_pilots(self) -> Pilots | None:
        """The receiver's own pilots, or None if it works with any pilots."""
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
        """The values from the receiver's method `theta`, or else its real scalar parameters."""
        if callable(theta := getattr(self.receiver, "theta", None)):
            values = theta()
        else:
            named = self.receiver.named_parameters()
            values = {name: p.item() for name, p in named if p.numel() == 1 and not p.is_complex()}
        return {f"theta/{name}": value for name, value in values.items()}

    def _record(self, scalars: dict[str, float]) -> None:
        """Log these values, and let callbacks monitor them."""
        self.trainer.callback_metrics.update({name: torch.tensor(float(x)) for name, x in scalars.items()})
        for logger in self.loggers:
            logger.log_metrics(scalars, self.global_step)
