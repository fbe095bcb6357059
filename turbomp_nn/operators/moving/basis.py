"""Fit the columns ψ to a channel source."""

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link import ChannelModel, Scenario, make_generator
from turbomp_nn.link.frames import slope_delay
from turbomp_nn.operators.modes import wave

# The basis is made for a device whose coefficients have noise this far below its energy: 35 dB.
_NOISE = 3e-4
_LEARNING_RATE = 0.02
# Unless the rank is given, the basis keeps the eigenvectors with at least this share of the energy.
_LEAST_SHARE = 1e-5


def fit_basis(
    channel: ChannelModel,
    scenario: Scenario,
    rank: int | None = None,
    draws: int = 4000,
    steps: int = 300,
    seed: int = 0,
    device: torch.device | str = "cpu",
) -> Tensor:
    """`[2, N, R]` on `device`: the orthonormal basis in which shrinking each coefficient works best.

    The basis starts as the leading eigenvectors of the channels, with each device's mean delay taken out.
    These suit the population, but one device's coefficients are still correlated in them. So `steps` gradient
    steps rotate the basis to minimise Σ_r ln(energy of coefficient r + noise), averaged over the devices. By
    Hadamard's inequality, that sum is least when a device's coefficients are uncorrelated.

    Args:
        rank: R. By default, the basis keeps all eigenvectors with at least 10⁻⁵ of the energy.
        draws: The number of channels, which come from the split "train".
    """
    s, generator = scenario, make_generator(seed, "fit", device=device)
    require_integer("fit.draws", draws, 2)
    require_integer("fit.steps", steps, 0)
    drawn = channel.draw(draws, s.M, s.N, s.subcarrier_spacing, generator, "train")
    response = without_blocked(drawn.response)
    centred = response * wave(slope_delay(response, 1.0), torch.arange(s.N, device=device))[:, None]
    centred = centred / torch.linalg.vector_norm(centred, dim=(1, 2), keepdim=True)

    rows = centred.flatten(0, 1).to(torch.complex128)
    values, vectors = torch.linalg.eigh(rows.T @ rows.conj() / len(centred))
    rank = int((values > _LEAST_SHARE).sum()) if rank is None else require_integer("rank", rank)
    if rank > s.N:
        raise TurboMPError(f"rank={rank} exceeds N={s.N}. Lower it.")
    basis = vectors.flip(1)[:, :rank].to(centred)
    basis = basis @ _decorrelating(centred @ basis.conj(), steps).conj()
    return torch.stack([basis.real, basis.imag])


def without_blocked(response: Tensor) -> Tensor:
    """The `[devices, M, N]` channels that are not zero. A blocked device has no delay and no delay spread."""
    power = response.abs().square().sum((1, 2))
    if not power.any():
        raise TurboMPError("All channels that were drawn are zero. Check the channel source or file.")
    return response[power > 1e-20 * power.max()]


@torch.enable_grad()
def _decorrelating(coefficients: Tensor, steps: int) -> Tensor:
    """A unitary `[R, R]` matrix for the `[devices, M, R]` coefficients, with its strongest column first."""
    R = coefficients.shape[2]
    angles = coefficients.new_zeros(R, R).requires_grad_()
    optimizer = torch.optim.Adam([angles], _LEARNING_RATE)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, max(steps, 1))
    for step in range(steps + 1):
        unitary = torch.linalg.matrix_exp(angles - angles.mH)
        turned = coefficients @ unitary
        levels = ((turned * turned.conj()).real.sum(1) + _NOISE).log().mean(0)
        if step < steps:
            (angles.grad,) = torch.autograd.grad(levels.sum(), angles)
            optimizer.step()
            scheduler.step()
    return unitary.detach()[:, levels.argsort(descending=True)]
