"""The key `pilots_file` of `turbomp-train` and `turbomp-evaluate`."""

from collections.abc import Collection, Mapping
from pkgutil import resolve_name
from typing import Any

from omegaconf import DictConfig

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link import Pilots, Scenario, as_pilots

_SIZES = ("K", "T", "N")


def given_pilots(settings: Mapping[str, Any]) -> Pilots | None:
    """The pilots in `pilots_file`, or None without that key. They must have the sizes K, T and N."""
    if settings.get("pilots_file") is None:
        return None
    return as_pilots(_read(settings, _SIZES))


def take_sizes(config: DictConfig, typed: Collection[str]) -> None:
    """Set K, T and N to the sizes of the pilots. Those that the user has set must agree with the file.

    Args:
        typed: The keys on the command line. Any other key counts as set if it differs from its default.
    """
    if "pilots" in typed:
        raise TurboMPError("pilots names a family of pilots, and pilots_file gives them. Leave one out.")
    chosen = [key for key in _SIZES if key in typed or config[key] != getattr(Scenario(), key)]
    config.K, config.T, config.N = _read(config, chosen).shape
    print(f"Pilots from {config.pilots_file}: K={config.K}, T={config.T}, N={config.N}.")


def _read(settings: Any, known: Collection[str]) -> Any:
    read = resolve_name("turbomp_nn.files.recording:read_sized_pilots")  # only now is a file reader needed
    return read(str(settings["pilots_file"]), {key: require_integer(key, settings[key]) for key in known})
