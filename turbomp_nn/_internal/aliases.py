"""The import paths of earlier releases, which keep working. This is their one table."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PACKAGE = "turbomp_nn."

# A released module, and the modules that now hold its names. An entry "old=module:new" renames one.
MOVED: dict[str, list[str]] = {
    "catalog": ["catalog.loading"],
    "cli": [],
    "cli.findings": ["cli.detection", "Findings=cli.detection:DetectionResults"],
    "cli.lineup": [
        "cli.receiver_list",
        "Entrant=cli.receiver_list:ReceiverSpec",
        "lineup=cli.receiver_list:receiver_list",
    ],
    "decoding": ["radio.decoding"],
    "evaluation": [],
    "evaluation.channel_model": ["evaluation.plots.channel_model"],
    "evaluation.detection": [
        "cli.detection",
        "Findings=cli.detection:DetectionResults",
        "plot_findings=evaluation.plots.detection:plot_detection",
    ],
    "evaluation.figures": ["evaluation.plots.figures"],
    "evaluation.packets": ["radio.decoding.counts"],
    "evaluation.plots": ["evaluation.plots.curves"],
    "exporting": ["files.exporting"],
    "factories": ["catalog.factories"],
    "files": [],
    "files.annotations": ["radio.recordings.annotations"],
    "files.atomic": ["_internal.atomic"],
    "files.catalog": ["catalog.loading", "catalog.registry"],
    "files.checkpoint": ["catalog.checkpoint", "catalog.loading", "catalog.registry"],
    "files.sample_data": ["radio.recordings.sample_data"],
    "files.samples": ["radio.recordings.samples"],
    "files.sigmf_files": ["radio.recordings.sigmf_files"],
    "files.simulated": ["radio.recordings.simulated"],
    "files.text": ["_internal.text"],
    "interface": [],
    "interface.tracked": ["interface.trajectories", "Courses=interface.trajectories:Trajectories"],
    "link": [],
    "link.learned_pilots": ["training.learned_pilots"],
    "link.modulation": ["radio.modulation"],
    "link.nr_pilots": ["radio.nr_pilots"],
    "link.ofdm": ["radio.ofdm"],
    "link.packets": ["radio.packets"],
    "link.scrambling": ["radio.scrambling"],
    "link.waveform": ["radio.waveform"],
    "memory": ["_internal.memory"],
    "nested": ["_internal.nested"],
    "operators": [],
    "operators.listed": ["operators.candidates"],
    "plots": ["evaluation.plots"],
    "precision": ["_internal.precision"],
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
    "receivers": [],
    "receivers.learned": ["receivers.static.receiver"],
    "receivers.shortlisted": ["receivers.static.shortlisted"],
    "receivers.spatial": ["receivers.spatial.receiver"],
    "registry": ["catalog.registry"],
    "resources": ["_internal.resources"],
    "synchronisation": ["radio.synchronisation"],
    "threads": ["_internal.threads"],
    "tracing": ["_internal.tracing"],
    "training": [],
    "training.fit": ["receivers.fitted", "receivers.static.fit"],
    "training.fit_beams": ["receivers.fitted", "receivers.spatial.fit"],
    "unfolding": ["interface", "operators", "priors", "receivers"],
    "unfolding.array": ["receivers.adaptive.array"],
    "unfolding.basis": ["operators.basis"],
    "unfolding.calibration": ["unfolding.em"],
    "unfolding.covariance": ["operators.covariance"],
    "unfolding.diagnosis": ["interface.diagnosis", "interface.doubts"],
    "unfolding.estimate": ["interface.estimate"],
    "unfolding.interference": ["receivers.adaptive.noise"],
    "unfolding.learned": ["receivers.static.receiver"],
    "unfolding.leftovers": ["receivers.adaptive.residual_tests"],
    "unfolding.linear": ["priors.contract"],
    "unfolding.mixture": ["priors.mixture"],
    "unfolding.operator": ["operators.operator"],
    "unfolding.paper": ["receivers.paper"],
    "unfolding.priors": ["priors.contract", "priors.bernoulli_gaussian"],
    "unfolding.receiver": ["interface.receiver"],
    "unfolding.shortlist": [
        "unfolding.candidates",
        "unfolding.loop",
        "ListState=unfolding.candidates:ShortlistState",
    ],
    "unfolding.shortlisted": ["receivers.static.shortlisted"],
    "unfolding.steady": ["unfolding.amp", "Steady=unfolding.amp:AmpIteration"],
    "unfolding.tracking": [
        "receivers.adaptive.layer",
        "TrackingLayer=receivers.adaptive.layer:AdaptiveLayer",
    ],
    "unfolding.trained": ["receivers.trained"],
    "version": ["_internal.version"],
}
# These have moved with all their submodules.
_MOVED_PACKAGES = ("decoding", "exporting", "plots", "synchronisation")


def with_released_names(module: str, own: Callable[[str], Any] | None = None) -> Callable[[str], Any]:
    """The `__getattr__` of a module that some names have left. `own` is the one that it has itself."""

    def look_up(name: str) -> Any:
        with suppress(AttributeError):
            if own is not None:
                return own(name)
        # Earlier releases imported their submodules at once, so that those were attributes.
        if name.isidentifier() and _exists(module, name):
            return import_module(f"{module}.{name}")
        for entry in () if name.startswith("__") else MOVED.get(module.removeprefix(_PACKAGE), ()):
            old, _, place = entry.rpartition("=")
            home, _, new = place.partition(":")
            if old in ("", name) and hasattr(found := import_module(_PACKAGE + home), new or name):
                return getattr(found, new or name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return look_up


def _exists(package: str, name: str) -> bool:
    """Whether the package has, or had, this submodule."""
    return "__path__" in vars(sys.modules[package]) and find_spec(f"{package}.{name}") is not None


def _is_released(name: str) -> bool:
    return name in MOVED or name.partition(".")[0] in _MOVED_PACKAGES


class _Extended(SourceFileLoader):
    """Loads a module that still exists, and lets it find the names that have left it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = with_released_names(self.name, vars(module).get("__getattr__"))


class _Finder:
    """The import hook for the modules in `MOVED`."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE) or not _is_released(name.removeprefix(_PACKAGE)):
            return None
        spec = None if name.split(".")[1] in _MOVED_PACKAGES else PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        spec.loader = _Extended(name, spec.origin)
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        released = module.__name__.removeprefix(_PACKAGE)
        package, _, rest = released.partition(".")
        homes = MOVED.get(released) or [f"{MOVED[package][0]}.{rest}"]
        if len(homes) == 1:  # moved whole: the very same module, so that patching it works too
            sys.modules[module.__name__] = import_module(_PACKAGE + homes[0])
        else:
            vars(module)["__getattr__"] = with_released_names(module.__name__)


sys.meta_path.insert(0, _Finder())
