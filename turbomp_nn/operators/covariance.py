"""The covariance Σ = Σ_r v_r·A_r A_rᴴ + σ² I of the residual y − A x: the paper's (20) and (21).

Entry (i, j) of A_r A_rᴴ is G_ij·Ψ[n_i, r]·Ψ*[n_j, r], with G the pilots' Gram matrix over the devices.
So two resource elements are coupled only if their pilots overlap and a basis column spans both.
Σ is inverted exactly, cluster by cluster of coupled elements. With distinct DFT rows every cluster is a
single element; with random pilots it is a whole band.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from turbomp_nn._internal.tracing import transformed
from turbomp_nn.link.pilots import DevicePilots, DftPilots, Pilots

# Correlation below which two resource elements' pilots count as orthogonal.
_ORTHOGONAL = 1e-5
# Relative diagonal loading that keeps a single-precision Cholesky factorisation defined.
_LOADING = 30


def clusters(pilots: Pilots, bands: tuple[int, ...]) -> Tensor | None:
    """`[clusters, size]` coupled resource elements, padded with N·T; None if no two are coupled."""

    def find() -> Tensor | None:
        found: list[Tensor] = []
        for start, stop in pairwise(bands):
            elements = torch.arange(start * pilots.T, stop * pilots.T)
            label = _labels(pilots, elements)
            sizes = label.unique(return_counts=True)[1]
            found += elements[label.argsort(stable=True)].split(sizes.tolist())
        count = pilots.N * pilots.T
        return None if len(found) == count else pad_sequence(found, batch_first=True, padding_value=count)

    return pilots.cached(("clusters", bands), find)


def _labels(pilots: Pilots, elements: Tensor) -> Tensor:
    if isinstance(pilots, DevicePilots) or (pilots.differentiable and not isinstance(pilots, DftPilots)):
        # Random pilots couple all elements. A training step also couples those that are orthogonal now.
        return torch.zeros_like(elements)
    if isinstance(pilots, DftPilots):
        return pilots.rows.T.flatten()[elements].where(pilots.used.T.flatten()[elements], -1 - elements)
    from scipy.sparse.csgraph import connected_components  # slow to import, and DFT pilots never need it

    coupled = pilots.gram(elements[:, None], elements).detach().abs() > _ORTHOGONAL * pilots.K
    # `torch.func` does not allow converting a tensor to an array.
    graph = np.array(coupled.tolist()) if transformed() else coupled.numpy()
    return torch.tensor(connected_components(graph, directed=False)[1])


class Covariance:
    """Σ where it is diagonal: S_i = Σ_r v_r·load[r, i] + σ², with load[r, i] = G_ii·|Ψ[n_i, r]|².

    Variances v are `[frames, M or 1, R]` and the noise σ² is `[frames]`.
    """

    def __init__(self, pilots: Pilots, basis: Tensor) -> None:
        def diagonal() -> Tensor:
            elements = torch.arange(pilots.N * pilots.T)
            return pilots.gram(elements, elements).real.to(basis.real)

        self.K = pilots.K
        power = basis.real.square() + basis.imag.square()
        gram = pilots.cached(("diagonal", basis.device, basis.dtype), diagonal)
        self.load = power.T.repeat_interleave(pilots.T, 1) * gram
        self._load_per_device, self._mean_load = self.load.T / pilots.K, self.load.mean(1)

    def explained(self, variance: Tensor) -> Tensor:
        """The part of the residual's mean power that the variances account for, `[frames]`."""
        return (variance @ self._mean_load).mean(1)

    def solve(self, residual: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Σ⁻¹·residual, and γ_r = tr(A_rᴴ Σ⁻¹ A_r)/K shaped like `variance`."""
        inverse = (variance @ self.load + noise.view(-1, 1, 1)).reciprocal()
        return residual * inverse, inverse @ self._load_per_device


class ClusterCovariance(Covariance):
    """Σ where it is block-diagonal over `members`, the output of `clusters`."""

    def __init__(self, pilots: Pilots, basis: Tensor, bands: tuple[int, ...], members: Tensor) -> None:
        super().__init__(pilots, basis)
        count = pilots.N * pilots.T

        def blocks() -> tuple[Tensor, ...]:
            real, safe = (members < count).to(basis.device), members.clamp_max(count - 1)
            gram = pilots.gram(safe[:, :, None], safe[:, None]).to(basis) * (real[:, :, None] & real[:, None])
            order = members.flatten().argsort(stable=True)[:count]
            return gram, *(index.to(basis.device) for index in (members, safe // pilots.T, order))

        self.gram, self.members, subcarrier, self.order = pilots.cached(
            ("blocks", bands, basis.device, basis.dtype), blocks
        )
        self.rows = basis[subcarrier]

    def solve(self, residual: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        noise = noise + _LOADING * torch.finfo(noise.dtype).eps * self.explained(variance)
        matrix = self.gram * ((self.rows * variance[:, :, None, None]) @ self.rows.mH)
        matrix.diagonal(dim1=-2, dim2=-1).add_(noise[:, None, None, None])
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix).L)
        gamma = (self.rows.conj() * ((inverse * self.gram.conj()) @ self.rows)).real.sum((2, 3)) / self.K
        # Antennas that share Σ become the columns of one right-hand side.
        grouped = pad(residual, (0, 1))[..., self.members].unflatten(1, (variance.shape[1], -1))
        solved = (inverse @ grouped.movedim(2, -1)).movedim(-1, 2)
        return solved.flatten(1, 2).flatten(2)[..., self.order], gamma


def make_covariance(pilots: Pilots, basis: Tensor, bands: tuple[int, ...]) -> Covariance:
    """The diagonal form if no two resource elements are coupled, and otherwise the block-diagonal form."""
    members = clusters(pilots, bands)
    return Covariance(pilots, basis) if members is None else ClusterCovariance(pilots, basis, bands, members)
