"""Layers on a shortlist: scan all K devices now and then, and iterate on the few that matter.

With few devices among many, Module A's exact inverse is not needed. Its limit for large K is approximate
message passing, in which a listed device d sees

    u_d = ĝ_d + p_d*·w·z,    z = y − Σ_d p_d·ĝ_d + echo

where w weighs each resource element by its noise, and the echo (Onsager's term) takes out of z what the
denoisers had put into ĝ from the last z. A receiver says how to scan and how to denoise, in an `Iteration`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from turbomp_nn.interface.estimate import Collector, Estimate
from turbomp_nn.interface.problem import Problem
from turbomp_nn.unfolding.state import take

# Silent devices that a scan takes for strong ones, on average.
FALSE_FINDS = 2.0
# A scan drops the listed devices that are less probable than this. They may be found again.
SILENT = 0.01
# A scan is out of date when less than this share of the power that it saw is left.
OUT_OF_DATE = 0.8
# The next scan waits for a layer that leaves this share of the residual's power, so that weaker devices have
# come into view. It waits less long if the last scan found some.
STALLED, STALLED_WHILE_FINDING = 0.85, 0.4
# Layers between two scans. A device needs two to show whether it is active, and scanning only after every
# second layer lets the frames of a batch share their scans.
LEAST_GAP, MOST_GAP = 2, 8
# An undecided device can swing for ever. So where this share of the change lingers on an unchanged list,
# later steps shrink by this factor, down to this share.
LINGERING, RETREAT, LEAST_PACE = 0.95, 0.8, 0.4


class ListState(NamedTuple):
    """The iteration between two layers. Every tensor leads with the frame axis.

    Attributes:
        y, residual, echo: `[frames, N, T, M]`.
        power: `[frames]` mean power of the residual on the used elements.
        frame: What else the receiver keeps per frame.
        devices, present, prob: `[frames, D]` the list, false where it is only padding, and the probabilities.
        listed: What else the receiver keeps per device; every tensor leads with `[frames, D]`.
        answer: What the last layer left for `Iteration.estimate`.
        change: `[frames]` power of what the last layer changed in the residual.
        agility: `[frames]` from 1 down to 0 as the steps shrink, for a layer to freeze what swings.
    """

    y: Tensor
    residual: Tensor
    echo: Tensor
    power: Tensor
    frame: Any
    devices: Tensor
    present: Tensor
    prob: Tensor
    listed: Any = None
    answer: Any = None
    change: Any = None
    agility: Tensor | float = 1.0

    @classmethod
    def empty(cls, problem: Problem, frame: Any) -> "ListState":
        """No device is listed yet."""
        y = problem.y.mT.unflatten(1, (problem.pilots.N, problem.pilots.T)).contiguous()
        prob = problem.power.new_zeros(len(y), 0)
        return cls(y, y, torch.zeros_like(y), problem.power, frame, prob.long(), prob.bool(), prob)


class Iteration(ABC):
    """One call's layers on a shortlist.

    Attributes:
        hopefuls: Devices that a scan adds beyond those with a score above 0.
        room: The most that one scan adds.
        max_layers, tolerance: As in `Schedule`.
    """

    hopefuls: int
    room: int
    max_layers: int
    tolerance: float

    @abstractmethod
    def scan(self, state: ListState, frames: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        """Look at all K devices in the residual of these `frames`, or of all.

        Returns:
            `[frames, K]` scores, above 0 where noise would hardly reach, and details of that shape.
        """

    @abstractmethod
    def enter(self, state: ListState, devices: Tensor, *details: Tensor) -> Any:
        """`ListState.listed` for new `[frames, D]` devices, given their details from the scan."""

    @abstractmethod
    def damping(self, depth: int) -> Tensor | float:
        """Weight of the new estimate in the layer `depth`, counted from 0."""

    @abstractmethod
    def step(self, state: ListState, damping: Tensor | float) -> ListState:
        """One layer. `damping` is one number, or `[frames]`."""

    @abstractmethod
    def estimate(self, state: ListState) -> Estimate:
        """The estimate after a layer."""


@dataclass
class _Watch:
    """Decides when one frame is scanned, and whether it has converged.

    Attributes:
        power, change: Of the residual, after the last layer.
        pace: Factor on the damping.
        scanned_power, scanned_count: The residual's power and Σ prob² at the last scan. The squares keep
            many unlikely devices from counting as a find. The first scan knows nothing of the frame's
            devices, so it never counts as the last.
        age: Layers since then.
    """

    power: float = math.inf
    change: float = math.inf
    pace: float = 1.0
    scanned_power: float = math.inf
    scanned_count: float = -math.inf
    age: int = 0
    due: bool = True
    converged: bool = False

    def note(self, power: float, count: float, change: float, tolerance: float, may_scan: bool) -> None:
        """Take note of a layer's result. `change` is what it would have done to the residual undamped."""
        self.age += 1
        finding = count > self.scanned_count + 0.5
        complete = power >= OUT_OF_DATE * self.scanned_power and not finding
        stalled = power >= (STALLED_WHILE_FINDING if finding else STALLED) * self.power
        self.converged = change <= tolerance * power and complete and self.age >= LEAST_GAP
        self.due = may_scan and not complete and (stalled or self.age >= MOST_GAP)
        if finding:
            self.pace = 1.0
        elif change > LINGERING * self.change and self.age >= LEAST_GAP:
            self.pace = max(self.pace * RETREAT, LEAST_PACE)
        self.power, self.change = power, change
        if self.due:
            self.scanned_power, self.scanned_count, self.age = power, count, 0


