"""PyTorch's own FFT and matrix products, in a form that a compiled loop can call.

PyTorch's x86 builds link Intel's MKL and export its C interface. Elsewhere there is no plan, and the
loops that need one are not used.
"""

import ctypes
import sys
import weakref
from ctypes import c_int, c_int64, c_long, c_size_t
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import torch

# From MKL's mkl_dfti.h.
_COMPLEX, _PLACEMENT, _NOT_IN_PLACE, _THREAD_LIMIT = 32, 11, 44, 27
_Transform = ctypes.CFUNCTYPE(c_long, c_size_t, c_size_t, c_size_t)
_Product = ctypes.CFUNCTYPE(None, *[c_int64] * 13)


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))


class FftPlan:
    """Unnormalised complex64 DFTs of one length, which any number of threads may run at once.

    Attributes:
        forward, backward: C functions of `handle` and the addresses of the source and the target.
    """

    def __init__(self, length: int) -> None:
        library, handle = _library(), ctypes.c_void_p()
        self.forward = _Transform(("DftiComputeForward", library))
        self.backward = _Transform(("DftiComputeBackward", library))
        _check(library.DftiCreateDescriptor_s_1d(ctypes.byref(handle), c_int(_COMPLEX), c_long(length)))
        weakref.finalize(self, library.DftiFreeDescriptor, ctypes.byref(handle))
        _check(library.DftiSetValue(handle, c_int(_PLACEMENT), c_int(_NOT_IN_PLACE)))
        _check(library.DftiSetValue(handle, c_int(_THREAD_LIMIT), c_long(1)))
        _check(library.DftiCommitDescriptor(handle))
        self.handle = handle.value or 0


def _check(status: int) -> None:
    if status:
        raise OSError(f"MKL's FFT returned status {status}.")


@lru_cache(maxsize=8)
def plan(length: int) -> FftPlan | None:
    """A plan whose result has been checked against `torch.fft`, or None."""
    phase = torch.arange(length, dtype=torch.float32, device="cpu").sqrt()
    x = torch.complex(phase.cos(), phase.sin())
    out = torch.zeros_like(x)
    try:
        made = FftPlan(length)
        _check(made.forward(made.handle, x.data_ptr(), out.data_ptr()))
    except (OSError, AttributeError):
        return None
    return made if (out - torch.fft.fft(x)).norm() <= 1e-4 * length else None


@cache
def products() -> tuple[Any, Any] | None:
    """BLAS's sgemm and cgemm, or None. Their integers may be passed in 8 bytes, whatever their width."""
    try:
        found = _Product(("sgemm_", _library())), _Product(("cgemm_", _library()))
    except (OSError, AttributeError):
        return None
    return found if sys.byteorder == "little" else None
