"""Tell Lightning how to start, or to join, the processes of a training on several devices."""

import multiprocessing
import os
import pickle
import re
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.reduction import ForkingPickler
from typing import Any

import torch
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities import rank_zero_only
from torch.multiprocessing.spawn import ProcessRaisedException

from turbomp_nn.errors import TurboMPError
from turbomp_nn.training import cluster, process_state


class _SlurmStep(SLURMEnvironment):
    """Lightning looks at the whole allocation and refuses `srun -n 2`. This class looks at the step."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass

    def world_size(self) -> int:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])

    @property
    def main_address(self) -> str:
        if nodes := os.environ.get("SLURM_STEP_NODELIST"):
            os.environ.setdefault("MASTER_ADDR", self.resolve_root_node_address(nodes))
        return super().main_address


def placement(devices: int, num_nodes: int) -> tuple[str, ClusterEnvironment]:
    """Lightning's strategy and cluster environment for `devices` devices on each node."""
    cluster.require_all_processes(devices, num_nodes)
    starter = cluster.started_by(devices * num_nodes)
    if starter == "torchrun":
        return "ddp", TorchElasticEnvironment()
    if starter == "slurm":  # submitit requeues the job, on a signal of its own
        return "ddp", _SlurmStep(auto_requeue=False)
    if devices * num_nodes == 1:
        return "auto", LightningEnvironment()
    if cluster.in_notebook():
        if torch.cuda.is_initialized() or "fork" not in multiprocessing.get_all_start_methods():
            raise TurboMPError(
                "In a notebook, several devices need copies of this process. They cannot be made on Windows, "
                "or once a GPU has been used. Restart the kernel and train first, or train from a script."
            )
        return "ddp_notebook", LightningEnvironment()
    # For more devices, "ddp" would run the command again in each process, and with it a whole Hydra sweep.
    return "ddp" if devices == 1 else "ddp_spawn", LightningEnvironment()


def require_picklable(parts: dict[str, Any]) -> None:
    """Refuse an object that cannot be sent to the processes that "ddp_spawn" starts."""

    class Probe(ForkingPickler):
        def persistent_id(self, value: Any) -> int | None:
            return 0 if isinstance(value, torch.Tensor) else None

    for name, part in parts.items():
        try:
            Probe.dumps(part)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TurboMPError(
                f"With several devices, the {name} is sent to other processes, and that failed: {error}. "
                "Define its functions and classes at the top level of a module, and use no lambda."
            ) from error


@contextmanager
def starting_ranks(ranks: int, num_nodes: int) -> Iterator[None]:
    """Let any process start ranks, and report a rank's bad input as our own.

    This sets environment variables, so it belongs inside `process_state.kept`.
    """
    # A spawned process inherits the name of the default start method, and it does not know joblib's.
    method = multiprocessing.get_start_method(allow_none=True)
    if method not in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method(None, force=True)
    known_to_lightning = vars(rank_zero_only)
    rank = known_to_lightning["rank"]
    if cluster.started_by(ranks) == "user":
        # Lightning treats every Slurm task except the first as a further rank, and turns off its logging.
        known_to_lightning["rank"] = 0
        os.environ.pop("LOCAL_RANK", None)
        if num_nodes == 1:
            os.environ["NODE_RANK"] = "0"
        if ranks > num_nodes:
            process_state.let_children_share_cores()
    try:
        yield
    except ProcessRaisedException as error:
        # All that arrives of a rank's error is its traceback, as text.
        ours = re.findall(r"^turbomp_nn\.[\w.]+: (.*)", str(error), re.MULTILINE)
        if not ours:
            raise
        raise TurboMPError(ours[-1]) from error
    finally:
        known_to_lightning["rank"] = rank
        multiprocessing.set_start_method(method, force=True)
