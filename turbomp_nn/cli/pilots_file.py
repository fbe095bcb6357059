"""The key `pilots_file` of `turbomp-train` and `turbomp-evaluate`."""

from collections.abc import Collection
from pkgutil import resolve_name
from typing import Any

from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface.problem import checked_pilots
from turbomp_nn.link import Pilots, Scenario


def given_pilots(settings: Any, sizes: Collection[str] = ("K", "T", "N")) -> Pilots | None:
    """The pilots in `pilots_file`, or None without that key. Their `sizes` must be those of the settings."""
    if settings.get("pilots_file") is None:
        return None
    file = resolve_name("turbomp_nn.files.arrays:ArrayFile")(str(settings["pilots_file"]))
    pilots = checked_pilots(file.read(file.main(["pilots"], "Call it pilots.")))
    if wrong := [f"{key}={settings[key]}" for key in sizes if settings[key] != getattr(pilots, key)]:
        raise TurboMPError(
            f"The pilots are not [K, T, N] or [K, L] with {', '.join(wrong)}. Leave out K, T and N to take "
            f"them from the file, or save it with that order of axes. {file.contents()}"
        )
    if "K" not in sizes and pilots.N == 1 and pilots.K < pilots.T:
        raise TurboMPError(f"The pilots may be [L, K]. Save them as [K, L], or confirm it with K={pilots.K}.")
    return pilots


def take_sizes(config: Any, typed: Collection[str]) -> None:
    """Set K, T and N to the sizes of any given pilots. Those that the user has set must agree with them.

    Args:
        typed: The keys on the command line. Any other key counts as set if it differs from its default.
    """
    chosen = [key for key in ("K", "T", "N") if key in typed or config[key] != getattr(Scenario, key)]
    if (pilots := given_pilots(config, chosen)) is not None:
        if "pilots" in typed:
            raise TurboMPError("pilots names a family of pilots, and pilots_file gives them. Leave one out.")
        config.K, config.T, config.N = pilots.K, pilots.T, pilots.N
        print(f"Pilots from {config.pilots_file}: K={config.K}, T={config.T}, N={config.N}.")
