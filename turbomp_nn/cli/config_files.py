"""The user's configs: read their files as editors save them, and name the keys that nothing reads."""

import difflib
import io
import re
import warnings
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf

from turbomp_nn._internal.record import flatten
from turbomp_nn._internal.resources import shipped
from turbomp_nn._internal.text import UNDECODABLE, read_text
from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface.recipe import ADVICE

_PREAMBLE = re.compile(r"(?:[ \t]*(?:---[ \t]*|%YAML.*)?(?:#.*)?\n)*")
_PACKAGE = re.compile(r"^(?:---)?\s*#\s*@package\s+(\S+)", re.MULTILINE)
# These have keys in the shipped configs, and the commands read or refuse further ones.
_OPEN = ("options", "budgets", "learning_rate", "fit")


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra alone wants plain UTF-8 with `# @package` as the first line.

    This class is named like Hydra's own, since its registry refuses two names for one scheme.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text = read_text(path)
        stream = io.StringIO(text)
        stream.name = str(path)  # for YAML's error messages
        config = OmegaConf.load(stream)
        if UNDECODABLE in str(config):  # in a comment it does no harm
            lines = [n for n, line in enumerate(text.split("\n"), 1) if UNDECODABLE in line.partition("#")[0]]
            raise TurboMPError(f"{path} is not in UTF-8 (lines {lines}). Save it as UTF-8.")
        package = _PACKAGE.search("".join(_PREAMBLE.findall(text + "\n")[:1]))
        header = {"package": package[1] if package else None}
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, header)


def read_any_encoding() -> None:
    """Make Hydra read its files through `FileConfigSource`."""
    Plugins.instance()  # registers Hydra's own, which is then replaced
    SourcesRegistry.instance().types["file"] = FileConfigSource


def warn_of_unread_keys(command: str, config: DictConfig) -> None:
    """Name each added key, unless an interpolation such as `${key}` reads it."""
    tree: Any = OmegaConf.to_container(config)
    known, referenced = _shipped_keys(command), re.findall(r"\$\{(?:oc\.select:)?\.*([\w.]+)", str(tree))
    for key in (key for key in flatten(tree) if not _is_read(key, known)):
        if not any(f"{key}.".startswith(f"{name}.") or name.startswith(f"{key}.") for name in referenced):
            hint = _hint(command, key, known)
            warnings.warn(f"Nothing reads the key {key}, so it has no effect. {hint}", stacklevel=1)


def with_true_advice(command: str, message: str) -> str:
    """Correct Hydra's advice to add a + to an unknown key. It is kept only if the key would then be read."""
    found, known = re.search(r"To append to your config use \+([\w.]+)=", message), _shipped_keys(command)
    if found is None or _is_read(found[1], known):
        return message
    return f"turbomp-{command} has no key {found[1]}. {_hint(command, found[1], known)}"


def _hint(command: str, key: str, known: dict[str, Any]) -> str:
    parts = ["T" if part == "L" else part for part in reversed(key.split("."))]  # the pilot length
    if command == "train" and parts[0] in ADVICE:
        return ADVICE[parts[0]]
    close = [name for part in parts for name in difflib.get_close_matches(part, known, n=1)]
    return (f"Did you mean {close[0]}? " if close else "") + "--help-all lists the keys."


def _is_read(key: str, known: dict[str, Any]) -> bool:
    """Whether a dotted key is one of the `known`. Below a key that has no shipped keys, any is allowed."""
    first, _, rest = key.partition(".")
    closed = rest and first not in _OPEN and isinstance(known.get(first), dict) and known[first]
    return _is_read(rest, known[first]) if closed else first in known


def _shipped_keys(name: str) -> dict[str, Any]:
    """A shipped config with those that it includes. A config group counts as a key with no shipped keys."""
    path = shipped("configs") / f"{name}.yaml"
    if not path.exists():  # made in code, like `recipes`
        return {name: None}
    keys: Any = OmegaConf.to_container(OmegaConf.load(path))
    for entry in keys.pop("defaults", []):
        if entry != "_self_":
            keys = (_shipped_keys(entry) if isinstance(entry, str) else dict.fromkeys(entry)) | keys
    return keys
