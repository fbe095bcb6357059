"""Config files as editors save them. Hydra alone wants plain UTF-8 with `# @package` as the first line."""

import io
import re
from pathlib import Path

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from turbomp_nn._internal.text import UNDECODABLE, read_text
from turbomp_nn.errors import TurboMPError

_PREAMBLE = re.compile(r"(?:[ \t]*(?:---[ \t]*|%YAML.*)?(?:#.*)?\n)*")
_PACKAGE = re.compile(r"^(?:---)?\s*#\s*@package\s+(\S+)", re.MULTILINE)


class FileConfigSource(file_config_source.FileConfigSource):
    """Named like Hydra's own, since its registry refuses two names for one scheme."""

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
