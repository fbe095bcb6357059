"""Module A: the linear estimate."""

from itertools import accumulate, pairwise

import torch
from torch import Tensor, nn

from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.basis import Basis
from turbomp_nn.operators.covariance import make_covariance
from turbomp_nn.operators.operator import Image, make_operator
from turbomp_nn.priors.contract import Gaussian

# Where the grid determines a column outright, 1/γ − v is pure rounding; this share of 1/γ is kept.
_LEAST_SHARE = 1e-4


class System:
    """Pilots and a basis, prepared for the device and precision of `like`.

    Attributes:
        matrices: Ψ per group of columns; `basis` is all of them side by side, `[N, R]`.
        columns: Where each group lies in `basis`.
        shares: Per group, `[R_g]` mean of |Ψ[n, r]|² over the subcarriers.
        occupancy: Share of the resource elements that carry pilots.
    """

    def __init__(self, pilots: Pilots, basis: Basis, like: Tensor) -> None:
        self.pilots = pilots
        self.matrices = [matrix.to(like) for matrix in basis(pilots.N)]
        self.basis = torch.cat(self.matrices, 1)
        edges = accumulate((matrix.shape[1] for matrix in self.matrices), initial=0)
        self.columns = [slice(*edge) for edge in pairwise(edges)]
        self.shares = [(matrix.real.square() + matrix.imag.square()).mean(0) for matrix in self.matrices]
        self.operators = [make_operator(pilots, matrix) for matrix in self.matrices]
        self.covariance = make_covariance(pilots, self.basis, basis.bands(pilots.N))
        self.occupancy = pilots.occupancy


def extrinsic_variance(size: Tensor, variance: Tensor) -> Tensor:
    """1/γ − v, given `size` = 1/γ."""
    return torch.maximum(size - variance, _LEAST_SHARE * size)


class LinearModule(nn.Module):
    """The LMMSE estimate of one group of columns, with its prior message divided out.

        γ_r   = tr(A_rᴴ Σ⁻¹ A_r) / K
        x_ext = x_r + A_rᴴ Σ⁻¹ (y − A x) / γ_r
        v_ext = 1/γ_r − v_r

    This equals the paper's Gaussian quotient, without its difference of reciprocals.
    """

    def forward(
        self, system: System, group: int, image: Image, residual: Tensor, variance: Tensor, noise: Tensor
    ) -> Gaussian:
        """The extrinsic message.

        Args:
            image: A x of this group's prior mean; it is used up.
            residual: y − A x over all groups, `[frames, M, N·T]`.
            variance: Prior variances of all groups, `[frames, M or 1, R]`.
            noise: σ_w², `[frames]`.
        """
        columns = system.columns[group]
        whitened, gamma = system.covariance.solve(residual, variance, noise)
        size = gamma[..., columns].clamp_min(torch.finfo(gamma.dtype).tiny ** 0.5).reciprocal()
        mean = system.operators[group].step(image, whitened, size)
        return Gaussian(mean, extrinsic_variance(size, variance[..., columns]))
