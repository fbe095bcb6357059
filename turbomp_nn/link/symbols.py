"""Time on the grid: how long a symbol lasts, and lists of symbol numbers."""

from typing import Any

from torch import Tensor

from turbomp_nn._internal.tracing import has_values
from turbomp_nn.errors import TurboMPError
from turbomp_nn.link.pilots import as_tensor

# A symbol with the normal cyclic prefix, in units of 1/Δf.
NORMAL_SYMBOL = 15 / 14


def as_symbols(symbols: Any) -> Tensor:
    """`[S]` float64 symbol numbers. They count from the first pilot symbol, and may be fractional."""
    values = as_tensor("symbols", symbols)
    finite = not has_values(values) or values.isfinite().all()
    if values.ndim > 1 or values.numel() == 0 or values.is_complex() or not finite:
        raise TurboMPError(f"symbols must be a list of finite numbers, such as [0, 1, 9.5], not {symbols!r}.")
    return values.double().reshape(-1)
