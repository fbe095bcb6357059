"""Keep single-precision matrix products in single precision."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

_lock = threading.Lock()
_users = 0
_restore: Callable[[], None] | None = None


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn TF32 and bfloat16 off in matrix products, and restore the caller's setting afterwards.

    Message passing subtracts nearly equal numbers, and does not converge on ten bits of mantissa.
    PyTorch has one setting for the whole process, so it is restored when the last thread leaves.
    """
    global _users, _restore
    with _lock:
        if reduced():
            _restore = _switch_off()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0 and _restore:
                _restore()
                _restore = None


def _backends() -> list[Any]:
    """The settings per backend, which PyTorch has had since 2.9 beside its older, single one."""
    if not hasattr(torch.backends, "fp32_precision"):
        return []
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


def reduced() -> bool:
    """Whether matrix products may now use TF32 or bfloat16."""
    if backends := _backends():
        return any(backend.fp32_precision not in ("ieee", "none") for backend in backends)
    return torch.get_float32_matmul_precision() != "highest"


def _switch_off() -> Callable[[], None]:
    """Set both kinds of setting, since PyTorch raises if they disagree. Returns a function to undo it."""
    newer = [(backend, backend.fp32_precision) for backend in _backends()]
    for backend, _ in newer:
        backend.fp32_precision = "ieee"
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(older)
        for backend, value in newer:
            backend.fp32_precision = "none"  # a value that was inherited stays inherited
            if backend.fp32_precision != value:
                backend.fp32_precision = value

    return restore
