"""Compute once per call what stays the same from layer to layer.

The engine never overwrites a tensor, so the same arguments give the same result. Results are kept only
inside `memoising()`. The parameters do not change there, so no result can become out of date.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_thread = threading.local()


@contextmanager
def memoising() -> Iterator[None]:
    """Within this context, `memoised` functions keep their results."""
    outer, _thread.results = getattr(_thread, "results", None), {}
    try:
        yield
    finally:
        _thread.results = outer


def memoised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Reuse the latest result for each first argument, as long as the other arguments stay the same.

    "The same" means the same objects or equal numbers. The first argument is kept alive until `memoising()`
    ends, so it should be a module or a constant.
    """

    @wraps(function)
    def remembering(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if (
            torch.compiler.is_compiling()
            or keywords
            or (results := getattr(_thread, "results", None)) is None
        ):
            return function(*arguments, **keywords)
        key = function, id(arguments[0]), torch.is_grad_enabled()
        known = results.get(key)
        if known is None or not _same(known[0], arguments):
            known = results[key] = arguments, function(*arguments, **keywords)
        return known[1]

    return remembering


def _same(before: tuple[Any, ...], now: tuple[Any, ...]) -> bool:
    for a, b in zip(before, now, strict=False):
        if a is not b and not (type(a) is type(b) and type(a) in (int, float, torch.device) and a == b):
            return False
    return len(before) == len(now)


@memoised
def repeated(constant: Tensor, *leading: int) -> Tensor:
    """A view of `constant` with further axes in front."""
    return constant.expand(*leading, *constant.shape)
