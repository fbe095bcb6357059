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

# A released module, and the modules that now hold its names.
MOVED: dict[str, list[str]] = {
    "catalog": ["catalog.loading"],
    "cli.findings": ["cli.detection"],
    "cli.lineup": ["cli.receiver_list"],
    "evaluation.detection": ["cli.detection", "evaluation.plots.detection"],
    "evaluation.packets": ["radio.decoding.counts"],
    "evaluation.plots": ["evaluation.plots.curves"],
    "files.annotations": ["radio.recordings.sigmf_metadata"],
    "files.catalog": ["catalog.loading", "catalog.registry"],
    "files.checkpoint": ["catalog.checkpoint", "catalog.loading", "catalog.registry"],
    "interface.tracked": ["interface.trajectories"],
    "operators.listed": ["operators.candidates"],
    "priors.population": ["receivers.adaptive.empirical_bayes"],
    "priors.repertoire": ["receivers.adaptive.dictionary"],
    "priors.tracking": ["receivers.adaptive.prior"],
    "receivers.learned": ["receivers.static.receiver"],
    "training.fit": ["receivers.fitted", "receivers.static.fit"],
    "training.fit_beams": ["receivers.fitted"],
    "unfolding": ["interface", "operators", "priors", "receivers"],
    "unfolding.calibration": ["unfolding.em"],
    "unfolding.diagnosis": ["interface.diagnosis", "interface.doubts"],
    "unfolding.interference": ["receivers.adaptive.noise"],
    "unfolding.learned": ["receivers.static.receiver"],
    "unfolding.leftovers": ["receivers.adaptive.doubts"],
    "unfolding.linear": ["priors.contract"],
    "unfolding.priors": ["priors.contract", "priors.bernoulli_gaussian"],
    "unfolding.shortlist": ["unfolding.candidates", "unfolding.loop"],
    "unfolding.steady": ["unfolding.amp"],
    "unfolding.tracking": ["receivers.adaptive.layer"],
}
# The new names of what those modules held.
_RENAMED = {
    "Findings": "DetectionResults",
    "Entrant": "ReceiverSpec",
    "lineup": "receiver_list",
    "plot_findings": "plot_detection",
    "Courses": "Trajectories",
    "Reading": "Measurement",
    "Repertoire": "CovarianceDictionary",
    "TrackingPrior": "ChannelPrior",
    "Track": "DeviceState",
    "Look": "PseudoObservation",
    "Belief": "ChannelPosterior",
    "ListState": "ShortlistState",
    "Steady": "AmpIteration",
    "TrackingLayer": "AdaptiveLayer",
}
# The modules that kept their names, by their old and their new package.
_RELOCATED = {
    ("", "_internal."): ["memory", "nested", "precision", "resources", "threads", "tracing", "version"],
    ("", "catalog."): ["factories", "registry"],
    ("", "evaluation."): ["plots"],
    ("", "files."): ["exporting"],
    ("", "radio."): ["decoding", "synchronisation"],
    ("evaluation.", "evaluation.plots."): ["figures"],
    ("files.", "_internal."): ["atomic", "text"],
    ("files.", "radio.recordings."): ["sample_data", "samples", "sigmf_files", "simulated"],
    ("link.", "radio."): ["modulation", "nr_pilots", "ofdm", "packets", "scrambling", "waveform"],
    ("link.", "training."): ["learned_pilots"],
    ("priors.", "receivers.adaptive."): ["profiles"],
    ("receivers.", "receivers.static."): ["shortlisted"],
    ("unfolding.", "interface."): ["estimate", "receiver"],
    ("unfolding.", "operators."): ["basis", "covariance", "operator"],
    ("unfolding.", "priors."): ["mixture"],
    ("unfolding.", "receivers."): ["paper", "trained"],
    ("unfolding.", "receivers.adaptive."): ["array"],
    ("unfolding.", "receivers.static."): ["shortlisted"],
}
MOVED |= {old + name: [new + name] for (old, new), names in _RELOCATED.items() for name in names}
# The packages in which a released submodule is found as an attribute.
MOVED |= {package: [] for package in {name.rpartition(".")[0] for name in MOVED} - MOVED.keys() - {""}}
# These have moved with all their submodules.
_MOVED_PACKAGES = tuple(_PACKAGE + name for name in ("decoding", "exporting", "plots", "synchronisation"))


def with_released_names(module: str, own: Callable[[str], Any] | None = None) -> Callable[[str], Any]:
    """The `__getattr__` of a module that some names have left. `own` is the one that it has itself."""

    def look_up(name: str) -> Any:
        with suppress(AttributeError):
            if own is not None:
                return own(name)
        # Earlier releases imported their submodules at once, so that those were attributes.
        if name.isidentifier() and _exists(module, name):
            return import_module(f"{module}.{name}")
        for home in () if name.startswith("__") else MOVED.get(module.removeprefix(_PACKAGE), ()):
            with suppress(AttributeError):
                return getattr(import_module(_PACKAGE + home), _RENAMED.get(name, name))
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return look_up


def _exists(package: str, name: str) -> bool:
    """Whether the package has, or had, this submodule."""
    return "__path__" in vars(sys.modules[package]) and find_spec(f"{package}.{name}") is not None


class _Extended(SourceFileLoader):
    """Loads a module that still exists, and lets it find the names that have left it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = with_released_names(self.name, vars(module).get("__getattr__"))


class _Finder:
    """The import hook for the modules in `MOVED`."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        moved_whole = name.startswith(_MOVED_PACKAGES)
        if not (moved_whole or (name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in MOVED)):
            return None
        spec = None if moved_whole else PathFinder.find_spec(name, path)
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
        home = import_module(_PACKAGE + homes[0])
        if len(homes) == 1 and vars(home).keys().isdisjoint(_RENAMED.values()):
            sys.modules[module.__name__] = home  # the very same module, so that patching it works too
        else:
            vars(module)["__getattr__"] = with_released_names(module.__name__)


sys.meta_path.insert(0, _Finder())
