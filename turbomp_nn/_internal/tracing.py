"""What autograd, `torch.func` and the compilers are doing at the moment.

PyTorch has no public way to ask most of this. All private names that inference uses are in this module.
If a release of PyTorch lacks one, the function returns a default with which a plain call still works.
"""

import logging
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

# The types of tensor that hold values. A subclass, such as a fake tensor, may have none.
ORDINARY: set[type] = {Tensor, nn.Parameter}


def _private(otherwise: Any) -> Callable[[Callable[Arguments, Answer]], Callable[Arguments, Answer]]:
    """Mark a function that uses private names. It returns `otherwise` if one is missing or has changed."""

    def guard(question: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
        @wraps(question)
        def ask(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
            try:
                return question(*arguments, **keywords)
            except (AttributeError, TypeError) as error:
                _report(str(error))
                return otherwise

        return ask

    return guard


@cache
def _report(reason: str) -> None:
    logging.getLogger("turbomp_nn").warning(
        f"PyTorch {torch.__version__} lacks a private function that turbomp_nn uses ({reason}). The "
        "receivers may be slower, and torch.func may fail on them. constraints.txt names a tested version."
    )


@_private(otherwise=False)
def _in_transform() -> bool:
    return torch._C._are_functorch_transforms_active()


@_private(otherwise=True)
def _is_recorded() -> bool:
    # Older releases lack this function. In them, `torch.compiler.is_compiling` must suffice.
    callback = getattr(torch._C._dynamo.eval_frame, "get_eval_frame_callback", lambda: None)
    return (
        callback() not in (None, False)  # a function that `torch.compile` has left to Python
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
    )


@_private(otherwise=None)
def _unwrapped(x: Tensor) -> Tensor | None:
    functorch = torch._C._functorch
    return functorch.get_unwrapped(x) if functorch.is_functorch_wrapped_tensor(x) else None


@_private(otherwise=False)
def _is_batched(x: Tensor) -> bool:
    return torch._C._functorch.is_batchedtensor(x)


@_private(otherwise=True)
def in_mode() -> bool:
    """Whether this thread is inside a `TorchDispatchMode` or a `TorchFunctionMode`."""
    return torch._C._len_torch_dispatch_stack() + torch._C._len_torch_function_stack() > 0


@_private(otherwise=True)
def has_hooks(module: nn.Module) -> bool:
    """Whether a forward hook is registered on this very module, or on all modules."""
    everywhere = nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks
    return bool(module._forward_hooks or module._forward_pre_hooks or everywhere)


def transformed() -> bool:
    """Whether this runs inside `torch.func.grad`, `vmap` or a similar transform."""
    return not torch.compiler.is_compiling() and _in_transform()


def is_traced() -> bool:
    """Whether a compiler, a tracer, `torch.func` or forward-mode autograd must see every operation."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or _is_recorded()


def _levels(x: Tensor) -> list[Tensor]:
    """`x`, and the tensor that it stands for outside each transform."""
    levels = [x]
    while transformed() and (outer := _unwrapped(levels[-1])) is not None:
        levels.append(outer)
    return levels


def is_mapped(x: Tensor) -> bool:
    """Whether `x` is one of a batch under `vmap`."""
    return transformed() and any(map(_is_batched, _levels(x)))


def has_values(x: Tensor) -> bool:
    """Whether Python can branch on the values of `x`."""
    return not x.is_meta and type(x) in ORDINARY and not is_mapped(x)


def has_tangent(x: Tensor) -> bool:
    """Whether a forward-mode derivative with respect to `x` is being taken."""
    return not is_mapped(x) and forward_ad.unpack_dual(x).tangent is not None


def carries_gradient(x: Tensor) -> bool:
    """Whether a derivative with respect to `x` may be taken, in reverse or in forward mode."""
    return any(level.requires_grad for level in _levels(x)) or has_tangent(x)
