"""A neural denoiser on the candidates. Usage: python examples/neural_denoiser.py [K=200 frames=400 …]"""

import sys
from dataclasses import replace

import torch
from torch import nn

from turbomp_nn import Scenario, load, save, simulate, train
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.operators import LearnedBasis
from turbomp_nn.unfolding import TurboMP


class Denoiser(nn.Module):
    """A perceptron reads a device's power in each column and sets the prior variance of a Wiener filter."""

    def __init__(self, R, width=32):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(R, width), nn.SiLU(), nn.Linear(width, R))

    def forward(self, noisy, variance):  # [frames, devices, M, R], and what broadcasts to it
        power = (noisy * noisy.conj()).real.mean(2, keepdim=True)
        prior = (self.net((power + variance).log() / 4) - 4).exp()
        shrink = prior / (prior + variance)
        llr = noisy.shape[2] * (shrink * power / variance - (prior / variance).log1p()).sum((2, 3))
        return shrink * noisy, llr, shrink * variance  # the third output is optional


def make(N=72, R=8):
    polynomials = torch.linalg.qr(torch.linspace(-1, 1, N)[:, None] ** torch.arange(R)).Q
    return TurboMP(LearnedBasis(N**0.5 * polynomials), [Denoiser(R)], damped_layers=8, shortlist=True)


if __name__ == "__main__":
    size = {key: int(value) for key, value in (word.split("=") for word in sys.argv[1:])}
    frames, layers = size.pop("frames", 800), size.pop("layers", 10)
    scenario = Scenario(**size)
    torch.manual_seed(0)
    untrained = make(scenario.N).requires_grad_(False)
    receiver = make(scenario.N)
    train(receiver, scenario, frames=frames, layers=layers, learning_rate=0.01, validation_frames=8)
    save(receiver, "neural_denoiser.ckpt")
    trained = load("neural_denoiser.ckpt", factory=lambda: make(scenario.N))

    fresh = simulate(scenario, 32, seed=1)
    for name, one in {"untrained": untrained, "trained": trained, "turbo_mp_nn": load("turbo_mp_nn")}.items():
        print(f"{name}: {nmse_db(one.on_frames(fresh, layers=layers), fresh):.2f} dB")

    # The layers see only the candidates, so the same weights work for K=100,000 with as many active devices.
    many = replace(scenario, K=100_000, activity_rate=scenario.activity_rate * scenario.K / 100_000)
    fresh = simulate(many, 4, seed=1)
    print(f"trained, K={many.K}: {nmse_db(trained.on_frames(fresh), fresh):.2f} dB")
