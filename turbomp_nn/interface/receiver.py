"""The interface that all receivers share: checks, scaling and chunking."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn._internal import tracing
from turbomp_nn._internal.memory import friendly_out_of_memory, require_memory
from turbomp_nn._internal.precision import full_precision
from turbomp_nn._internal.threads import each, side_by_side
from turbomp_nn.errors import ModelFitWarning, TurboMPError, require_choice, require_integer, require_number
from turbomp_nn.interface import problem as checks
from turbomp_nn.interface.diagnosis import all_doubts
from turbomp_nn.interface.doubts import Doubts, describe
from turbomp_nn.interface.estimate import Collector, Estimate
from turbomp_nn.interface.problem import Problem, normalise, per_frame, require_finite
from turbomp_nn.interface.sub_bands import require_served
from turbomp_nn.link import Frames, Pilots

# Workspace per chunk of frames: enough to fill a GPU.
_GPU_CHUNK = 2**28
# A frame with a larger workspace gets no thread of its own. Its operations are long enough for PyTorch's
# threads, and one such workspace per thread would take too much memory.
_SMALL_FRAME = 2**24
# The layers that the memory check assumes if `layers` is not given: with a history, and without one.
_MOST_LAYERS, _USUAL_LAYERS = 60, 10


class Footprint(NamedTuple):
    """The memory that a call needs, in complex numbers. It sets the chunks, and refuses what cannot fit.

    Attributes:
        workspace: For one frame while it is being worked on.
        result: For one frame's estimate.
        graph: What one layer keeps of one frame for the backward pass; by default the workspace.
        shared: Needed once, however many frames there are.
    """

    workspace: int
    result: int
    graph: int | None = None
    shared: int = 0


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
    # Workspace per chunk on a CPU: enough to amortise PyTorch's overhead, and near the cache's size.
    _cpu_chunk = 10 * 2**20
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

    def footprint(self, pilots: Pilots, M: int) -> Footprint:
        """The memory that a call needs. By default, six arrays of all devices' coefficients."""
        coefficients = M * pilots.K * self.coefficient_count(pilots.N)
        return Footprint(6 * coefficients, coefficients)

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
            y: `[frames, M, T, N]` complex tensor or array. On one carrier, `[frames, M, T]` will do.
            pilots: `[K, T, N]` complex tensor or array, `[K, T]` on one carrier, or a `Pilots` object.
            noise_var: Complex noise variance per resource element, in units of |y|².
            channel_gain: Mean of |g|² over the active devices.
            activity_rate: λ. Each of these three is a number or `[frames]`, and is estimated if left out.
            subcarrier_spacing: Δf in Hz. A receiver that was trained for one spacing checks it.
            symbol_duration: In s, with the cyclic prefix; (15/14)/Δf by default. Static receivers need none.
            symbol_times: `[T]` in s, from any origin, if the symbols of y are not consecutive.
            subcarrier_order: Of y, the pilots and the estimate: "rising" frequency, or "fft" for DC first.
            threshold: A device counts as active from this probability up.
            layers: Run exactly this many layers, instead of stopping each frame when it has converged.
                With `layers`, `history` or gradients, the subspace and mixture receivers run the Turbo step
                that they were trained with. Otherwise they may run AMP on the candidates, which is faster.
                Their option `shortlist` fixes one of the two, and `Estimate.linear_step` says which ran.
            history: Also keep the estimate after each layer.
            diagnose: Look for `Estimate.doubts`, and warn if there are any.
            device_gains: Each device's large-scale gain, in the units of `channel_gain`: `[K]`,
                `[frames, K]`, or `[frames, K, M]` for several access points. A receiver refuses it unless
                its `side_information` names it.
        """
        # Check the input, and put the subcarriers in rising order.
        self._check_arithmetic()
        pilots = checks.checked_pilots(pilots)
        y = checks.checked_frames(y, pilots)
        grid = checks.checked_grid(subcarrier_spacing, symbol_duration, symbol_times, pilots.T)
        self.check_grid(pilots.N, grid["spacing"])
        limit = require_number("threshold", self.threshold if threshold is None else threshold, 0, 1, "[]")
        layers = None if layers is None else require_integer("layers", layers)
        given = self._given(y, pilots, noise_var, channel_gain, activity_rate, device_gains)
        y, pilots, callers_order = in_rising_order(y, pilots, subcarrier_order)
        if diagnose or not self.training or self.anchor.is_cpu:  # these would stall a GPU's training step
            require_finite(y)
            require_served(self, pilots)

        # See whether derivatives are taken, choose the algorithm, and refuse what cannot fit in memory.
        y, gradients, followed = _derivatives(y, pilots, [*given.values(), *self.parameters()], layers)
        diagnose = diagnose and tracing.has_values(y) and tracing.has_values(self.anchor)
        worker = self if followed or layers or history else self.quickest(pilots)
        depth = layers or (_MOST_LAYERS if history else _USUAL_LAYERS)
        worker.require_room(len(y), y.shape[1], pilots, 1 + history * depth, gradients * depth)

        # Scale each chunk to unit power, estimate it, look for doubts, and scale it back.
        def estimate_chunk(where: slice) -> Estimate:
            told = {name: value[where] for name, value in given.items()}
            problem, scale = normalise(y[where], pilots, self.anchor, **told)
            problem = problem._replace(threshold=limit, **grid)
            part = worker.infer(problem, layers, history)
            with torch.no_grad():
                doubts = part.doubts | (self.find_doubts(part, problem) if diagnose else {})
            return for_caller(replace(part, doubts=doubts), pilots, limit, scale, callers_order)

        may_thread = not (followed or tracing.is_traced())
        with torch.set_grad_enabled(followed), full_precision(), friendly_out_of_memory():
            estimate = worker._in_chunks(estimate_chunk, len(y), y.shape[1], pilots, may_thread)
        if diagnose:
            _warn_of_doubts(estimate)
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
        budget = self._cpu_chunk if self.anchor.is_cpu else _GPU_CHUNK
        return max(1, min(frames, budget // self.workspace(pilots, M), 256))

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

    # Subclasses for release 0.3 and earlier override these four, so `footprint` is read through them.
    def workspace(self, pilots: Pilots, M: int) -> int:
        return self.footprint(pilots, M).workspace

    def result_size(self, pilots: Pilots, M: int) -> int:
        return self.footprint(pilots, M).result

    def graph_size(self, pilots: Pilots, M: int, layers: int) -> int:
        return layers * (self.footprint(pilots, M).graph or self.workspace(pilots, M))

    def shared_size(self, pilots: Pilots, M: int) -> int:
        return self.footprint(pilots, M).shared

    @property
    def hooked(self) -> bool:
        """Whether any submodule has a forward hook."""
        return any(tracing.has_hooks(module) for module in self.modules() if module is not self)

    def _given(
        self, y: Tensor, pilots: Pilots, noise: Any, gain: Any, rate: Any, device_gains: Any
    ) -> dict[str, Tensor]:
        """What the caller has given, by its name in `forward`, with the frames on the first axis."""
        named = {"noise_var": noise, "channel_gain": gain, "activity_rate": rate}
        given = {name: per_frame(name, x, len(y), y.device) for name, x in named.items() if x is not None}
        if device_gains is None:
            return given
        if "device_gains" not in self.side_information:
            raise TurboMPError(
                f"{type(self).__name__} cannot use device_gains. Leave them out, or use turbo_mp_flat."
            )
        return given | {"device_gains": checks.checked_gains(device_gains, len(y), pilots.K, y.shape[1])}

    def _in_chunks(
        self, work: Callable[[slice], Estimate], frames: int, M: int, pilots: Pilots, may_thread: bool
    ) -> Estimate:
        """Join `work` over chunks of the frames. With short operations, each thread has its own chunks."""
        chunk, threads = self.chunk_size(frames, M, pilots), 0
        if may_thread and self.anchor.is_cpu and self.short_operations and not self.hooked:
            threads, least = side_by_side(), self.least_chunk(M, pilots)
            if self.workspace(pilots, M) > _SMALL_FRAME or (frames < threads and not least):
                threads = 0
        if threads:
            chunk = min(chunk, max(math.ceil(frames / threads), least))
        chunks = [slice(start, start + chunk) for start in range(0, frames, chunk)]
        collector, doubts = Collector(frames), Doubts()
        with closing(each(work, chunks) if threads else (work(where) for where in chunks)) as parts:
            for where, part in zip(chunks, parts, strict=True):
                collector.put(where, part)
                for key, shown in part.doubts.items():  # a chunk may leave some out
                    doubts.setdefault(key, shown.new_zeros(frames))[where] = shown
        return replace(collector.result(), doubts=doubts)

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


def _derivatives(
    y: Tensor, pilots: Pilots, others: list[Tensor], layers: int | None
) -> tuple[Tensor, bool, bool]:
    """y, whether a backward graph is built, and whether autograd or `torch.func` follows the call at all.

    If neither follows it, the kernels may overwrite their buffers.
    """
    inputs = [y, *others]
    if mapped := [x for x in inputs if tracing.is_mapped(x)]:
        if layers is None:
            raise TurboMPError("Under vmap a frame cannot stop when it has converged. Pass layers=.")
        y = y + mapped[0].new_zeros(())  # buffers are made like y, and must have vmap's axis
    recording = torch.is_grad_enabled()
    gradients = recording and (pilots.differentiable or any(map(tracing.carries_gradient, inputs)))
    followed = gradients or (recording and tracing.transformed()) or any(map(tracing.has_tangent, inputs))
    return y, gradients, followed


def in_rising_order(y: Tensor, pilots: Pilots, order: str) -> tuple[Tensor, Pilots, Tensor | None]:
    """y and the pilots with rising subcarriers, and the index that leads back to the caller's order."""
    require_choice("subcarrier_order", order, ["rising", "fft"])
    if order == "rising":
        return y, pilots, None
    subcarriers = torch.arange(pilots.N)
    rising = pilots.cached("from FFT order", lambda: pilots.reordered(torch.fft.fftshift(subcarriers)))
    return torch.fft.fftshift(y, -1), rising, torch.fft.ifftshift(subcarriers)


def for_caller(
    estimate: Estimate, pilots: Any, threshold: float, scale: Tensor, order: Tensor | None = None
) -> Estimate:
    """Back to the caller's units and subcarrier order. It reads the `amplitude` and `power` of the pilots."""

    def times(value: Tensor | None, factor: Tensor) -> Tensor | None:
        return None if value is None else value * factor.to(value)

    estimate = estimate.scaled((scale[:, None] / pilots.amplitude.to(scale)).to(estimate.activity_prob))
    return replace(
        estimate if order is None else estimate.reordered(order.to(scale.device)),
        threshold=threshold,
        noise_var=times(estimate.noise_var, scale.square()),
        channel_gain=times(estimate.channel_gain, scale.square() / pilots.power),
        history=tuple(for_caller(layer, pilots, threshold, scale, order) for layer in estimate.history),
    )


def _warn_of_doubts(estimate: Estimate) -> None:
    if estimate.doubts and any(counts := torch.stack(list(estimate.doubts.values())).sum(1).tolist()):
        message = describe(dict(zip(estimate.doubts, counts, strict=True)), len(estimate.activity_prob))
        warnings.warn(ModelFitWarning(message), stacklevel=5)
