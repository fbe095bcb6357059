"""Bases over time, frequency and the antennas, also for a device that sends on only some points."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.link.antennas import Panel

# A mode with less than this share of the power is left out: −60 dB.
_LEAST_SHARE = 1e-6
# Keeps a factorisation defined where the weights hide a mode altogether.
_LEAST_PRECISION = 1e-5
# The number of polynomials over the band. They represent delays within about 4.5 resolution cells of their
# centre. The centre lies _CENTRE cells after the mean delay, since the weak paths come late.
COLUMNS, _CENTRE = 16, 1.5


class Modes(NamedTuple):
    """The Karhunen-Loève modes of covariances over an axis of n points.

    Let g ~ CN(0, C) be observed as u, in noise with the precision w on each point. w is 0 where the device is
    silent. The entries of x = (w·u)·rowsᴴ are then independent, with the variances `variance` + 1. Also,
    E[g | u] = E[x | u]·rows, even on the points that were not observed.

    Attributes:
        rows: `[..., R, n]` complex.
        variance: `[..., R]`, zero beyond a covariance's rank.
    """

    rows: Tensor
    variance: Tensor


def square_roots(covariance: Tensor, least_share: float = _LEAST_SHARE) -> Tensor:
    """`[J, n, R]` factors with C = F Fᴴ, except for the weakest modes."""
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(covariance))
    kept = values > least_share * covariance.shape[-1]
    return (vectors * (values * kept).sqrt()[:, None])[..., : int(kept.sum(1).max())]


def path_roots(delays: Tensor, powers: Tensor, n: int, least_share: float = _LEAST_SHARE) -> Tensor:
    """`[n, R]` like `square_roots`, for P independent paths at `delays` in cycles per point, strongest first.

    The paths' responses V give C = V·Vᴴ. As the points count from the middle, Vᴴ·V is real. It has the same
    eigenvalues as C, and on a wide band it is far smaller.
    """
    responses = wave(-delays, centred(n, delays)).T * powers.sqrt()
    if len(delays) >= n:
        return square_roots((responses @ responses.mH)[None], least_share)[0]
    values, mixing = torch.linalg.eigh((responses.mH @ responses).real)
    return (responses @ mixing[:, values > least_share * n].to(responses)).flip(1)


def orthonormalising(roots: Tensor, least_share: float = _LEAST_SHARE) -> tuple[Tensor, Tensor]:
    """V such that `roots`·V has orthonormal or zero columns, and the eigenvalues of roots·rootsᴴ, falling.

    For the rows of `square_roots` on the observed points, the `Modes` are the columns of the whole roots·V.
    """
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(roots.mH @ roots))
    kept = values > least_share * roots.shape[-2] / 2
    return vectors * (kept / values.where(kept, 1).sqrt())[..., None, :], values * kept


def reweighted(modes: Modes, weight: Tensor) -> Modes:
    """The modes of the same covariances in noise whose precision is `weight`, `[..., n]`.

    The rows are whitened by the Cholesky factor L of their precision, and turned to the eigenvectors of
    Lᴴ·diag(variance)·L.
    """
    kept = modes.variance > 0
    rows = modes.rows * kept[..., None]
    precision = ((rows * weight[..., None, :]) @ rows.mH).mT
    precision = precision + ((~kept).to(weight) + _LEAST_PRECISION).diag_embed()
    root = torch.linalg.cholesky_ex(precision.to(torch.complex128)).L
    variance, axes = eigen((root.mH * modes.variance[..., None, :]) @ root)
    mixing = torch.linalg.solve_triangular(root.mH, axes, upper=True).to(rows)
    return Modes(mixing.mT @ rows, variance.clamp_min(0).to(weight))


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, with a gradient that stays finite at equal eigenvalues."""
    if matrix.is_cpu or matrix.dtype != torch.complex64:
        values, vectors = torch.linalg.eigh(matrix.detach())
    else:  # with CUDA 12.6, a complex64 batch above 16 × 16 gets wrong eigenvectors and no error
        values, vectors = torch.linalg.eigh(matrix.detach().to(torch.complex128))
        values, vectors = values.float(), vectors.to(matrix)
    if not matrix.requires_grad:
        return values, vectors
    # First-order perturbation by a matrix of zeros, which carries the gradient.
    change, gap = vectors.mH @ (matrix - matrix.detach()) @ vectors, values[..., None, :] - values[..., None]
    least = 100 * torch.finfo(values.dtype).eps * values[..., -1:, None] + 1e-12
    vectors = vectors + vectors @ (change * (gap / (gap.square() + least.square())))
    return values + change.diagonal(dim1=-2, dim2=-1).real, vectors


