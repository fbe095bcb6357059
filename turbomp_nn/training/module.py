"""The Lightning module that trains any receiver layer by layer."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, replace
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
from turbomp_nn.evaluation.metrics import channel_energy, decibels, squared_error
from turbomp_nn.interface import Receiver, Recipe
from turbomp_nn.interface.calling import call_on_frames
from turbomp_nn.link import Pilots, as_pilots, make_pilots
from turbomp_nn.training import board
from turbomp_nn.training.bad_steps import BadSteps
from turbomp_nn.training.freezing import evaluating, freeze, set_training_mode
from turbomp_nn.training.identity import Identity, weights_digest
from turbomp_nn.training.learned_pilots import LearnedPilots
from turbomp_nn.training.losses import EPSILON, Loss
from turbomp_nn.training.optimizer import LearningRates, MakeOptimizer, build, parameter_groups
from turbomp_nn.training.plan import LESS_MEMORY, Batches, Plan
from turbomp_nn.training.process_state import seeded

# A step that logs must wait for a GPU, so most steps do not.
_STEPS_PER_LOG = 5


class UnfoldedTraining(lightning.LightningModule):
    """Minimises the loss, by default ln NMSE, after `plan.depth(step)` layers.

    Attributes:
        settings: Plain record of the training, for the checkpoint.
        hparams_shown: The part of it that TensorBoard's HParams table shows.
        controls: The recipe, for its scheduler, clipping, callbacks and loggers.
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
        rates: LearningRates | Mapping[str, float] | None = None,
        settings: dict[str, Any] | None = None,
        loss: Loss | None = None,
        optimizer: MakeOptimizer = torch.optim.Adam,
        pilots: LearnedPilots | None = None,
        controls: Recipe | None = None,
    ) -> None:
        super().__init__()
        self.receiver, self.pilots, self.plan, self.batches = receiver, pilots, plan, batches
        if pilots is None:
            freeze(receiver, None)
        set_training_mode(receiver)
        self.rates = rates if isinstance(rates, Mapping) else asdict(rates or LearningRates())
        self.settings = self.hparams_shown = checkpoint.plain(settings or {})
        self.loss = loss or Loss()
        self.make_optimizer, self.controls = optimizer, controls or Recipe()
        self.criterion = self.loss.scores[0]
        self.scores: dict[str, float] = {}
        self.best = math.inf
        self.validation_size = batches.validation_size
        self.bad_steps = BadSteps(plan.steps)
        parts = {"loss": self.loss.given, "optimizer": optimizer, "scheduler": self.controls.scheduler}
        self.identity = Identity(receiver, parts | {"channel": batches.channel})
        self._groups = getattr(receiver, "learning_rate_groups", ())
        self._start_weights = weights_digest(receiver.state_dict())
        self._plateau: ReduceLROnPlateau | None = None
        self._plateau_state: dict[str, Any] = {}

    def train_dataloader(self) -> DataLoader[Any]:
        # Frames are made on the device in the step, so the loader only counts. Without a generator of its
        # own, it would draw from the user's random stream.
        batches = range(self.plan.steps * self.plan.accumulate_grad_batches)
        return DataLoader(batches, batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]

    def configure_optimizers(self) -> Any:
        groups = parameter_groups(self.receiver, self.pilots, self.rates, self._groups)
        optimizer, scheduler = build(self.make_optimizer, groups, self.controls.scheduler, self.plan)
        if not isinstance(scheduler, ReduceLROnPlateau):
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}
        # Lightning would step this one after the checkpoint is saved, and a resumed run would miss that step.
        if self._plateau_state:
            scheduler.load_state_dict(self._plateau_state)
        self._plateau = scheduler
        return optimizer

    def adapt_rates(self, score: float) -> None:
        """Tell a `ReduceLROnPlateau` scheduler the latest validation's score."""
        # While layers are still being added, a constant score is no plateau.
        if self._plateau is not None and not self.plan.is_growing(self.global_step - 1):
            self._plateau.step(score)

    def training_step(self, batch: int, index: int) -> Tensor:
        step, plan, depth = self.global_step, self.plan, self.plan.depth(self.global_step)
        part = index % plan.accumulate_grad_batches
        # Each accumulated batch gets the frames that an additional rank would get.
        stream = self.global_rank * plan.accumulate_grad_batches + part
        if part == 0:
            self.bad_steps.begin_step(self)
        frames = self.batches.training(step, stream, plan.batch_size, self.device, self._current_pilots())
        damping = self._undamped() if plan.undamped else nullcontext()
        with damping, seeded(self.batches.seed, "step", stream, step, device=self.device):
            estimate = call_on_frames(self.receiver, frames, layers=depth, history=self.loss.all_layers)
            loss = self.loss(estimate, frames)
        if not loss.requires_grad and depth == plan.layers and frames.active.any():
            raise TurboMPError(
                "The loss depends on no parameter that learns. Look for a detach, a hard decision or NumPy "
                "between them, or freeze fewer parts."
            )
        self.bad_steps.note(loss, estimate, frames)
        # A callback may monitor these values at any time, also just after the training has resumed.
        due = step % _STEPS_PER_LOG == 0 or (step + 1) % plan.steps_per_round == 0
        if part == 0 and (due or "train/loss" not in self.trainer.callback_metrics):
            shared = self.trainer.strategy.reduce(loss.detach().clone(), reduce_op="mean")
            groups = self.trainer.optimizers[0].param_groups
            rate = next((group for group in groups if group.get("name") == "theta"), groups[0])["lr"]
            scalars = {"loss": float(shared), "depth": depth, "learning_rate": rate}
            self._record({f"train/{name}": value for name, value in scalars.items()} | self._theta())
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

    def on_fit_start(self) -> None:
        """Refuse a step that would not fit into the memory of this rank's device."""
        if not isinstance(self.receiver, Receiver) or self.batches.source:
            return
        s, layers = self.batches.largest, self.plan.layers
        pilots = self._current_pilots() or make_pilots(s.pilots, s.K, s.T, s.N)
        try:
            estimates = 1 + layers * self.loss.all_layers
            self.receiver.require_room(self.plan.batch_size, s.M, pilots, estimates, layers)
        except TurboMPError as error:
            raise TurboMPError(re.sub("Pass fewer frames.*", LESS_MEMORY, str(error))) from None

    def on_train_start(self) -> None:
        self.validate(pictures=False)
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                # TensorBoard shows only the metrics that come with the first record of hyper-parameters.
                metrics = {f"val/{name}": value for name, value in self.scores.items()}
                logger.log_hyperparams(self.hparams_shown, metrics, self.global_step)
            else:
                logger.log_hyperparams(self.settings)

    @torch.no_grad()
    def validate(self, pictures: bool) -> None:
        """Score the fixed set. The ranks' sums are added before any ratio is taken."""
        if self.pilots is not None:
            self.receiver.own_pilots = self._current_pilots()
        streams = seeded(self.batches.seed, "validation", device=self.device)
        with evaluating(self.receiver), full_precision(), streams:
            sums, example = self._validation_sums()
        *errors, energy, wrong, decisions, loss = self.trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        curve = [decibels((error + EPSILON) / (energy + EPSILON)) for error in errors]
        self.scores = {"nmse_db": curve[-1], "pe": wrong / decisions}
        self.scores.setdefault(self.criterion, loss / self.batches.validation_frames)
        by_layer = {f"val_layer/nmse_db_{n:02}": x for n, x in enumerate(curve, 1) if not math.isnan(x)}
        self._record({f"val/{name}": value for name, value in self.scores.items()} | by_layer)
        if pictures and self.trainer.is_global_zero:
            self.draw(curve, example)

    def _validation_sums(self) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
        """Sums over this rank's frames, and one true channel with its estimate. One batch is held at a time.

        The float64 sums are the squared error after each layer (NaN where the receiver does not show it), the
        channels' energy, the misses and false alarms, the decisions on activity, and each frame's loss.
        """
        layers, device, size = self.plan.layers, self.device, self.validation_size
        sums, example = torch.zeros(layers + 4, dtype=torch.float64, device=device), None
        rank, ranks = self.global_rank, self.trainer.world_size
        for frames in self.batches.each_validation(rank, ranks, device, self._current_pilots(), size):
            estimate = call_on_frames(self.receiver, frames, layers=layers, history=True)
            earlier = estimate.history[:-1] if len(estimate.history) == layers else ()
            errors = [squared_error(layer, frames).double().sum() for layer in (*earlier, estimate)]
            loss = len(frames) * float(self.loss.of(estimate, frames))
            # A ratio to the channels' energy needs an active device.
            loss = loss if math.isfinite(loss) or frames.active.any() else 0
            wrong = (estimate.active != frames.active).sum()
            parts = [*errors, channel_energy(frames).double().sum(), wrong, frames.active.numel(), loss]
            sums += sums.new_tensor([math.nan] * (layers - len(errors)) + [*map(float, parts)])
            if example is None and len(frames.response):
                first = estimate.channels_of(*frames.active.nonzero()[:1].T)
                example = (frames.response[0, 0].clone(), first[0, 0])
            del estimate, earlier  # before the next ones are made
        return sums, example

    def draw(self, curve: list[float], example: tuple[Tensor, Tensor] | None) -> None:
        """Show NMSE against layer, and a true channel with its estimate, in TensorBoard."""
        if isinstance(self.logger, TensorBoardLogger):
            board.draw(self.logger.experiment, self.global_step, curve, example)

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        contents[checkpoint.KEY] = catalog.describe(self.receiver, self.settings)
        contents[checkpoint.KEY] |= {"validation": self.scores, f"best_{self.criterion}": self.best}
        contents["validation_size"] = self.validation_size
        contents["stopped_early"] = self.trainer.should_stop
        contents["skipped_steps"] = [self.bad_steps.skipped, self.bad_steps.in_a_row]
        contents["start_weights"] = self._start_weights
        self.identity.save(contents)
        if self._plateau is not None:
            contents["plateau"] = self._plateau.state_dict()

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        self.best = contents[checkpoint.KEY][f"best_{self.criterion}"]
        # It decides which frames are drawn, and `best` is valid only for those. Release 0.1 used 8.
        self.validation_size = contents.get("validation_size", 8)
        self.bad_steps.skipped, self.bad_steps.in_a_row = contents.get("skipped_steps", (0, 0))
        self._start_weights = contents.get("start_weights", "")
        self._plateau_state = contents.get("plateau", {})
        # Before release 0.4, a subclass did not inherit every group.
        saved = {group.get("name") for group in contents["optimizer_states"][0]["param_groups"]}
        self._groups = [name for name in self._groups if name in saved or None in saved]

    def _current_pilots(self) -> Pilots | None:
        """The receiver's own pilots, or None if it works with any pilots."""
        pilots = getattr(self.receiver, "own_pilots", None) if self.pilots is None else self.pilots()
        return None if pilots is None else as_pilots(pilots)

    @contextmanager
    def _undamped(self) -> Iterator[None]:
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
        if isinstance(self.logger, TensorBoardLogger):
            first = {board.OVERVIEW[name]: x for name, x in scalars.items() if name in board.OVERVIEW}
            self.logger.log_metrics(first, self.global_step)
