"""The package's error and warning types, and the checks that all modules share."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar

Built = TypeVar("Built")


class TurboMPError(ValueError):
    """Bad input. The message names the cause and the cure, and commands print it without a traceback."""


class ModelFitWarning(UserWarning):
    """The answer is doubtful, because the receiver's model does not fit the data."""


def plain_number(value: Any) -> Any:
    """The Python value of a NumPy scalar or of an array or tensor with no axes. Other values are kept."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def require_integer(name: str, value: Any, low: int = 1) -> int:
    """Refuse anything but a whole number of at least `low`. Returns it as a Python int."""
    value = plain_number(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise TurboMPError(f"{name} must be a whole number of at least {low}, not {value!r}.")
    return int(value)


def require_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> float:
    """Refuse anything but a finite number in the interval whose brackets are `ends`. Returns a float."""
    value = plain_number(value)
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if low < number < high or (number, ends[0]) == (low, "[") or (number, ends[1]) == (high, "]"):
            return number
    interval = "" if (low, high) == (-math.inf, math.inf) else f" in {ends[0]}{low:g}, {high:g}{ends[1]}"
    raise TurboMPError(f"{name} must be a finite number{interval}, not {value!r}.")


def require_flag(name: str, value: Any) -> bool:
    """Refuse anything but True or False."""
    if not isinstance(value := plain_number(value), bool):
        raise TurboMPError(f"{name} must be true or false, not {value!r}.")
    return value


def require_choice(what: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse an unknown name, listing the known ones."""
    known = list(choices)
    if value not in known:
        close = difflib.get_close_matches(str(value), known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise TurboMPError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(known)}.")


def construct(name: str, factory: Callable[..., Built], options: dict[str, Any]) -> Built:
    """Call `factory(**options)` with plain numbers. A misspelt or missing option raises `TurboMPError`."""
    options = {key: plain_number(value) for key, value in options.items()}
    signature, see = inspect.signature(factory), "docs/python.md lists its options."
    try:
        signature.bind_partial(**options)
        try:
            signature.bind(**options)
        except TypeError as error:
            raise TurboMPError(f"{name} is {error}. {see}") from error
        return factory(**options)
    except TypeError as error:
        # The factory may raise this too, since its signature does not show which `**options` it can pass on.
        for key in options.keys() - signature.parameters.keys():
            if f"keyword argument {key!r}" in str(error):
                raise TurboMPError(f"{name} has no option {key!r}. {see}") from error
        raise
