"""What `turbo_mp_flat` is trained on: a new small system in every step, and a loss that suits them all."""

import math
import random

import torch
from torch import Tensor
from torch.nn.functional import softplus

from turbomp_nn.interface import Estimate
from turbomp_nn.link import ChannelModel, Frames, Scenario, make_generator, make_pilots, simulate
from turbomp_nn.link.cell import BeamSparseChannel, CellChannel, CellFreeChannel, RayleighChannel

# A wrong LLR costs its size up to about this, and then only its logarithm. The first layers give some of 10⁵.
_LARGE_LLR = 10.0
# Below this cross-entropy per active device, in nats, a system counts as solved.
_SOLVED = 0.05


def random_frames(seed: int, split: str, step: int, size: int, device: torch.device | str) -> Frames:
    """`size` frames of one random system.

    L is 12 to 64, K/L is 2 to 32, and M is 1 to 256. The load λ·K/L goes up to about what M antennas can
    resolve, and in one system of eight up to twice that. The gains spread over up to 55 dB.
    """
    draw = random.Random(make_generator(seed, split, step, "system").initial_seed())

    def between(least: float, most: float) -> float:
        return math.exp(draw.uniform(math.log(least), math.log(most)))

    L, M = round(between(12, 64)), round(between(1, 256) if draw.random() < 0.7 else between(8, 256))
    # The SNR of the weakest devices, as the number of standard deviations by which one alone stands out.
    snr_db = 10 * math.log10(between(4, 100 if draw.random() < 0.5 else 10_000) / L / math.sqrt(M))
    kind, spread = draw.random(), 55 * draw.random() ** 1.5
    channel: ChannelModel = RayleighChannel()
    if kind < 0.15:
        points, L = draw.randint(2, 12), min(L, 24)
        snr_db, M = draw.uniform(-5, 15), points * draw.randint(1, 4)
        side, shadowing = between(300, 2000), draw.uniform(0, 8)
        channel = CellFreeChannel(points, side, side / 2, shadowing_db=shadowing, power_control=kind < 0.1)
    elif kind < 0.45:
        area = draw.choice(["area", "distance"])
        channel = CellChannel(
            (1000 / 10 ** (spread / 36.7), 1000), area, shadowing_db=draw.uniform(0, 2) ** 2
        )
    elif kind < 0.7:
        channel = RayleighChannel(gain_db=(0, spread))
        snr_db += 10 * math.log10((10 ** (spread / 10) - 1) / (spread * math.log(10) / 10))
    elif kind < 0.8:
        channel = BeamSparseChannel((math.ceil(M * draw.uniform(0.3, 0.8)), math.ceil(M * 0.9)))

    K = round(L * min(between(2, 64), between(8, 32)))
    load = draw.random() ** 0.6 * min(3.5, 0.45 + 0.28 * math.sqrt(M)) * (2 if draw.random() < 0.125 else 1)
    rate = min(0.5, max(load * L if draw.random() < 0.95 else 0, 0.3) / K)
    family = draw.choice(["gaussian", "gaussian", "qpsk", "random_phase"])
    scenario = Scenario(K, M, L, 1, snr_db, rate, pilots=family, fixed_count=draw.random() < 0.5)
    pilots = make_pilots(family, K, L, 1, draw.getrandbits(31), device)
    return simulate(scenario, size, channel, pilots, seed, split, (step,), device)


def detection_loss(estimate: Estimate, frames: Frames) -> Tensor:
    """ln of the cross-entropy per active device. The logarithm gives easy and hard systems like weights."""
    assert estimate.activity_llr is not None
    wrong = softplus(estimate.activity_llr.where(~frames.active, -estimate.activity_llr))
    entropy = _LARGE_LLR * (wrong / _LARGE_LLR).log1p().sum()
    return (entropy / (frames.active.sum() + len(frames)) + _SOLVED).log()
