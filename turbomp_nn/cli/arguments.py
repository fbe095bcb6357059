"""Quote the paths on the command line for Hydra's grammar. The shell has removed the user's own quotes.

A job's directory is named after its overrides as this module returns them. So the spelling of an override
that worked in an earlier release must never change.
"""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from turbomp_nn.catalog.registry import NAMES

_DIRECTORIES = ("hydra.run.dir", "hydra.sweep.dir")
_ONE = ("output", "output_dir", "figure", "annotations", *_DIRECTORIES)
_SWEPT = ("input", "pilots_file", "truth_file", "channel.path")
_LISTED = ("checkpoint", "receiver", "baseline")
# A comma after one of these ends a path. Any other may be part of a name, such as sweep/M=4,Q=2.
_SUFFIXES: tuple[str, ...] = (".ckpt", ".pt", ".npy", ".npz", ".mat", ".h5", ".hdf5")
_SUFFIXES += (".sigmf-meta", ".sigmf-data", ".sigmf", ".cf32", ".ci16", ".cfile", ".dat", ".bin")
# Quotes, a dict, a sweep over lists, or a sweep function: the user has written Hydra's grammar.
_HYDRAS_OWN = re.compile(r"""(^|[,[]) *['"{]|^\[.*\],|^choice\(""")


def quote_paths(arguments: Sequence[str]) -> list[str]:
    """The command line with each path made one value, whatever letters it holds."""
    sweeping = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(arguments)
    return [_quote_argument(argument, sweeping) for argument in arguments]


def _quote_argument(argument: str, sweeping: bool) -> str:
    prefixed, _, value = argument.partition("=")
    key = prefixed.lstrip("+")
    if prefixed.startswith("options."):  # any option may be set, whether the config lists it or not
        return f"++{argument}"
    if key == "--config-dir" and value:
        return f"{key}={os.path.expanduser(value)}"
    if key not in (*_ONE, *_SWEPT, *_LISTED) or value in ("", "null") or value[0] in "'\"":
        return argument
    if key in _DIRECTORIES:  # Hydra creates these itself
        return f"{prefixed}={_quoted(os.path.expanduser(value))}"
    several = key in _LISTED or (key in _SWEPT and sweeping)
    if several and _HYDRAS_OWN.search(value) and not _exists(value):
        return argument
    bracketed = key in _LISTED and value[0] + value[-1] == "[]" and not _exists(value)
    inner = value[1:-1] if bracketed else value
    paths = _split(inner) if several else [value]
    if not bracketed and len(paths) == 1:
        bare = (prefixed != key or key == "baseline") and "," not in value and _parses(argument)
        return argument if bare else f"{prefixed}={_quoted(value)}"
    if len(paths) == inner.count(",") + 1 and _parses(argument):
        return argument
    joined = ",".join(_quoted(path.strip()) for path in paths)
    return f"{prefixed}=[{joined}]" if bracketed else f"{prefixed}={joined}"


def _split(value: str) -> list[str]:
    """The paths or receiver names in a comma-separated list."""
    if _exists(value):
        return [value]
    if "=" not in value and not value.lower().endswith(_SUFFIXES):
        return value.split(",")
    paths, pending = [], ""
    for piece in value.split(","):
        pending += piece
        name = pending.strip()
        if (
            name in (*NAMES, "null")
            or name.lower().endswith(_SUFFIXES)
            or os.path.isfile(os.path.expanduser(name))
        ):
            paths.append(pending)
            pending = ""
        else:
            pending += ","
    return [*paths, pending[:-1]] if pending else paths


def _exists(path: str) -> bool:
    return os.path.exists(os.path.expanduser(path))


def _parses(argument: str) -> bool:
    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        return False
    return True


def _quoted(path: str) -> str:
    return QuotedString(path, Quote.single).with_quotes()
