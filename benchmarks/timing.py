"""Timing on a machine that is not perfectly quiet."""

import statistics
import time
from collections.abc import Callable, Hashable
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)


def median_seconds(tasks: dict[Key, Callable[[], object]], repeats: int) -> dict[Key, float]:
    """Median time of each task after a warm-up. The tasks take turns, so that drift leaves ratios alone."""
    seconds: dict[Key, list[float]] = {key: [] for key in tasks}
    for _ in range(repeats + 1):
        for key, task in tasks.items():
            start = time.perf_counter()
            task()
            seconds[key].append(time.perf_counter() - start)
    return {key: statistics.median(values[1:]) for key, values in seconds.items()}
