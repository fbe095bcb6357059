"""The steps of a training, from its recipe to its best checkpoint. The command and Python share them."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from turbomp_nn._internal.devices import choose_device
from turbomp_nn.catalog.checkpoint import KEY, plain
from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.interface.recipe import FIT, Recipe
from turbomp_nn.link import ChannelModel, Pilots, Scenario, as_pilots, make_pilots
from turbomp_nn.training import cluster, process_state, start
from turbomp_nn.training.board import Board
from turbomp_nn.training.freezing import freeze
from turbomp_nn.training.learned_pilots import LearnedPilots
from turbomp_nn.training.losses import Loss
from turbomp_nn.training.optimizer import choose_optimizer, parameter_groups, rates_of, with_own_rate
from turbomp_nn.training.plan import BOUND_TO_PILOTS, DRAWS, Batches, Plan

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
        module: After `prepare`, what Lightning trains. There is none if `frames` is 0.
    """

    recipe: Recipe
    scenario: Scenario
    channel: ChannelModel
    pilots: Pilots | None
    seed: int
    accelerator: str
    devices: int
    num_nodes: int
    chosen: Collection[str]
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        r, ranks = self.recipe, self.devices * self.num_nodes
        self.device = choose_device(self.accelerator, self.devices)
        first_depth = 1 if r.first_depth is None else r.first_depth
        if "first_depth" not in self.chosen:  # the recipe's may exceed the user's layers
            first_depth = min(first_depth, require_integer("layers", r.layers))
        sizes = (r.frames, r.batch_size, r.layers, r.save_every, ranks)
        self.plan = Plan(*sizes, r.undamped, first_depth, r.untied, r.accumulate_grad_batches, self.num_nodes)
        draws = {name: plain(getattr(r, name)) for name in ("validation_frames", *DRAWS)}
        self.batches = Batches(self.scenario, self.channel, plain(self.seed), **draws)
        self.loss, self.optimizer = Loss(r.loss, r.loss_layers), choose_optimizer(r.optimizer, r.scheduler)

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

    @process_state.kept()  # Lightning changes much, and an optimiser imports much of PyTorch's compiler
    def prepare(self, receiver: Any, board: Board, resumes: bool) -> None:
        """Give the receiver its pilots and its initial fit, untie and freeze it, and choose the rates."""
        learned = self._take_pilots(receiver)
        self.settings["own_frames"] = self.takes_own_frames(receiver)
        if self.settings["own_frames"]:
            self.batches = replace(self.batches, source=receiver.training_frames)
        if self.plan.undamped and not hasattr(getattr(receiver, "schedule", None), "damping"):
            raise TurboMPError("undamped=true needs a receiver built on TurboMP. Set undamped=false.")
        rates, named = rates_of(self.recipe), getattr(receiver, "learning_rate_groups", ())
        for group in rates:
            require_choice("part of learning_rate", group, {*rates_of(Recipe()), *named})
        if not resumes:
            self._warn_of_ranges()
            if self.plan.frames and cluster.is_first_process(self.devices, self.num_nodes):
                board.open(self.settings, rates["theta"])
            start.fit(receiver, self.known, [key for key in self.recipe.fit if f"fit.{key}" in self.chosen])
        if callable(note := getattr(receiver, "note_training", None)):
            note(self.channel, self.scenario, self.batches.T_range, self.batches.snr_db_range)
        if not self.plan.frames:
            return
        if self.plan.greedy:
            start.untie(receiver, self.plan.layers)
        freeze(receiver, self.recipe.freeze)
        groups = parameter_groups(receiver, learned, rates, named)
        rates = with_own_rate(rates, self.optimizer, groups, "learning_rate.theta" in self.chosen)
        self.settings["learning_rate"] = plain(rates)
        # Lightning takes seconds to import, so bad settings are refused before it.
        from turbomp_nn.training.module import UnfoldedTraining

        parts = (rates, self.settings, self.loss, self.optimizer, learned, self.recipe)
        self.module = UnfoldedTraining(receiver, self.plan, self.batches, *parts)

    def run(self, directory: Path, board: Board, progress: bool, resume: bool = True) -> None:
        """After `prepare`: train. With `resume`, continue from `checkpoints/last.ckpt` in `directory`."""
        from turbomp_nn.training import run

        run.train(self.module, directory, self.device.type, progress, resume, board)

    def _take_pilots(self, receiver: Any) -> LearnedPilots | None:
        """Give the receiver the user's pilots. Returns the pilots that are to be learned, if any."""
        s, constraint = self.scenario, self.recipe.learn_pilots
        own = self.pilots or getattr(receiver, "own_pilots", None)
        for key in BOUND_TO_PILOTS:
            if (constraint or own is not None) and getattr(self.batches, key):
                raise TurboMPError(f"A receiver's own pilots have one length and no family. Set {key}=null.")
        if own is not None:
            if (size := ((own := as_pilots(own)).K, own.T, own.N)) != (s.K, s.T, s.N):
                raise TurboMPError("The receiver has pilots of its own. Set K={} T={} N={}.".format(*size))
            receiver.own_pilots = own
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
                    stacklevel=5,
                )
