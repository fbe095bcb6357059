"""95% intervals of error rates. The errors within one frame are correlated, so the frame is the unit."""

import math
from typing import Any

import numpy as np
from scipy import special

# Fewer errors than this are too few to estimate how strongly the errors of a frame are correlated.
ENOUGH_ERRORS = 20


def rate_interval(count: Any, variance: Any, trials: float, frames: float, burst: Any) -> tuple[Any, Any]:
    """The ends of the interval of `count`/`trials`, for numbers or arrays.

    It is a Poisson interval, which is widened if the count's `variance` exceeds a Poisson count's. The upper
    end also allows for a failed frame with `burst` errors that was not among the `frames`. This is the gamma
    interval of Fay and Feuer (1997) for a weighted sum of Poisson counts.
    """
    seen = np.maximum(count, 1)
    cluster = np.clip(variance / seen, 1, seen)
    low = cluster * special.gammaincinv(seen / cluster, 0.025)
    unseen = np.maximum(cluster, burst)
    scale = (cluster * seen + unseen**2) / (seen + unseen)
    high = scale * special.gammaincinv((seen + unseen) / scale, 0.975)
    high = np.where(count, high, burst * frames * none_in(frames))
    return np.where(count, low, 0) / trials, np.minimum(high / trials, 1)


def none_in(frames: float) -> float:
    """The upper end of the interval of a probability per frame, if none of the frames had the event."""
    return -math.expm1(math.log(0.025) / frames)


def unseen_burst(count: Any, burst: float) -> Any:
    """The `burst` to allow for: a failed frame while the errors are few, and otherwise a single error."""
    return np.where(count < ENOUGH_ERRORS, burst, 1)


def failed_frame(active: float, devices: float, frames: float) -> tuple[float, float]:
    """The misses and the false alarms that a failed frame is assumed to have: all active devices, 5% of K."""
    return max(1, active / max(frames, 1)), max(1, 0.05 * devices / max(frames, 1))


def with_interval(name: str, *value_low_high: Any) -> dict[str, Any]:
    """The columns `name`, `name_low` and `name_high`."""
    return dict(zip((name, f"{name}_low", f"{name}_high"), map(float, value_low_high), strict=True))
