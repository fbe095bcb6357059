"""The few passes that touch every device, in plain PyTorch.

They are the whole cost of a layer beside its FFTs. When no gradient is wanted, single-precision CPU
tensors go to the equivalent compiled loops in `fused`, which work in place where the docstring says so.
Coefficients are `[frames, M, R, K]` throughout, so that the FFTs run along contiguous memory.
"""

import os
from functools import cache
from importlib.util import find_spec
from types import ModuleType

import torch
from torch import Tensor

from turbomp_nn.kernels.layout import LOGIT_LIMIT, Taps


@cache
def _load_fused() -> ModuleType | None:
    if find_spec("numba") is None:
        return None
    from turbomp_nn.kernels import compiled

    return compiled


def fused_for(x: Tensor) -> ModuleType | None:
    """The compiled passes, if they apply to `x`. TURBOMP_FUSED=0 in the environment turns them off."""
    plain = type(x) is Tensor and x.is_cpu and x.dtype == torch.complex64
    if not plain or torch.is_grad_enabled() or os.environ.get("TURBOMP_FUSED") == "0":
        return None
    if fused := _load_fused():
        fused.share_threads(torch.get_num_threads())
    return fused


def probability(logit: Tensor) -> Tensor:
    """The probability with these log-odds."""
    return logit.clamp(-LOGIT_LIMIT, LOGIT_LIMIT).sigmoid()


def squared(x: Tensor) -> Tensor:
    """|x|² of a complex tensor, without the square root of `abs` and its undefined gradient at 0."""
    return x.real.square() + x.imag.square()


def mean_power(x: Tensor) -> Tensor:
    """Mean of |x|² over all but the frame axis, `[frames]`."""
    flat = torch.view_as_real(x).flatten(1)
    return torch.linalg.vector_norm(flat, dim=1).square() * (2 / flat.shape[1])


def collect(spectrum: Tensor, taps: Taps) -> Tensor:
    """out[f, m, i] = Σ_r weight[r, i] · spectrum[f, m, r, rows[i]]."""
    if taps.packed and (fused := fused_for(spectrum)):
        return fused.collect(spectrum, taps)
    return (spectrum.gather(-1, taps.rows.expand(*spectrum.shape[:-1], -1)) * taps.weight).sum(2)


def spread(spectrum: Tensor, z: Tensor, size: Tensor, taps: Taps) -> Tensor:
    """spectrum/K, plus size[f, m, r]·weight*[r, i]·z[f, m, i] at rows[i]; may overwrite `spectrum`."""
    if taps.packed and (fused := fused_for(spectrum)):
        return fused.spread(spectrum, z, size, taps)
    values = z[:, :, None] * (size[..., None] * taps.weight.conj())
    scale = 1 / spectrum.shape[-1]
    spectrum = spectrum * scale if torch.is_grad_enabled() else spectrum.mul_(scale)
    return spectrum.scatter_add_(-1, taps.rows.expand(values.shape), values)


def energy(x: Tensor, weight: Tensor) -> Tensor:
    """out[f, k] = Σ_{m,r} weight[f, m, r] · |x[f, m, r, k]|²."""
    if fused := fused_for(x):
        return fused.energy(x, weight)
    return _weighted(squared(x), weight)


def _weighted(power: Tensor, weight: Tensor) -> Tensor:
    return (weight.expand(power.shape[:-1]).flatten(1)[:, None] @ power.flatten(1, 2))[:, 0]


def weigh(x: Tensor, weight: Tensor, offset: Tensor, prior_logit: Tensor) -> tuple[Tensor, ...]:
    """The evidence `energy(x, weight) − offset[f]` and the probability p that it gives, each `[frames, K]`.

    Then Σ_k p·|x|² and Σ_k p(1−p)·|x|², each `[frames, M, R]`.
    """
    if fused := fused_for(x):
        return fused.weigh(x, weight, offset, prior_logit)
    power = squared(x)
    evidence = _weighted(power, weight) - offset[:, None]
    prob = probability(evidence + prior_logit)
    sums = power.flatten(1, 2) @ torch.stack([prob, prob * (1 - prob)], -1)
    return evidence, prob, sums[..., 0].view(x.shape[:-1]), sums[..., 1].view(x.shape[:-1])


def blend(
    old: Tensor | None, keep: Tensor | float, x: Tensor, slope: Tensor, prob: Tensor, shift: Tensor
) -> Tensor:
    """keep·old + (slope[f, m, r]·prob[f, k] − shift[f, m, r])·x; may overwrite `old`, if there is one."""
    if fused := fused_for(x):
        return fused.blend(old, keep, x, slope, prob, shift)
    new = x * torch.addcmul(-shift[..., None], slope[..., None], prob[:, None, None])
    return new if old is None else new + keep * old


def spatial_moments(x: Tensor) -> tuple[Tensor, ...]:
    """tr(C) and tr(C²)/tr(C)², each `[frames]`, of C = x xᴴ for a grid `[frames, M, I]`."""
    if fused := fused_for(x):
        return fused.spatial_moments(x)
    spatial = torch.view_as_real(x @ x.mH)
    trace = spatial[..., 0].diagonal(dim1=1, dim2=2).sum(1)
    return trace, (spatial / (trace[:, None, None, None] + 1e-12)).square().sum((1, 2, 3))
