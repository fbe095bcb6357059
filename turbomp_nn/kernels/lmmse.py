"""The LMMSE filter with soft cancellation, on many resource elements at once."""

import torch
from torch import Tensor

from turbomp_nn.kernels.backend import with_loop


@with_loop
def cancel_and_filter(
    y: Tensor, channel: Tensor, mean: Tensor, variance: Tensor, noise: Tensor, loading: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """With r = y − Σ_d g_d·mean_d and C = Σ_d variance_d·g_d·g_dᴴ + noise on each of I resource elements:

    `[D, I]` g_dᴴ·C⁻¹·r, `[D, I]` g_dᴴ·C⁻¹·g_d, `[I]` ‖C⁻¹·r‖² − tr C⁻¹, and `[I]` tr C⁻².

    Args:
        y, channel: `[M, I]` and `[D, M, I]` complex.
        mean, variance: `[D, I]` complex and real.
        noise: `[M, M, I]` complex.
        loading: This share of the trace of C is added to its diagonal.
    """
    channel = channel.permute(2, 0, 1).contiguous()
    conjugate = channel.conj().resolve_conj()
    residual = y.T[:, None] - mean.T[:, None].contiguous() @ channel
    covariance = (channel * variance.T[..., None]).mT @ conjugate + noise.permute(2, 0, 1)
    trace = covariance.diagonal(dim1=1, dim2=2).real.sum(1)
    identity = torch.eye(len(y), dtype=y.dtype, device=y.device)
    inverse = torch.linalg.inv_ex(covariance + loading * trace[:, None, None] * identity).inverse
    weighted = residual @ inverse.mT
    gain = (torch.view_as_real(channel @ inverse.mT) * torch.view_as_real(channel)).sum((2, 3))
    score = torch.view_as_real(weighted).square().sum((1, 2, 3)) - inverse.diagonal(dim1=1, dim2=2).real.sum(
        1
    )
    return (
        (weighted @ conjugate.mT)[:, 0].T,
        gain.T,
        score,
        torch.view_as_real(inverse).square().sum((1, 2, 3)),
    )
