"""A training, from its settings to its best checkpoint. `train` starts one from Python."""

import os
import re
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from turbomp_nn.catalog import checkpoint
from turbomp_nn.catalog import loading as catalog
from turbomp_nn.errors import TurboMPError, construct, require_choice, require_integer
from turbomp_nn.interface import Receiver
from turbomp_nn.link import ChannelModel, Scenario, TdlChannel, as_pilots, make_pilots
from turbomp_nn.training import cluster, definition, process_state, record
from turbomp_nn.training.controls import Controls
from turbomp_nn.training.freezing import freeze, state_kept
from turbomp_nn.training.learned_pilots import LearnedPilots
from turbomp_nn.training.losses import Loss, Term
from turbomp_nn.training.optimizer import (
    LearningRates,
    MakeOptimizer,
    MakeScheduler,
    choose_optimizer,
    parameter_groups,
    with_own_rate,
)
from turbomp_nn.training.plan import LESS_MEMORY, Batches, Plan
from turbomp_nn.training.start import note_training, untie
from turbomp_nn.unfolding import TurboMP

Trained = TypeVar("Trained", bound=nn.Module)


@dataclass
class Session:
    """All that determines a training, except the receiver.

    Attributes:
        frozen: Parts of the receiver that do not learn.
        learn_pilots: The constraint under which pilots are learned too, if they are.
        settings: Plain record of the run, for the checkpoint and TensorBoard.
        theta_given: Whether the user has set `rates.theta`. If not, the optimiser's own `lr` may replace it.
        pilots: After `prepare`, the pilots that are learned, if any.
    """

    plan: Plan
    batches: Batches
    rates: LearningRates
    loss: Loss
    optimizer: MakeOptimizer
    frozen: str | Sequence[str] | None = None
    learn_pilots: str | bool | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    controls: Controls = field(default_factory=Controls)
    theta_given: bool = True
    pilots: LearnedPilots | None = field(default=None, init=False)

    def prepare(self, receiver: nn.Module) -> None:
        """Untie and freeze the receiver as the settings say, and choose the learning rates."""
        if self.plan.undamped and not isinstance(receiver, TurboMP):
            raise TurboMPError("undamped=true needs a receiver built on TurboMP. Set undamped=false.")
        note_training(receiver, self.batches)
        if self.plan.greedy:
            untie(receiver, self.plan.layers)
        freeze(receiver, self.frozen)
        self.pilots = self._pilots(receiver)
        groups = parameter_groups(receiver, self.pilots, self.rates)
        with process_state.kept():  # an optimiser imports much of PyTorch's compiler
            self.rates = with_own_rate(self.rates, self.optimizer, groups, self.theta_given)
        self.settings = self.settings | {"learning_rate": asdict(self.rates)}

    def difference(self, receiver: nn.Module, contents: dict[str, Any]) -> str | None:
        """How a checkpoint's model differs from this one, after `prepare`. None if it does not."""
        parts = (self.loss, self.optimizer, self.controls.scheduler, self.batches.channel)
        return definition.difference(contents, receiver, definition.of_training(receiver, *parts))

    def run(
        self, receiver: nn.Module, directory: Path, device: torch.device, progress: bool, resume: bool = True
    ) -> None:
        """Train, after `prepare`. With `resume`, continue from `checkpoints/last.ckpt` in `directory`."""
        # The memory check starts CUDA, and after that a notebook could not fork its ranks.
        if not (device.type == "cuda" and self.plan.ranks > 1 and cluster.in_notebook()):
            self._require_room(receiver, self.pilots is not None, device)
        with process_state.kept():
            # Lightning takes seconds to import, so bad settings are refused before it.
            from turbomp_nn.training import run
            from turbomp_nn.training.module import UnfoldedTraining

            parts = (self.rates, self.settings, self.loss, self.optimizer, self.pilots, self.controls)
            module = UnfoldedTraining(receiver, self.plan, self.batches, *parts)
            run.train(module, directory, device.type, progress, resume)

    def _pilots(self, receiver: nn.Module) -> LearnedPilots | None:
        s, own = self.batches.scenario, getattr(receiver, "own_pilots", None)
        if (self.learn_pilots or own is not None) and self.batches.T_range:
            raise TurboMPError("A receiver's own pilots have one length, T. Set T_range=null.")
        if (self.learn_pilots or own is not None) and self.batches.pilot_families:
            raise TurboMPError("The receiver is trained on its own pilots. Set pilot_families=null.")
        if own is not None and (size := ((own := as_pilots(own)).K, own.T, own.N)) != (s.K, s.T, s.N):
            raise TurboMPError("The receiver has pilots of its own. Set K={} T={} N={}.".format(*size))
        if not self.learn_pilots:
            return None
        start = own or make_pilots(s.pilots, s.K, s.T, s.N, self.batches.seed)
        return LearnedPilots(start, "power" if self.learn_pilots is True else self.learn_pilots)

    def _require_room(self, receiver: nn.Module, general_pilots: bool, device: torch.device) -> None:
        if not isinstance(receiver, Receiver):
            return
        s, layers = self.batches.largest, self.plan.layers
        if receiver.anchor.device.type != device.type:  # needed and free memory both depend on the device
            receiver = deepcopy(receiver).to(device)
        pilots = make_pilots("gaussian" if general_pilots else s.pilots, s.K, s.T, s.N)
        try:
            estimates = 1 + layers * self.loss.all_layers
            receiver.require_room(self.plan.batch_size, s.M, pilots, estimates, layers)
        except TurboMPError as error:
            raise TurboMPError(re.sub("Pass fewer frames.*", LESS_MEMORY, str(error))) from None


