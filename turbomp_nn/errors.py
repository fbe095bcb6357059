"""The package's error and warning types, and the checks that every layer shares."""

import difflib
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar

Built = TypeVar("Built")


class TurboMPError(ValueError):
    """Bad input. The message names the cause and the cure, and commands print it without a traceback."""


class ModelFitWarning(UserWarning):
    """The answer is doubtful, because the receiver's model does not fit the data."""


def require_integer(name: str, value: Any, low: int = 1) -> None:
    """Refuse anything but a whole number of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise TurboMPError(f"{name} must be a whole number of at least {low}, not {value!r}.")


def require_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> None:
    """Refuse anything but a finite number in the interval whose brackets are `ends`."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if low < number < high or (number, ends[0]) == (low, "[") or (number, ends[1]) == (high, "]"):
            return
    interval = "" if (low, high) == (-math.inf, math.inf) else f" in {ends[0]}{low:g}, {high:g}{ends[1]}"
    raise TurboMPError(f"{name} must be a finite number{interval}, not {value!r}.")


def require_choice(what: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse an unknown name, listing the known ones."""
    known = list(choices)
    if value not in known:
        close = difflib.get_close_matches(str(value), known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise TurboMPError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(known)}.")


def construct(name: str, factory: Callable[..., Built], options: dict[str, Any]) -> Built:
    """`factory(**options)`, with a misspelt option reported as bad input."""
    try:
        return factory(**options)
    except TypeError as error:
        if "keyword argument" not in str(error):
            raise
        option = str(error).partition("keyword argument ")[2].partition(".")[0]
        raise TurboMPError(f"{name} has no option {option}. docs/python.md lists its options.") from error
