"""How often the static receivers flag frames beyond their model, and frames within it.

Run: python -m benchmarks.doubts
"""

import random
import time
import warnings
from collections import Counter
from typing import Any

import torch

from benchmarks.channels import load_channel
from turbomp_nn import ModelFitWarning, Scenario, load, simulate
from turbomp_nn.interface import diagnosis
from turbomp_nn.interface.problem import normalise
from turbomp_nn.link import make_generator

RECEIVERS = ["turbo_mp_mixture", "turbo_mp_subspace", "turbo_mp_nn"]

IMPAIRMENTS: dict[str, tuple[str, dict[str, Any]]] = {
    "offset ±350 Hz": (diagnosis.TIME_VARYING, {"frequency_offset_hz": [-350, 350]}),
    "Doppler 100 Hz": (diagnosis.TIME_VARYING, {"doppler_hz": 100}),
    "timing ±1 µs": (diagnosis.OUTSIDE_BASIS, {"timing_offset_us": [-1, 1]}),
    "wideband interferer, 20 dB": (diagnosis.INTERFERENCE, {"interference_db": 20}),
    "two subcarriers, 40 dB": (diagnosis.INTERFERENCE, {"interference_db": 40, "jammed_subcarriers": 2}),
}
FRAMES, SETTINGS, PER_SETTING = 48, 100, 12


def impaired() -> None:
    """At the reference setting, with no side information."""
    for case, (doubt, keys) in IMPAIRMENTS.items():
        frames = simulate(Scenario(), FRAMES, load_channel("tdl_c", **keys), seed=500)
        found = {name: int(load(name)(frames.y, frames.pilots).doubts[doubt].sum()) for name in RECEIVERS}
        print(f"{case}: flagged of {FRAMES}: {found}")


def sound(name: str) -> None:
    """Channels like those of training, at random settings. Every second setting gives the noise variance."""
    receiver, draw, counts = load(name), random.Random(name), Counter[str]()
    channel = load_channel("broad" if "mixture" in name else "tdl_c")
    for index in range(SETTINGS):
        T, M = draw.choice([1, 2, 4, 8, 14]), draw.choice([1, 2, 4, 8])
        family = draw.choice(["dft", "gaussian", "qpsk", "hadamard", "zadoff_chu"]) if T <= 2 else "dft"
        K, devices = max(150, 72 * T), draw.choice([2, 4, T, 2 * T, 4 * T, 6 * T])
        scenario = Scenario(K, M, T, 72, draw.choice([-10, 0, 10, 20, 30, 40]), devices / K, pilots=family)
        frames = simulate(scenario, PER_SETTING, channel, seed=1000 + index)
        doubts = receiver(frames.y, frames.pilots, scenario.noise_var if index % 2 else None).doubts
        poor = doubts.pop(diagnosis.UNEXPLAINED) | doubts.pop(diagnosis.UNDECIDED)
        # At a very low SNR, undecided devices are the right answer.
        strong = (frames.active.sum(1) > 0) & (scenario.snr_db >= 0)
        counts["frames"] += PER_SETTING
        counts["flagged by the other doubts"] += int(torch.stack(list(doubts.values())).any(0).sum())
        counts["frames with a device at 0 dB or more"] += int(strong.sum())
        counts["of those, unexplained or undecided"] += int((poor & strong).sum())
        counts["of the rest, unexplained or undecided"] += int((poor & ~strong).sum())
    print(f"{name}: {dict(counts)}")


def empty(count: int = 256) -> None:
    """Frames of noise alone at the reference setting, with no side information."""
    pilots = simulate().pilots
    y = torch.randn(count, 8, pilots.T, pilots.N, dtype=torch.complex64, generator=make_generator(0, "noise"))
    for name in (*RECEIVERS, "turbo_mp_adaptive"):
        estimate = load(name)(y, pilots)
        alarm, flagged = estimate.active.any(1), estimate.doubtful
        assert flagged is not None
        print(
            f"{name}, {count} frames of noise: {int(alarm.sum())} have a false alarm, of which "
            f"{int((alarm & flagged).sum())} are flagged; {int((~alarm & flagged).sum())} others are flagged"
        )


@torch.no_grad()
def cost(calls: int = 200) -> None:
    """CPU time of the diagnosis of one frame at the reference setting."""
    receiver, frames = load("turbo_mp_mixture"), simulate()
    problem, _ = normalise(frames.y, frames.pilots, receiver.anchor)
    estimate, start = receiver.infer(problem, None, False), time.process_time()
    for _ in range(calls):
        receiver.find_doubts(estimate, problem)
    print(f"diagnosis of one frame: {1e3 * (time.process_time() - start) / calls:.2f} ms")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelFitWarning)
    impaired()
    for receiver_name in RECEIVERS:
        sound(receiver_name)
    empty()
    cost()
