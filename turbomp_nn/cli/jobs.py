"""A job's directory: its stable name, its status, and the guard against mixing settings in it."""

import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from turbomp_nn._internal.atomic import PARTIAL, digest, read_record, write_record, write_text
from turbomp_nn._internal.memory import friendly_out_of_memory
from turbomp_nn._internal.version import __version__
from turbomp_nn.cli.app import SMALLER, Settings
from turbomp_nn.cli.identity import INCIDENTAL, differences, essential, flatten
from turbomp_nn.cli.sweep import planned_jobs
from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.evaluation.table import Row
from turbomp_nn.training.cluster import is_first_process

JOB_FILE, JOB_VERSION = "job.json", 1
TALLIES_FILE = "tallies.json"
# The records of this release do not name it.
_FIRST_RELEASE = "0.1.0"
# A directory that holds one of these results is occupied. The companions are deleted together with them.
_RESULTS = ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "points/*.json", "results.csv")
_COMPANIONS = (TALLIES_FILE, "results.png", "results.pdf")
# Without an `objective`, a job returns the first of these columns that its results have.
_USUAL_OBJECTIVES = ("per", "nmse_db")


def override_key(override: str) -> str:
    """The config key that a command-line override sets."""
    return override.partition("=")[0].lstrip("+~")


def own_overrides(overrides: Sequence[str]) -> list[str]:
    """The overrides that tell jobs apart, in a fixed order."""
    return sorted(o.lstrip("+") for o in overrides if override_key(o).partition(".")[0] not in INCIDENTAL)


def job_name(overrides: Sequence[str]) -> str:
    """A directory name such as "M=4,Q=2"."""
    return folder_name(",".join(own_overrides(overrides)) or "default")


def folder_name(exact: str) -> str:
    """`exact` as a file name. If characters had to be replaced or cut, a hash is added."""
    safe = re.sub(r"[^A-Za-z0-9=,.+_-]+", "_", exact)[:120]
    return safe if safe == exact else f"{safe}-{digest(exact)[:8]}"


def hydra_directory() -> Path:
    """`hydra.run.dir`, or `hydra.sweep.dir` with its `subdir`. It is a relative path if possible."""
    path = Path(HydraConfig.get().runtime.output_dir)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _directory(command: str, output_dir: Any) -> Path:
    hydra = HydraConfig.get()
    name, named = job_name(hydra.overrides.task), Path(str(output_dir)).expanduser()
    if hydra.mode != RunMode.MULTIRUN:
        by_default = Path("outputs", command, name) if hydra.run.dir == "." else hydra_directory()
        return named if output_dir else by_default
    if output_dir and named != Path(hydra.sweep.dir):
        return named / name
    return hydra_directory() / name if hydra.sweep.subdir == "." else hydra_directory()


