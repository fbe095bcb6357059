"""The steps of a training, from its recipe to its best checkpoint. The command and Python share them."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from turbomp_nn.catalog.checkpoint import KEY, plain
from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.interface.recipe import FIT, Recipe
from turbomp_nn.link import ChannelModel, Pilots, Scenario, as_pilots, make_pilots
from turbomp_nn.training import cluster, process_state, start
from turbomp_nn.training.board import Board
from turbomp_nn.training.freezing import freeze
from turbomp_nn.training.identity import Identity
from turbomp_nn.training.learned_pilots import LearnedPilots
from turbomp_nn.training.losses import Loss
from turbomp_nn.training.optimizer import choose_optimizer, parameter_groups, rates_of, with_own_rate
from turbomp_nn.training.plan import DRAWS, Batches, Plan

# A user who sets one of these keys has said which frames to train on.
_FRAME_KEYS = {*(key.name for key in fields(Scenario)), *DRAWS, "channel", "pilots_file", "learn_pilots"}


def began_without_recipe(contents: dict[str, Any]) -> bool:
    """Whether the training in this checkpoint, if any, had the defaults of `Recipe` for its receiver.

    Before release 0.4, only a receiver that the command knew by name had its own. It resumes as it began.
    """
    return bool(contents) and not contents[KEY]["training"].get("own_recipe")


@dataclass
class Session:
    """All that determines a training, except the receiver.

    Attributes:
        pilots: The pilots that the user has given, if any.
        chosen: The keys that the user has set, such as "snr_db" and "learning_rate.theta".
        settings: Plain record of the training, for the checkpoint and TensorBoard.
    """

    recipe: Recipe
    scenario: Scenario
    channel: ChannelModel
    pilots: Pilots | None
    seed: int
    device: torch.device
    devices: int
    num_nodes: int
    chosen: Collection[str]
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        r = self.recipe
        ranks = require_integer("devices", self.devices) * require_integer("num_nodes", self.num_nodes)
        first_depth = 1 if r.first_depth is None else r.first_depth
        if "first_depth" not in self.chosen:  # the recipe's may exceed the user's layers
            first_depth = min(first_depth, require_integer("layers", r.layers))
        sizes = (r.frames, r.batch_size, r.layers, r.save_every, ranks)
        self.plan = Plan(*sizes, r.undamped, first_depth, r.untied, r.accumulate_grad_batches, self.num_nodes)
        draws = {name: plain(getattr(r, name)) for name in ("validation_frames", *DRAWS)}
        self.batches = Batches(self.scenario, self.channel, plain(self.seed), **draws)
        self.loss, self.optimizer = Loss(r.loss, r.loss_layers), choose_optimizer(r.optimizer, r.scheduler)
        self.rates = rates_of(r)
        self.learned: LearnedPilots | None = None

    @property
    def known(self) -> dict[str, Any]:
        """What a receiver's `initial_options` and `initial_fit` may ask for."""
        known = {"channel": self.channel, "scenario": self.scenario, "layers": self.recipe.layers}
        device = cluster.own_device(self.device, self.plan.ranks)
        return FIT | dict(self.recipe.fit) | known | {"seed": self.batches.seed, "device": device}

    def takes_own_frames(self, receiver: Any) -> bool:
        """Whether this receiver, or one of this class, trains on its `training_frames`."""
        free = _FRAME_KEYS.isdisjoint(self.chosen) and getattr(receiver, "own_pilots", None) is None
        return free and hasattr(receiver, "training_frames")

    def begin(self, receiver: Any, board: Board | None, resumes: bool) -> None:
        """Give the receiver its pilots and its initial fit, and warn of keys that will have no effect."""
        own = getattr(receiver, "own_pilots", None) if self.pilots is None else self.pilots
        if own is not None:
            own, s = as_pilots(own), self.scenario
            if (size := (own.K, own.T, own.N)) != (s.K, s.T, s.N):
                raise TurboMPError("The receiver has pilots of its own. Set K={} T={} N={}.".format(*size))
            receiver.own_pilots = own
        if self.takes_own_frames(receiver):
            self.batches = replace(self.batches, source=receiver.training_frames)
        if resumes:
            return
        self._warn_of_ranges()
        keys = {key: value for key, value in self.recipe.fit.items() if f"fit.{key}" in self.chosen}
        start.warn_of_unread_fit(receiver, keys)
        if board is not None and self.plan.frames and cluster.is_first_process(self.devices, self.num_nodes):
            with process_state.kept():
                board.open(self.settings, self.rates["theta"])
        with process_state.kept():  # an optimiser imports much of PyTorch's compiler
            start.fit(receiver, self.known)

    def prepare(self, receiver: Any) -> None:
        """After `begin`: untie and freeze the receiver as the recipe says, and choose the learning rates."""
        if callable(note := getattr(receiver, "note_training", None)):
            note(self.channel, self.scenario, self.batches.T_range, self.batches.snr_db_range)
        if not self.plan.frames:
            return
        if self.plan.undamped and not hasattr(getattr(receiver, "schedule", None), "damping"):
            raise TurboMPError("undamped=true needs a receiver built on TurboMP. Set undamped=false.")
        if self.plan.greedy:
            start.untie(receiver, self.plan.layers)
        freeze(receiver, self.recipe.freeze)
        self.learned = self._learned_pilots(getattr(receiver, "own_pilots", None))
        named = getattr(receiver, "learning_rate_groups", ())
        for group in self.rates:
            require_choice("part of learning_rate", group, {*rates_of(Recipe()), *named})
        groups = parameter_groups(receiver, self.learned, self.rates, named)
        given = "learning_rate.theta" in self.chosen
        with process_state.kept():
            self.rates = with_own_rate(self.rates, self.optimizer, groups, given)
        self.settings["learning_rate"] = plain(self.rates)

    def identity(self, receiver: nn.Module) -> Identity:
        """After `prepare`: what tells this training from another one in the same directory."""
        parts = {"loss": self.loss.given, "optimizer": self.optimizer, "scheduler": self.recipe.scheduler}
        return Identity(receiver, parts | {"channel": self.channel})

    def run(
        self, receiver: nn.Module, directory: Path, board: Board, progress: bool, resume: bool = True
    ) -> None:
        """After `prepare`: train. With `resume`, continue from `checkpoints/last.ckpt` in `directory`."""
        with process_state.kept():
            # Lightning takes seconds to import, so bad settings are refused before it.
            from turbomp_nn.training import run
            from turbomp_nn.training.module import UnfoldedTraining

            parts = (self.rates, self.settings, self.loss, self.optimizer, self.learned, self.recipe)
            module = UnfoldedTraining(receiver, self.plan, self.batches, *parts)
            module.identity = self.identity(receiver)
            run.train(module, directory, self.device.type, progress, resume, board)

    def _learned_pilots(self, own: Pilots | None) -> LearnedPilots | None:
        s, constraint = self.scenario, self.recipe.learn_pilots
        if (constraint or own is not None) and self.batches.T_range:
            raise TurboMPError("A receiver's own pilots have one length, T. Set T_range=null.")
        if (constraint or own is not None) and self.batches.pilot_families:
            raise TurboMPError("The receiver is trained on its own pilots. Set pilot_families=null.")
        if not constraint:
            return None
        first = own or make_pilots(s.pilots, s.K, s.T, s.N, self.batches.seed)
        return LearnedPilots(first, "power" if constraint is True else constraint)

    def _warn_of_ranges(self) -> None:
        """Warn if a range that the user has not set overrides a value that the user has set."""
        for name, key in DRAWS.items() if self.plan.frames else ():
            if key in self.chosen and name not in self.chosen and (drawn := getattr(self.batches, name)):
                value, drawn = getattr(self.scenario, key), f"[{','.join(map(str, drawn))}]"
                warnings.warn(
                    f"{key}={value} sets only the validation, because the receiver's recipe trains on "
                    f"{name}={drawn}. To train on {key}={value}, set {name}=null (None in Python). To keep "
                    f"the range without this warning, set {name} yourself.",
                    stacklevel=4,
                )


def __getattr__(name: str) -> Any:
    from turbomp_nn._internal.lazy import lazy_names

    return lazy_names("turbomp_nn", {"train": "training.call"})(name)
