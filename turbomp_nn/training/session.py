"""A training from its settings to its best checkpoint. `train` is the way to it from Python."""

import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from turbomp_nn import catalog
from turbomp_nn.errors import TurboMPError, construct, require_choice
from turbomp_nn.files import checkpoint
from turbomp_nn.interface import Receiver
from turbomp_nn.link import ChannelModel, Scenario, TdlChannel, as_pilots, make_pilots
from turbomp_nn.training.learned_pilots import LearnedPilots
from turbomp_nn.training.losses import Loss, Term
from turbomp_nn.training.optimizer import (
    LearningRates,
    MakeOptimizer,
    choose_optimizer,
    freeze,
    parameter_groups,
)
from turbomp_nn.training.plan import LESS_MEMORY, Batches, Plan
from turbomp_nn.training.start import untie
from turbomp_nn.unfolding import TurboMP

Trained = TypeVar("Trained", bound=nn.Module)


@dataclass
class Session:
    """All that determines a training but the receiver.

    Attributes:
        frozen: Parts of the receiver that do not learn.
        learn_pilots: The constraint under which pilots are learned too, if they are.
        settings: Plain record of the run, for the checkpoint and TensorBoard.
    """

    plan: Plan
    batches: Batches
    rates: LearningRates
    loss: Loss
    optimizer: MakeOptimizer
    frozen: str | Sequence[str] | None = None
    learn_pilots: str | bool | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    def run(self, receiver: nn.Module, directory: Path, device: torch.device, progress: bool) -> None:
        """Train, or go on from `checkpoints/last.ckpt` in `directory`."""
        if self.plan.undamped and not isinstance(receiver, TurboMP):
            raise TurboMPError("undamped=true is for receivers on the engine. Set undamped=false.")
        if self.plan.greedy:
            untie(receiver, self.plan.layers)
        freeze(receiver, self.frozen)
        pilots = self._pilots(receiver)
        parameter_groups(receiver, pilots, self.rates)
        self._require_room(receiver, pilots is not None, device)
        # Lightning takes seconds to import, so bad settings are refused before it.
        from turbomp_nn.training import run
        from turbomp_nn.training.module import UnfoldedTraining

        module = UnfoldedTraining(
            receiver, self.plan, self.batches, self.rates, self.settings, self.loss, self.optimizer, pilots
        )
        run.train(module, directory, device.type, progress)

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
        if receiver.anchor.device.type != device.type:  # both the need and the room depend on the device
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
    learning_rate: float | Mapping[str, float] = 1e-3,
    loss: str | Mapping[str, float] | Term = "nmse",
    loss_layers: str = "last",
    optimizer: str | MakeOptimizer = "adam",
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
    output_dir: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Trained:
    """Train a receiver in place, layer by layer, and return it as it was at its best validation.

    The keywords are the keys of `turbomp-train`.

    Args:
        receiver: Any module that maps `(y, pilots, noise_var=…, channel_gain=…)` to an `Estimate`. If it
            takes `layers`, its depth grows from `first_depth`.
        scenario, channel: By default the reference setting, on TDL-C.
        learning_rate: One number, or the fields of `LearningRates`.
        output_dir: Keeps the checkpoints and TensorBoard's files. The same call resumes there.
    """
    if not isinstance(receiver, nn.Module):
        raise TurboMPError(f"Pass a receiver to train, such as load('turbo_mp_nn'), not {receiver!r}.")
    require_choice("accelerator", accelerator, ["auto", "cpu", "gpu", "cuda"])
    plan = Plan(frames, batch_size, layers, save_every, devices, undamped, first_depth, untied)
    gpus = 0 if accelerator == "cpu" else torch.cuda.device_count()
    if (gpus or accelerator in ("gpu", "cuda")) and gpus < devices:
        raise TurboMPError(
            f"devices={devices} needs that many GPUs, and there are {gpus}. Use accelerator='cpu'."
        )
    ranges = checkpoint.plain(
        [seed, validation_frames, T_range, snr_db_range, M_range, activity_rate_range, pilot_families]
    )
    batches = Batches(scenario or Scenario(), channel or TdlChannel(), *ranges)
    given = dict(learning_rate) if isinstance(learning_rate, Mapping) else {"theta": learning_rate}
    rates = construct("learning_rate", LearningRates, {"theta": 1e-3} | given)
    session = Session(
        plan, batches, rates, Loss(loss, loss_layers), choose_optimizer(optimizer), freeze, learn_pilots
    )
    choices = {"loss": loss, "loss_layers": loss_layers, "optimizer": optimizer, "freeze": freeze}
    record = asdict(batches.scenario) | asdict(plan) | vars(batches) | choices
    del record["scenario"]
    record |= {"learning_rate": asdict(rates), "learn_pilots": learn_pilots, "receiver": type(receiver)}
    session = replace(session, settings={name: _recorded(value) for name, value in record.items()})
    if not frames:
        return receiver
    with nullcontext(output_dir) if output_dir is not None else tempfile.TemporaryDirectory() as folder:
        directory = Path(folder).expanduser()
        best, last = (directory / "checkpoints" / name for name in ("best.ckpt", "last.ckpt"))
        if last.exists():
            _require_same(directory, checkpoint.read(last)[checkpoint.KEY]["training"], session.settings)
        session.run(receiver, directory, torch.device("cuda" if gpus else "cpu"), progress)
        catalog.fill(receiver, checkpoint.read(best)[checkpoint.KEY], best)
    return receiver.eval().requires_grad_(False)


def _recorded(value: Any) -> Any:
    """A plain value as it is, and otherwise its name with its plain attributes."""
    try:
        return checkpoint.plain(value)
    except TurboMPError:
        named = getattr(value, "func", value)
        public = vars(value) if isinstance(value, ChannelModel) else getattr(value, "keywords", {})
        simple = {k: v for k, v in public.items() if isinstance(v, int | float | str | tuple | list)}
        details = {key: _recorded(item) for key, item in simple.items() if not key.startswith("_")}
        return {"name": getattr(named, "__qualname__", type(named).__qualname__), **details}


def _require_same(directory: Path, earlier: dict[str, Any], settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        if earlier.get(name) != value:
            raise TurboMPError(
                f"{directory} holds a training of other settings ({name}: {earlier.get(name)} there, {value} "
                "now). Choose another output_dir, or delete that one."
            )
