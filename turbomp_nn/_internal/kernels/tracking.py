"""The adaptive priors' sums over small arrays, for n devices or beams at once."""

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.backend import with_loop
from turbomp_nn._internal.kernels.layout import LEAST_EXPONENT


def chained(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """a·b·c for a wide b and a tall c, in the cheaper order."""
    return (a @ b) @ c if 2 * a.shape[-2] < b.shape[-2] else a @ (b @ c)


@with_loop
def grid_posterior(
    energy: Tensor, places: Tensor, shrink: Tensor, cost: Tensor, count: Tensor, rows: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """ln Σ exp(term) over a grid of J × L hypotheses, and the shares of its rows and of its columns.

    term[j, l] = Σ_r energy[j, r]·shrink[j, r, l] − count·cost[j, l] + rows[j] + columns[l]

    Args:
        energy, places: `[n, modes]`, and the rising places of these modes in J·R. The others are 0.
    """
    J, R, _ = shrink.shape
    energy = energy.new_zeros(J * R, len(energy)).index_copy(0, places, energy.T).view(J, R, -1)
    terms = (energy.mT @ shrink).transpose(0, 1) - count[:, None, None] * cost
    terms = terms + rows[:, :, None] + columns[:, None]
    peak = terms.detach().amax((1, 2), keepdim=True)
    shares = (terms - peak).clamp_min(LEAST_EXPONENT).exp()
    mass = shares.sum((1, 2))[:, None]
    return (peak[:, 0] + mass.log())[:, 0], shares.sum(2) / mass, shares.sum(1) / mass


@with_loop
def scatter_by_mode(x: Tensor) -> Tensor:
    """out[n, p, q, r] = Σ_m Re(x[n, p, m, r]·x*[n, q, m, r])."""
    parts = torch.view_as_real(x)
    return torch.add(*(parts[:, :, None] * parts[:, None]).sum(3).unbind(-1))


@with_loop
def row_products(a: Tensor, b: Tensor) -> Tensor:
    """a·bᴴ, for matrices of a few long rows."""
    return a @ b.mH


@with_loop
def match_and_lag(noisy: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Σ_m mean*[n, m, i]·noisy[n, m, i], and Σ_{m,i} mean*[n, m, i]·mean[n, m, i + 1]."""
    conjugate = mean.conj_physical()
    return (conjugate * noisy).sum(1), (conjugate[..., :-1] * mean[..., 1:]).sum((1, 2))


@with_loop
def mixed_filters(
    energy: Tensor, shrink: Tensor, cost: Tensor, rows: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """ln Σ exp(term) over J × L Wiener filters, and the posterior means of `shrink` and of its square.

    term[j, l] = Σ_r energy[j, r]·shrink[j, l, r] − cost[j, l] + rows[j] + columns[l]

    Here the n items lie along the last axis: `energy` and the two means are `[J, R, n]`.
    """
    terms = torch.baddbmm(columns - cost[..., None] + rows[:, None], shrink, energy)
    peak = terms.detach().amax((0, 1))
    shares = (terms - peak).clamp_min(LEAST_EXPONENT).exp()
    mass = shares.sum((0, 1))
    return peak + mass.log(), shrink.mT @ shares / mass, shrink.square().mT @ shares / mass