def damped(old: Tensor, new: Tensor, damping: Tensor | float) -> Tensor:
    """`damping`·new + (1 − `damping`)·old."""
    if isinstance(damping, Tensor):
        return old.lerp(new, damping.to(old).view(-1, *[1] * (old.ndim - 1)))
    return old.lerp(new, damping)


def noise_energy(count: Tensor, chance: float) -> Tensor:
    """The energy that `count` CN(0, 1) samples exceed with this `chance`, after Wilson and Hilferty."""
    deviations = -NormalDist().inv_cdf(min(chance, 0.5))
    return count * (1 - 1 / (9 * count) + deviations / (3 * count.sqrt())) ** 3


def relist(iteration: Iteration, state: ListState, due: list[bool]) -> ListState:
    """Scan the frames that are `due`: drop their silent devices, and add the strongest of the others."""
    is_due = torch.tensor(due, device=state.y.device)
    scanned = None if all(due) else is_due.nonzero()[:, 0]
    kept = state.present & ((state.prob > SILENT) | ~is_due[:, None])
    with torch.no_grad():
        score, detail = iteration.scan(state, scanned)
        listed, count = take((state.devices, kept), scanned), kept.sum(1)
        score = score.scatter_reduce(
            1, listed[0], torch.where(listed[1], -torch.inf, torch.inf).to(score), "amin"
        )
        wanted = ((score > 0).sum(1) + iteration.hopefuls).clamp_max(iteration.room)
        wanted = wanted.minimum(score.shape[1] - take(count, scanned))
        devices = score.topk(int(wanted.max())).indices
        found: Any = devices, wanted, [values.gather(1, devices) for values in detail]
        if scanned is not None:
            found = tree_map(lambda x: x.new_zeros(len(due), *x.shape[1:]).index_copy(0, scanned, x), found)
    devices, wanted, detail = found
    present = torch.arange(devices.shape[1], device=devices.device) < wanted[:, None]
    new = devices, present, state.prob.new_zeros(devices.shape), iteration.enter(state, devices, *detail)
    if state.listed is not None:
        old = state.devices, kept, state.prob * kept, state.listed
        order = torch.cat([kept, present], 1).argsort(dim=1, descending=True, stable=True)
        order = order[:, : int((count + wanted).max())]
        rows = (
            order + (kept.shape[1] + present.shape[1]) * torch.arange(len(due), device=order.device)[:, None]
        ).flatten()
        new = tree_map(
            lambda *parts: torch.cat(parts, 1).flatten(0, 1).index_select(0, rows).unflatten(0, order.shape),
            old,
            new,
        )
    return state._replace(devices=new[0], present=new[1], prob=new[2], listed=new[3], answer=None)


def iterate(iteration: Iteration, state: ListState, layers: int | None, history: bool) -> Estimate:
    """Run `layers` layers, or else each frame until it has settled and a scan finds no more."""
    stop_early, layers = (
        layers is None and not history and iteration.tolerance > 0,
        layers or iteration.max_layers,
    )
    collector, kept = Collector(len(state.y)), []
    watches, running = [_Watch() for _ in state.power], torch.arange(len(state.y), device=state.y.device)

    def estimate(state: ListState, converged: list[bool], depth: int) -> Estimate:
        flags = torch.tensor(converged, device=running.device)
        return replace(
            iteration.estimate(state), converged=flags, layers=torch.full_like(flags, depth, dtype=torch.long)
        )

    for depth in range(1, layers + 1):
        if any(due := [watch.due for watch in watches]):
            state = relist(iteration, state, due)
        damping = iteration.damping(depth - 1)
        if any(watch.pace < 1 for watch in watches):
            pace = state.power.new_tensor([watch.pace for watch in watches])
            state, damping = state._replace(agility=(pace - LEAST_PACE) / (1 - LEAST_PACE)), damping * pace
        else:
            state = state._replace(agility=1.0)
        state = iteration.step(state, damping)
        news = torch.stack([state.power, state.prob.square().sum(1), state.change / damping**2], 1).tolist()
        for watch, (power, count, change) in zip(watches, news, strict=True):
            watch.note(power, count, change, iteration.tolerance, may_scan=depth % LEAST_GAP == 0)
        converged = [watch.converged for watch in watches]
        if history:
            kept.append(estimate(state, converged, depth))
        if depth == layers or (stop_early and all(converged)):
            collector.put(running, estimate(state, converged, depth))
            break
        if stop_early and any(converged):
            leaves = torch.tensor(converged, device=running.device)
            done, rest = leaves.nonzero()[:, 0], (~leaves).nonzero()[:, 0]
            collector.put(running[done], estimate(take(state, done), [True] * len(done), depth))
            state, running = take((state._replace(answer=None), running), rest)
            watches = [watch for watch in watches if not watch.converged]
    return replace(collector.result(), history=tuple(kept))
