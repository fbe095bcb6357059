"""Simultaneous orthogonal matching pursuit (SOMP)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import mean_power, squared
from turbomp_nn.baselines.amp import PerSubcarrier
from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.interface.residual import by_chance
from turbomp_nn.operators.operator import DenseOperator
from turbomp_nn.unfolding.loop import Iteration, unfold
from turbomp_nn.unfolding.safeguards import LEAST_NOISE


class Somp(PerSubcarrier):
    """Each layer adds the device with the largest ‖a_kᴴ R‖², and projects its pilot out of the residual R.

    Each subcarrier is a T × K system of its own, so it finds at most T − 1 devices. It stops at round(λ·K)
    devices. Without λ, it stops when R is no larger than the noise and no correlation stands out. Without
    `noise_var` too, it therefore stops early in a crowded frame. The channels are the least-squares fit.

    `activity_prob` is 0 or 1. `activity_llr` is positive for the chosen devices and grows with their energy.
    For the others it is negative and grows with their last correlation.
    """

    side_information = ("noise_var", "activity_rate")

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        return unfold(_Pursuit(problem), layers, history)


class _Chosen(NamedTuple):
    """The state after D layers.

    Attributes:
        y, residual: `[frames, N, T, M]`.
        correlation: `[frames, N, K, M]` AᴴR.
        projected: `[frames, N, T, K]` A without its parts along the chosen pilots.
        devices, present: `[frames, D]` each layer's choice, and False if the frame had stopped by then.
        most: `[frames]` the number of devices at which to stop.
        noise: `[frames]` σ², or infinite if it is not given.
    """

    y: Tensor
    residual: Tensor
    power: Tensor
    correlation: Tensor
    projected: Tensor
    devices: Tensor
    present: Tensor
    most: Tensor
    noise: Tensor


class _Pursuit(Iteration):
    linear_step, tolerance, least_layers = "pursuit", 1e-12, 1

    def __init__(self, problem: Problem) -> None:
        self.problem, self.max_layers = problem, min(max(problem.pilots.T, 2), problem.pilots.K + 1)
        self.A = DenseOperator(problem.pilots, None, problem.y).values.mT

    def start(self) -> _Chosen:
        problem, (N, T, K) = self.problem, self.A.shape
        y = problem.y.unflatten(2, (N, T)).permute(0, 2, 3, 1).contiguous()
        most = (K * (torch.ones_like(problem.power) if problem.rate is None else problem.rate)).round()
        none = most.new_zeros(len(y), 0, dtype=torch.long)
        most, A = most.clamp_max(self.max_layers - 1), self.A.expand(len(y), -1, -1, -1)
        noise = torch.full_like(most, torch.inf) if problem.noise is None else problem.noise
        return _Chosen(y, y, problem.power, self.A.mH @ y, A, none, none.bool(), most, noise)

    def _energy(self, state: _Chosen) -> Tensor:
        """`[frames, K]` ‖a_kᴴ R‖², scaled to a mean of 1 for a pilot that is independent of R."""
        return squared(state.correlation).mean((1, 3)) / (self.A.shape[1] * state.power[:, None] + 1e-30)

    def layer(self, state: _Chosen, depth: int, damping: Tensor | float) -> _Chosen:
        best, device = self._energy(state).scatter(1, state.devices, 0).max(1, keepdim=True)
        (_, N, K, M), T = state.correlation.shape, self.A.shape[1]
        wanted = (depth < state.most) & state.present.all(1)
        if self.problem.rate is None:
            above_noise = state.power * T > (T - depth) * state.noise * by_chance(M * N * T)
            wanted &= above_noise | (best[:, 0] > by_chance(M * N, math.log(100 * K)))
        column = state.projected.take_along_dim(device[:, None, None], 3) * wanted[:, None, None, None]
        column = column / (squared(column).sum(2, keepdim=True) + LEAST_NOISE).sqrt()
        along, overlap = column.mH @ state.residual, column.mH @ state.projected
        residual = state.residual - column * along
        return state._replace(
            residual=residual,
            power=mean_power(residual),
            correlation=torch.addcmul(state.correlation, overlap.mH, along, value=-1),
            projected=torch.addcmul(state.projected, column, overlap, value=-1),
            devices=torch.cat([state.devices, device], 1),
            present=torch.cat([state.present, wanted[:, None]], 1),
        )

    def estimate(self, state: _Chosen, depth: int) -> Estimate:
        (frames, N, K, M), devices = state.correlation.shape, state.devices
        pilots = self.A[:, :, devices].permute(2, 0, 1, 3).to(torch.complex128) * state.present[:, None, None]
        gram = pilots.mH @ pilots + LEAST_NOISE * torch.eye(depth + 1).to(pilots)
        fit = (
            torch.linalg.solve_ex(gram, pilots.mH @ state.y.to(pilots)).result.to(state.y).permute(0, 2, 3, 1)
        )
        frame = torch.arange(frames, device=devices.device)[:, None]
        x = fit.new_zeros(frames, K, M, N).index_put((frame, devices), fit, accumulate=True)
        prob = state.power.new_zeros(frames, K).scatter_add(1, devices, state.present.to(state.power))
        chosen = (squared(x).mean((2, 3)) / LEAST_NOISE).log1p()
        others = (self._energy(state) / self.A.shape[1] + LEAST_NOISE).log().clamp_max(0)
        return Estimate(prob, x, torch.eye(N).to(x), activity_llr=chosen.where(prob > 0, others))