def train(
    receiver: Trained,
    scenario: Scenario | None = None,
    channel: ChannelModel | None = None,
    *,
    frames: int = 4000,
    layers: int = 10,
    first_depth: int = 1,
    batch_size: int = 4,
    learning_rate: float | Mapping[str, float] | None = None,
    loss: str | Mapping[str, float] | Term = "nmse",
    loss_layers: str = "last",
    optimizer: str | MakeOptimizer = "adam",
    scheduler: str | MakeScheduler = "cosine",
    accumulate_grad_batches: int = 1,
    gradient_clip_val: float | None = 1.0,
    gradient_clip_algorithm: str = "norm",
    early_stopping: Any = None,
    callbacks: Any = None,
    loggers: Any = None,
    freeze: str | Sequence[str] = (),
    untied: bool = False,
    undamped: bool = False,
    learn_pilots: str | None = None,
    T_range: tuple[int, int] | None = None,
    M_range: tuple[int, int] | None = None,
    snr_db_range: tuple[float, float] | None = None,
    activity_rate_range: tuple[float, float] | None = None,
    pilot_families: Sequence[str] | None = None,
    validation_frames: int = 64,
    save_every: int = 50,
    seed: int = 0,
    accelerator: str = "auto",
    devices: int = 1,
    num_nodes: int = 1,
    output_dir: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Trained:
    """Train a receiver in place, layer by layer, and return it with the weights of its best validation.

    The keywords are the keys of `turbomp-train`. The receiver comes back on its device. Parameters that you
    have fixed stay fixed, and submodules keep the modes that you have set. A newly built receiver comes back
    ready to infer, like one from `load`.

    Args:
        receiver: Any module that maps `(y, pilots, noise_var=…, channel_gain=…)` to an `Estimate`. If it
            takes `layers`, its depth grows from `first_depth`.
        scenario, channel: By default the reference setting, on TDL-C.
        learning_rate: One number, or the fields of `LearningRates`. By default the `lr` that you have given
            to the optimiser, or else 0.001.
        optimizer: A name, or a function from parameter groups to an optimiser.
        scheduler: "cosine", "constant", or a function from the optimiser to a PyTorch scheduler.
        early_stopping: The number of validations without improvement after which the training ends, or
            Lightning's `EarlyStopping`.
        callbacks, loggers: Lightning's objects. "csv" also names a logger.
        output_dir: Keeps the checkpoints and TensorBoard's files. The same call resumes there, and a call
            with other settings or another model is refused.
    """
    if not isinstance(receiver, nn.Module):
        raise TurboMPError(f"Pass a receiver to train, such as load('turbo_mp_nn'), not {receiver!r}.")
    ranks = require_integer("devices", devices) * require_integer("num_nodes", num_nodes)
    device = _device(accelerator, devices)
    if output_dir is None and (num_nodes > 1 or cluster.started_by(ranks) != "user"):
        raise TurboMPError("The processes of this training share their checkpoints. Pass an output_dir.")
    depths = (undamped, first_depth, untied)
    plan = Plan(frames, batch_size, layers, save_every, ranks, *depths, accumulate_grad_batches, num_nodes)
    draws = checkpoint.plain([T_range, snr_db_range, M_range, activity_rate_range, pilot_families])
    seed, validation_frames = checkpoint.plain([seed, validation_frames])
    batches = Batches(scenario or Scenario(), channel or TdlChannel(), seed, validation_frames, *draws)
    if not isinstance(learning_rate, Mapping):
        learning_rate = {} if learning_rate is None else {"theta": learning_rate}
    controls = Controls(
        gradient_clip_val, gradient_clip_algorithm, scheduler, early_stopping, callbacks, loggers
    )
    choices: dict[str, Any] = {
        "loss": loss,
        "loss_layers": loss_layers,
        "optimizer": optimizer,
        "freeze": freeze,
    }
    choices |= {"learn_pilots": learn_pilots, "receiver": type(receiver)}
    session = Session(
        plan,
        batches,
        construct("learning_rate", LearningRates, {"theta": 1e-3, **learning_rate}),
        Loss(loss, loss_layers),
        choose_optimizer(optimizer),
        freeze,
        learn_pilots,
        record.of_call(plan, batches, controls, choices),
        controls,
        theta_given="theta" in learning_rate,
    )
    if not frames:
        return receiver
    folder = tempfile.TemporaryDirectory() if output_dir is None else nullcontext(output_dir)
    with folder as name, state_kept(receiver):
        session.prepare(receiver)
        _train_in(Path(name).expanduser(), session, receiver, device, progress)
    return receiver


def _device(accelerator: str, devices: int) -> torch.device:
    require_choice("accelerator", accelerator, ["auto", "cpu", "gpu", "cuda"])
    gpus = 0 if accelerator == "cpu" else torch.cuda.device_count()
    if (gpus or accelerator in ("gpu", "cuda")) and gpus < devices:
        raise TurboMPError(
            f"devices={devices} needs that many GPUs, and there are {gpus}. Use accelerator='cpu'."
        )
    return torch.device("cuda" if gpus else "cpu")


def _train_in(
    directory: Path, session: Session, receiver: nn.Module, device: torch.device, progress: bool
) -> None:
    """Train, and leave the receiver with its best weights.

    After an error before any checkpoint, it keeps its initial weights.
    """
    best, last = (directory / "checkpoints" / name for name in ("best.ckpt", "last.ckpt"))
    if last.exists():
        _require_same(directory, checkpoint.read(last), session, receiver)
    weights = {
        k: v.detach().clone() if isinstance(v, Tensor) else v for k, v in receiver.state_dict().items()
    }
    try:
        session.run(receiver, directory, device, progress)
    except Exception:
        receiver.load_state_dict(
            checkpoint.read(best)[checkpoint.KEY]["weights"] if best.exists() else weights
        )
        raise
    catalog.fill(receiver, checkpoint.read(best)[checkpoint.KEY], best)


def _require_same(directory: Path, contents: dict[str, Any], session: Session, receiver: nn.Module) -> None:
    """Refuse a directory that holds another training."""
    finished = session.plan.is_finished(contents)
    earlier = contents[checkpoint.KEY]["training"]
    difference = record.difference(earlier, session.settings, finished)
    if difference := difference or session.difference(receiver, contents):
        raise TurboMPError(
            f"{directory} holds a training of other settings ({difference}). Choose another output_dir, or "
            "delete that one."
        )
    if finished and contents.get("start_weights"):
        result = checkpoint.read(directory / "checkpoints/best.ckpt")[checkpoint.KEY]["weights"]
        known = (contents["start_weights"], definition.weights_digest(result))
        if definition.weights_digest(receiver.state_dict()) not in known:
            warnings.warn(
                f"{directory} holds a finished training that started from other weights. Nothing is trained "
                "now, and the receiver gets that training's result. To train, choose another output_dir.",
                stacklevel=4,
            )
