"""The steps of a training, which the command and Python share: build, fit, untie and train the receiver."""

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from torch import nn

from turbomp_nn._internal.devices import choose_device
from turbomp_nn.catalog.checkpoint import KEY, plain
from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.interface.recipe import FIT, Recipe
from turbomp_nn.link import ChannelModel, Pilots, Scenario, as_pilots, make_pilots
from turbomp_nn.training import cluster, process_state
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
            fit(receiver, self.known, [key for key in self.recipe.fit if f"fit.{key}" in self.chosen])
        if callable(note := getattr(receiver, "note_training", None)):
            note(self.channel, self.scenario, self.batches.T_range, self.batches.snr_db_range)
        if not self.plan.frames:
            return
        if self.plan.greedy:
            untie(receiver, self.plan.layers)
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


def build(
    make: Callable[[dict[str, Any]], nn.Module], cls: type, recipe: Recipe, known: Mapping[str, Any]
) -> nn.Module:
    """A receiver with the sizes of this training.

    Args:
        make: Builds it from constructor arguments. An argument that it refuses is left out, because a
            subclass or a factory may set that itself.
        cls: The class that `make` builds.
        known: What `initial_options` may ask for.
    """
    # The first layer has no old message, and the last one's damped message would go to a further layer.
    sizes = asdict(known["scenario"]) | {"damped_layers": max(0, recipe.layers - 2)}
    sizes |= {name: known[name] for name in ("seed", "Q", "layers")}
    named = {name for base in cls.__mro__ for name in _arguments(base.__init__)}  # type: ignore[misc]
    offered = {name: value for name, value in sizes.items() if name in named} | dict(recipe.options)
    if hasattr(cls, "initial_options"):
        offered |= {name: known[name] for name in named & {"components"}} | _call(cls.initial_options, known)
    while True:
        try:
            with process_state.seeded(known["seed"], "start"):
                return make(offered)
        except (TypeError, TurboMPError) as error:
            refused = next((name for name in offered if repr(name) in str(error)), None)
            if refused is None:
                raise
            del offered[refused]


def fit(receiver: Any, known: Mapping[str, Any], chosen: Collection[str] = ()) -> None:
    """Run the receiver's `initial_fit` on `known["device"]`, unless it has its weights already.

    Args:
        chosen: The `fit` keys that the user has set. Each must be an argument of the fit, or an option that
            the receiver was built with.
    """
    taken = _arguments(receiver.initial_fit) if will_fit(receiver) else {}
    sizes = getattr(receiver, "options", {}) if taken else {}
    if unread := [f"fit.{k}" for k in chosen if k not in taken and known[k] not in (None, sizes.get(k))]:
        warnings.warn(f"This training does not read {', '.join(unread)}: it makes no such fit.", stacklevel=5)
    if not will_fit(receiver):
        return
    if "draws" in taken:
        print(f"Fitting the prior to {known['draws']} channel draws.", flush=True)
    with process_state.seeded(known["seed"], "fit", device=known["device"]):
        _call(receiver.to(known["device"]).initial_fit, known)
    receiver.cpu().was_fitted = True  # Lightning gives each rank a copy on its own device


def will_fit(receiver: Any) -> bool:
    """Whether the receiver has an initial fit, and still needs it."""
    new = not getattr(receiver, "was_fitted", False)
    return new and callable(getattr(receiver, "initial_fit", None)) and getattr(receiver, "needs_fit", True)


def untie(receiver: Any, layers: int) -> None:
    """Give each layer parameters of its own, unless it has them."""
    if hasattr(receiver, "untie") and getattr(receiver, "untied_layers", 0) < layers:
        receiver.untie(layers)
    if not hasattr(receiver, "parameters_by_layer"):
        raise TurboMPError(
            f"untied=true needs each layer's parameters, and {type(receiver).__name__} does not list them. "
            "Give it a method parameters_by_layer(), or train with untied=false."
        )
    if (own := len(receiver.parameters_by_layer())) != layers:
        raise TurboMPError(f"The receiver has {own} untied layers, not layers={layers}. Set layers={own}.")


def _arguments(function: Any) -> Collection[str]:
    return inspect.signature(function).parameters


def _call(function: Any, known: Mapping[str, Any]) -> Any:
    return function(**{name: known[name] for name in _arguments(function) if name in known})
