"""A user's received frames and pilots, from files as people save them."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.files.arrays import ArrayFile
from turbomp_nn.files.axes import STACKED, parse_axes, readings

Source = str | os.PathLike[str]

_Y, _PILOTS, _CHANNEL = ("frames", "M", "T", "N"), ("K", "T", "N"), ("frames", "K", "M", "N")
SIDE_INFORMATION = ("noise_var", "channel_gain", "activity_rate", "subcarrier_spacing")
_ROLES = ("y", "pilots", "N", "T", *SIDE_INFORMATION, "channel", "active")


@dataclass(frozen=True)
class Recording:
    """NumPy arrays in the receivers' layout.

    Attributes:
        y: `[frames, M, T, N]`.
        pilots: `[K, T, N]`.
        given: Those of `SIDE_INFORMATION` that the files hold, each flattened.
        channel, active: The truth, `[frames, K, M, N]` and `[frames, K]`, if the files hold it.
    """

    y: Any
    pilots: Any
    given: dict[str, Any]
    channel: Any = None
    active: Any = None


class _Files:
    """Finds a role's variable in the first of several files that has it."""

    def __init__(self, files: Sequence[ArrayFile], names: dict[str, str | None]) -> None:
        self.files, self.names = files, names

    def get(self, role: str) -> Any:
        option, name = f"names.{role}", self.names.get(role)
        for file in self.files:
            if found := name if name in file.variables else file.find(str(name or role), option):
                return file.read(found)
        if name is not None:
            raise self.error(f"There is no variable {name}; correct {option}.")
        return None

    def need(self, role: str, cure: str = "") -> Any:
        array, first = self.get(role), self.files[0]
        if array is None and len(first.variables) == 1 and len(self.files) > 1:
            array = first.read(*first.variables)  # a file with one array, given for this role
        if array is None:
            raise self.error(f"No variable is called {role}. Name it with names.{role}=NAME{cure}.")
        return array

    def size(self, role: str) -> int | None:
        """A whole number, which MATLAB stores as a 1 × 1 double."""
        value = self.get(role)
        if value is None or (
            value.size > 1 and self.names.get(role) is None
        ):  # the paper's N is also its noise
            return None
        number = value.flat[0]
        if value.size > 1 or not np.isfinite(number) or number != int(number.real) or number.real < 1:
            raise self.error(
                f"The variable {role} must be one positive whole number. Set {role}= to override it."
            )
        return int(number.real)

    def error(self, text: str) -> TurboMPError:
        return TurboMPError(" ".join([text, *(file.contents() for file in self.files)]))


def _read_pilots(files: _Files, axes: Any, known: dict[str, int], y: Any) -> Any:
    array = files.need("pilots", ", or its file with pilots_file=PATH")
    layout = parse_axes("pilots_axes", axes or (_PILOTS if array.ndim > 2 else ("TN", "K")), _PILOTS)
    if any(axis in STACKED for axis in layout):
        # The files' own N and T are consulted only here, where the shapes do not tell.
        known = known or {role: size for role in ("N", "T") if (size := files.size(role))}
        known = known or ({"N": y.shape[3]} if y.ndim == 4 else {})
        if not known:
            raise files.error(
                "The pilots are stacked as T·N × K, and nothing says how many subcarriers that is. Set N=72 "
                "or whatever it is, or describe another layout with pilots_axes."
            )
    if not (found := readings(array, [layout], _PILOTS, known)):
        sizes = "".join(f" with {axis}={size}" for axis, size in known.items())
        raise files.error(
            f"The pilots {list(array.shape)} are not [{', '.join(layout)}]{sizes}. Set N, or give their axis "
            "order, as in pilots_axes=[N,T,K]."
        )
    return found[0]


def _read_truth(files: _Files, channel_axes: Any, known: dict[str, int]) -> dict[str, Any]:
    layouts = {"channel": [parse_axes("channel_axes", channel_axes or _CHANNEL, _CHANNEL)]}
    layouts["active"] = [["frames", "K"], *([["K", "frames"]] if known["K"] != known["frames"] else [])]
    truth = {}
    for role, target in (("channel", _CHANNEL), ("active", ("frames", "K"))):
        if (array := files.get(role)) is None:
            continue
        found = readings(array, layouts[role], target, known)
        if len(found) == 1 and (np.isfinite(array) if role == "channel" else np.isin(array, (0, 1))).all():
            truth[role] = found[0] if role == "channel" else found[0] != 0
        else:
            wanted = "finite; channel_axes gives another order" if role == "channel" else "0 or 1"
            warnings.warn(
                f"The true {role} {list(array.shape)} is not used for scoring: it should be "
                f"[{', '.join(target)}] = {[known[axis] for axis in target]} and {wanted}.",
                stacklevel=3,
            )
    if "channel" in truth and "active" not in truth:
        truth["active"] = truth["channel"].any((2, 3))
    elif "channel" in truth:  # simulators often keep the channels of silent devices too
        truth["channel"] = truth["channel"] * truth["active"][..., None, None]
    return truth


def read_recording(
    path: Source,
    pilots_file: Source | None = None,
    truth_file: Source | None = None,
    names: dict[str, str | None] | None = None,
    y_axes: Any = None,
    pilots_axes: Any = None,
    channel_axes: Any = None,
    N: int | None = None,
    T: int | None = None,
    max_input_gb: float = 4.0,
) -> Recording:
    """Read frames in our layout, in the paper's stacked one, or in the axis orders given.

    Args:
        names: Variable names by role, where they are not the role's own name in some letter case.
        y_axes, pilots_axes, channel_axes: Axis names in the file's order.
        N, T: Either one splits a stacked axis, if the file holds neither.
    """
    names = names or {}
    for role in names:
        require_choice("key under names", role, _ROLES)
    known = {axis: size for axis, size in (("N", N), ("T", T)) if size is not None}
    for axis, size in known.items():
        require_integer(axis, size)
    main = ArrayFile(path, max_input_gb)
    second, third = (
        [] if other is None else [ArrayFile(other, max_input_gb)] for other in (pilots_file, truth_file)
    )
    files = _Files([main, *second], names)

    array = files.need("y")
    pilots = _read_pilots(_Files([*second, main], names), pilots_axes, known, array)
    known = dict(zip(_PILOTS, pilots.shape, strict=True))
    layouts = [parse_axes("y_axes", y_axes, _Y)] if y_axes else [_Y, ("TN", "M", "frames")]
    found = readings(array, layouts, _Y, known)
    if not found and not y_axes and array.ndim == 2:  # one frame on one antenna, as a grid or a row
        found = readings(array, [("T", "N"), ("frames", "TN")], _Y, known | {"frames": 1})
    if len(found) != 1:
        problem = "can be read in more than one way" if found else "does not fit"
        expected = " or ".join(f"[{', '.join(layout)}]" for layout in layouts)
        raise files.error(
            f"y {list(array.shape)} {problem} as {expected}, given pilots with K={known['K']}, "
            f"T={known['T']} and "
            f"N={known['N']}. Give the axis orders, as in y_axes=[N,T,M,frames] pilots_axes=[N,T,K]."
        )
    known |= dict(zip(_Y, found[0].shape, strict=True))
    given = {role: value.ravel() for role in SIDE_INFORMATION if (value := files.get(role)) is not None}
    return Recording(
        found[0], pilots, given, **_read_truth(_Files([*third, main], names), channel_axes, known)
    )
