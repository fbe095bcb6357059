"""Candidate sets: scan all K devices from time to time, and run the layers on the few that may be active.

A scan is a matched filter on the residual. `Shortlist` scans when the residual calls for it, and grows as far
as needed. `FixedCandidates` scans at fixed layers and has a fixed size, so it can be compiled and exported.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.interface.problem import Problem
from turbomp_nn.unfolding.amp_state import AmpState
from turbomp_nn.unfolding.loop import AdaptiveDamping, DeviceSet, Iteration
from turbomp_nn.unfolding.state import take


class CandidateIteration(Iteration):
    """Layers on D candidates.

    The state has the fields `devices`, `[frames, D]`, and `per_device`. The latter is None before the first
    scan, and later any nested tuple of tensors that start with the axes `[frames, D]`.
    """

    @abstractmethod
    def scan(self, state: Any, frames: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        """Look at all K devices in the residual of these `frames`, or of all frames for None.

        Returns:
            `[frames, K]` scores, above 0 where noise would hardly reach. Then any further `[frames, K]`
            values for `enter`, such as the delay at which the score is highest.
        """

    @abstractmethod
    def enter(self, state: Any, devices: Tensor, *details: Tensor) -> Any:
        """`per_device` for the new candidates `devices`, `[frames, D]`, given their values from the scan."""

    def worth_keeping(self, state: Any, least_prob: float) -> Tensor:
        """`[frames, D]` bool, the candidates that a `Shortlist` keeps at a scan. The others start anew."""
        return state.prob > least_prob


class FixedCandidates(DeviceSet):
    """A candidate set whose size does not depend on the data. The state also needs `llr`, `[frames, D]`.

    At a scan, the candidates whose `llr` is positive stay as they are. All other places go to the devices
    with the highest scores. These start anew, even if they were candidates, since the scan has looked again.
    If the state has the field `score`, it keeps the scores of the last scan.

    Args:
        capacity: D, unless there are fewer devices.
        scans: The layers that start with a scan. Layer 0 must be among them.
    """

    def __init__(self, iteration: CandidateIteration, capacity: int, scans: Sequence[int]) -> None:
        self.iteration, self.capacity, self.scans = iteration, capacity, scans

    def update(self, state: Any, depth: int) -> tuple[Any, None]:
        if depth not in self.scans:
            return state, None
        with torch.no_grad():
            score, details = self.iteration.scan(state, None)
        if hasattr(state, "score"):
            state = state._replace(score=score)
        if state.per_device is not None:
            own = score.gather(1, state.devices).where(state.llr <= 0, torch.inf)
            score = score.scatter(1, state.devices, own)
        best, devices = score.topk(min(self.capacity, score.shape[1]))
        per_device = self.iteration.enter(state, devices, *(values.gather(1, devices) for values in details))
        if state.per_device is not None:
            places = (devices[:, :, None] == state.devices[:, None]).int().argmax(2)

            def merged(old: Tensor, new: Tensor) -> Tensor:
                return old.where((best == torch.inf).view(*best.shape, *[1] * (old.ndim - 2)), new)

            per_device = map_tensors(merged, select(state.per_device, places), per_device)
        return state._replace(devices=devices, per_device=per_device), None


@dataclass(frozen=True)
class ShortlistSettings:
    """When a `Shortlist` scans, whom it keeps, and its adaptive damping.

    Attributes:
        scan_false_alarms: Devices. A scan's threshold lets this many silent ones pass, on average.
        least_prob: A scan drops the candidates with a lower probability. It may find them again later.
            The exact linear step does not use this setting: it drops all that are not active.
        rescan_share: A new scan is needed once less than this share of the residual's power at the last scan
            is left, since weaker devices can then be seen.
        stall_share: That scan waits for a layer that leaves this share of the residual's power.
        early_stall_share: The same while scans still find devices. It is lower, to find the next ones sooner.
        least_gap: Layers. A candidate needs two to show whether it is active. Scans come only at multiples
            of this, so that the frames of a batch share them.
        most_gap: Layers. A scan that is needed waits no longer.
        damping_threshold, damping_shrink, least_damping_factor: The factors of `AdaptiveDamping`. Without
            it, an undecided device can oscillate for ever.
    """

    scan_false_alarms: float = 2.0
    least_prob: float = 0.01
    rescan_share: float = 0.8
    stall_share: float = 0.85
    early_stall_share: float = 0.4
    least_gap: int = 2
    most_gap: int = 8
    damping_threshold: float = 0.95
    damping_shrink: float = 0.8
    least_damping_factor: float = 0.4

    @property
    def adaptive_damping(self) -> AdaptiveDamping:
        """The rule that the last three fields describe."""
        return AdaptiveDamping(self.damping_threshold, self.damping_shrink, self.least_damping_factor)


class LastScan(NamedTuple):
    """What a `Shortlist` remembers of each frame's last scan, `[frames]`.

    Attributes:
        power, active: The residual's power and Σ prob² at that time. With the squares, many unlikely devices
            do not count as one active device.
        age: Layers since then.
        due: Whether the next layer starts with a scan.
    """

    power: Tensor
    active: Tensor
    age: Tensor
    due: Tensor


class ShortlistState(AmpState):
    """The state between two layers on a `Shortlist`.

    Its grids are `[frames, N, T, M]`, and `power` is the mean over the resource elements that carry pilots.
    """

    @classmethod
    def empty(cls, problem: Problem, per_frame: Any) -> "ShortlistState":
        """With no candidate yet, the residual is y."""
        y = problem.y.mT.unflatten(1, (problem.pilots.N, problem.pilots.T)).contiguous()
        prob, zeros = problem.power.new_zeros(len(y), 0), torch.zeros_like(problem.power)
        # The first scan knows nothing of the frame's devices, so another must follow it.
        scan = LastScan(zeros + torch.inf, zeros - torch.inf, zeros, zeros == 0)
        state = cls(y, y, torch.zeros_like(y), problem.power, per_frame, prob.long(), prob.bool(), prob)
        return state._replace(last_scan=scan)

    def of_all(self, values: Tensor, K: int) -> Tensor:
        """`[frames, K, ...]` from the candidates' `[frames, D, ...]`, with zeros for the other devices."""
        return self._put(values, values.new_zeros(len(values), K, *values.shape[2:]))

    def ranking(self, llr: Tensor, others: Tensor) -> Tensor:
        """`[frames, K]` the candidates' `llr`, `[frames, D]`, and `others` for the remaining devices."""
        return self._put(llr, others.to(llr, copy=True))

    def _put(self, values: Tensor, out: Tensor) -> Tensor:
        frame, place = self.present.nonzero(as_tuple=True)
        return out.index_put_((frame, self.devices[frame, place]), values[frame, place])


