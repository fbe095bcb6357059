"""The linear model: bases, the map A with its adjoint, and the residual's covariance."""

from turbomp_nn.operators.basis import Basis, BlockLinearBasis, DelayBasis, LearnedBasis

__all__ = ["Basis", "BlockLinearBasis", "DelayBasis", "LearnedBasis"]
