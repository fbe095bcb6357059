"""Timing on a machine that may also run other programs."""

import os
import platform
import re
import resource
import statistics
import time
from collections.abc import Callable, Hashable
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

import torch

Key = TypeVar("Key", bound=Hashable)


def median_seconds(tasks: dict[Key, Callable[[], object]], repeats: int) -> dict[Key, float]:
    """Median time of each task after a warm-up. The tasks take turns, so a change in load hits all alike."""
    seconds: dict[Key, list[float]] = {key: [] for key in tasks}
    for _ in range(repeats + 1):
        for key, task in tasks.items():
            start = time.perf_counter()
            task()
            seconds[key].append(time.perf_counter() - start)
    return {key: statistics.median(values[1:]) for key, values in seconds.items()}


def machine(device: str = "cpu") -> str:
    """The hardware and the software. Every time, and most ratios of times, depend on them."""
    info = Path("/proc/cpuinfo")
    facts = dict(re.findall(r"^(.+?)\s*: (.*)$", info.read_text() if info.exists() else "", re.MULTILINE))
    hardware = [facts.get("model name") or platform.processor() or platform.machine()]
    if "cpu MHz" in facts:
        hardware.append(f"{float(facts['cpu MHz']) / 1e3:.1f} GHz")
    if "avx512f" in facts.get("flags", ""):
        hardware.append("AVX-512")
    hardware.append(f"{os.cpu_count()} cores")
    if device.startswith("cuda"):
        hardware.append(torch.cuda.get_device_name(device))
    compiled = find_spec("numba") and os.environ.get("TURBOMP_FUSED") != "0"
    return (
        f"{', '.join(hardware)}; PyTorch {torch.__version__} on {torch.get_num_threads()} threads; "
        f"compiled kernels {'on' if compiled else 'off'}"
    )


def peak_gb() -> float:
    """The most main memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss would include the peak of the parent process
        return 1024e-9 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return 1e-9 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
