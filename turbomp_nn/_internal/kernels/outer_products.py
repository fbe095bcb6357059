"""Sums and quadratic forms over the outer products a_k·a_kᴴ of all K pilots, in half the usual work.

A Hermitian matrix H is fixed by the real matrix C = Re H + Im H, since Re H is symmetric and Im H is
antisymmetric. For a = r + j·i, the C of a·aᴴ is r·(r − i)ᵀ + i·(r + i)ᵀ. So two real products do the work of
a complex one, which costs four.
"""

import torch
from torch import Tensor


class OuterProducts:
    """The products a_k·a_kᴴ of the `[K, L]` complex `pilots`."""

    def __init__(self, pilots: Tensor) -> None:
        self.pilots = pilots
        r, i = pilots.real.T, pilots.imag.T  # with the devices on the last axis, the products are faster
        self._left, self._right = torch.cat([r, i], 1), torch.cat([r - i, r + i], 1)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """Σ_k w_k·a_k·a_kᴴ as `[..., L, L]`, for the real `weights` `[..., K]`."""
        C = (self._left * weights.tile(2)[..., None, :]) @ self._right.T
        return torch.complex(C + C.mT, C - C.mT) / 2

    def quadratic_forms(self, H: Tensor) -> Tensor:
        """a_kᴴ·H·a_k as `[..., K]`, for the Hermitian `H` `[..., L, L]`."""
        products = (H.real + H.imag).to(self._left).mT.contiguous() @ self._left
        return products.mul_(self._right).sum(-2).unflatten(-1, (2, -1)).sum(-2)
