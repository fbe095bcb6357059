"""The multi-user detector: LMMSE with soft interference cancellation on each resource element."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn._internal.memory import require_memory
from turbomp_nn._internal.precision import full_precision
from turbomp_nn.errors import TurboMPError, require_choice
from turbomp_nn.link.pilots import as_tensor
from turbomp_nn.radio.decoding.channel_fit import NOISE_FLOOR
from turbomp_nn.radio.modulation import BITS_PER_SYMBOL, demodulate, soft_symbols


def superposed(channel: Tensor, sent: Tensor) -> Tensor:
    """`[S, N, M]` Σ_d g_d·sent_d, from the channels `[S, N, D, M]` and the symbols `[D, S, N]`."""
    return (sent.permute(1, 2, 0).contiguous()[:, :, None] @ channel)[:, :, 0]


def by_element(channel: Tensor) -> Tensor:
    """`[D, M, S, N]` channels as `[S, N, D, M]`, which is one matrix for each resource element."""
    return channel.permute(2, 3, 0, 1).contiguous()


def equalise(y: Tensor, channel: Tensor, mean: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    """With r = y − Σ_d g_d·mean_d, C = Σ_d variance_d·g_d·g_dᴴ + noise and μ_d = g_dᴴ·C⁻¹·g_d:

        sinr_d = μ_d / (1 − variance_d·μ_d)
        matched_d = (g_dᴴ·C⁻¹·r + μ_d·mean_d) / (1 − variance_d·μ_d)

    The division takes the device's own prior out of C and r, so the result is extrinsic.

    Args:
        y: `[S, N, M]` complex.
        channel: `[S, N, D, M]` complex g.
        mean, variance: `[D, S, N]` of the symbols under their priors.
        noise: Broadcasts to `[S, N, M, M]`; the covariance of all that the channels do not explain.

    Returns:
        `matched` and `sinr`, `[D, S, N]`: a symbol x has the log-likelihood 2·Re(x*·matched) − sinr·|x|².
        Last, `[S]` by how much each symbol's white noise variance should rise to fit the residual. That is
        one Fisher scoring step on the likelihood.
    """
    conjugate = channel.conj().resolve_conj()
    residual = (y - superposed(channel, mean))[:, :, None]
    covariance = (channel * variance.permute(1, 2, 0).to(y)[..., None]).mT @ conjugate + noise
    diagonal = covariance.diagonal(dim1=2, dim2=3)
    diagonal += NOISE_FLOOR * diagonal.real.sum(2, keepdim=True)
    inverse = torch.linalg.inv_ex(covariance).inverse
    weighted = residual @ inverse.mT
    filtered = (weighted @ conjugate.mT)[:, :, 0].permute(2, 0, 1)
    gain = (torch.view_as_real(channel @ inverse.mT) * torch.view_as_real(channel)).sum((3, 4))
    gain = gain.clamp_min(0).permute(2, 0, 1)
    others = (1 - variance * gain).clamp_min(NOISE_FLOOR)
    score = squared(weighted).sum((1, 2, 3)) - inverse.diagonal(dim1=2, dim2=3).real.sum((1, 2))
    information = torch.view_as_real(inverse).square().sum((1, 2, 3, 4))
    return (filtered + gain * mean) / others, gain / others, score / information


def bit_llrs(
    y: Any, channel: Any, noise_var: Any, modulation: str = "qpsk", error_var: Any = 0.0, prior: Any = None
) -> Tensor:
    """`[D, S, N, 2 or 4]` extrinsic LLRs ln P(1)/P(0) of the bits that D devices send in one frame.

    It is differentiable in every argument. The bit labels are those of 3GPP TS 38.211, and of Sionna.

    Args:
        y: `[M, S, N]` complex data symbols as received. They were sent with mean power 1.
        channel: `[D, M, S, N]` complex, as from `estimate.channels_of(frame, device, symbols)`.
        noise_var: A number, or a tensor that broadcasts to `[S, N]`.
        modulation: "qpsk" or "16qam".
        error_var: A number or `[D]`, the variance of each channel's error. The errors count as noise.
        prior: LLRs of the result's shape, from a decoder. With them the other devices are cancelled.
    """
    require_choice("modulation", modulation, BITS_PER_SYMBOL)
    y, channel = as_tensor("y", y), as_tensor("channel", channel)
    if y.ndim != 3 or y.numel() == 0 or channel.shape[1:] != y.shape:
        raise TurboMPError(
            f"bit_llrs takes one frame: y [M, S, N] and channel [D, M, S, N], not {list(y.shape)} and "
            f"{list(channel.shape)}."
        )
    D, M, S, N = channel.shape
    channel = channel.to(torch.promote_types(channel.dtype, torch.complex64))
    y = y.to(channel)
    needed = channel.element_size() * 5 * S * N * M * (D + M)
    require_memory(needed, f"Detecting {D} devices", "Pass fewer symbols at a time.", y.device)
    shape = (D, S, N, BITS_PER_SYMBOL[modulation])
    prior = _broadcast("prior", 0.0 if prior is None else prior, shape, y)
    noise_var = _broadcast("noise_var", noise_var, (S, N), y)
    error_var = _broadcast("error_var", error_var, (D,), y)
    if not (y.isfinite().all() and channel.isfinite().all()):
        raise TurboMPError("y or channel holds NaN or Inf. Drop such frames.")
    if (noise_var <= 0).any() or (error_var < 0).any():
        raise TurboMPError("noise_var must be positive, and error_var must not be negative.")

    mean, variance = soft_symbols(prior)
    noise_var = noise_var + ((squared(mean) + variance) * error_var[:, None, None]).sum(0)
    # In units of the noise, nothing overflows at any scale of y.
    unit = noise_var.rsqrt()
    y, channel = (y * unit).permute(1, 2, 0), by_element(channel * unit)
    with full_precision():
        matched, sinr, _ = equalise(y, channel, mean, variance, torch.eye(M, dtype=y.dtype, device=y.device))
    return demodulate(matched, sinr, prior)


def _broadcast(name: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    values = as_tensor(name, value)
    if not values.is_complex() and values.isfinite().all():
        with suppress(RuntimeError):  # raised if the shapes do not fit
            return values.to(like.real).expand(shape)
    raise TurboMPError(
        f"{name} must be real and finite, and must broadcast to {list(shape)}. Its shape is "
        f"{list(values.shape)}."
    )
