"""Module A, the linear estimate: Section IV-B of the paper, and lines 2–3 and 9–10 of its Algorithm 1."""

import torch
from torch import Tensor, nn

from turbomp_nn.operators.operator import Image
from turbomp_nn.priors.contract import Gaussian
from turbomp_nn.unfolding.safeguards import LEAST_SHARE
from turbomp_nn.unfolding.system import System


def extrinsic_variance(size: Tensor, variance: Tensor) -> Tensor:
    """v_ext = 1/γ − v, from Module A's step size 1/γ."""
    return torch.maximum(size - variance, LEAST_SHARE * size)


class LinearModule(nn.Module):
    """The LMMSE estimate of one group of columns, with its prior message divided out.

        γ_r   = tr(A_rᴴ Σ⁻¹ A_r) / K
        x_ext = x_r + A_rᴴ Σ⁻¹ (y − A x) / γ_r
        v_ext = 1/γ_r − v_r

    This equals the paper's (19) and (22) with the quotient (25), without its difference of reciprocals.
    """

    def forward(
        self, system: System, group: int, image: Image, residual: Tensor, variance: Tensor, noise: Tensor
    ) -> Gaussian:
        """The extrinsic message.

        Args:
            image: A x of this group's prior mean.
            residual: y − A x over all groups, `[frames, M, N·T]`.
            variance: Prior variances of all groups, `[frames, M or 1, R]`.
            noise: σ_w², `[frames]`.
        """
        whitened, gamma = system.covariance.solve(residual, variance, noise)
        if len(system.columns) > 1:
            gamma, variance = gamma[..., system.columns[group]], variance[..., system.columns[group]]
        inverse_gamma = gamma.clamp_min(torch.finfo(gamma.dtype).tiny ** 0.5).reciprocal()
        mean = system.operators[group].step(image, whitened, inverse_gamma)
        return Gaussian(mean, extrinsic_variance(inverse_gamma, variance))
