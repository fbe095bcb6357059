"""The interface that all receivers share: checks, scaling and chunking."""

import math
import warnings
from abc import ABC, abstractmethod
from contextlib import closing
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.backend import is_traced
from turbomp_nn._internal.memory import friendly_out_of_memory, require_memory
from turbomp_nn._internal.precision import full_precision
from turbomp_nn._internal.threads import each, side_by_side
from turbomp_nn._internal.tracing import (
    carries_gradient,
    has_hooks,
    has_tangent,
    has_values,
    is_mapped,
    transformed,
)
from turbomp_nn.errors import ModelFitWarning, TurboMPError, require_choice, require_integer, require_number
from turbomp_nn.interface.diagnosis import all_doubts
from turbomp_nn.interface.doubts import Doubts, describe
from turbomp_nn.interface.estimate import Collector, Estimate
from turbomp_nn.interface.problem import (
    Problem,
    checked_frames,
    checked_gains,
    checked_times,
    normalise,
    per_frame,
    require_finite,
)
from turbomp_nn.interface.sub_bands import require_served
from turbomp_nn.link.frames import Frames
from turbomp_nn.link.pilots import Pilots, as_pilots

__all__ = ["Problem", "Receiver", "per_frame", "require_finite"]

# Coefficients per chunk of frames: enough to amortise PyTorch's overhead, few enough to stay in cache.
_CPU_CHUNK, _GPU_CHUNK = 2**21, 2**25
# A frame with a larger workspace gets no thread of its own. Its operations are long enough for PyTorch's
# threads, and one such workspace per thread would take too much memory.
_SMALL_FRAME = 2**24
# The layers that the memory check assumes if `layers` is not given: with a history, and without one.
_MOST_LAYERS, _USUAL_LAYERS = 60, 10


