"""A training or an evaluation as a job: its directory, its status, and the guard against mixing settings.

A directory's name follows from the command line, so that the same command finds it again.
"""

import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from statistics import fmean
from typing import Any

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from turbomp_nn._internal.atomic import PARTIAL, digest, read_record, write_record, write_text
from turbomp_nn._internal.memory import friendly_out_of_memory
from turbomp_nn._internal.record import Record, differences, flatten
from turbomp_nn._internal.version import __version__
from turbomp_nn.cli.app import SMALLER, Settings, plain
from turbomp_nn.cli.arguments import channel_presets
from turbomp_nn.cli.sweep import Sweep, in_sweep, override_key, swept_overrides
from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.evaluation.table import Row
from turbomp_nn.training.cluster import is_first_process

JOB_FILE, JOB_VERSION = "job.json", 1
TALLIES_FILE = "tallies.json"
# The records of this release do not name it.
_FIRST_RELEASE = "0.1.0"
# A directory that holds one of these results is occupied. The companions are deleted together with them.
_RESULTS = ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "points/*.json", "results.csv")
_COMPANIONS = (TALLIES_FILE, "results.png", "results.pdf", "results.tex")
# Without an `objective`, a job returns the first of these columns that its results have.
_USUAL_OBJECTIVES = ("per", "nmse_db")
# Keys that say where and how a job runs or is shown, and change none of its numbers.
_INCIDENTAL = {"output_dir", "overwrite", "launcher", "accelerator"}
_INCIDENTAL |= {"progress", "plot", "replot", "objective", "loggers"}


class Job:
    """The running Hydra job.

    Attributes:
        directory: Where it keeps its files.
        swept: The overrides in which it differs from the other jobs of its sweep.
        leads: Whether this process writes the files. In a training, only the first process does.
        discards: Whether `claim` removes the results that the directory holds.
        finished, release: After `claim`, whether the results are complete, and which release left them.
        paused: Set it if the work ends early, and the same command is to continue it.
    """

    def __init__(self, command: str, settings: Settings) -> None:
        self.command, self.settings = command, settings
        self.overrides = list(HydraConfig.get().overrides.task)
        self.swept = swept_overrides(self.overrides) if in_sweep() else []
        devices, nodes = (require_integer(key, settings.get(key, 1)) for key in ("devices", "num_nodes"))
        self.leads = is_first_process(devices, nodes)
        # A requeued job has the same command line, and must not throw away its own progress.
        self.discards = bool(settings["overwrite"]) and os.environ.get("SLURM_RESTART_COUNT", "0") == "0"
        self.directory = _job_directory(command, settings["output_dir"])
        self.finished, self.paused, self.release = False, False, __version__
        self._record: Settings | None = None

    def claim(self, inputs: Settings | None = None, within_release: Settings | None = None) -> None:
        """Take the directory, unless it holds results of other settings or other `inputs`.

        Args:
            within_release: Further inputs, which can be compared only with those of the same release.
        """
        identity = flatten(essential(self.settings) | (inputs or {}) | (within_release or {}))
        path = self.directory / JOB_FILE
        if self.leads and self.discards:
            for result in chain.from_iterable(map(self.directory.glob, _RESULTS + _COMPANIONS)):
                result.unlink()
            shutil.rmtree(self.directory / "tensorboard", ignore_errors=True)
        if not self.settings["overwrite"] and any(any(self.directory.glob(pattern)) for pattern in _RESULTS):
            earlier = read_record(path, JOB_VERSION) if path.exists() else {}
            if "identity" not in earlier or earlier["command"] != self.command:
                raise self.occupied("unknown ones")
            self.release = earlier.get("release", _FIRST_RELEASE)
            self.finished = earlier["state"] == "finished"
            exempt = within_release if within_release and self.release != __version__ else ()
            changed = [text for key, text in _changes(earlier, identity).items() if key not in exempt]
            if changed and not self._repeats_an_older_experiment(earlier):
                raise self.occupied(", ".join(changed[:3]))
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
        column = self.settings["objective"] or next((n for n in _USUAL_OBJECTIVES if n in numeric), None)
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
        except KeyboardInterrupt:
            without = " without overwrite=true" if self.discards else ""
            raise KeyboardInterrupt(f"Run the same command{without} to resume.") from None
        except Exception as error:
            if in_sweep():
                print(f"{self.directory} failed: {error}", file=sys.stderr)
            path = self.directory / JOB_FILE
            unclaimed = in_sweep() and not (path.exists() and "identity" in read_record(path, JOB_VERSION))
            if self._record is not None or unclaimed:
                self._write("failed", error=str(error))
            raise
        if self._record is not None and not self.paused:
            self._write("finished")

    def _write(self, state: str, **extra: str) -> None:
        if self.leads and not self.finished:
            _write_state(self.directory, self.command, self.overrides, state, **extra, **self._record or {})


