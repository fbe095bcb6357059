"""Channels with a carrier offset and a delay, on real tensors of fixed sizes, so that they export to ONNX.

A candidate with the carrier offset ν and the delay τ has this channel at the antenna m:

    g[t, n] = exp(j2π(ν·t − τ·n)) · Σ_r Σ_p x[r, p, m] · ψ_r(n) · φ_p(t)

The positions t and n run from −1/2 to 1/2 over the grid, so ν and τ are in cycles per grid. The ψ_r are R
orthonormal columns over the subcarriers. The φ_p are a constant and a slope over the symbols, so P is 2.
"""

from turbomp_nn.operators.moving.basis import fit_basis
from turbomp_nn.operators.moving.operator import MovingOperator

__all__ = ["MovingOperator", "fit_basis"]
