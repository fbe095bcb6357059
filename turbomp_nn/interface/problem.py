"""What a receiver is given: the caller's frames, checked and brought to unit power."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import mean_power
from turbomp_nn._internal.tracing import has_values
from turbomp_nn.errors import TurboMPError, require_number
from turbomp_nn.link.pilots import Pilots, as_pilots, as_tensor

# Given values are held within this factor of the received power, so that their ratios stay finite.
_RANGE = 1e10


class Problem(NamedTuple):
    """Frames as `Receiver.infer` sees them: y and the pilots have unit power, the rest is scaled to match.

    Attributes:
        y: `[frames, M, N·T]` complex, element n·T + t, with n rising in frequency; zero where unused.
        power: `[frames]` 1, or 0 for a frame of zeros.
        noise, gain, rate: `[frames]`, or None if not given.
        spacing: Δf in Hz, or None if not given.
        symbol_duration: In s, with the cyclic prefix, or None if not given.
        threshold: A device counts as active from this probability up.
        symbol_times: The times of the T symbols in s, or None if the symbols are consecutive.
        device_gains: `[frames, K, 1 or M]` each device's large-scale gain, or None if not given.
    """

    y: Tensor
    pilots: Pilots
    power: Tensor
    noise: Tensor | None
    gain: Tensor | None
    rate: Tensor | None
    spacing: float | None = None
    symbol_duration: float | None = None
    threshold: float = 0.5
    symbol_times: tuple[float, ...] | None = None
    device_gains: Tensor | None = None


def normalise(
    y: Tensor,
    pilots: Pilots,
    like: Tensor,
    noise_var: Tensor | None = None,
    channel_gain: Tensor | None = None,
    activity_rate: Tensor | None = None,
    device_gains: Tensor | None = None,
) -> tuple[Problem, Tensor]:
    """The problem on the device and in the precision of `like`, and its unit: each frame's RMS amplitude."""
    y = y.to(like.device, torch.complex128).mT.flatten(2).contiguous()
    if pilots.occupancy < 1:
        y = y * pilots.used.T.flatten().to(like.device)
    power = mean_power(y) / pilots.occupancy
    unit = power.where(power > 0, 1.0)

    def relative(value: Tensor | None, factor: Tensor | float = 1.0) -> Tensor | None:
        return None if value is None else (factor * value.to(unit) / unit).clamp(1 / _RANGE, _RANGE).to(like)

    y = (y * unit.rsqrt()[:, None, None]).to(like.dtype.to_complex())
    rate = None if activity_rate is None else activity_rate.to(like)
    if device_gains is not None:
        per_device = pilots.amplitude.to(unit).square() / unit[:, None]
        device_gains = (device_gains.to(unit) * per_device[..., None]).to(like)
    noise, gain = relative(noise_var), relative(channel_gain, pilots.power)
    return Problem(y, pilots, (power > 0).to(like), noise, gain, rate, device_gains=device_gains), unit.sqrt()


def checked_pilots(pilots: Any) -> Pilots:
    """A pilot object. An array `[K, T]` stands for one carrier."""
    if isinstance(pilots, Pilots):
        return pilots
    values = as_tensor("pilots", pilots)
    return as_pilots(values[..., None] if values.ndim == 2 else values)


def checked_frames(y: Any, pilots: Pilots) -> Tensor:
    """y as a `[frames, M, T, N]` tensor on the pilots' grid. On one carrier, it needs no axis N."""
    y = as_tensor("y", y)
    if pilots.N == 1 and y.ndim == 3 and y.shape[2] == pilots.T:
        y = y[..., None]
    if y.ndim != 4 or y.numel() == 0:
        axes = f"[frames, M, T] with T={pilots.T} as in the pilots" if pilots.N == 1 else "[frames, M, T, N]"
        hint = " For a single frame, pass y[None]." if y.ndim == 3 - (pilots.N == 1) else ""
        raise TurboMPError(f"y must have shape {axes}, none of them 0, not {list(y.shape)}.{hint}")
    if y.shape[2:] != (pilots.T, pilots.N):
        raise TurboMPError(
            f"y has shape {list(y.shape)}, so T={y.shape[2]} and N={y.shape[3]}, but the pilots have "
            f"T={pilots.T} and N={pilots.N}. The axes must be y[frames, M, T, N] and pilots[K, T, N]."
        )
    return y


