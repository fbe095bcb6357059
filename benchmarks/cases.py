"""One receiver on one kind of frame, with its time and its accuracy.

This module also runs under earlier commits of the package, so it imports only released names.
"""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import torch

from benchmarks.channels import load_channel
from benchmarks.timing import median_seconds
from turbomp_nn import Scenario, load, make_pilots, simulate
from turbomp_nn.evaluation.metrics import channel_energy, decibels, squared_error
from turbomp_nn.link import Frames

PAPER, EM = "turbo_mp_nn", "turbo_mp_em"
SUBSPACE, MIXTURE = "turbo_mp_subspace", "turbo_mp_mixture"
ADAPTIVE, SPATIAL = "turbo_mp_adaptive", "turbo_mp_spatial"
# The trained receivers that serve the reference setting.
ON_THE_GRID = PAPER, SUBSPACE, MIXTURE, ADAPTIVE, SPATIAL, "turbo_mp_lite"
DENSE = "dense NumPy AMP"


@dataclass(frozen=True)
class Case:
    """What to run.

    Attributes:
        setting: Arguments of `Scenario`.
        options: Arguments of `load`.
        channel: A name in `configs/channel`.
        frames: The number of frames in one call.
        calls: The number of calls in one round.
        blind: Whether the receiver must estimate the noise variance and the channel gain itself.
        diagnose: Whether the receiver looks for doubts, as it does in a plain call.
    """

    receiver: str
    setting: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    channel: str = "tdl_c"
    frames: int = 16
    calls: int = 1
    blind: bool = False
    diagnose: bool = True
    device: str = "cpu"

    def tiny(self) -> "Case":
        """The same case at a size that only shows whether it runs."""
        setting = self.setting | {"K": 150, "M": 2, "T": 2, "N": 72, "activity_rate": 0.03}
        return replace(self, setting=setting, frames=min(self.frames, 2), calls=1)


class Round(NamedTuple):
    """The calls of one round.

    Attributes:
        seconds: The time per frame.
        received: The energy of y. It shows whether two processes had the same frames.
        energy, error: The energy of the channels, and the squared error of their estimates.
        wrong: For each frame, the share of the devices with a wrong activity decision.
    """

    seconds: float
    received: float
    energy: float
    error: float
    wrong: list[float]


class Rounds(list[Round]):
    """The rounds of one case. Each has its own frames."""

    @property
    def ms(self) -> float:
        """The median time per frame."""
        return 1e3 * statistics.median(each.seconds for each in self)

    @property
    def nmse_db(self) -> float:
        return decibels(sum(each.error for each in self) / sum(each.energy for each in self))

    @property
    def pe(self) -> tuple[float, float]:
        """Pe and half the width of its 95% interval. Errors come in groups, so each frame is one sample."""
        wrong = [share for each in self for share in each.wrong]
        deviation = statistics.stdev(wrong) if len(wrong) > 1 else math.inf
        return statistics.mean(wrong), 1.96 * deviation / math.sqrt(len(wrong))

    def time_ratios(self, other: "Rounds") -> list[float]:
        """This time over the other's, round by round. A slow change in the machine's load cancels."""
        return [own.seconds / its.seconds for own, its in zip(self, other, strict=True)]


_pilots = cache(make_pilots)
_channel = cache(load_channel)
_receivers: dict[str, Any] = {}


def _receiver(case: Case) -> Any:
    key = repr((case.receiver, case.options, case.device))
    if key in _receivers:
        return _receivers[key]
    if case.receiver == DENSE:
        from benchmarks.dense_amp import DenseAmp  # it imports names that earlier commits lack

        _receivers[key] = DenseAmp()
    else:
        _receivers[key] = load(case.receiver, **case.options).to(case.device)
    return _receivers[key]


def draw_frames(case: Case, batch: int) -> Frames:
    """The frames of one call. They depend only on the case and on the number `batch`."""
    s = Scenario(**case.setting)
    pilots = _pilots(s.pilots, s.K, s.T, s.N)
    return simulate(s, case.frames, _channel(case.channel), pilots, batch=(batch,), device=case.device)


def _call(receiver: Any, frames: Frames, case: Case) -> Any:
    if not case.diagnose or case.receiver in (DENSE, "oracle"):  # these two have no plain call
        return receiver.on_frames(frames, case.blind)
    s = frames.scenario
    known = {"noise_var": s.noise_var, "channel_gain": 1.0, "activity_rate": s.activity_rate}
    told: dict[str, Any] = (
        {} if case.blind else {k: known[k] for k in known if k in receiver.side_information}
    )
    if "symbol_duration" in case.setting:
        told["symbol_duration"] = s.symbol_duration
    return receiver(frames.y, frames.pilots, **told, subcarrier_spacing=s.subcarrier_spacing)


def run(case: Case, number: int, clock: Callable[[], float] = time.perf_counter) -> Round:
    """Run the round `number`. Only the calls of the receiver are timed."""
    receiver = _receiver(case)

    def now() -> float:
        if case.device.startswith("cuda"):
            torch.cuda.synchronize()
        return clock()

    batches = [draw_frames(case, number * case.calls + call) for call in range(case.calls)]
    start = now()
    estimates = [_call(receiver, frames, case) for frames in batches]
    seconds = now() - start

    pairs = list(zip(estimates, batches, strict=True))
    wrong = torch.cat([estimate.active != frames.active for estimate, frames in pairs])
    return Round(
        seconds=seconds / (case.calls * case.frames),
        received=sum(frames.y.abs().square().sum().item() for frames in batches),
        energy=sum(channel_energy(frames).sum().item() for frames in batches),
        error=sum(squared_error(estimate, frames).sum().item() for estimate, frames in pairs),
        wrong=wrong.double().mean(1).tolist(),
    )


def step_seconds(case: Case, repeats: int) -> float:
    """The time of the forward pass, the backward pass and Adam's update."""
    receiver = load(case.receiver).to(case.device).requires_grad_(True)
    frames = draw_frames(case, 0)
    optimizer = torch.optim.Adam(receiver.parameters(), lr=0)

    def step() -> None:
        optimizer.zero_grad()
        loss = squared_error(receiver.on_frames(frames, layers=8), frames).sum().log()
        loss.backward()
        optimizer.step()
        loss.item()  # waits for a GPU

    return median_seconds({"step": step}, repeats)["step"]
