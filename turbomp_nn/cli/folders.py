"""A job's directory. Its name follows from the command line, so that the same command finds it again."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.hydra_config import HydraConfig

from turbomp_nn._internal.atomic import digest
from turbomp_nn.cli.sweep import in_sweep, override_key, swept_overrides

# Keys that say where and how a job runs or is shown, and change none of its numbers.
INCIDENTAL = {"output_dir", "overwrite", "launcher", "accelerator"}
INCIDENTAL |= {"progress", "plot", "replot", "objective", "loggers"}


def own_overrides(overrides: Sequence[str]) -> list[str]:
    """The overrides that tell jobs apart, in a fixed order."""
    return sorted(o.lstrip("+") for o in overrides if override_key(o).partition(".")[0] not in INCIDENTAL)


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


def job_directory(command: str, output_dir: str | None) -> Path:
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
