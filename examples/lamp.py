"""Learned AMP (Borgerding and Schniter) from scratch. Usage: python examples/lamp.py [K=200 frames=400 …]"""

import sys

import torch
from torch import nn

from turbomp_nn import Estimate, Scenario, load, save, simulate, train
from turbomp_nn.evaluation.metrics import nmse_db


class Lamp(nn.Module):
    """x ← β·η(x + B v; α·σ) and v ← y − A x + b·v, where η soft-thresholds each device as a whole."""

    def __init__(self, N=72, R=6, layers=10):
        super().__init__()
        polynomials = torch.linalg.qr(torch.linspace(-1, 1, N)[:, None] ** torch.arange(R)).Q
        self.register_buffer("basis", N**0.5 * polynomials)
        self.mix = nn.Parameter(torch.zeros(R, R))  # B is Aᴴ, and then a learned mix of the columns
        self.log_alpha = nn.Parameter(torch.full((layers,), 0.3))
        self.log_beta = nn.Parameter(-0.2 * torch.arange(R).repeat(layers, 1))  # β = 1 would diverge

    def forward(self, y, pilots, noise_var=None, channel_gain=None, layers=None):
        (K, T, N), R = pilots.shape, len(self.mix)
        basis, mix = self.basis.to(y), (torch.eye(R).to(y) + 0.1 * self.mix)
        A = pilots.flatten(1)  # [K, T·N]; with the basis, column (k, r) is A[k]·columns[r]
        columns = basis.T.repeat(1, T)
        y = y.flatten(2)[:, :, None]
        x, v = y.new_zeros(*y.shape[:2], R, K), y
        for alpha, beta in zip(self.log_alpha[:layers].exp(), self.log_beta[:layers].exp(), strict=True):
            r = x + (v * (mix @ columns)) @ A.mH / (T * N)
            sigma = (v * v.conj()).real.mean((1, 2, 3), keepdim=True).sqrt() / (T * N) ** 0.5
            shrink = (1 - alpha * sigma / (r * r.conj()).real.mean((1, 2), keepdim=True).sqrt()).relu()
            x = beta[:, None] * shrink * r
            onsager = (beta * mix.diagonal().real).sum() * shrink.sum(3, keepdim=True) / (T * N)
            v = y - (x @ A * columns).sum(2, keepdim=True) + onsager * v
        return Estimate(shrink[:, 0, 0], x.permute(0, 3, 1, 2), basis)  # a score in place of a probability


if __name__ == "__main__":
    size = {key: int(value) for key, value in (word.split("=") for word in sys.argv[1:])}
    frames, layers = size.pop("frames", 800), size.pop("layers", 10)
    scenario = Scenario(**size)
    untrained, receiver = (Lamp(scenario.N, layers=layers) for _ in range(2))
    train(receiver, scenario, frames=frames, layers=layers, learning_rate=0.08, validation_frames=8)
    save(receiver, "lamp.ckpt")
    trained = load("lamp.ckpt", factory=lambda: Lamp(scenario.N, layers=layers))

    fresh = simulate(scenario, 32, seed=1)
    for name, one in {"untrained": untrained, "trained": trained, "turbo_mp_nn": load("turbo_mp_nn")}.items():
        estimate = one(fresh.y, fresh.pilots.dense(), fresh.noise_var, 1.0, layers=layers)
        print(f"{name}: {nmse_db(estimate, fresh):.2f} dB")
