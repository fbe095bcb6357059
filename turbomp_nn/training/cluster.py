"""Who has started the processes of a training, read from the environment."""

import os
import sys

import torch

from turbomp_nn.errors import TurboMPError


def started_by(ranks: int) -> str:
    """The tool that has started one process per device, "torchrun" or "slurm", and otherwise "user"."""
    if ranks == 1:
        return "user"
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return "torchrun"
    return "slurm" if _number("SLURM_STEP_NUM_TASKS", 1) > 1 and not _in_slurm_shell() else "user"


def is_first_process(devices: int, num_nodes: int) -> bool:
    """Whether this process writes the files of the training. The others only read them."""
    starter = started_by(devices * num_nodes)
    if starter == "user":
        return num_nodes == 1 or _number("NODE_RANK", 0) == 0
    return _number("RANK" if starter == "torchrun" else "SLURM_PROCID", 0) == 0


def own_device(device: torch.device, ranks: int) -> torch.device:
    """Where this process works before Lightning has placed it. It must not touch another rank's GPU."""
    if device.type != "cuda":
        return device
    if (starter := started_by(ranks)) == "user":
        # Once CUDA has started, a notebook cannot fork its ranks.
        return torch.device("cpu") if ranks > 1 and in_notebook() else torch.device("cuda", 0)
    return torch.device("cuda", _number("LOCAL_RANK" if starter == "torchrun" else "SLURM_LOCALID", 0))


def in_notebook() -> bool:
    """Whether Python is interactive. There is then no script that a new process could import."""
    return hasattr(sys, "ps1") or bool(sys.flags.interactive)


def require_all_processes(devices: int, num_nodes: int) -> None:
    """Refuse a start with which the training would wait for a process that never comes."""
    ranks = devices * num_nodes
    starter, wanted = started_by(ranks), f"devices={devices} with num_nodes={num_nodes}"
    if starter == "torchrun":
        total, local = _number("WORLD_SIZE", 1), _number("LOCAL_WORLD_SIZE", devices)
        if (total, local) != (ranks, devices):
            raise TurboMPError(
                f"torchrun started {total} processes, {local} of them on this node, but {wanted} needs one "
                f"per device. Use torchrun --nnodes {num_nodes} --nproc-per-node {devices}."
            )
    elif starter == "slurm":
        tasks, nodes = _number("SLURM_STEP_NUM_TASKS", 1), _number("SLURM_STEP_NUM_NODES", 1)
        if (tasks, nodes) != (ranks, num_nodes):
            raise TurboMPError(
                f"Slurm started {tasks} tasks on {nodes} node(s), but {wanted} needs one task per device. "
                f"Use srun -N {num_nodes} -n {ranks} --ntasks-per-node {devices}."
            )
        if _in_slurm_shell(task=_number("SLURM_PROCID", 0)):
            raise TurboMPError(
                "This task has inherited SLURM_PTY_PORT from the shell of srun --pty, so the first task "
                "takes itself to be the only one. Run `unset SLURM_PTY_PORT` before srun."
            )
    elif num_nodes > 1:
        missing = [name for name in ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK") if name not in os.environ]
        if missing or not 0 <= _number("NODE_RANK", 0) < num_nodes:
            raise TurboMPError(
                f"num_nodes={num_nodes} needs a process on each node. Start them with srun or torchrun. Or "
                "run this command on each node, with MASTER_ADDR and MASTER_PORT set to the address of the "
                f"first node and a free port, and with NODE_RANK set to 0 … {num_nodes - 1}."
            )


def _in_slurm_shell(task: int = 0) -> bool:
    """In the shell of `srun --pty`, the variables describe all tasks, but only task 0 runs the command."""
    is_the_task_itself = _number("SLURM_TASK_PID", 0) == os.getpid()
    return "SLURM_PTY_PORT" in os.environ and _number("SLURM_PROCID", 0) == task and not is_the_task_itself


def _number(name: str, default: int) -> int:
    try:
        return int(os.environ.get(name, default))
    except ValueError:
        raise TurboMPError(f"The variable {name} must be a whole number, not {os.environ[name]!r}.") from None
