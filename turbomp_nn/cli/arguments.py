"""Respell the command line for Hydra: names in lower case, and paths in quotes.

The shell has removed the user's own quotes.
A job's directory is named after its overrides as this module returns them. So the spelling of an override
that worked in an earlier release must never change.
"""

import os
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, ListConfig, OmegaConf

from turbomp_nn._internal.resources import shipped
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


def respelled(arguments: Sequence[str]) -> list[str]:
    """The command line with each name in lower case, and each path one value, whatever letters it holds."""
    channels = _channels(arguments)
    sweeping = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(arguments)
    return [_quote_argument(_lower_argument(argument, channels), sweeping) for argument in arguments]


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
        is_file = name.lower().endswith(_SUFFIXES) or os.path.isfile(os.path.expanduser(name))
        if is_file or name in (*NAMES, "null"):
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


def channel_presets() -> dict[str, Path]:
    """The file of each shipped channel."""
    return {path.stem: path for path in sorted(shipped("configs").glob("channel/*.yaml"))}


def lower_names(config: DictConfig) -> None:
    """Put in lower case the names that come from a config file, or that a sweeper has chosen."""
    for key in (*_LISTED, *(f"sweep.{key}" for key in (*_LISTED, "channel"))):
        names = _channels([]) if key.endswith("channel") else NAMES
        value = OmegaConf.select(config, key)
        if isinstance(value, str) and _known(value, names) != value:
            OmegaConf.update(config, key, _known(value, names))
        for index, item in enumerate(value) if isinstance(value, ListConfig) else ():
            if isinstance(item, str) and _known(item, names) != item:
                value[index] = _known(item, names)


def _lower_argument(argument: str, channels: list[str]) -> str:
    """With each name in lower case. Hydra finds a channel's file by that name."""
    key, equals, value = argument.partition("=")
    if found := re.fullmatch(r"(\+*(?:options|recipes)\.)([^.]+)(\..*)", key):
        return f"{found[1]}{_known(found[2], NAMES)}{found[3]}{equals}{value}"
    bare = key.lstrip("+").removeprefix("sweep.")
    if bare not in (*_LISTED, "channel") or "{" in value or os.path.exists(value):
        return argument
    names = channels if bare == "channel" else NAMES
    return key + equals + re.sub(r"[^][,()'\" ]+", lambda word: _known(word[0], names), value)


def _known(word: str, names: Sequence[str]) -> str:
    """The name that `word` spells, as "TDL-A" spells "tdl_a". An existing file takes precedence."""
    name = word.lower().replace("-", "_")
    return name if name in names and word not in names and not os.path.isfile(word) else word


def _channels(arguments: Sequence[str]) -> list[str]:
    """The shipped presets, and those in the user's --config-dir, which may have capitals."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    own = [Path(value).expanduser() for flag, value in pairwise(words) if flag in ("--config-dir", "-cd")]
    return [*channel_presets(), *(path.stem for folder in own for path in folder.glob("channel/*.yaml"))]
