"""The paper's linear model y = A x + w (Section II-B), prepared for one set of pilots."""

from itertools import accumulate, pairwise

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.basis import Basis
from turbomp_nn.operators.covariance import make_covariance
from turbomp_nn.operators.operator import make_operator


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
