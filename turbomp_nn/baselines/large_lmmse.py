"""The LMMSE estimate of one frame by conjugate gradients, where a factorisation would be too large.

The model is y[m, t, n] = Σ_d Σ_b pilots[d, b, t, n] · g[d, b, m, n] + disturbance, with g = F x and
x ~ CN(0, I). Then x̂ solves (I + Fᴴ Pᴴ R⁻¹ P F) x̂ = Fᴴ Pᴴ R⁻¹ y. All tensors are complex128.
"""

import warnings

import torch
from torch import Tensor

from turbomp_nn.errors import ModelFitWarning
from turbomp_nn.operators.conjugate_gradients import Map, conjugate_gradients

# Iterating stops when the remaining error, in posterior variances per unknown, is about this.
_TOLERANCE = 1e-6
_MAX_STEPS = 5000
# A component is left out if all its energy is below this share of the noise on one resource element.
_NEGLIGIBLE = 1e-3


def iterative_lmmse(
    y: Tensor, pilots: Tensor, factor: Tensor, disturbance: Tensor, antennas: Tensor | None = None
) -> Tensor:
    """`[D, B, M, N]` estimate of channels whose covariance is a product over frequency and antennas.

    Args:
        y: `[M, T, N]`.
        pilots: `[D, B, T, N]`.
        factor: `[D or 1, N, L]` of the covariance over frequency.
        disturbance: `[N or 1, M, M]` covariance R of noise and interference.
        antennas: `[M, M]` covariance across the antennas, if not the identity.
    """
    (D, B), M, precision = pilots.shape[:2], len(y), torch.linalg.inv(disturbance)
    root = torch.eye(M).to(y) if antennas is None else torch.linalg.cholesky(antennas.to(y))
    # Along these axes, over the antennas and over frequency, each device's own equations are nearly diagonal.
    levels, axes = torch.linalg.eigh(root.mH @ precision.mean(0) @ root)
    energy = pilots.abs().square().sum(2)
    values, vectors = torch.linalg.eigh(factor.mH @ (energy.sum(1)[..., None] * factor))
    matters = (values * levels.max() > _NEGLIGIBLE).any(0)
    matters[-1] = True
    shape = factor @ vectors[..., matters]
    scale = 1 / (1 + (energy @ shape.abs().square())[:, :, None] * levels[:, None])
    forth, back, mix = shape.mT.contiguous(), shape.conj().resolve_conj(), root @ axes

    def expand(x: Tensor) -> Tensor:
        return (x.flatten(1, 2) @ forth).view(D, B, M, -1)

    def collect(g: Tensor) -> Tensor:
        return (g.reshape(D, B * M, -1) @ back).view(D, B, M, -1)

    unmixed = torch.linalg.solve(mix, y.flatten(1)).view_as(y)
    return mix @ _solve(unmixed, pilots, mix.mH @ precision @ mix, expand, collect, lambda x: x * scale)


def path_lmmse(y: Tensor, pilots: Tensor, factor: Tensor, disturbance: Tensor, directions: Tensor) -> Tensor:
    """As `iterative_lmmse`, where column l of `factor` arrives by the J rays `directions` `[D, L, M, J]`."""
    (D, B), M, precision = pilots.shape[:2], len(y), torch.linalg.inv(disturbance)
    factor, (L, J) = factor.expand(D, -1, -1), directions.shape[1::2]
    energy, mean_precision = pilots.abs().square().sum(2), precision.mean(0)
    blocks = []  # the inverse of each device's own equations, on the clusters that it has
    for d, count in enumerate(
        ((factor != 0).any(1) * torch.arange(1, L + 1, device=y.device)).amax(1).tolist()
    ):
        taps, rays = factor[d, :, :count], directions[d, :count].transpose(0, 1).flatten(1)
        across = (rays.mH @ mean_precision @ rays).view(count, J, count, J)
        gram = (taps.mH @ (energy[d, :, :, None] * taps))[:, :, None, :, None] * across
        gram = gram.reshape(B, count * J, count * J) + torch.eye(count * J, device=y.device)
        blocks.append(torch.cholesky_inverse(torch.linalg.cholesky(gram)))
    forth, back = factor.mT.contiguous(), factor.conj().resolve_conj()
    directions, adjoint = directions.contiguous(), directions.mH.resolve_conj().contiguous()

    def expand(x: Tensor) -> Tensor:
        gain = directions @ x.view(D, B, L, J).permute(0, 2, 3, 1)
        return (gain.permute(0, 3, 2, 1).flatten(1, 2) @ forth).view(D, B, M, -1)

    def collect(g: Tensor) -> Tensor:
        gain = (g.reshape(D, B * M, -1) @ back).view(D, B, M, L).permute(0, 3, 2, 1)
        return (adjoint @ gain).permute(0, 3, 1, 2).reshape(D, B, L * J, 1).contiguous()

    def precondition(x: Tensor) -> Tensor:
        result = torch.zeros_like(x)
        for d, block in enumerate(blocks):
            result[d, :, : block.shape[1]] = block @ x[d, :, : block.shape[1]]
        return result

    return _solve(y, pilots, precision, expand, collect, precondition)


def _solve(
    y: Tensor, pilots: Tensor, precision: Tensor, expand: Map, collect: Map, precondition: Map
) -> Tensor:
    """F x̂, from y `[M, T, N]` and R⁻¹. `expand` is F and `collect` is Fᴴ."""
    D, B, _, N = pilots.shape
    by_subcarrier = pilots.flatten(0, 1).permute(2, 1, 0).contiguous()
    matched = by_subcarrier.mH.resolve_conj().contiguous()
    whiten = torch.linalg.cholesky(precision).conj().resolve_conj()

    def forward(x: Tensor) -> Tensor:
        return by_subcarrier @ expand(x).view(-1, N).T.contiguous().view(N, D * B, -1) @ whiten

    def adjoint(z: Tensor) -> Tensor:
        return collect((matched @ (z @ whiten.mH)).flatten(1).T.contiguous().view(D, B, -1, N))

    white = y.permute(2, 1, 0) @ whiten
    start = torch.zeros_like(adjoint(white))
    solution = conjugate_gradients(forward, adjoint, precondition, white, start, _MAX_STEPS, _TOLERANCE)
    if not solution.converged:
        message = "The oracle's solver has not converged, so its error is too high. Lower snr_db."
        warnings.warn(ModelFitWarning(message), stacklevel=2)
    return expand(solution.mean)
