"""The interface that all receivers share: checks, scaling and chunking."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn.errors import ModelFitWarning, TurboMPError, require_integer, require_number
from turbomp_nn.interface.diagnosis import describe, find_doubts
from turbomp_nn.interface.estimate import Collector, Estimate
from turbomp_nn.kernels.reference import mean_power
from turbomp_nn.link.frames import Frames
from turbomp_nn.link.pilots import Pilots, as_pilots, as_tensor
from turbomp_nn.memory import require_memory

# Coefficients per chunk of frames: enough to amortise PyTorch's overhead, few enough to stay in cache.
_CPU_CHUNK, _GPU_CHUNK = 2**21, 2**25
# Given values are held within this factor of the received power, so that their ratios stay finite.
_RANGE = 1e10


class Problem(NamedTuple):
    """Frames as `Receiver.infer` sees them: y and the pilots have unit power, the rest is scaled to match.

    Attributes:
        y: `[frames, M, N·T]` complex, element n·T + t; zero on unused resource elements.
        power: `[frames]` 1, or 0 for a frame of zeros.
        noise, gain, rate: `[frames]`, or None if not given.
    """

    y: Tensor
    pilots: Pilots
    power: Tensor
    noise: Tensor | None
    gain: Tensor | None
    rate: Tensor | None


class Receiver(nn.Module, ABC):
    """Base class of the receivers. A subclass provides `infer` and `coefficient_count`.

    Attributes:
        side_information: The arguments of `forward` that training and evaluation pass on.
    """

    side_information: tuple[str, ...] = ("noise_var", "channel_gain")
    anchor: Tensor

    def __init__(self, threshold: float = 0.5) -> None:
        super().__init__()
        require_number("threshold", threshold, 0, 1, "[]")
        self.threshold = threshold
        # Tracks `.to()` even in a receiver that has no parameters.
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    @abstractmethod
    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        """Estimate a chunk of normalised frames. The result's tensors must be the caller's to overwrite."""

    @abstractmethod
    def coefficient_count(self, N: int) -> int:
        """R, the number of coefficients per device and antenna."""

    def workspace(self, pilots: Pilots, M: int) -> int:
        """Complex numbers that one frame needs while it is being worked on."""
        return 6 * M * pilots.K * self.coefficient_count(pilots.N)

    def check_grid(self, N: int, subcarrier_spacing: float | None = None) -> None:
        """Object to a grid that the receiver was not made for."""

    def forward(
        self,
        y: Any,
        pilots: Any,
        noise_var: Any = None,
        channel_gain: Any = None,
        activity_rate: Any = None,
        *,
        subcarrier_spacing: float | None = None,
        threshold: float | None = None,
        layers: int | None = None,
        history: bool = False,
        diagnose: bool = True,
    ) -> Estimate:
        """Detect the active devices and estimate their channels.

        Args:
            y: `[frames, M, T, N]` complex tensor or array.
            pilots: `[K, T, N]` complex tensor or array, or a `Pilots` object.
            noise_var: Complex noise variance per resource element, in units of |y|².
            channel_gain: Mean of |g|² over the active devices.
            activity_rate: λ. Each of these three is a number or `[frames]`, and is estimated if left out.
            subcarrier_spacing: Δf in Hz, to be checked against the one that the receiver was trained for.
            threshold: Probability from which a device counts as active.
            layers: Run exactly this many layers, instead of stopping each frame when it has converged.
            history: Also keep the estimate after each layer.
            diagnose: Fill in `Estimate.doubts`, and warn if there are any.
        """
        pilots = as_pilots(pilots)
        y = self._checked(y, pilots)
        if subcarrier_spacing is not None:
            require_number("subcarrier_spacing (Hz)", subcarrier_spacing, 0)
        self.check_grid(pilots.N, subcarrier_spacing)
        threshold = self.threshold if threshold is None else threshold
        require_number("threshold", threshold, 0, 1, "[]")
        if layers is not None:
            require_integer("layers", layers)
        named = {"noise_var": noise_var, "channel_gain": channel_gain, "activity_rate": activity_rate}
        given = [None if value is None else per_frame(name, value, len(y)) for name, value in named.items()]
        self.require_room(len(y), y.shape[1], pilots, 1 + history * (layers or 60))
        chunk = self.chunk_size(len(y), y.shape[1], pilots)
        collector, doubts = Collector(len(y)), []
        trainable = y.requires_grad or any(parameter.requires_grad for parameter in self.parameters())
        with torch.set_grad_enabled(torch.is_grad_enabled() and trainable):
            for start in range(0, len(y), chunk):
                where = slice(start, start + chunk)
                own = (value if value is None else value[where] for value in given)
                problem, scale = self._normalise(y[where], pilots, *own)
                part = self.infer(problem, layers, history)
                if diagnose and _has_values(y):
                    doubts.append(find_doubts(part, problem.y, pilots, problem.noise))
                collector.put(where, _rescale(part, pilots, scale, threshold))
        estimate = collector.result()
        if doubts:
            estimate.doubts = {name: torch.cat([found[name] for found in doubts]) for name in doubts[0]}
            counts = {symptom: int(frames.sum()) for symptom, frames in estimate.doubts.items()}
            if any(counts.values()):
                warnings.warn(ModelFitWarning(describe(counts, len(y))), stacklevel=4)
        return estimate

    def on_frames(self, frames: Frames, blind: bool = False, **options: Any) -> Estimate:
        """Run on simulated frames, told the receiver's `side_information` unless `blind`."""
        scenario = frames.scenario
        known = {
            "noise_var": scenario.noise_var,
            "channel_gain": 1.0,
            "activity_rate": scenario.activity_rate,
        }
        told = {} if blind else {name: known[name] for name in self.side_information}
        spacing = scenario.subcarrier_spacing
        return self(frames.y, frames.pilots, **told, subcarrier_spacing=spacing, diagnose=False, **options)

    def chunk_size(self, frames: int, M: int, pilots: Pilots) -> int:
        """How many of `frames` frames are worked on at once."""
        budget = _CPU_CHUNK if self.anchor.is_cpu else _GPU_CHUNK
        return max(1, min(frames, budget // (M * pilots.K * self.coefficient_count(pilots.N)), 256))

    def require_room(self, frames: int, M: int, pilots: Pilots, estimates: int = 1) -> None:
        """Refuse a size at which the workspace and that many estimates cannot fit."""
        results = frames * estimates * M * pilots.K * self.coefficient_count(pilots.N)
        numbers = self.chunk_size(frames, M, pilots) * self.workspace(pilots, M) + results
        require_memory(
            2 * self.anchor.element_size() * numbers,
            f"Estimating {frames} frame(s) with K={pilots.K}, M={M}, T={pilots.T} and N={pilots.N}",
            "Pass fewer frames at a time, or lower K or M.",
            self.anchor.device,
        )

    def _checked(self, y: Any, pilots: Pilots) -> Tensor:
        if self.anchor.dtype not in (torch.float32, torch.float64) or (
            self.anchor.device.type != "meta" and torch.is_autocast_enabled(self.anchor.device.type)
        ):
            raise TurboMPError(
                "Half precision is too coarse for this receiver. Use float32, without autocast."
            )
        y = as_tensor("y", y)
        if y.ndim != 4 or y.numel() == 0:
            hint = " For a single frame, pass y[None]." if y.ndim == 3 else ""
            raise TurboMPError(
                f"y must have shape [frames, M, T, N], none of them 0, not {list(y.shape)}.{hint}"
            )
        if y.shape[2:] != (pilots.T, pilots.N):
            raise TurboMPError(
                f"y has shape {list(y.shape)}, so T={y.shape[2]} and N={y.shape[3]}, but the pilots have "
                f"T={pilots.T} and N={pilots.N}. The axes must be y[frames, M, T, N] and pilots[K, T, N]."
            )
        require_finite(y)
        return y

    def _normalise(
        self, y: Tensor, pilots: Pilots, noise: Tensor | None, gain: Tensor | None, rate: Tensor | None
    ) -> tuple[Problem, Tensor]:
        """The problem, and the RMS amplitude of each frame (float64) that it is in units of."""
        like = self.anchor
        y = y.to(like.device, torch.complex128).mT.flatten(2)
        if pilots.occupancy < 1:
            y = y * pilots.used.T.flatten().to(like.device)
        power = mean_power(y.detach()) / pilots.occupancy
        unit = power.where(power > 0, 1.0)

        def relative(value: Tensor | None, factor: float = 1.0) -> Tensor | None:
            return (
                None if value is None else (factor * value.to(unit) / unit).clamp(1 / _RANGE, _RANGE).to(like)
            )

        y = (y * unit.rsqrt()[:, None, None]).to(like.dtype.to_complex())
        rate = None if rate is None else rate.to(like)
        present = (power > 0).to(like)
        return Problem(y, pilots, present, relative(noise), relative(gain, pilots.power), rate), unit.sqrt()


def _has_values(x: Tensor) -> bool:
    return not x.is_meta and type(x) in (Tensor, nn.Parameter)


def require_finite(y: Tensor) -> None:
    """Refuse NaN and Inf."""
    # A sum is far cheaper than testing each sample, and only overflow makes it cry wolf.
    if _has_values(y) and not y.sum().isfinite() and not y.isfinite().all():
        frame = int((~y.isfinite()).nonzero()[0, 0])
        raise TurboMPError(f"y holds NaN or Inf, first in frame {frame} (counted from 0). Drop such frames.")


def per_frame(name: str, value: Any, frames: int) -> Tensor:
    """A checked piece of side information, as `[frames]`."""
    values = as_tensor(name, value).flatten()
    if len(values) not in (1, frames) or values.is_complex():
        raise TurboMPError(f"{name} must be one real number, or one for each of the {frames} frames.")
    if _has_values(values):
        for extreme in (values.min().item(), values.max().item()):
            require_number(
                name,
                extreme,
                0,
                1 if name == "activity_rate" else math.inf,
                "[)" if name == "noise_var" else "()",
            )
    return values.expand(frames)


def _rescale(estimate: Estimate, pilots: Pilots, scale: Tensor, threshold: float) -> Estimate:
    """Back to the units of the caller's y and pilots."""
    prob, x = estimate.activity_prob, estimate.coefficients
    amplitude = (scale[:, None] / pilots.amplitude.to(scale)).to(prob)

    def times(value: Tensor | None, factor: Tensor) -> Tensor | None:
        return None if value is None else value * factor.to(value)

    factor = amplitude[..., None, None]
    return replace(
        estimate,
        coefficients=x * factor if x.requires_grad else x.mul_(factor),
        threshold=threshold,
        error_var=times(estimate.error_var, amplitude.square()),
        noise_var=times(estimate.noise_var, scale.square()),
        channel_gain=times(estimate.channel_gain, scale.square() / pilots.power),
        history=tuple(_rescale(layer, pilots, scale, threshold) for layer in estimate.history),
    )
