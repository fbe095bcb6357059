"""Tell each job of a sweep about the others, and divide a machine's GPUs and cores among them."""

import multiprocessing
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.singleton import Singleton
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from turbomp_nn.training.process_state import let_children_share_cores


@dataclass
class Sweep(metaclass=Singleton):
    """Filled in by the command that starts the sweep. Hydra's launchers copy such singletons to every job.

    Attributes:
        jobs: Each job's overrides; empty if the sweeper chooses them one after the other.
        keys: The keys that take several values.
        gpus: The GPUs that the user has made visible, as `CUDA_VISIBLE_DEVICES` names them.
        cores: The threads to divide among the jobs; None if the user has set `OMP_NUM_THREADS`.
    """

    jobs: list[list[str]] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    gpus: list[str] = field(default_factory=list)
    cores: int | None = None


def in_sweep() -> bool:
    """Whether the running job was started with -m."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def override_key(override: str) -> str:
    """The config key that a command-line override sets."""
    return override.partition("=")[0].lstrip("+~")


def swept_overrides(overrides: Sequence[str]) -> list[str]:
    """Those of a job's overrides in which the jobs of its sweep differ, such as ["snr_db=0"]."""
    return [override.lstrip("+") for override in overrides if override_key(override) in Sweep().keys]


class NoteSweep(Callback):
    """Fills in `Sweep` before any job starts."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        from hydra._internal.core_plugins.basic_sweeper import BasicSweeper

        sweep, visible = Sweep(), os.environ.get("CUDA_VISIBLE_DEVICES")
        gpus = range(torch.cuda.device_count()) if visible is None else visible.replace(",", " ").split()
        sweep.gpus = list(map(str, gpus))
        sweep.cores = None if "OMP_NUM_THREADS" in os.environ else torch.get_num_threads()
        listed = [f"{key}={values}" for key, values in (config.hydra.sweeper.get("params") or {}).items()]
        overrides = OverridesParser.create().parse_overrides([*listed, *config.hydra.overrides.task])
        sweep.keys = [override_key(o.get_key_element()) for o in overrides if o.is_sweep_override()]
        planned = config.hydra.sweeper._target_.endswith(".BasicSweeper")
        sweep.jobs = BasicSweeper.split_arguments(overrides, None)[0] if planned else []
        if config.hydra.launcher._target_.endswith((".LocalLauncher", ".JoblibLauncher")):
            let_children_share_cores()


def position(hydra: Any) -> str:
    """Such as "job 3 of 16 (snr_db=0)"."""
    total, swept = len(Sweep().jobs) or hydra.sweeper.get("n_trials"), swept_overrides(hydra.overrides.task)
    return f"job {hydra.job.num + 1}" + f" of {total}" * bool(total) + f" ({' '.join(swept)})" * bool(swept)


def take_share(hydra: Any, devices: Any) -> None:
    """Restrict a local or joblib job to its own GPUs and cores. Slurm does that itself."""
    sweep, launcher = Sweep(), hydra.launcher._target_.rpartition(".")[2]
    if launcher == "LocalLauncher":  # submitit has hidden every GPU
        slot, at_once = hydra.job.num, len(sweep.jobs) or 1
        devices = hydra.launcher.gpus_per_node or devices
    elif launcher == "JoblibLauncher" and multiprocessing.parent_process() is not None:
        import joblib

        # A worker runs many jobs, and CUDA starts only once in it. So GPUs are assigned to workers.
        slot = int(multiprocessing.current_process().name.rpartition("-")[2]) - 1
        workers = joblib.effective_n_jobs(hydra.launcher.n_jobs)
        at_once = min(workers, len(sweep.jobs) or workers)
    else:
        return
    if sweep.gpus:
        count = min(devices if isinstance(devices, int) else 1, len(sweep.gpus))
        own = [sweep.gpus[(slot * count + index) % len(sweep.gpus)] for index in range(count)]
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(own)
    if sweep.cores is not None:
        threads = max(1, sweep.cores // at_once)
        torch.set_num_threads(threads)
        os.environ["OMP_NUM_THREADS"] = str(threads)  # for the ranks that a training starts