class Job:
    """The running Hydra job.

    Attributes:
        directory: For a single run, `output_dir` or else `hydra.run.dir`. Otherwise the subdirectory of
            `output_dir`, `hydra.sweep.dir` or outputs/<command> that is named by the job's overrides.
        leads: Whether this process writes the files. In a training, only the first process does.
        discards: Whether `claim` removes the results that the directory holds.
        finished, release: After `claim`, whether the results are complete, and which release left them.
    """

    def __init__(self, command: str, settings: Settings) -> None:
        hydra = HydraConfig.get()
        self.command, self.settings, self.overrides = command, settings, list(hydra.overrides.task)
        self.in_sweep = hydra.mode == RunMode.MULTIRUN
        self.leads = is_first_process(
            *(require_integer(k, settings.get(k, 1)) for k in ("devices", "num_nodes"))
        )
        # A requeued job has the same command line, and must not throw away its own progress.
        self.discards = bool(settings["overwrite"]) and os.environ.get("SLURM_RESTART_COUNT", "0") == "0"
        self.directory = _directory(command, settings["output_dir"])
        self.finished, self.release = False, __version__
        self._record: Settings | None = None

    def claim(self, inputs: Settings | None = None, within_release: Settings | None = None) -> None:
        """Take the directory, unless it holds results of other settings or other `inputs`.

        Args:
            within_release: Further inputs, which can be compared only with those of the same release.
        """
        identity = flatten(essential(self.settings) | (inputs or {}) | (within_release or {}))
        path = self.directory / JOB_FILE
        if self.settings["overwrite"]:
            self._clear()
        elif any(any(self.directory.glob(pattern)) for pattern in _RESULTS):
            earlier = read_record(path, JOB_VERSION) if path.exists() else {}
            if "identity" not in earlier or earlier["command"] != self.command:
                raise self.occupied("unknown ones")
            theirs, self.release = earlier["identity"], earlier.get("release", _FIRST_RELEASE)
            exempt = within_release if within_release and self.release != __version__ else ()
            changed = [key for key in differences(identity, earlier) if key not in exempt]
            self.finished = earlier["state"] == "finished"
            if changed and not self._repeats_an_older_experiment(earlier):
                examples = (f"{key}: {theirs.get(key)} there, {identity.get(key)} now" for key in changed[:3])
                raise self.occupied(", ".join(examples))
        self._record = {"release": __version__, "identity": identity}
        if self.leads and not self.finished:
            for leftover in self.directory.glob(f"*/.*{PARTIAL}"):
                leftover.unlink(missing_ok=True)
            self._write("running")
            write_text(self.directory / "config.yaml", OmegaConf.to_yaml(self.settings))

    def _repeats_an_older_experiment(self, earlier: Settings) -> bool:
        """Whether the same command finished a shipped experiment under another release's definition."""
        hydra = HydraConfig.get()
        own_configs = any(s.provider not in ("hydra", "main", "schema") for s in hydra.runtime.config_sources)
        named = hydra.runtime.choices.get("experiment") is not None and not own_configs
        same_command = earlier["overrides"] == own_overrides(self.overrides)
        return named and same_command and self.finished and self.release != __version__

    def occupied(self, difference: str) -> TurboMPError:
        """The refusal of a directory that holds another job's results."""
        return TurboMPError(
            f"{self.directory} holds results of other settings ({difference}). "
            "Choose another output_dir, or add overwrite=true to discard them."
        )

    def score(self, rows: Sequence[Row]) -> float | None:
        """What a sweeper minimises: the column `objective`, averaged over the first receiver's rows.

        Of the rows for several layers, only those for the last layer count.
        """
        own = [row for row in rows if row.get("receiver") == rows[0].get("receiver")]
        own = [row for row in own if row.get("layer") == own[-1].get("layer")]
        numeric = [name for name in own[0] if all(isinstance(row.get(name), int | float) for row in own)]
        column = self.settings["objective"]
        if column is None:
            column = next((name for name in _USUAL_OBJECTIVES if name in numeric), None)
        if column is None:
            return None
        require_choice("objective", column, numeric)
        return fmean(row[column] for row in own)

    @contextmanager
    def tracked(self) -> Iterator[None]:
        """Record whether the block succeeds, for `turbomp-report`."""
        try:
            with friendly_out_of_memory(SMALLER[self.command]):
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
        if self.leads and self._record is not None and not self.finished:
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
        if self.leads and self.discards:
            for pattern in _RESULTS + _COMPANIONS:
                for path in self.directory.glob(pattern):
                    path.unlink()
            shutil.rmtree(self.directory / "tensorboard", ignore_errors=True)


class AnnounceSweep(Callback):
    """Marks all jobs of a sweep as pending at its start, so that a report can name those that never ran."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if config.hydra.sweep.subdir != ".":  # such a name is known only once the job runs
            return
        root = Path(str(config.output_dir or config.hydra.sweep.dir)).expanduser()
        for job in planned_jobs(config):
            path = root / job_name(job) / JOB_FILE
            if not path.exists():
                record = {
                    "command": config.hydra.job.name,
                    "state": "pending",
                    "overrides": own_overrides(job),
                }
                write_record(path, JOB_VERSION, record)


def data_digest(settings: Settings) -> Settings:
    """Hashes of the files of channels and of pilots, if there are any. A file may change under its name."""
    names = {"channel_file": settings["channel"].get("path"), "pilots_content": settings.get("pilots_file")}
    paths = {key: Path(str(name)).expanduser() for key, name in names.items() if name is not None}
    return {key: digest(path) for key, path in paths.items() if path.is_file()}
