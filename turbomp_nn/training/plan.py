"""What is trained on at each step. It depends only on the step number, so a run resumes exactly."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from turbomp_nn.errors import TurboMPError, require_choice, require_integer, require_number
from turbomp_nn.link import ChannelModel, Frames, Pilots, Scenario, make_generator, make_pilots, simulate
from turbomp_nn.link.pilot_families import FAMILIES, NR_FAMILIES

LESS_MEMORY = "Lower batch_size, layers, K or M."
# The keys from which a batch draws its setting, and the field of the scenario that each replaces.
DRAWS = {f"{key}_range": key for key in ("T", "snr_db", "M", "activity_rate")} | {"pilot_families": "pilots"}
# These cannot be drawn if the pilots are given or learned.
BOUND_TO_PILOTS = ("T_range", "pilot_families")
_RANGES: dict[str, Callable[[str, Any], float]] = {
    "T_range": require_integer,
    "M_range": require_integer,
    "snr_db_range": require_number,
    "activity_rate_range": partial(require_number, low=0, high=1, ends="[)"),
}
# A scenario needs an activity rate above 0. At this one, no device is active in practice.
_LEAST_ACTIVITY_RATE = 1e-9


@dataclass(frozen=True)
class Plan:
    """The layer-by-layer schedule: equal shares of the steps at depth `first_depth`, … `layers`.

    Attributes:
        frames: Training frames over all ranks, rounded up to whole rounds.
        batch_size: Frames per batch and rank.
        save_every: Most steps in a round. Each round ends with a validation and a checkpoint.
        ranks: Number of processes that train together, on all nodes.
        undamped: Train without the receiver's damping. With damping, θ learns to compensate for it. That
            gains 0.1 dB at the training depth, but loses far more at low SNR and with short pilots.
        first_depth: The depth of the first steps. If it equals `layers`, training is end to end.
        greedy: For untied layers. While the depth grows, each new layer learns and the earlier ones are
            frozen. That takes half of the steps. In the other half, all layers learn together.
        accumulate_grad_batches: Batches per step and rank. Their gradients are averaged.
        num_nodes: The machines that the ranks are spread over.
    """

    frames: int = 10_000
    batch_size: int = 4
    layers: int = 10
    save_every: int = 50
    ranks: int = 1
    undamped: bool = False
    first_depth: int = 1
    greedy: bool = False
    accumulate_grad_batches: int = 1
    num_nodes: int = 1

    def __post_init__(self) -> None:
        require_integer("frames", self.frames, 0)
        for name, value in vars(self).items():
            if name not in ("frames", "undamped", "greedy"):
                require_integer(name, value)
        if self.first_depth > self.layers:
            raise TurboMPError(f"first_depth={self.first_depth} exceeds layers={self.layers}. Lower it.")

    @property
    def devices(self) -> int:
        """Ranks on each node."""
        return self.ranks // self.num_nodes

    @property
    def _shares(self) -> int:
        return (self.layers - self.first_depth + 1) * (2 if self.greedy else 1)

    @property
    def _least_per_depth(self) -> int:
        frames_per_step = self.batch_size * self.ranks * self.accumulate_grad_batches
        return max(1, math.ceil(self.frames / (frames_per_step * self._shares)))

    @property
    def steps_per_round(self) -> int:
        """Steps between two validations. The steps at one depth are a whole number of rounds."""
        return math.ceil(self._least_per_depth / math.ceil(self._least_per_depth / self.save_every))

    @property
    def steps_per_depth(self) -> int:
        """Steps at each depth."""
        return self.steps_per_round * math.ceil(self._least_per_depth / self.steps_per_round)

    @property
    def steps(self) -> int:
        """Steps in the whole run."""
        return self._shares * self.steps_per_depth

    def depth(self, step: int) -> int:
        """Layers unfolded at `step`, counted from 0."""
        return min(self.layers, self.first_depth + step // self.steps_per_depth)

    def held_layers(self, step: int) -> int:
        """How many of the first layers keep their own parameters as they are at `step`."""
        growing = self.greedy and self.steps_per_depth <= step < self.steps // 2
        return self.depth(step) - 1 if growing else 0

    def is_growing(self, step: int) -> bool:
        """Whether some layer is still missing or held at `step`."""
        return self.depth(step) < self.layers or self.held_layers(step) > 0

    def is_finished(self, contents: dict[str, Any]) -> bool:
        """Whether the checkpoint with these contents ends the training."""
        return contents.get("global_step", 0) >= self.steps or contents.get("stopped_early", False)

    def rate_factor(self, step: int) -> float:
        """Cosine decay of the learning rate, from 1 to 0.05."""
        return 0.05 + 0.475 * (1 + math.cos(math.pi * min(1, step / self.steps)))


@dataclass(frozen=True)
class Batches:
    """Fresh frames for training, and a fixed set at `scenario` for validation.

    Attributes:
        T_range, snr_db_range, M_range, activity_rate_range: If given, each training batch draws its T, SNR,
            M or activity rate uniformly from [low, high]. The activity rate may start at 0.
        pilot_families: If given, each training batch draws its pilot family from this list.
        source: A receiver's `training_frames`, which then makes all frames.
    """

    scenario: Scenario
    channel: ChannelModel
    seed: int = 0
    validation_frames: int = 64
    T_range: tuple[int, int] | None = None
    snr_db_range: tuple[float, float] | None = None
    M_range: tuple[int, int] | None = None
    activity_rate_range: tuple[float, float] | None = None
    pilot_families: Sequence[str] | None = None
    source: Callable[..., Frames] | None = None

    def __post_init__(self) -> None:
        require_integer("seed", self.seed, 0)
        require_integer("validation_frames", self.validation_frames)
        for name, check in _RANGES.items():
            if (ends := getattr(self, name)) is None:
                continue
            numbers = [check(name, end) for end in ends] if isinstance(ends, list | tuple) else []
            if len(numbers) != 2 or numbers[0] > numbers[1]:
                raise TurboMPError(f"{name} must be [low, high] or null, not {ends!r}.")
        if (families := self.pilot_families) is not None:
            if not isinstance(families, list | tuple) or not families:
                raise TurboMPError(f"pilot_families must be a list such as [dft,qpsk], not {families!r}.")
            for family in families:
                if family in NR_FAMILIES:
                    raise TurboMPError(
                        f"pilot_families draws only random pilots: {', '.join(FAMILIES)}. To train on "
                        f"{family}, set pilots={family} and pilot_families=null."
                    )
                require_choice("pilot family", family, FAMILIES)

    @property
    def largest(self) -> Scenario:
        """The setting that needs the most memory."""
        s = self.scenario
        dense = [family for family in self.pilot_families or () if family != "dft"]
        s = replace(s, pilots=dense[0]) if dense else s
        return replace(s, T=max(s.T, *self.T_range or [1]), M=max(s.M, *self.M_range or [1]))

    def training(
        self, step: int, rank: int, size: int, device: torch.device | str = "cpu", pilots: Any = None
    ) -> Frames:
        """The batch of one step on one rank. Without `pilots`, it draws new ones."""
        if self.source:
            return self.source(self.seed, "train", rank * 2**32 + step, size, device)
        s, generator = self.scenario, make_generator(self.seed, "setting", rank, step)

        def whole(low: int, high: int) -> int:
            return int(torch.randint(low, high + 1, (), generator=generator))

        def real(low: float, high: float) -> float:
            return low + (high - low) * float(torch.rand((), generator=generator, dtype=torch.float32))

        # Add any new draw at the end, so that a training from an earlier release resumes on the same frames.
        if self.T_range:
            s = replace(s, T=whole(*self.T_range))
        if self.snr_db_range:
            s = replace(s, snr_db=real(*self.snr_db_range))
        pilot_seed = 0 if pilots else whole(2**31, 2**62 - 1)
        if self.M_range:
            s = replace(s, M=whole(*self.M_range))
        if self.activity_rate_range:
            s = replace(s, activity_rate=max(_LEAST_ACTIVITY_RATE, real(*self.activity_rate_range)))
        if self.pilot_families:
            s = replace(s, pilots=self.pilot_families[whole(0, len(self.pilot_families) - 1)])
        s = _at_power_of(pilots, s)
        pilots = pilots or make_pilots(s.pilots, s.K, s.T, s.N, pilot_seed, device)
        return simulate(s, size, self.channel, pilots, self.seed, "train", (rank, step), device)

    @property
    def validation_size(self) -> int:
        """Validation frames per batch. Each has an estimate per layer, so large frames come one by one."""
        return max(1, min(8, 2**16 // (self.scenario.K * self.scenario.M)))

    def each_validation(
        self, rank: int, ranks: int, device: torch.device | str, pilots: Pilots | None, size: int
    ) -> Iterator[Frames]:
        """This rank's share of the validation set, which is the same for any number of ranks."""
        s, total = _at_power_of(pilots, self.scenario), self.validation_frames
        pilots = pilots or make_pilots(s.pilots, s.K, s.T, s.N, self.seed + 2**62)
        for start in range(0, total, size)[rank::ranks]:
            count = min(size, total - start)
            if self.source:
                yield self.source(self.seed, "validation", start // size, count, device)
            else:
                yield simulate(s, count, self.channel, pilots, self.seed, "validation", (start,), device)

    def validation(self, rank: int = 0, ranks: int = 1, device: torch.device | str = "cpu") -> list[Frames]:
        """All of that share at once."""
        return list(self.each_validation(rank, ranks, device, None, self.validation_size))


def _at_power_of(pilots: Pilots | None, s: Scenario) -> Scenario:
    """The scenario that has the SNR `s.snr_db` with the user's pilots. The simulator assumes power 1."""
    if pilots is None or pilots.differentiable or math.isclose(pilots.power, 1, rel_tol=1e-3):
        return s
    return replace(s, snr_db=s.snr_db - 10 * math.log10(pilots.power))
