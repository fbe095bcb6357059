"""The paper's linear model y = A x + w (Section II-B), prepared for one set of pilots."""

from copy import copy
from itertools import accumulate, pairwise
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.backend import is_traced
from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn._internal.tracing import has_values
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


_latest: WeakKeyDictionary[Basis, System] = WeakKeyDictionary()


def prepared(pilots: Pilots, basis: Basis, like: Tensor) -> System:
    """A `System`. In inference, the latest one is reused while the pilots and the basis are unchanged."""
    if torch.is_grad_enabled() or pilots.differentiable or is_traced() or not has_values(like):
        return System(pilots, basis, like)
    system = _latest.get(basis)
    if system is None or not _still_holds(system, pilots, basis, like):
        system = _latest[basis] = System(pilots, basis, like)
    own = copy(system)  # the caller may replace its parts
    own.operators = list(system.operators)
    return own


def _still_holds(system: System, pilots: Pilots, basis: Basis, like: Tensor) -> bool:
    if system.pilots is not pilots or (system.basis.device, system.basis.dtype) != (like.device, like.dtype):
        return False
    # By value, since a write through `.data` or NumPy leaves no other trace.
    matrices = [matrix.to(like) for matrix in basis(pilots.N)]
    return (
        system.bands == basis.bands(pilots.N)
        and len(matrices) == len(system.matrices)
        and all(map(torch.equal, matrices, system.matrices))
    )