class AnnounceSweep(Callback):
    """Marks all jobs of a sweep as pending at its start, so that a report can name those that never ran."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if config.hydra.sweep.subdir != ".":  # such a name is known only once the job runs
            return
        root = Path(str(config.output_dir or config.hydra.sweep.dir)).expanduser()
        for own in map(own_overrides, Sweep().jobs):
            directory = job_folder(root, own, swept_overrides(own))
            if not (directory / JOB_FILE).exists():
                _write_state(directory, config.hydra.job.name, own, "pending")


def own_overrides(overrides: Sequence[str]) -> list[str]:
    """The overrides that tell jobs apart, in a fixed order."""
    return sorted(o.lstrip("+") for o in overrides if override_key(o).partition(".")[0] not in _INCIDENTAL)


def job_folder(root: Path, overrides: Sequence[str], swept: Sequence[str] = ()) -> Path:
    """The directory under `root` that is named by the overrides, such as "M=4,Q=2".

    If they are too long or unfit for a name, it shows the `swept` ones, and ends in a hash of them all. The
    hash alone finds it again, since the same job may be part of another sweep.
    """
    exact = ",".join(overrides) or "default"
    if folder_name(exact) == exact:
        return root / exact
    ending = f"-{digest(exact)[:8]}"
    return min(root.glob(f"*{ending}"), default=root / (folder_name(",".join(swept) or exact) + ending))


def folder_name(text: str) -> str:
    """`text` as a file name, with unfit characters replaced and its length limited."""
    return re.sub(r"[^A-Za-z0-9=,.+_-]+", "_", text)[:120]


def hydra_directory() -> Path:
    """`hydra.run.dir`, or `hydra.sweep.dir` with its `subdir`. It is a relative path if possible."""
    path = Path(HydraConfig.get().runtime.output_dir)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _job_directory(command: str, output_dir: str | None) -> Path:
    """Where the running training or evaluation keeps its files.

    For a single job that is `output_dir`, or else `hydra.run.dir`. Otherwise it is the job's folder under
    `output_dir`, `hydra.sweep.dir` or outputs/<command>.
    """
    hydra, named = HydraConfig.get(), Path(str(output_dir)).expanduser()
    own = own_overrides(hydra.overrides.task)
    if not in_sweep():
        by_default = job_folder(Path("outputs", command), own) if hydra.run.dir == "." else hydra_directory()
        return named if output_dir else by_default
    if output_dir and named != Path(hydra.sweep.dir):
        return job_folder(named, own, swept_overrides(own))
    if hydra.sweep.subdir != ".":
        return hydra_directory()
    return job_folder(hydra_directory(), own, swept_overrides(own))


def essential(settings: Settings) -> Settings:
    """The settings that determine the results."""
    return {key: value for key, value in settings.items() if key not in _INCIDENTAL}


def data_digest(settings: Settings) -> Settings:
    """Hashes of the files of channels and of pilots, if there are any. A file may change under its name."""
    names = {"channel_file": settings["channel"].get("path"), "pilots_content": settings.get("pilots_file")}
    paths = {key: Path(str(name)).expanduser() for key, name in names.items() if name is not None}
    return {key: digest(path) for key, path in paths.items() if path.is_file()}


def _write_state(directory: Path, command: str, overrides: Sequence[str], state: str, **extra: Any) -> None:
    record = {"command": command, "state": state, "overrides": own_overrides(overrides), **extra}
    write_record(directory / JOB_FILE, JOB_VERSION, record)


def _changes(earlier: Settings, now: Record) -> dict[str, str]:
    """How a job differs from the one in an `earlier` job file.

    A key that the file lacks was added in a later release. It matches if it has its default.
    """
    theirs = earlier["identity"]
    added = now.keys() - theirs.keys()
    defaults = {key: value for key, value in _defaults(earlier).items() if key in added} if added else {}
    unset = dict.fromkeys(now | theirs, "not set")
    # Keys that only one side has come last, since they mostly follow from another difference.
    return differences(theirs, now) | differences(unset | defaults | theirs, unset | now)


def _defaults(earlier: Settings) -> Record:
    """Today's shipped configs with an earlier job's values filled in, since some defaults depend on them."""
    theirs, presets = earlier["identity"], channel_presets()
    named = [name for name in presets if f"channel={name}" in earlier["overrides"]]
    # A channel that an experiment chose gets the defaults of a plain preset of its class.
    classes = {name: OmegaConf.load(presets[name]).get("_target_") for name in ["tdl_c", *presets]}  # type: ignore[arg-type]
    named += [name for name in classes if classes[name] == theirs.get("channel._target_")]
    config = compose(earlier["command"], [f"channel={name}" for name in named[:1]])
    for key in flatten(OmegaConf.to_container(config)).keys() & theirs.keys():  # type: ignore[arg-type]
        OmegaConf.update(config, key, theirs[key], merge=False)
    return flatten(plain(config))
