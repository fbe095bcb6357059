"""One receiver on one kind of frame, timed and scored. This runs under either version of the package."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Literal, NamedTuple

import torch

from turbomp_nn import Scenario, load, make_pilots, simulate
from turbomp_nn.evaluation.metrics import channel_energy, decibels, squared_error
from turbomp_nn.link import Frames
from turbomp_nn.resources import shipped

PAPER, EM = "turbo_mp_nn", "turbo_mp_em"
SUBSPACE, MIXTURE = "turbo_mp_subspace", "turbo_mp_mixture"
ADAPTIVE, SPATIAL = "turbo_mp_adaptive", "turbo_mp_spatial"
DENSE = "dense NumPy AMP"


@dataclass(frozen=True)
class Case:
    """What to run.

    Attributes:
        setting: Arguments of `Scenario`.
        options: Arguments of `load`.
        channel: A name in `configs/channel`; None is TDL-C.
        call: "batch" passes all frames to `on_frames`, and "single" one at a time. "plain" passes one at a
            time to the receiver itself, which then also diagnoses it.
    """

    receiver: str
    setting: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    channel: str | None = None
    call: Literal["batch", "single", "plain"] = "batch"
    device: str = "cpu"

    def tiny(self) -> "Case":
        """The same path at a size that only shows whether it runs."""
        return replace(
            self, setting=self.setting | {"K": 150, "M": 2, "T": 2, "N": 72, "activity_rate": 0.03}
        )


def among(K: int) -> dict[str, Any]:
    """The setting with 50 active devices among K, on average."""
    return {"K": K, "activity_rate": 50 / K}


class Round(NamedTuple):
    """One timed pass: seconds per frame, and for each frame its energies and its share of wrong decisions."""

    seconds: float
    received: list[float]
    energy: list[float]
    error: list[float]
    wrong: list[float]


class Rounds(list[Round]):
    """The passes of one case, each on frames of its own."""

    @property
    def ms(self) -> float:
        return 1e3 * statistics.median(each.seconds for each in self)

    @property
    def nmse_db(self) -> float:
        return decibels(sum(sum(each.error) for each in self) / sum(sum(each.energy) for each in self))

    @property
    def pe(self) -> tuple[float, float]:
        """Pe and half the width of its 95% interval. Errors cluster, so the frame is the unit."""
        wrong = [share for each in self for share in each.wrong]
        return statistics.mean(wrong), 1.96 * statistics.stdev(wrong) / math.sqrt(len(wrong))

    def time_over(self, other: "Rounds") -> float:
        """The median ratio of passes that ran one after the other, which a drifting machine leaves alone."""
        return statistics.median(own.seconds / its.seconds for own, its in zip(self, other, strict=True))


_pilots = cache(make_pilots)


@cache
def _receiver(name: str, device: str, **options: Any) -> Any:
    if name != DENSE:
        return load(name, **options).to(device)
    from benchmarks.dense_amp import DenseAmp  # release 0.1 lacks its imports

    return DenseAmp()


def _frames(case: Case, count: int, number: int) -> Frames:
    s, channel = Scenario(**case.setting), None
    if case.channel:
        from hydra.utils import instantiate
        from omegaconf import OmegaConf

        config = OmegaConf.load(shipped("configs") / "channel" / f"{case.channel}.yaml")
        channel = instantiate(config, _convert_="all")
    return simulate(s, count, channel, _pilots(s.pilots, s.K, s.T, s.N), batch=(number,), device=case.device)


def _one_by_one(frames: Frames) -> list[Frames]:
    assert len(frames.factor) == 1, "only frames of a static channel with one profile can be split"
    responses = frames.response.split(frames.active.sum(1).tolist())
    return [
        Frames(frames.scenario, frames.pilots, y[None], active[None], response, frames.factor)
        for y, active, response in zip(frames.y, frames.active, responses, strict=True)
    ]


def run(case: Case, count: int, number: int, clock: Callable[[], float] = time.perf_counter) -> Round:
    """Time the receiver's calls alone, on the batch `number` of `count` frames."""
    receiver, frames = _receiver(case.receiver, case.device, **case.options), _frames(case, count, number)

    def now() -> float:
        if case.device == "cuda":
            torch.cuda.synchronize()
        return clock()

    parts, estimates = [frames] if case.call == "batch" else _one_by_one(frames), []
    start = now()
    for part in parts:
        if case.call == "plain":
            estimates.append(receiver(part.y, part.pilots, part.noise_var, 1.0))
        else:
            estimates.append(receiver.on_frames(part))
    seconds = now() - start
    error = torch.cat([squared_error(*pair) for pair in zip(estimates, parts, strict=True)])
    wrong = (torch.cat([estimate.active for estimate in estimates]) != frames.active).double().mean(1)
    received = frames.y.abs().square().sum((1, 2, 3))
    return Round(seconds / count, *(x.tolist() for x in (received, channel_energy(frames), error, wrong)))