def polynomials(points: Tensor, count: int, at: Tensor | None = None) -> Tensor:
    """`[len(at), count]` the polynomials of degree 0, 1, … that are orthonormal on the `points`.

    They are evaluated `at` any other points, or else on these. `count` is at most the number of points.
    """
    n, x = len(points), (points if at is None else torch.cat([points, at])) - points.mean()
    columns = torch.ones_like(x)[:, None] / math.sqrt(n)
    for _ in range(1, count):  # Arnoldi's iteration
        column = x * columns[:, -1]
        column = column - columns @ (column[:n] @ columns[:n])
        columns = torch.cat([columns, (column * column[:n].square().sum().rsqrt())[:, None]], 1)
    return columns if at is None else columns[n:]


def polynomials_on(used: Tensor, count: int) -> Tensor:
    """`[n, count]` float64 `polynomials` on the points `used`. Other points and surplus columns are zero."""
    points = used.nonzero()[:, 0].double()
    basis = points.new_zeros(len(used), count)
    basis[used, : len(points)] = polynomials(points, min(count, len(points)))
    return basis


def centred(count: int, like: Tensor) -> Tensor:
    """0 … count−1, less their mean, in the real precision of `like`."""
    return torch.arange(count, device=like.device, dtype=like.real.dtype) - (count - 1) / 2


def even_grid(low: float, high: float, density: float, like: Tensor) -> Tensor:
    """The centres of equal cells from `low` to `high`, at least `density` of them per unit."""
    count = max(1, math.ceil((high - low) * density))
    return (low + high) / 2 + (high - low) / count * centred(count, like)


def wave(cycles: Tensor, points: Tensor) -> Tensor:
    """exp(j2π·cycles·points), `[..., points]`."""
    phase = cycles[..., None] * (2 * math.pi * points)
    return torch.complex(phase.cos(), phase.sin())


def beam_grid(panel: Panel) -> tuple[int, int, int]:
    """Beams per axis of the panel: its polarisations, and twice its columns and rows where it has several."""
    return panel.polarisations, *(2 * size if size > 1 else 1 for size in (panel.columns, panel.rows))  # type: ignore[return-value]


def beam_matrix(panel: Panel, like: Tensor) -> Tensor:
    """W, `[beams, M]`: the oversampled DFT along each axis. Its rows have norm 1, and WᴴW = (beams/M)·I."""
    axes, sizes = [], (panel.polarisations, panel.columns, panel.rows)
    for size, beams in zip(sizes, beam_grid(panel), strict=True):
        steps = torch.arange(beams, device=like.device, dtype=like.real.dtype)
        axes.append(wave(-steps / beams, steps[:size]) / math.sqrt(size))
    return reduce(torch.kron, axes)


def delay_columns(used: Tensor, like: Tensor) -> Tensor:
    """`[COLUMNS, N]` orthonormal responses on the subcarriers `used`, for a channel of mean delay 0.

    They are functions of the place in the band, so a coefficient means the same on every grid.
    """
    points = used.nonzero()
    width = points[-1, 0] - points[0, 0] + 1
    shift = wave(-_CENTRE / width.to(like.real), centred(len(used), like))
    return polynomials_on(used, COLUMNS).T.to(like) * shift
