"""The one loop over the layers. It damps, stops each frame when it has converged, and keeps the history.

A receiver gives it two parts. An `Iteration` is the linear step with the denoiser. A `DeviceSet` says which
devices they work on: all K, or the candidates of `unfolding.candidates`.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import mean_power
from turbomp_nn.interface.estimate import Collector, Estimate
from turbomp_nn.unfolding.state import take


class AdaptiveDamping(NamedTuple):
    """A factor on each frame's damping, which starts at 1 and falls while the iteration makes no progress.

    Attributes:
        threshold, shrink: The factor is multiplied by `shrink` after a layer whose change is more than
            `threshold` times the change of the layer before.
        least: The factor stays at or above this.
        decay: The factor is multiplied by this after every other layer.
    """

    threshold: float
    shrink: float
    least: float = 0.0
    decay: float = 1.0

    def updated(self, factor: Tensor, change: Tensor, last_change: Tensor) -> Tensor:
        """The next factor. All are `[frames]`."""
        stuck = change > self.threshold * last_change
        return torch.where(stuck, factor * self.shrink, factor * self.decay).clamp_min(self.least)


class Iteration(ABC):
    """The layers of one call.

    Their state is a `NamedTuple`. Each of its tensors has the frames on the first axis, and is never
    overwritten. The loop reads `power`, the `[frames]` mean power of the residual.

    Attributes:
        linear_step: Its name in `Estimate.linear_step`.
        max_layers, tolerance: As in `Schedule`.
        least_layers: No frame counts as converged before this many layers have run.
    """

    linear_step: str
    max_layers: int
    tolerance = 0.0
    least_layers = 2
    adaptive_damping: AdaptiveDamping | None = None

    @abstractmethod
    def start(self) -> Any:
        """The state before the first layer."""

    def damping(self, depth: int) -> Tensor | float:
        """Weight of the new estimate against the old one in the layer `depth`, counted from 0."""
        return 1.0

    @abstractmethod
    def layer(self, state: Any, depth: int, damping: Tensor | float) -> Any:
        """The state after the layer `depth`. `damping` is one number, or `[frames]` if it is adaptive."""

    def change(self, old: Any, new: Any, damping: Tensor | float) -> Tensor:
        """`[frames]` power of the change in the residual, if the layer had not been damped."""
        return undamped_change(old, new, damping)

    @abstractmethod
    def estimate(self, state: Any, depth: int) -> Estimate:
        """The estimate after the layer `depth`."""

    def without_output(self, state: Any) -> Any:
        """The state without what only `estimate` reads, so that the next layer can use that memory."""
        return state


class DeviceSet:
    """The devices that the layers work on. Here they are all K devices, and never change."""

    def update(self, state: Any, depth: int) -> tuple[Any, Tensor | None]:
        """The state for the layer `depth`, and `[frames]` bool where the set is new (None for nowhere)."""
        return state, None

    def review(self, old: Any, new: Any, depth: int) -> tuple[Any, Tensor | None, Tensor | None]:
        """After that layer: the state, the frames with new active devices, and the frames that miss none.

        The last two are `[frames]` bool, or None for a set that does not look for missing devices.
        """
        return new, None, None


def unfold(
    iteration: Iteration, layers: int | None = None, history: bool = False, devices: DeviceSet | None = None
) -> Estimate:
    """Run exactly `layers` layers, or else each frame until it has converged.

    A frame has converged when an undamped layer would change its residual by at most `tolerance` times the
    residual's power. It then leaves the batch, so no result depends on the other frames. With `layers`, or
    with a tolerance of 0, the loop itself reads no value on the host.
    """
    devices, state = devices or DeviceSet(), iteration.start()
    last = (layers or iteration.max_layers) - 1
    stop_early = layers is None and not history and iteration.tolerance > 0
    adaptive = iteration.adaptive_damping
    factor, last_change = torch.ones_like(state.power), torch.full_like(state.power, torch.inf)
    if stop_early:
        finished, running = Collector(len(factor)), torch.arange(len(factor), device=factor.device)
    estimates = []

    for depth in range(last + 1):
        state, renewed = devices.update(iteration.without_output(state), depth)
        damping = iteration.damping(depth) * factor if adaptive else iteration.damping(depth)
        old, state = state, iteration.layer(state, depth, damping)
        state, grown, complete = devices.review(old, state, depth)
        if not (stop_early or history or adaptive or depth == last):
            continue

        change = iteration.change(old, state, damping).detach()
        converged = (change <= iteration.tolerance * state.power) & (depth + 1 >= iteration.least_layers)
        if complete is not None:
            converged = converged & complete
        if adaptive:
            if renewed is not None:  # new devices always change the residual
                last_change = last_change.masked_fill(renewed, torch.inf)
            factor, last_change = adaptive.updated(factor, change, last_change), change
            if grown is not None:
                factor = factor.masked_fill(grown, 1.0)
        del old

        if not stop_early:
            if history or depth == last:
                estimates.append(_estimate(iteration, state, depth, converged))
        elif depth == last or (count := int(converged.sum())) == len(running):
            finished.put(running, _estimate(iteration, state, depth, converged))
            return finished.result()
        elif count:
            done, rest = converged.nonzero()[:, 0], (~converged).nonzero()[:, 0]
            finished.put(running[done], _estimate(iteration, take(state, done), depth, converged[done]))
            state = iteration.without_output(state)
            state, running, factor, last_change = take((state, running, factor, last_change), rest)
    return replace(estimates[-1], history=tuple(estimates)) if history else estimates[-1]


def _estimate(iteration: Iteration, state: Any, depth: int, converged: Tensor) -> Estimate:
    estimate = iteration.estimate(state, depth)
    estimate.converged, estimate.linear_step = converged, iteration.linear_step
    estimate.layers = torch.full_like(converged, depth + 1, dtype=torch.long)
    return estimate


def undamped_change(old: Any, new: Any, damping: Tensor | float) -> Tensor:
    """`[frames]` mean power of (new.residual − old.residual)/damping."""
    return mean_power((new.residual - old.residual).detach()) / damping**2


def damped(old: Tensor, new: Tensor, damping: Tensor | float) -> Tensor:
    """`damping`·new + (1 − `damping`)·old, for one number or `[frames]`."""
    if isinstance(damping, Tensor):
        return old.lerp(new, damping.to(old).view(-1, *[1] * (old.ndim - 1)))
    return old.lerp(new, damping)
