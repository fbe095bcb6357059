"""95% intervals of error rates. The errors within one frame are correlated, so the frame is the unit."""

import math
from typing import Any

import numpy as np
from scipy import special

# Fewer errors than this are too few to estimate how strongly the errors of a frame are correlated.
_ENOUGH_ERRORS = 20


def rate_interval(count: Any, variance: Any, trials: Any, frames: float, burst: Any) -> tuple[Any, Any]:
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
    none_in = -math.expm1(math.log(0.025) / frames)  # bounds the share of failed frames, if none was seen
    high = np.where(count, high, burst * frames * none_in)
    return np.where(count, low, 0) / trials, np.minimum(high / trials, 1)


def unseen_burst(count: Any, burst: Any) -> Any:
    """The `burst` to allow for: a failed frame while the errors are few, and otherwise a single error."""
    return np.where(count < _ENOUGH_ERRORS, burst, 1)


def failed_frame(active: float, devices: float, frames: float) -> tuple[float, float]:
    """The misses and the false alarms that a failed frame is assumed to have: all active devices, 5% of K."""
    return max(1, active / max(frames, 1)), max(1, 0.05 * devices / max(frames, 1))


def bounded(row: dict[str, Any]) -> dict[str, Any]:
    """A training's row of results, with an upper bound on Pe if its validation had no detection error."""
    frames, K, rate = (row.get(key, 0) for key in ("frames", "K", "activity_rate"))
    if row.get("pe") != 0 or not (frames and K and rate):
        return row
    ends = rate_interval(0, 0, frames * K, frames, max(failed_frame(rate * K, K, 1)))
    return row | with_interval("pe", 0, *ends) | {"pe_is_bound": True}


def with_interval(name: str, *value_low_high: Any) -> dict[str, Any]:
    """The columns `name`, `name_low` and `name_high`."""
    return dict(zip((name, f"{name}_low", f"{name}_high"), map(float, value_low_high), strict=True))
