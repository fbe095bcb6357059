"""Start the processes of a training on several devices."""

import multiprocessing
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from torch.multiprocessing.spawn import ProcessRaisedException

from turbomp_nn.errors import TurboMPError


class _SlurmStep(SLURMEnvironment):
    """Lightning checks the whole allocation and refuses `srun -n 2`. What counts is this step."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass

    def world_size(self) -> int:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])


def placement(ranks: int) -> tuple[dict[str, Any], LightningEnvironment | SLURMEnvironment]:
    """The Trainer's arguments that spread it over `ranks` devices, and its cluster environment."""
    tasks, nodes = (int(os.environ.get(f"SLURM_STEP_NUM_{name}", 1)) for name in ("TASKS", "NODES"))
    if ranks == 1:
        return {"devices": 1}, LightningEnvironment()
    if tasks == 1:
        # Lightning's default would run the command again in each rank, and with it a whole Hydra sweep.
        return {"devices": ranks, "strategy": "ddp_spawn"}, LightningEnvironment()
    if tasks != ranks or nodes > 1:
        raise TurboMPError(
            f"Slurm started {tasks} tasks on {nodes} node(s), but devices={ranks} needs one task per device, "
            f"all on one node. Use srun -N 1 -n {ranks}."
        )
    # submitit does the requeueing, on a signal of its own.
    return {"devices": ranks, "strategy": "ddp"}, _SlurmStep(auto_requeue=False)


@contextmanager
def spawning() -> Iterator[None]:
    """Let ranks be spawned from any process, and report their bad input as our own."""
    # A spawned process inherits the name of the default start method, and joblib's is unknown to it.
    method = multiprocessing.get_start_method(allow_none=True)
    if method not in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method(None, force=True)
    try:
        yield
    except ProcessRaisedException as error:
        # All that arrives of a rank's error is its traceback, as text.
        ours = re.findall(r"^turbomp_nn\.[\w.]+: (.*)", str(error), re.MULTILINE)
        if not ours:
            raise
        raise TurboMPError(ours[-1]) from error
    finally:
        multiprocessing.set_start_method(method, force=True)
