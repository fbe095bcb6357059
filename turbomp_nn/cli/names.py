"""Names of receivers and channels, in any letter case."""

import os
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from omegaconf import DictConfig, ListConfig, OmegaConf

from turbomp_nn._internal.resources import shipped
from turbomp_nn.catalog.registry import NAMES

_RECEIVER_KEYS = ("receiver", "baseline", "checkpoint")


def channel_presets() -> dict[str, Path]:
    """The file of each shipped channel."""
    return {path.stem: path for path in sorted(shipped("configs").glob("channel/*.yaml"))}


def in_arguments(arguments: Sequence[str]) -> list[str]:
    """The command line with each name in lower case. Hydra finds a channel's file by that name."""
    channels = _channels(arguments)
    return [_in_argument(argument, channels) for argument in arguments]


def in_config(config: DictConfig) -> None:
    """Do the same for the names that come from a config file, or that a sweeper has chosen."""
    for key in (*_RECEIVER_KEYS, *(f"sweep.{key}" for key in (*_RECEIVER_KEYS, "channel"))):
        names = _channels([]) if key.endswith("channel") else NAMES
        value = OmegaConf.select(config, key)
        if isinstance(value, str) and _known(value, names) != value:
            OmegaConf.update(config, key, _known(value, names))
        for index, item in enumerate(value) if isinstance(value, ListConfig) else ():
            if isinstance(item, str) and _known(item, names) != item:
                value[index] = _known(item, names)


def _in_argument(argument: str, channels: list[str]) -> str:
    key, equals, value = argument.partition("=")
    if found := re.fullmatch(r"(\+*(?:options|recipes)\.)([^.]+)(\..*)", key):
        return f"{found[1]}{_known(found[2], NAMES)}{found[3]}{equals}{value}"
    bare = key.lstrip("+").removeprefix("sweep.")
    if bare not in (*_RECEIVER_KEYS, "channel") or "{" in value or os.path.exists(value):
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
