"""Memory for the large results of the compiled loops, which is used again once a result is dropped.

A layer makes and drops several arrays over all devices. The C library returns such blocks to the system,
and each new block then costs page faults. Keeping a few blocks here avoids that, and changes no setting of
the process's allocator.
"""

import math
import threading
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

# In bytes. Blocks below _SMALL cost no page faults. All kept blocks together stay within _MOST_KEPT.
_SMALL, _MOST_KEPT = 2**17, 2**26
_ALIGNMENT = 64


# The blocks, the latest first. Each has a weak reference to the array that last used it.
_kept: list[tuple[Any, weakref.ref[Any]]] = []
_lock = threading.Lock()


def _new_block(size: int) -> Any:
    block = np.empty(size + _ALIGNMENT, np.uint8)
    start = -block.ctypes.data % _ALIGNMENT
    return block[start : start + size]


def empty_complex(shape: tuple[int, ...]) -> Tensor:
    """An uninitialised complex64 tensor on the CPU."""
    size = 8 * math.prod(shape)
    # Never wait for the lock: after a fork, the thread that holds it may not exist.
    if not _SMALL <= size <= _MOST_KEPT // 4 or not _lock.acquire(blocking=False):
        return torch.empty(shape, dtype=torch.complex64, device="cpu")
    try:
        free = (i for i, (block, user) in enumerate(_kept) if user() is None and size <= len(block))
        index = next(free, None)
        block = _new_block(size) if index is None else _kept.pop(index)[0]
        # The tensor's storage holds `array`, so `array` lives exactly as long as any view of the tensor.
        array = block[:size].view(np.complex64).reshape(shape)
        _kept.insert(0, (block, weakref.ref(array)))
        while index is None and sum(len(block) for block, _ in _kept) > _MOST_KEPT:
            _kept.pop()
    finally:
        _lock.release()
    return torch.from_numpy(array)
