"""Refuse a job that cannot fit before it allocates anything, and explain one that ran out anyway."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil
import torch

from turbomp_nn.errors import TurboMPError

COMPLEX_BYTES = 8
_FEWER = "Pass fewer frames at a time, or lower K or M."


class GpuOutOfMemory(TurboMPError, torch.OutOfMemoryError):
    """Also a `torch.OutOfMemoryError`, for code that catches this error and retries a smaller batch."""


@cache
def capacity(device: torch.device) -> float:
    """Bytes of memory on `device`, within the limits of the container and the Slurm job."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return min([psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limits()])


def _cgroup_limits() -> Iterator[int]:
    """The limits of the process's control group and of every group above it, in cgroup v1 and v2."""
    v1, v2 = ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"), ("/sys/fs/cgroup", "memory.max")
    groups = {v1: "/", v2: "/"}
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups[v1 if controllers else v2] = path
    for (root, file), path in groups.items():
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # a container hides some groups, and "max" is no limit
                yield int(Path(root, group, file).read_text(encoding="utf-8"))


def _slurm_limits() -> Iterator[int]:
    """The job's memory on this node, for clusters that enforce it without cgroups. Slurm counts MiB."""

    def number(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    # Zero stands for all of the node's memory.
    if limit := number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"):
        yield limit * 2**20


def require_memory(needed: float, what: str, cure: str, device: torch.device | str = "cpu") -> None:
    """Raise if `needed` bytes exceed the device's memory."""
    available = capacity(torch.device(device))
    if needed > available:
        raise TurboMPError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. {cure}"
        )


@contextmanager
def friendly_out_of_memory(cure: str = _FEWER) -> Iterator[None]:
    """Turn a GPU's out-of-memory error into a short `TurboMPError` that gives the advice `cure`.

    If these contexts are nested, the outermost one gives the advice, since it knows what the user can change.
    """
    try:
        yield
    except RuntimeError as error:
        # cuFFT, cuBLAS and the driver allocate for themselves, and raise plain errors.
        library = re.search(r"CU[A-Z]+_(STATUS_)?ALLOC_FAILED|(CUDA|HIP) error: out of memory", str(error))
        if not library and not isinstance(error, torch.OutOfMemoryError):
            raise
        raise GpuOutOfMemory(
            f"The GPU ran out of memory. {cure} Other programs may be using it too; nvidia-smi lists them."
        ) from error
