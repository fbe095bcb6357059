"""Refuse a job that cannot fit before it allocates anything."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil
import torch

from turbomp_nn.errors import TurboMPError

COMPLEX_BYTES = 8


@cache
def capacity(device: torch.device) -> float:
    """Bytes of memory on `device`, within the container's limit if there is one."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(needed: float, what: str, cure: str, device: torch.device | str = "cpu") -> None:
    """Raise if `needed` bytes exceed the device's memory."""
    available = capacity(torch.device(device))
    if needed > available:
        raise TurboMPError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. {cure}"
        )