def checked_grid(spacing: Any, duration: Any, times: Any, T: int) -> dict[str, Any]:
    """The fields of `Problem` that describe the resource grid."""
    spacing = None if spacing is None else require_number("subcarrier_spacing (Hz)", spacing, 0)
    duration = None if duration is None else require_number("symbol_duration (s)", duration, 0)
    return {"spacing": spacing, "symbol_duration": duration, "symbol_times": checked_times(times, T, spacing)}


def checked_times(times: Any, T: int, spacing: float | None) -> tuple[float, ...] | None:
    """The T symbols' times in s, as plain numbers."""
    if times is None:
        return None
    values = as_tensor("symbol_times", times)
    real = values.shape == (T,) and not values.is_complex() and values.isfinite().all()
    if not real or (values.diff() <= 0).any():
        raise TurboMPError(f"symbol_times must be {T} rising times in seconds, one for each symbol of y.")
    if (values[-1] - values[0]) * (spacing or 15e3) > 1e4:
        raise TurboMPError(
            f"symbol_times span {float(values[-1] - values[0]):g} s, which is over 10,000 symbols. Give "
            "them in seconds, such as [0, 643e-6], and not as symbol numbers."
        )
    return tuple(values.double().tolist())


def require_finite(y: Tensor) -> None:
    """Refuse NaN and Inf."""
    # A sum is far cheaper than testing each sample, but it can also overflow.
    if has_values(y) and not y.sum().isfinite() and not y.isfinite().all():
        frame = int((~y.isfinite()).nonzero()[0, 0])
        raise TurboMPError(f"y holds NaN or Inf, first in frame {frame} (counted from 0). Drop such frames.")


def checked_gains(gains: Any, frames: int, K: int, M: int) -> Tensor:
    """The devices' large-scale gains, as `[frames, K, 1 or M]`."""
    values = as_tensor("device_gains", gains)
    shapes = [(K,), *((count, K, *tail) for count in (1, frames) for tail in ((), (1,), (M,)))]
    if values.shape not in shapes or values.is_complex():
        raise TurboMPError(
            f"device_gains must be real, with the shape [K], [frames, K] or [frames, K, M]. Here "
            f"frames={frames}, K={K} and M={M}, but its shape is {list(values.shape)}."
        )
    if has_values(values) and not ((values >= 0) & values.isfinite()).all():
        raise TurboMPError("device_gains must be finite and not negative. Give powers, not decibels.")
    return (values if values.ndim == 3 else values.reshape(-1, K, 1)).expand(frames, -1, -1)


def per_access_point(gains: Tensor) -> Tensor:
    """`[frames, K, access points]`. An access point is a run of antennas that have the same gains."""
    runs = gains.unique_consecutive(dim=2, return_counts=True)[1]
    return gains[..., :: math.gcd(*runs.tolist())]


def per_frame(name: str, value: Any, frames: int, device: torch.device | None = None) -> Tensor:
    """A checked piece of side information, as `[frames]`. A plain number is filled in on `device`."""
    limits = (0, 1 if name == "activity_rate" else math.inf, "[)" if name == "noise_var" else "()")
    if type(value) in (int, float):
        return torch.full((frames,), require_number(name, value, *limits), dtype=torch.float64, device=device)
    values = as_tensor(name, value).flatten()
    if len(values) not in (1, frames) or values.is_complex():
        raise TurboMPError(f"{name} must be one real number, or one for each of the {frames} frames.")
    if has_values(values):
        for extreme in (values.min().item(), values.max().item()):
            require_number(name, extreme, *limits)
    return values.expand(frames)
