"""The description of one variable, which is the same for all file formats."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The names under which a record holds the two parts of a complex number.
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))


class Variable(NamedTuple):
    """A variable and its loader. If it is not numeric, `item_bytes` is 0 and `shape` is empty."""

    shape: tuple[int, ...]
    kind: str
    item_bytes: int
    load: Callable[[], Any]

    @property
    def usable(self) -> bool:
        """Whether it is a numeric array with data in it."""
        return self.item_bytes > 0 and 0 not in self.shape


def opaque(kind: str) -> Variable:
    """A variable that is listed but never loaded: text, a struct, an object."""
    return Variable((), kind, 0, lambda: None)


def typed(shape: tuple[int, ...], dtype: Any, load: Callable[[], Any]) -> Variable:
    """An array of a NumPy type. Records of two numbers, such as (r, i), load as complex."""
    if dtype.kind in "biufc":
        return Variable(shape, str(dtype), dtype.itemsize, load)
    fields = {name.casefold(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imag in _PARTS:
        if fields.keys() == {real, imag} and len(dtype.names) == 2:
            break
    else:
        return opaque("record" if dtype.names else str(dtype))

    def load_complex() -> Any:
        array = load()
        return as_complex(array[fields[real]], array[fields[imag]])

    whole = np.result_type(dtype[0], dtype[1], np.complex64)
    return Variable(shape, str(whole), whole.itemsize, load_complex)


def as_complex(real: Any, imag: Any) -> Any:
    """real + j·imag, in single precision where that holds the parts exactly."""
    array = np.empty(real.shape, np.result_type(real.dtype, imag.dtype, np.complex64))
    array.real, array.imag = real, imag
    return array
