"""What the compiled loops share: how Numba compiles them, and tensors as the arrays that they take."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from torch import Tensor

_OPTIONS: dict[str, Any] = {"fastmath": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")


class _Announcer(event.Listener):
    """Tells the user why the first call is slow. Numba reports compilations, not loads from its cache."""

    said, cached = False, True

    def on_start(self, started: Any) -> None:
        module = getattr(started.data["dispatcher"].py_func, "__module__", "")
        if not self.said and module.startswith(__package__):
            self.said = True
            later = "Later runs reuse them." if self.cached else "To keep them, set NUMBA_CACHE_DIR."
            logging.getLogger("turbomp_nn").warning(f"Compiling the CPU kernels, for some seconds. {later}")

    def on_end(self, ended: Any) -> None:
        pass


_announcer = _Announcer()


def announcing() -> AbstractContextManager[Any]:
    """Within this context, the first compilation of one of our loops is announced."""
    return event.install_listener("numba:compile", _announcer)


def loop(function: Callable[..., Any]) -> Any:
    """Compile on first use."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        _announcer.cached = False
        return numba.njit(**_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only other loops call. It is cached as a part of them."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)  # type: ignore[call-overload]


def array_of(x: Tensor) -> Any:
    return x.numpy(force=True)


def reals(x: Tensor, shape: tuple[int, ...]) -> Any:
    """Complex x, broadcast to `shape`, with interleaved real and imaginary parts."""
    array = array_of(x)
    if array.shape != shape:
        array = np.broadcast_to(array, shape).copy()
    return np.ascontiguousarray(array, np.complex64).view(np.float32)


def filled(x: Tensor, shape: tuple[int, ...]) -> Any:
    """A copy of a small real tensor, broadcast to `shape`."""
    out = np.empty(shape, np.float32)
    out[...] = array_of(x)
    return out


def new_complex(shape: tuple[int, ...]) -> tuple[Tensor, Any]:
    """An uninitialised complex tensor, and its memory as real numbers."""
    out = torch.empty(shape, dtype=torch.complex64, device="cpu")
    return out, out.numpy().view(np.float32)
