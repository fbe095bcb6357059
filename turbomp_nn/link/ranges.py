"""Settings that are one number, or a range from which each device draws its own."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from turbomp_nn.errors import TurboMPError, require_integer, require_number

Range = float | Sequence[float]


def as_list(value: Any) -> list[Any]:
    """The items of a sequence or array; anything else as a list of one."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def as_range(name: str, value: Range, low: float = -math.inf, whole: bool = False) -> tuple[Any, Any]:
    """The two ends, which are equal for a number. Neither may lie below `low`."""
    check = partial(require_integer, low=int(low)) if whole else partial(require_number, low=low, ends="[)")
    ends = [check(name, end) for end in as_list(value)]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise TurboMPError(f"{name} must be a number or a range [low, high], not {value!r}.")
    return ends[0], ends[-1]


def as_log_range(name: str, value: Range) -> tuple[float, float]:
    """The two ends of a log-uniform range."""
    low, high = as_range(name, value, 0)
    if 0 == low < high:
        raise TurboMPError(f"A range of {name} is log-uniform, so it must start above 0.")
    return low, high
