"""The few passes that touch every device, in plain PyTorch. Each returns new tensors.

They take nearly all the time of a layer. They use few operations, since a GPU pays for each kernel launch.
Coefficients are `[frames, M, R, K]` throughout, so that the FFTs run along contiguous memory.
"""

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.backend import with_loop
from turbomp_nn._internal.kernels.layout import LOGIT_LIMIT, Sampling
from turbomp_nn._internal.tracing import is_traced


def probability(logit: Tensor) -> Tensor:
    """The probability with these log-odds."""
    return logit.clamp(-LOGIT_LIMIT, LOGIT_LIMIT).sigmoid()


def shares_of(exponents: Tensor) -> tuple[Tensor, Tensor]:
    """ln Σ exp over the last axis, and each term's share of that sum."""
    peak = exponents.detach().amax(-1, keepdim=True)
    terms = (exponents - peak).clamp_min(-LOGIT_LIMIT).exp()  # subnormal numbers are slow on a CPU
    total = terms.sum(-1, keepdim=True)
    return (peak + total.log()).squeeze(-1), terms / total


def squared(x: Tensor) -> Tensor:
    """|x|² of a complex tensor, without the square root of `abs` and its undefined gradient at 0."""
    real, imag = torch.view_as_real(x.resolve_conj()).unbind(-1)
    return torch.addcmul(real.square(), imag, imag)


def summed_squares(x: Tensor, axis: int) -> Tensor:
    """Σ |x|² over one axis, counted from the front."""
    return torch.add(*torch.view_as_real(x).square().sum(axis).unbind(-1))


def mean_power(x: Tensor) -> Tensor:
    """`[frames]` mean of |x|². A real tensor holds the real and the imaginary parts, in any layout."""
    flat = (torch.view_as_real(x) if x.is_complex() else x).flatten(1)
    return torch.linalg.vector_norm(flat, dim=1).square() * (2 / flat.shape[1])


@with_loop
def sampled_dft(x: Tensor, sampling: Sampling) -> Tensor:
    """out[f, m, i] = Σ_r weight[r, i] · DFT(x[f, m, r])[rows[i]]."""
    rows = sampling.rows.expand(*x.shape[:-1], -1)
    return (torch.fft.fft(x).gather(-1, rows) * sampling.weight).sum(2)


@with_loop
def add_adjoint(x: Tensor, z: Tensor, scale: Tensor, sampling: Sampling) -> Tensor:
    """x + scale[f, m, r] · (the adjoint of `sampled_dft`, applied to z)."""
    values = z.unsqueeze(2) * sampling.weight.conj_physical()
    spectrum = (
        values.new_zeros(()).expand(x.shape).scatter_add(-1, sampling.rows.expand(values.shape), values)
    )
    return torch.addcmul(x, scale.unsqueeze(-1), torch.fft.ifft(spectrum, norm="forward"))


def _powers(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """|x|² as `[frames, L, K]` with its weights `[frames, 1, L]`. Antennas of equal weight are summed."""
    if weight.shape[1] == 1:
        return summed_squares(x, 1), weight
    return squared(x).flatten(1, 2), weight.flatten(1).unsqueeze(1)


@with_loop
def energy(x: Tensor, weight: Tensor) -> Tensor:
    """out[f, k] = Σ_{m,r} weight[f, m, r] · |x[f, m, r, k]|², for weights `[frames, M or 1, R]`."""
    power, weight = _powers(x, weight)
    return weight.bmm(power).squeeze(1)


@with_loop
def weigh(x: Tensor, weight: Tensor, offset: Tensor, prior_logit: Tensor) -> tuple[Tensor, ...]:
    """The activity LLR Σ_{m,r} weight·|x|² − offset and the probability p that it gives, each `[frames, K]`.

    Then the means over the devices of p, `[frames, 1, 1]`, and of p·|x|² and p(1−p)·|x|². The last two are
    `[frames, M or 1, R]` like `weight` and `offset`, and with 1 they are also means over the antennas.
    """
    (_, M, _, K), (power, flat) = x.shape, _powers(x, weight)
    shared = M // weight.shape[1]
    llr = torch.baddbmm(offset.sum((1, 2), keepdim=True), flat, power, beta=-shared).squeeze(1)
    prob = probability(llr + prior_logit)
    p, power = prob.unsqueeze(1), power.mT
    # With beta=0, baddbmm is a scaled product.
    means = [
        torch.baddbmm(flat, factor, power, beta=0, alpha=1 / (shared * K))
        for factor in (p, torch.addcmul(p, p, p, value=-1))
    ]
    if weight.shape[1] > 1:
        means = [mean.view(weight.shape) for mean in means]
    return llr, prob, p.mean(2, keepdim=True), *means


def add_product(own: Tensor, factor: Tensor | float, x: Tensor) -> Tensor:
    """own + factor·x. It overwrites `own`, except in a trace: `vmap` has no rule for that."""
    if not isinstance(factor, Tensor):
        return own.add_(x, alpha=factor)
    return own.addcmul(factor, x) if is_traced() else own.addcmul_(factor, x)


@with_loop
def blend(
    old: Tensor | None, keep: Tensor | float, x: Tensor, slope: Tensor, prob: Tensor, shift: Tensor
) -> Tensor:
    """keep·old + (slope[f, m, r]·prob[f, k] − shift[f, m, r])·x, without the first term if `old` is None."""
    factor = slope.unsqueeze(-1) * prob.view(len(prob), 1, 1, -1) - shift.unsqueeze(-1)
    return x * factor if old is None else add_product(x * factor, keep, old)
