"""A job's directory: its stable name, its status, and the guard against mixing settings in it."""

import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from turbomp_nn.cli.app import Settings
from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.atomic import PARTIAL, digest, read_record, write_record, write_text

JOB_FILE, JOB_VERSION = "job.json", 1
# Keys that say where and how a job runs or is shown, and change none of its numbers.
_INCIDENTAL = ("output_dir", "overwrite", "progress", "launcher", "accelerator", "plot", "replot")
# What a job leaves that another job must not mix with, and what merely accompanies it.
_RESULTS = ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "points/*.json", "results.csv")
_COMPANIONS = ("tallies.json", "results.png", "results.pdf")


def override_key(override: str) -> str:
    """The config key that a command-line override sets."""
    return override.partition("=")[0].lstrip("+~")


def own_overrides(overrides: Sequence[str]) -> list[str]:
    """The overrides that tell jobs apart, in a fixed order."""
    return sorted(o.lstrip("+") for o in overrides if override_key(o).partition(".")[0] not in _INCIDENTAL)


def job_name(overrides: Sequence[str]) -> str:
    """A directory name such as "M=4,Q=2". A hash stands in for whatever a file name cannot hold."""
    exact = ",".join(own_overrides(overrides)) or "default"
    safe = re.sub(r"[^A-Za-z0-9=,.+_-]+", "_", exact)[:120]
    return safe if safe == exact else f"{safe}-{digest(exact)[:8]}"


def flatten(tree: Settings, prefix: str = "") -> Settings:
    """Nested dicts as one dict with dotted keys."""
    flat: Settings = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def essential(settings: Settings) -> Settings:
    """The settings that determine the results."""
    return {key: value for key, value in settings.items() if key not in _INCIDENTAL}


class Job:
    """The running Hydra job.

    Attributes:
        directory: `output_dir` itself for a single run that names one; otherwise the subdirectory of
            `output_dir` (or of outputs/<command>) that is named by the job's overrides.
        leads: False in the further tasks of a multi-task Slurm step, which leave the files to the first.
    """

    def __init__(self, command: str, settings: Settings) -> None:
        hydra = HydraConfig.get()
        self.command, self.settings, self.overrides = command, settings, list(hydra.overrides.task)
        self.in_sweep = hydra.mode == RunMode.MULTIRUN
        self.leads = os.environ.get("SLURM_PROCID", "0") == "0" or settings.get("devices", 1) == 1
        root = Path(str(settings["output_dir"] or f"outputs/{command}")).expanduser()
        self.directory = (
            root / job_name(self.overrides) if self.in_sweep or not settings["output_dir"] else root
        )
        self.finished = False
        self._record: Settings | None = None

    def claim(self, inputs: Settings | None = None) -> None:
        """Take the directory, unless it holds results of other settings or other `inputs`."""
        identity = flatten(essential(self.settings) | (inputs or {}))
        path = self.directory / JOB_FILE
        earlier = read_record(path, JOB_VERSION) if path.exists() else {}
        theirs = earlier.get("identity", {})
        occupied = any(any(self.directory.glob(pattern)) for pattern in _RESULTS)
        if self.settings["overwrite"]:
            self._clear()
        elif occupied and theirs != identity:
            # A key that only one side has comes from another release, or shows in another key too.
            changed = [key for key in identity if key in theirs and theirs[key] != identity[key]]
            changed = changed or sorted(theirs.keys() ^ identity.keys())
            examples = ", ".join(
                f"{key}: {theirs.get(key)} there, {identity.get(key)} now" for key in changed[:3]
            )
            raise TurboMPError(
                f"{self.directory} holds results of other settings "
                f"({examples if theirs else 'unknown ones'}). "
                "Choose another output_dir, or add overwrite=true to discard them."
            )
        else:
            self.finished = occupied and earlier.get("state") == "finished"
        self._record = {"identity": identity}
        if self.leads and not self.finished:
            for leftover in self.directory.glob(f"*/.*{PARTIAL}"):
                leftover.unlink(missing_ok=True)
            self._write("running")
            write_text(self.directory / "config.yaml", OmegaConf.to_yaml(self.settings))

    @contextmanager
    def tracked(self) -> Iterator[None]:
        """Record whether the block succeeds, for `turbomp-report`."""
        try:
            yield
        except Exception as error:
            if self.in_sweep:
                print(f"{self.directory} failed: {error}", file=sys.stderr)
            path = self.directory / JOB_FILE
            unclaimed = self.in_sweep and (
                not path.exists() or "identity" not in read_record(path, JOB_VERSION)
            )
            if self.leads and (self._record is not None or unclaimed) and not self.finished:
                self._write("failed", error=str(error))
            raise
        if self.leads and self._record is not None:
            self._write("finished")

    def _write(self, state: str, **extra: str) -> None:
        record = {
            "command": self.command,
            "state": state,
            "overrides": own_overrides(self.overrides),
            **extra,
        }
        write_record(self.directory / JOB_FILE, JOB_VERSION, record | (self._record or {}))

    def _clear(self) -> None:
        # A requeued job has the same command line, and must not throw away its own progress.
        if self.leads and os.environ.get("SLURM_RESTART_COUNT", "0") == "0":
            for pattern in _RESULTS + _COMPANIONS:
                for path in self.directory.glob(pattern):
                    path.unlink()
            shutil.rmtree(self.directory / "tensorboard", ignore_errors=True)


class AnnounceSweep(Callback):
    """Marks each job of a sweep as pending before any starts, so that one that never runs is missed."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        from hydra._internal.core_plugins.basic_sweeper import BasicSweeper

        if config.hydra.sweeper._target_ != f"{BasicSweeper.__module__}.BasicSweeper":
            return
        listed = [f"{key}={values}" for key, values in (config.hydra.sweeper.params or {}).items()]
        overrides = OverridesParser.create().parse_overrides([*listed, *config.hydra.overrides.task])
        for job in BasicSweeper.split_arguments(overrides, None)[0]:
            path = Path(config.hydra.sweep.dir).expanduser() / job_name(job) / JOB_FILE
            if not path.exists():
                record = {
                    "command": config.hydra.job.name,
                    "state": "pending",
                    "overrides": own_overrides(job),
                }
                write_record(path, JOB_VERSION, record)


def data_digest(settings: Settings) -> Settings:
    """A hash of the channel file, if there is one: its name alone does not say that it is the same."""
    path = Path(str(settings["channel"].get("path", ""))).expanduser()
    return {"channel_file": digest(path)} if path.is_file() else {}
