"""The paper's linear model y = A x + w (Section II-B), and Module A, its linear estimate.

Module A is Section IV-B of the paper, and lines 2–3 and 9–10 of its Algorithm 1.
"""

from itertools import accumulate, pairwise

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.basis import Basis
from turbomp_nn.operators.covariance import make_covariance
from turbomp_nn.operators.operator import Image, make_operator
from turbomp_nn.priors.contract import Gaussian
from turbomp_nn.unfolding.safeguards import LEAST_SHARE


class System:
    """Pilots and a basis, prepared for the device and precision of `like`.

    Attributes:
        matrices: Ψ per group of columns; `basis` is all of them side by side, `[N, R]`.
        columns: Where each group lies in `basis`.
        shares: Per group, `[R_g]` mean of |Ψ[n, r]|² over the subcarriers.
        occupancy: Share of the resource elements that carry pilots.
    """

    def __init__(self, pilots: Pilots, basis: Basis, like: Tensor) -> None:
        self.pilots, self.bands = pilots, basis.bands(pilots.N)
        matrices = [matrix.to(like) for matrix in basis(pilots.N)]
        self.basis = torch.cat(matrices, 1)
        edges = accumulate((matrix.shape[1] for matrix in matrices), initial=0)
        self.columns = [slice(*edge) for edge in pairwise(edges)]
        self.matrices = [self.basis[:, columns] for columns in self.columns]
        self.shares = [squared(matrix).mean(0) for matrix in self.matrices]
        self.operators = [make_operator(pilots, matrix) for matrix in self.matrices]
        self.covariance = make_covariance(pilots, self.basis, self.bands)
        self.occupancy = pilots.occupancy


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
