"""The choice between a kernel in plain PyTorch and its compiled loop. If the loop fails, PyTorch is used."""

import logging
import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from turbomp_nn._internal.tracing import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ORDINARY, _SINGLE = {Tensor, nn.Parameter}, {torch.complex64, torch.float32, torch.int64}
# Empty until first asked; then the module `compiled`, or None.
_loops: list[ModuleType | None] = []


def is_readable(x: Tensor) -> bool:
    """Whether Python can read the values of `x` without a GPU synchronisation or breaking a trace."""
    return not is_traced() and type(x) in _ORDINARY and x.is_cpu


def loops() -> ModuleType | None:
    """The compiled loops, if Numba is there and works. TURBOMP_FUSED=0 in the environment turns them off."""
    if os.environ.get("TURBOMP_FUSED") == "0":
        return None
    if not _loops:
        try:
            present = find_spec("numba")
            _loops.append(import_module("turbomp_nn._internal.kernels.compiled") if present else None)
        except Exception as error:  # a Numba that does not match NumPy or LLVM raises all kinds
            _give_up(error)
    return _loops[0]


def has_loops(*arguments: object) -> bool:
    """Whether a compiled loop can take these now: ordinary tensors on the CPU, in single precision."""
    if torch.is_grad_enabled() or is_traced():
        return False
    tensors: Any = (x for x in arguments if hasattr(x, "__torch_function__"))
    return all(type(x) in _ORDINARY and x.is_cpu and x.dtype in _SINGLE for x in tensors) and bool(loops())


def _give_up(error: Exception) -> None:
    _loops[:] = [None]
    reason = str(error).strip().partition("\n")[0]
    logging.getLogger("turbomp_nn").warning(
        f"The compiled kernels are off ({type(error).__name__}: {reason}). Plain PyTorch gives the same "
        "results more slowly. Reinstall numba, or set TURBOMP_FUSED=0 to silence this."
    )


def with_loop(plain: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Send single-precision inference on the CPU to the function of the same name in `compiled`.

    That function overwrites none of its arguments, and returns None for a case that it does not cover.
    """

    first_call = True

    @wraps(plain)
    def choose(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        nonlocal first_call
        if keywords or not has_loops(*arguments) or (compiled := loops()) is None:
            return plain(*arguments, **keywords)
        try:
            with compiled.announcing() if first_call else nullcontext():
                result = getattr(compiled, plain.__name__)(*arguments)
            first_call = first_call and result is None
        except Exception as error:
            result = plain(*arguments, **keywords)  # if this raises too, the loop was not at fault
            _give_up(error)
        return plain(*arguments, **keywords) if result is None else result

    return choose