class Receiver(nn.Module, ABC):
    """Base class of the receivers. A subclass provides `infer` and `coefficient_count`.

    Attributes:
        side_information: The arguments of `forward` that training and evaluation pass on.
        serves_sub_bands: Whether it accepts pilots in which a device uses only part of the band. If None,
            `least_band_share` decides.
        least_band_share: The smallest share of the band that each device must cover.
        refused_structures: The `PilotAnalysis.structures` that it cannot work with.
        short_operations: True if its operations are too short to split among CPU threads. Each thread then
            works on its own frames.
    """

    side_information: tuple[str, ...] = ("noise_var", "channel_gain")
    serves_sub_bands: bool | None = None
    least_band_share = 0.0
    refused_structures: tuple[str, ...] = ()
    short_operations = False
    anchor: Tensor

    def __init__(self, threshold: float = 0.5) -> None:
        super().__init__()
        self.threshold = require_number("threshold", threshold, 0, 1, "[]")
        # Tracks `.to()` even in a receiver that has no parameters.
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    @abstractmethod
    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        """Estimate a chunk of normalised frames. Any `doubts` in the result are kept."""

    @abstractmethod
    def coefficient_count(self, N: int) -> int:
        """R, the number of coefficients per device and antenna."""

    def workspace(self, pilots: Pilots, M: int) -> int:
        """Complex numbers that one frame needs while it is being worked on."""
        return 6 * M * pilots.K * self.coefficient_count(pilots.N)

    def result_size(self, pilots: Pilots, M: int) -> int:
        """Complex numbers in one frame's estimate."""
        return M * pilots.K * self.coefficient_count(pilots.N)

    def graph_size(self, pilots: Pilots, M: int, layers: int) -> int:
        """Complex numbers per frame that are kept for the backward pass through `layers` layers."""
        return layers * self.workspace(pilots, M)

    def shared_size(self, pilots: Pilots, M: int) -> int:
        """Complex numbers that a call needs once, however many frames it has."""
        return 0

    def quickest(self, pilots: Pilots) -> "Receiver":
        """The receiver that runs a call without gradients, `layers` and `history`. By default, itself."""
        return self

    def check_grid(self, N: int, subcarrier_spacing: float | None = None) -> None:
        """Refuse, or warn of, a grid that the receiver was not made for."""

    def find_doubts(self, estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
        """For each doubt, `[frames]` bool that is true in the frames that show it.

        `estimate` is the result of `infer`, in the units of `problem`. A receiver that models time-varying
        channels or coloured noise should return only `diagnosis.general_doubts`.
        """
        return all_doubts(estimate, problem)

    def forward(
        self,
        y: Any,
        pilots: Any,
        noise_var: Any = None,
        channel_gain: Any = None,
        activity_rate: Any = None,
        *,
        subcarrier_spacing: float | None = None,
        symbol_duration: float | None = None,
        symbol_times: Any = None,
        subcarrier_order: str = "rising",
        threshold: float | None = None,
        layers: int | None = None,
        history: bool = False,
        diagnose: bool = True,
        device_gains: Any = None,
    ) -> Estimate:
        """Detect the active devices and estimate their channels.

        Args:
            y: `[frames, M, T, N]` complex tensor or array.
            pilots: `[K, T, N]` complex tensor or array, or a `Pilots` object.
            noise_var: Complex noise variance per resource element, in units of |y|².
            channel_gain: Mean of |g|² over the active devices.
            activity_rate: λ. Each of these three is a number or `[frames]`, and is estimated if left out.
            subcarrier_spacing: Δf in Hz. A receiver that was trained for one spacing checks it.
            symbol_duration: In s, with the cyclic prefix; (15/14)/Δf by default. Static receivers need none.
            symbol_times: `[T]` in s, from any origin, if the symbols of y are not consecutive.
            subcarrier_order: Of y, the pilots and the estimate: "rising" frequency, or "fft" for DC first.
            threshold: A device counts as active from this probability up.
            layers: Run exactly this many layers, instead of stopping each frame when it has converged.
            history: Also keep the estimate after each layer.
            diagnose: Look for `Estimate.doubts`, and warn if there are any.
            device_gains: Each device's large-scale gain, in the units of `channel_gain`: `[K]`,
                `[frames, K]`, or `[frames, K, M]` for several access points. A receiver refuses it unless
                its `side_information` names it.
        """
        self._check_arithmetic()
        pilots = as_pilots(pilots)
        y = checked_frames(y, pilots)
        settings: dict[str, Any] = {
            "spacing": _positive("subcarrier_spacing (Hz)", subcarrier_spacing),
            "symbol_duration": _positive("symbol_duration (s)", symbol_duration),
            "threshold": require_number(
                "threshold", self.threshold if threshold is None else threshold, 0, 1, "[]"
            ),
        }
        settings["symbol_times"] = checked_times(symbol_times, pilots.T, settings["spacing"])
        self.check_grid(pilots.N, settings["spacing"])
        layers = None if layers is None else require_integer("layers", layers)
        named = {"noise_var": noise_var, "channel_gain": channel_gain, "activity_rate": activity_rate}
        given = [None if value is None else per_frame(name, value, len(y)) for name, value in named.items()]
        if device_gains is not None:
            if "device_gains" not in self.side_information:
                raise TurboMPError(
                    f"{type(self).__name__} cannot use device_gains. Leave them out, or use turbo_mp_flat."
                )
            device_gains = checked_gains(device_gains, len(y), pilots.K, y.shape[1])
        y, pilots, callers_order = _in_rising_order(y, pilots, subcarrier_order)
        require_served(self, pilots)

        inputs = [x for x in (y, *given, *self.parameters()) if x is not None]
        if mapped := [x for x in inputs if is_mapped(x)]:
            if layers is None:
                raise TurboMPError("Under vmap a frame cannot stop when it has converged. Pass layers=.")
            y = y + mapped[0].new_zeros(())  # buffers are made like y, and must have vmap's axis
        gradients = torch.is_grad_enabled() and (pilots.differentiable or any(map(carries_gradient, inputs)))
        # With gradients off, the kernels may overwrite their buffers. That breaks autograd and `torch.func`.
        followed = gradients or (torch.is_grad_enabled() and transformed()) or any(map(has_tangent, inputs))
        diagnose = diagnose and has_values(y) and has_values(self.anchor)
        estimates = 1 + history * (layers or _MOST_LAYERS)
        depth = layers or (_MOST_LAYERS if history else _USUAL_LAYERS)
        worker = self if followed or layers or history else self.quickest(pilots)
        worker.require_room(len(y), y.shape[1], pilots, estimates, graph_layers=gradients * depth)
        chunk = worker.chunk_size(len(y), y.shape[1], pilots)
        threads = 0 if followed else worker._frame_threads(pilots, y.shape[1])
        least = worker.least_chunk(y.shape[1], pilots)
        if len(y) < threads and not least:
            threads = 0
        if threads:
            chunk = min(chunk, max(math.ceil(len(y) / threads), least))

        def work(where: slice) -> tuple[Estimate, dict[str, Tensor]]:
            noise, gain, rate = (value if value is None else value[where] for value in given)
            problem, scale = normalise(y[where], pilots, noise, gain, rate, self.anchor)
            problem = problem._replace(**settings)
            if device_gains is not None:
                unit = (scale[:, None] / pilots.amplitude.to(scale)).square()[..., None]
                problem = problem._replace(device_gains=(device_gains[where].to(unit) / unit).to(self.anchor))
            part = worker.infer(problem, layers, history)
            with torch.no_grad():
                found = self.find_doubts(part, problem) if diagnose else {}
            return _for_caller(part, problem, scale, callers_order), part.doubts | found

        collector, doubts = Collector(len(y)), []
        chunks = [slice(start, start + chunk) for start in range(0, len(y), chunk)]
        parts = each(work, chunks) if threads else (work(where) for where in chunks)
        with torch.set_grad_enabled(followed), full_precision(), friendly_out_of_memory(), closing(parts):
            for where, (part, found) in zip(chunks, parts, strict=True):
                doubts.append((len(part.activity_prob), found))
                collector.put(where, part)
        estimate = collector.result()
        estimate.doubts = Doubts(_joined(doubts))
        if diagnose and estimate.doubts:
            counts = torch.stack(list(estimate.doubts.values())).sum(1).tolist()
            if any(counts):
                message = describe(dict(zip(estimate.doubts, counts, strict=True)), len(y))
                warnings.warn(ModelFitWarning(message), stacklevel=4)
        return estimate

    def on_frames(self, frames: Frames, blind: bool = False, **options: Any) -> Estimate:
        """Run on simulated frames. The receiver is given its `side_information`, unless `blind` is set."""
        scenario = frames.scenario
        known = {
            "noise_var": scenario.noise_var,
            "channel_gain": 1.0,
            "activity_rate": scenario.activity_rate,
            "device_gains": frames.device_gains,
        }
        told = {} if blind else {name: known[name] for name in self.side_information}
        grid: dict[str, Any] = {"subcarrier_spacing": scenario.subcarrier_spacing, "diagnose": False}
        # Left out unless set, since a subclass's own `forward` need not know the keyword.
        if scenario.symbol_duration is not None:
            grid["symbol_duration"] = scenario.symbol_duration
        return self(frames.y, frames.pilots, **(told | grid | options))

    def chunk_size(self, frames: int, M: int, pilots: Pilots) -> int:
        """How many of `frames` frames are worked on at once."""
        budget = _CPU_CHUNK if self.anchor.is_cpu else _GPU_CHUNK
        return max(1, min(frames, budget // (M * pilots.K * self.coefficient_count(pilots.N)), 256))

    def least_chunk(self, M: int, pilots: Pilots) -> int:
        """The fewest frames that are worth one thread; 0 if several threads should share even one frame."""
        return 1

    def require_room(
        self, frames: int, M: int, pilots: Pilots, estimates: int = 1, graph_layers: int = 0
    ) -> None:
        """Raise if the workspace, the `estimates` and a graph of `graph_layers` do not fit in memory."""
        kept = estimates * self.result_size(pilots, M)
        if graph_layers:
            kept += self.graph_size(pilots, M, graph_layers)
        numbers = self.chunk_size(frames, M, pilots) * self.workspace(pilots, M) + frames * kept
        numbers += self.shared_size(pilots, M)
        require_memory(
            2 * self.anchor.element_size() * numbers,
            f"Estimating {frames} frame(s) with K={pilots.K}, M={M}, T={pilots.T} and N={pilots.N}"
            + (f", with gradients through {graph_layers} layers," if graph_layers else ""),
            "Pass fewer frames at a time, or lower K or M.",
            self.anchor.device,
        )

    @property
    def hooked(self) -> bool:
        """Whether any submodule has a forward hook."""
        return any(has_hooks(module) for module in self.modules() if module is not self)

    def _frame_threads(self, pilots: Pilots, M: int) -> int:
        """How many chunks to work on at once, each on one core; 0 leaves the threads to PyTorch."""
        if not (self.short_operations and self.anchor.is_cpu) or is_traced() or self.hooked:
            return 0
        return side_by_side() if self.workspace(pilots, M) <= _SMALL_FRAME else 0

    def _check_arithmetic(self) -> None:
        device = self.anchor.device.type
        if device == "mps":
            raise TurboMPError(
                "Apple's MPS lacks the double precision and the complex linear algebra that the receivers "
                'need. Use the CPU: receiver.to("cpu"), or accelerator=cpu in a command.'
            )
        if self.anchor.dtype not in (torch.float32, torch.float64) or (
            device != "meta" and torch.is_autocast_enabled(device)
        ):
            raise TurboMPError(
                "Half precision is too coarse for this receiver. Use float32, without autocast."
            )


def _positive(name: str, value: Any) -> float | None:
    return None if value is None else require_number(name, value, 0)


def _in_rising_order(y: Tensor, pilots: Pilots, order: str) -> tuple[Tensor, Pilots, Tensor | None]:
    """y and the pilots with rising subcarriers, and the index that leads back to the caller's order."""
    require_choice("subcarrier_order", order, ["rising", "fft"])
    if order == "rising":
        return y, pilots, None
    subcarriers = torch.arange(pilots.N)
    rising = pilots.cached("from FFT order", lambda: pilots.reordered(torch.fft.fftshift(subcarriers)))
    return torch.fft.fftshift(y, -1), rising, torch.fft.ifftshift(subcarriers)


def _for_caller(estimate: Estimate, problem: Problem, scale: Tensor, order: Tensor | None) -> Estimate:
    """Back to the units and the subcarrier order of the caller's y and pilots."""
    pilots = problem.pilots

    def times(value: Tensor | None, factor: Tensor) -> Tensor | None:
        return None if value is None else value * factor.to(value)

    estimate = estimate.scaled((scale[:, None] / pilots.amplitude.to(scale)).to(estimate.activity_prob))
    return replace(
        estimate if order is None else estimate.reordered(order.to(scale.device)),
        threshold=problem.threshold,
        noise_var=times(estimate.noise_var, scale.square()),
        channel_gain=times(estimate.channel_gain, scale.square() / pilots.power),
        history=tuple(_for_caller(layer, problem, scale, order) for layer in estimate.history),
    )


def _joined(chunks: list[tuple[int, dict[str, Tensor]]]) -> dict[str, Tensor]:
    """The doubts of all frames, from each chunk's number of frames and doubts. A chunk may leave some out."""
    if len(chunks) == 1:
        return chunks[0][1]
    symptoms = {symptom: shown for _, found in chunks for symptom, shown in found.items()}
    return {
        symptom: torch.cat([found.get(symptom, like.new_zeros(frames)) for frames, found in chunks])
        for symptom, like in symptoms.items()
    }
