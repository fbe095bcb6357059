"""What autograd and `torch.func` are doing with a tensor. PyTorch has no public way to ask some of this."""

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch.autograd.forward_ad import unpack_dual


def transformed() -> bool:
    """Whether this runs inside `torch.func.grad`, `vmap` or the like."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def _levels(x: Tensor) -> list[Tensor]:
    """`x`, and what it stands for outside each transform."""
    levels = [x]
    while transformed() and _functorch.is_functorch_wrapped_tensor(levels[-1]):
        levels.append(_functorch.get_unwrapped(levels[-1]))
    return levels


def is_mapped(x: Tensor) -> bool:
    """Whether `x` is one of a batch under `vmap`."""
    return transformed() and any(map(_functorch.is_batchedtensor, _levels(x)))


def has_values(x: Tensor) -> bool:
    """Whether Python can branch on the values of `x`."""
    return not x.is_meta and type(x) in (Tensor, nn.Parameter) and not is_mapped(x)


def has_tangent(x: Tensor) -> bool:
    """Whether a forward-mode derivative with respect to `x` is being taken."""
    return not is_mapped(x) and unpack_dual(x).tangent is not None


def carries_gradient(x: Tensor) -> bool:
    """Whether a derivative with respect to `x` may be taken, in reverse or in forward mode."""
    return any(level.requires_grad for level in _levels(x)) or has_tangent(x)
