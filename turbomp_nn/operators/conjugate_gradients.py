"""The LMMSE estimate by conjugate gradients, for a matrix A that is too large to factorise."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


class Solution(NamedTuple):
    """The estimate x̂, the residual y − A·x̂, and whether the steps have reached the tolerance."""

    mean: Tensor
    residual: Tensor
    converged: bool


def conjugate_gradients(
    forward: Map,
    adjoint: Map,
    precondition: Map,
    y: Tensor,
    start: Tensor,
    steps: int,
    tolerance: float = 0.0,
) -> Solution:
    """The x that minimises ‖y − A·x‖² + ‖x‖². It is the posterior mean if x and the noise are CN(0, I).

    Args:
        forward, adjoint: A and Aᴴ. They may give x and y any shapes.
        precondition: An approximation of (I + AᴴA)⁻¹.
        steps: The most steps from `start`.
        tolerance: Stop when the remaining error, in posterior variances per unknown, is about this. With 0
            all steps run, and no value is read on the host.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return torch.vdot(a.flatten(), b.flatten()).real + torch.finfo(torch.float32).tiny

    x, residual = start, y - forward(start)
    direction, last_size = torch.zeros_like(start), start.real.new_ones(())
    for _ in range(steps):
        gradient = adjoint(residual) - x
        guess = precondition(gradient)
        size = inner(gradient, guess)
        if tolerance and size <= tolerance * x.numel():
            return Solution(x, residual, True)
        direction, last_size = guess + size / last_size * direction, size
        change = forward(direction)
        step = size / (inner(change, change) + inner(direction, direction))
        x, residual = x + step * direction, residual - step * change
    return Solution(x, residual, False)
