"""Fit the basis of `turbo_mp_lite` to channel draws."""

import math
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import require_integer
from turbomp_nn.link import ChannelModel, Scenario, make_generator
from turbomp_nn.link.frames import slope_delay
from turbomp_nn.receivers.lite import LiteReceiver

# The basis is made for a device whose coefficients have noise this far below its energy: 35 dB.
_NOISE = 3e-4
_LEARNING_RATE = 0.02
# Unless the rank is given, the basis keeps the eigenvectors with at least this share of the energy.
_LEAST_SHARE = 1e-5


def fit_lite(
    channel: ChannelModel,
    scenario: Scenario,
    seed: int,
    layers: int,
    rank: int | None,
    draws: int,
    steps: int,
    **options: Any,
) -> LiteReceiver:
    """A receiver with an untrained denoiser, and with a basis in which shrinking each coefficient works best.

    The basis starts as the leading eigenvectors of the channels, with each device's mean delay taken out.
    These suit the population, but one device's coefficients are still correlated in them. So `steps` gradient
    steps rotate the basis to minimise Σ_r ln(energy of coefficient r + noise), averaged over the devices. By
    Hadamard's inequality, that sum is least when a device's coefficients are uncorrelated.
    """
    s = scenario
    require_integer("fit.draws", draws, 2)
    require_integer("fit.steps", steps, 0)
    generator = make_generator(seed, "fit")
    response = channel.draw(draws, s.M, s.N, s.subcarrier_spacing, generator, "train").response
    phase = 2 * math.pi * slope_delay(response, 1.0)[:, None, None] * torch.arange(s.N)
    centred = response * (1j * phase).exp()
    centred = centred / (torch.linalg.vector_norm(centred, dim=(1, 2), keepdim=True) + 1e-30)

    rows = centred.flatten(0, 1).to(torch.complex128)
    values, vectors = torch.linalg.eigh(rows.T @ rows.conj() / draws)
    if rank is None:
        rank = int((values > _LEAST_SHARE).sum())
    receiver = LiteReceiver(s.N, s.subcarrier_spacing, layers, rank, **options)
    basis = vectors.flip(1)[:, :rank].to(centred)
    basis = basis @ _decorrelating(centred @ basis.conj(), steps).conj()
    with torch.no_grad():
        receiver.basis.copy_(torch.stack([basis.real, basis.imag]))
    return receiver


@torch.enable_grad()
def _decorrelating(coefficients: Tensor, steps: int) -> Tensor:
    """A unitary `[R, R]` matrix for the `[devices, M, R]` coefficients, with its strongest column first."""
    R = coefficients.shape[2]
    angles = coefficients.new_zeros(R, R).requires_grad_()
    optimizer = torch.optim.Adam([angles], _LEARNING_RATE)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, max(steps, 1))

    def unitary_and_levels() -> tuple[Tensor, Tensor]:
        unitary = torch.linalg.matrix_exp(angles - angles.mH)
        turned = coefficients @ unitary
        energy = (turned * turned.conj()).real.sum(1)
        return unitary, (energy + _NOISE).log().mean(0)

    for _ in range(steps):
        optimizer.zero_grad()
        unitary_and_levels()[1].sum().backward()
        optimizer.step()
        scheduler.step()
    unitary, levels = unitary_and_levels()
    return unitary.detach()[:, levels.argsort(descending=True)]
