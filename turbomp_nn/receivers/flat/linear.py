"""Module A with one variance per device, for Y = A·X + W. Each of P access points has its own covariance:

    Σ = A·diag(γ)·Aᴴ + σ²I,    q_k = a_kᴴ Σ⁻¹ a_k,    e_k = ‖a_kᴴ Σ⁻¹ Y‖² / (M·q_k²),    v_k = 1/q_k − γ_k

Device k is seen in Gaussian noise of variance v_k, and e_k is the power of that observation. So e_k ≈ v_k if
the device is silent. Here M counts the antennas of one access point.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.outer_products import OuterProducts

# The share of the weak devices' power that is added to σ². It is above the rounding of their sum.
_ROUNDING = 1e-6


class LinearResult(NamedTuple):
    """What Module A finds.

    Attributes:
        power, variance: `[frames, P, K]` e and v.
        whitener: `[frames, P, L, L]` W in double precision, with WᴴW = Σ⁻¹.
        misfit: `[frames]` tr(YᴴΣ⁻¹Y) per entry of Y. It is 1 if Σ has the right scale.
        precision: `[frames]` the mean of the diagonal of Σ⁻¹.
        residual: `[frames]` the mean power of Y − A·X̂ = σ²Σ⁻¹Y.
    """

    power: Tensor
    variance: Tensor
    whitener: Tensor
    misfit: Tensor
    precision: Tensor
    residual: Tensor


def sample_factor(Y: Tensor) -> Tensor:
    """R `[..., L, min(L, M)]` in double precision, with R·Rᴴ = Y·Yᴴ/M. So no layer grows beyond M = L."""
    L, M = Y.shape[-2:]
    Y = Y.to(torch.complex128) / M**0.5
    return Y if M <= L else torch.linalg.qr(Y.mH).R.mH


def linear_step(book: OuterProducts, sample: Tensor, gamma: Tensor, noise: Tensor) -> LinearResult:
    """Module A, from the pilots, R of `sample_factor`, γ `[frames, P, K]` and σ² `[frames]`.

    Gains can differ by 50 dB, and v is then a small difference of large numbers. So the L strongest devices
    are treated in double precision. The others lie below Σ's eigenvalues, and need only single precision.
    """
    K, L = book.pilots.shape
    strong_gamma, strong = gamma.topk(min(K, L))
    A, weak_gamma = book.pilots[strong].to(sample).mT, gamma.scatter(2, strong, 0.0)
    floor = noise[:, None] + _ROUNDING * weak_gamma.sum(2)
    identity = torch.eye(L, dtype=sample.dtype, device=sample.device)
    covariance = (A * strong_gamma[..., None, :]) @ A.mH + book.weighted_sum(weak_gamma)
    factor, _ = torch.linalg.cholesky_ex(covariance + floor[..., None, None] * identity)
    whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
    white = whitener @ sample
    solved = whitener.mH @ white

    q = book.quadratic_forms(whitener.mH @ whitener).double().scatter(2, strong, _energy(A.mT @ whitener.mT))
    q = q.maximum(L / (gamma.sum(2) * L + floor)[..., None])  # the least possible, if rounding gives less
    matched = _energy(book.pilots @ solved.conj().to(book.pilots)).double()
    power = (matched.scatter(2, strong, _energy(A.mH @ solved)) / q.square()).to(gamma)
    variance = (1 / q - gamma).to(gamma).maximum(floor[..., None] / L)  # v of a device that is alone
    misfit, precision, residual = (_energy(x).mean((1, 2)).to(noise) for x in (white, whitener, solved))
    return LinearResult(power, variance, whitener, misfit, precision, noise.square() * residual)


def channel_estimate(pilots: Tensor, Y: Tensor, gamma: Tensor, whitener: Tensor) -> Tensor:
    """The LMMSE estimate x̂_k = γ_k·a_kᴴ Σ⁻¹ Y, as `[frames, P, K, M]`."""
    solved = whitener.mH @ (whitener @ Y.to(whitener))
    return gamma[..., None] * (pilots.conj().to(solved) @ solved).to(Y)


def _energy(x: Tensor) -> Tensor:
    """Σ|x|² over the last axis."""
    return torch.view_as_real(x).square().sum((-2, -1))