@dataclass
class Shortlist(DeviceSet):
    """A candidate set that grows until a scan finds no more active devices. Its state is a `ShortlistState`.

    Attributes:
        extra_candidates: A scan adds this many devices beyond those with a score above 0.
        capacity: The most devices that one scan adds.
    """

    iteration: CandidateIteration
    settings: ShortlistSettings
    extra_candidates: int
    capacity: int

    def update(self, state: ShortlistState, depth: int) -> tuple[ShortlistState, Tensor | None]:
        """In the frames that are due: drop the silent candidates, and add the devices of the best scores."""
        due = state.last_scan.due
        if depth % self.settings.least_gap or not due.any():
            return state, None
        kept = state.present & (self.iteration.worth_keeping(state, self.settings.least_prob) | ~due[:, None])
        frames = None if due.all() else due.nonzero()[:, 0]
        with torch.no_grad():
            score, details = self.iteration.scan(state, frames)
        state = state._replace(score=score if frames is None else state.score.index_copy(0, frames, score))
        devices, counts, details = self._best_scores(state, kept, frames, score, details)
        present = torch.arange(devices.shape[1], device=devices.device) < counts[:, None]
        new = devices, present, state.prob.new_zeros(devices.shape)
        fields = *new, self.iteration.enter(state, devices, *details)
        if state.per_device is not None:
            fields = joined((state.devices, kept, state.prob * kept, state.per_device), fields)
            present_first = fields[1].argsort(dim=1, descending=True, stable=True)
            fields = select(fields, present_first[:, : int(fields[1].sum(1).max())])
        devices, present, prob, per_device = fields
        return state._replace(devices=devices, present=present, prob=prob, per_device=per_device), due

    def _best_scores(
        self, state: ShortlistState, kept: Tensor, frames: Tensor | None, score: Tensor, details: list[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """`[frames, D]` devices by falling score, how many of them each frame takes, and their details."""
        listed, kept = take((state.devices, kept), frames)
        score = score.scatter_reduce(1, listed, torch.where(kept, -torch.inf, torch.inf).to(score), "amin")
        counts = ((score > 0).sum(1) + self.extra_candidates).clamp_max(self.capacity)
        counts = counts.minimum(score.shape[1] - kept.sum(1))
        devices = score.topk(int(counts.max())).indices
        found = devices, counts, [values.gather(1, devices) for values in details]
        if frames is None:
            return found
        return map_tensors(lambda x: x.new_zeros(len(state.y), *x.shape[1:]).index_copy(0, frames, x), found)

    @torch.no_grad()
    def review(
        self, old: ShortlistState, new: ShortlistState, depth: int
    ) -> tuple[ShortlistState, Tensor, Tensor]:
        """Decide which frames need another scan, and whether it is due now."""
        s, last = self.settings, new.last_scan
        count, age = new.prob.square().sum(1), last.age + 1
        grown = count > last.active + 0.5
        complete = (new.power >= s.rescan_share * last.power) & ~grown
        if (depth + 1) % s.least_gap:
            scan = LastScan(last.power, last.active, age, torch.zeros_like(last.due))
        else:
            stalled = new.power >= torch.where(grown, s.early_stall_share, s.stall_share) * old.power
            due = ~complete & (stalled | (age >= s.most_gap))
            scan = LastScan(new.power.where(due, last.power), count.where(due, last.active), age * ~due, due)
        return new._replace(last_scan=scan), grown, complete & (age >= s.least_gap)


def joined(first: Any, second: Any) -> Any:
    """Two nested tuples of `[frames, D, ...]` tensors, as one with the candidates of both."""
    return map_tensors(lambda a, b: torch.cat([a, b], 1), first, second)


def select(fields: Any, places: Tensor) -> Any:
    """A nested tuple of `[frames, D, ...]` tensors, with only the candidates at `places`, `[frames, D']`."""
    frames = torch.arange(places.shape[0], device=places.device)[:, None]

    def pick(x: Tensor) -> Tensor:
        rows = (places + x.shape[1] * frames).flatten()
        return x.flatten(0, 1).index_select(0, rows).unflatten(0, places.shape)

    return map_tensors(pick, fields)


def noise_energy(count: Tensor, chance: float) -> Tensor:
    """The energy that `count` CN(0, 1) samples exceed with this `chance`, after Wilson and Hilferty."""
    return count * (1 - 1 / (9 * count) + normal_quantile(chance) / (3 * count.sqrt())) ** 3


def normal_quantile(chance: float) -> float:
    """The value that N(0, 1) exceeds with this `chance`, but at least 0."""
    return -NormalDist().inv_cdf(min(chance, 0.5))
