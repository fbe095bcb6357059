"""The import paths of earlier releases, which keep working. This is their one table."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

_PACKAGE = "turbomp_nn."

# A released module, and the modules that now hold its names. An entry "old=module:new" renames one.
MOVED = {
    "cli": [],
    "cli.findings": ["cli.detection", "Findings=cli.detection:DetectionResults"],
    "cli.lineup": [
        "cli.receiver_list",
        "Entrant=cli.receiver_list:ReceiverSpec",
        "lineup=cli.receiver_list:receiver_list",
    ],
    "evaluation": [],
    "evaluation.channel_model": ["plots.channel_model"],
    "evaluation.detection": [
        "cli.detection",
        "Findings=cli.detection:DetectionResults",
        "plot_findings=plots.detection:plot_detection",
    ],
    "evaluation.figures": ["plots.figures"],
    "evaluation.plots": ["plots.curves"],
    "files": [],
    "files.catalog": ["catalog", "registry"],
    "files.checkpoint": ["catalog", "registry"],
    "interface": [],
    "interface.tracked": ["interface.trajectories", "Courses=interface.trajectories:Trajectories"],
    "link": [],
    "link.learned_pilots": ["training.learned_pilots"],
    "operators": [],
    "operators.listed": ["operators.candidates"],
    "priors": [],
    "priors.population": [
        "receivers.adaptive.empirical_bayes",
        "Reading=receivers.adaptive.empirical_bayes:Measurement",
    ],
    "priors.profiles": ["receivers.adaptive.profiles"],
    "priors.repertoire": [
        "receivers.adaptive.dictionary",
        "Repertoire=receivers.adaptive.dictionary:CovarianceDictionary",
    ],
    "priors.tracking": [
        "TrackingPrior=receivers.adaptive.prior:ChannelPrior",
        "Track=receivers.adaptive.prior:DeviceState",
        "Look=receivers.adaptive.prior:PseudoObservation",
        "Belief=receivers.adaptive.prior:ChannelPosterior",
    ],
    "unfolding": ["interface", "operators", "priors", "receivers"],
    "unfolding.array": ["receivers.adaptive.array"],
    "unfolding.calibration": ["unfolding.em"],
    "unfolding.interference": ["receivers.adaptive.noise"],
    "unfolding.leftovers": ["receivers.adaptive.residual_tests"],
    "unfolding.moments": ["receivers.adaptive.moments"],
    "unfolding.shortlist": [
        "unfolding.candidates",
        "unfolding.loop",
        "ListState=unfolding.candidates:ShortlistState",
    ],
    "unfolding.shortlisted": ["receivers.shortlisted"],
    "unfolding.steady": ["unfolding.amp", "Steady=unfolding.amp:AmpIteration"],
    "unfolding.tracking": [
        "receivers.adaptive.layer",
        "TrackingLayer=receivers.adaptive.layer:AdaptiveLayer",
    ],
    "unfolding.basis": ["operators.basis"],
    "unfolding.covariance": ["operators.covariance"],
    "unfolding.diagnosis": ["interface.diagnosis", "interface.doubts"],
    "unfolding.estimate": ["interface.estimate"],
    "unfolding.learned": ["receivers.learned"],
    "unfolding.linear": ["priors.contract"],
    "unfolding.mixture": ["priors.mixture"],
    "unfolding.operator": ["operators.operator"],
    "unfolding.paper": ["receivers.paper"],
    "unfolding.priors": ["priors.contract", "priors.bernoulli_gaussian"],
    "unfolding.receiver": ["interface.receiver"],
    "unfolding.trained": ["receivers.trained"],
}


def _look_up(released: str, name: str) -> Any:
    """A name that the module `released` no longer has itself."""
    if f"{released}.{name}" in MOVED:
        return import_module(f"{_PACKAGE}{released}.{name}")
    for entry in () if name.startswith("__") else MOVED[released]:
        old, _, place = entry.rpartition("=")
        home, _, new = place.partition(":")
        if old in ("", name) and hasattr(module := import_module(_PACKAGE + home), new or name):
            return getattr(module, new or name)
    raise AttributeError(f"module '{_PACKAGE}{released}' has no attribute {name!r}")


class _Extended(SourceFileLoader):
    """Loads a module that still exists, and lets it find the names that have left it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_look_up, self.name.removeprefix(_PACKAGE))


class _Finder:
    """The import hook for the modules in `MOVED`."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE) or name.removeprefix(_PACKAGE) not in MOVED:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        spec.loader = _Extended(name, spec.origin)
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        released = module.__name__.removeprefix(_PACKAGE)
        homes = MOVED[released]
        if len(homes) == 1:  # moved whole: the very same module, so that patching it works too
            sys.modules[module.__name__] = import_module(_PACKAGE + homes[0])
        else:
            vars(module)["__getattr__"] = partial(_look_up, released)


sys.meta_path.insert(0, _Finder())
