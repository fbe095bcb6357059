"""Read a user's received frames and pilots, in any of the usual layouts."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from turbomp_nn.errors import TurboMPError, require_choice, require_integer
from turbomp_nn.files.arrays import ArrayFile
from turbomp_nn.files.axes import STACKED, parse_axes, readings
from turbomp_nn.files.roles import Roles

Source = str | os.PathLike[str]
Pair = tuple[Any, Any]

_Y, _PILOTS, _CHANNEL = ("frames", "M", "T", "N"), ("K", "T", "N"), ("frames", "K", "M", "N")
# These two hold for all frames. The other side information may differ from frame to frame.
GRID = ("subcarrier_spacing", "symbol_duration")
SIDE_INFORMATION = ("noise_var", "channel_gain", "activity_rate", *GRID)
_ROLES = ("y", "pilots", "N", "T", *SIDE_INFORMATION, "device_gains", "channel", "active")


@dataclass(frozen=True)
class Recording:
    """NumPy arrays in the receivers' layout.

    Attributes:
        y: `[frames, M, T, N]`, with any data symbols after the T pilot symbols. It may be any object
            that has a `shape` and gives an array for a slice of frames.
        pilots: `[K, T, N]`.
        given: Those of `SIDE_INFORMATION` that the files hold, each flattened, and `device_gains`.
        channel, active: The truth, `[frames, K, M, N]` and `[frames, K]`, if the files hold it.
    """

    y: Any
    pilots: Any
    given: dict[str, Any]
    channel: Any = None
    active: Any = None


def _read_pilots(files: Roles, array: Any, axes: Any, known: dict[str, int], y: Any = None) -> Any:
    layout = parse_axes("pilots_axes", axes or (_PILOTS if array.ndim > 2 else ("TN", "K")), _PILOTS)
    if any(axis in STACKED for axis in layout):
        # The variables N and T are read only here, where the shapes do not determine them.
        known = known or files.sizes()
        known = known or ({"N": y.shape[3]} if np.ndim(y) == 4 else {})
        if not known:
            raise files.error(
                "The pilots are a matrix, and N is not given. Set N=72 for T·N × K on 72 subcarriers, "
                "or N=1 for one carrier. If they are [K, L], y must be [frames, M, L]. Describe any other "
                "layout with pilots_axes and y_axes."
            )
    if len(found := readings(array, [layout], _PILOTS, known)) != 1:
        sizes = "".join(f" with {axis}={size}" for axis, size in known.items())
        raise files.error(
            f"The pilots {list(array.shape)} {'can be read in several ways as' if found else 'are not'} "
            f"[{', '.join(layout)}]{sizes}. Set N, or give their axis order, as in pilots_axes=[N,T,K]."
            + _hint(array)
        )
    return found[0]


def _read_y(files: Roles, array: Any, axes: Any, pilots: Any, data_symbols: int) -> Any:
    known = dict(zip(_PILOTS, pilots.shape, strict=True))
    T = known["T"]
    known["T"] += data_symbols
    layouts = [parse_axes("y_axes", axes, _Y)] if axes else [_Y, ("TN", "M", "frames")]
    found = readings(array, layouts, _Y, known)
    if not found and not axes and array.ndim == 2:  # one frame on one antenna, as a grid or a row
        found = readings(array, [("T", "N"), ("frames", "TN")], _Y, known | {"frames": 1})
    if len(found) != 1:
        problem = "can be read in more than one way" if found else "does not fit"
        expected = " or ".join(f"[{', '.join(layout)}]" for layout in layouts)
        data = f", and {data_symbols} data symbols after them" if data_symbols else ""
        raise files.error(
            f"y {list(array.shape)} {problem} as {expected}, given pilots with K={known['K']}, "
            f"T={T} and N={known['N']}{data}. Give the axis orders, as in y_axes=[N,T,M,frames] "
            f"pilots_axes=[N,T,K].{_hint(array)}{_hint(pilots)} If y holds IQ samples, set the ofdm keys. If "
            "packets follow the pilots, set packets.symbols."
        )
    return found[0]


def _hint(array: Any) -> str:
    if np.isrealobj(array) and 2 in array.shape:
        return " Write IQ for an axis that holds the real and imaginary parts."
    return " Write 1 for a spare axis of size one." if array.ndim > 3 and 1 in array.shape else ""


def _read_signals(
    files: Roles, pilot_files: Roles, axes: Pair, known: dict[str, int], data_symbols: Callable[[int], int]
) -> Pair:
    """y and the pilots, whose `axes` may be given. Of several variables, the pair that fits is taken."""
    ys = {name: cache(load) for name, load in files.needed("y").items()}
    if len(ys) == 1:  # an error in y itself is reported first
        next(iter(ys.values()))()
    all_pilots = {name: cache(load) for name, load in pilot_files.needed("pilots").items()}
    fitting: dict[Pair, Pair] = {}
    errors = []
    for flat, y_name, pilots_name in product((False, True), ys, all_pilots):
        if flat and (axes[1] or any(pilots.shape[2] > 1 for _, pilots in fitting.values())):
            break  # the axes are given, or the data have several subcarriers
        y_axes, pilots_axes = (axes[0] or "frames,M,L", "K,L") if flat else axes
        try:
            y, pilots = ys[y_name](), all_pilots[pilots_name]()
            if flat and pilots.ndim != 2:
                continue
            pilots = _read_pilots(pilot_files, pilots, pilots_axes, known, y)
            pair = _read_y(files, y, y_axes, pilots, data_symbols(pilots.shape[1])), pilots
        except TurboMPError as error:
            errors.append(error)
            continue
        if fitting.setdefault((y_name, pilots_name), pair) is not pair:
            raise files.error("The pilots may be [K, L] or [L, K]. Say which, as in pilots_axes=[K,L].")
    if not fitting:
        raise errors[0]
    for role, names in zip(("y", "pilots"), map(dict.fromkeys, zip(*fitting, strict=True)), strict=True):
        files.require_one(role, names)
    return next(iter(fitting.values()))


def _read_given(files: Roles, known: dict[str, int]) -> dict[str, Any]:
    given = {}
    for role in SIDE_INFORMATION:
        if (value := files.optional(role)) is None:
            continue
        # A matrix, or one value per device or antenna, is an unrelated variable. The receiver refuses a
        # vector of any other length, because that length suggests that the frames were misread.
        unrelated = role in GRID or value.size in (known["K"], known["M"]) or value.squeeze().ndim > 1
        fits = value.size == 1 or (role not in GRID and value.size == known["frames"])
        if ((unrelated and not fits) or np.iscomplexobj(value)) and not files.names.get(role):
            each = "" if role in GRID else ", or one for each frame"
            files.ignore(f"{role} {list(value.shape)}", f"It should be one real number{each}.")
        else:
            given[role] = value.ravel()
    gains = files.optional("device_gains")
    return given if gains is None else given | {"device_gains": gains}


def _read_truth(files: Roles, channel_axes: Any, known: dict[str, int]) -> dict[str, Any]:
    layouts = {"channel": [parse_axes("channel_axes", channel_axes or _CHANNEL, _CHANNEL)]}
    layouts["active"] = [["frames", "K"], *([["K", "frames"]] if known["K"] != known["frames"] else [])]
    truth = {}
    for role, target in (("channel", _CHANNEL), ("active", ("frames", "K"))):
        if (array := files.optional(role)) is None:
            continue
        found = readings(array, layouts[role], target, known)
        if len(found) == 1 and (np.isfinite(array) if role == "channel" else np.isin(array, (0, 1))).all():
            truth[role] = found[0] if role == "channel" else found[0] != 0
        else:
            wanted = "finite; channel_axes gives another order" if role == "channel" else "0 or 1"
            shape = f"[{', '.join(target)}] = {[known[axis] for axis in target]}"
            files.ignore(f"{role} {list(array.shape)}", f"For scoring, it must be {shape} and {wanted}.")
    if "channel" in truth and "active" not in truth:
        truth["active"] = truth["channel"].any((2, 3))
    elif "channel" in truth:  # simulators often keep the channels of silent devices too
        truth["channel"] = truth["channel"] * truth["active"][..., None, None]
    return truth


def _checked_names(names: dict[str, Any] | None) -> dict[str, Any]:
    for role in names or {}:
        require_choice("key under names", role, _ROLES)
    return names or {}


def _checked_sizes(N: int | None, T: int | None) -> dict[str, int]:
    return {axis: require_integer(axis, size) for axis, size in (("N", N), ("T", T)) if size is not None}


def read_pilots(
    path: Source,
    names: dict[str, Any] | None = None,
    pilots_axes: Any = None,
    N: int | None = None,
    T: int | None = None,
    max_input_gb: float = 4.0,
    own_file: bool = True,
) -> Any:
    """The pilots `[K, T, N]` alone. The other arguments are those of `read_recording`.

    With `own_file`, the file's only array is taken as the pilots, whatever its name.
    """
    files = Roles([ArrayFile(path, max_input_gb)], _checked_names(names))
    found = files.needed("pilots", own_file)
    files.require_one("pilots", found)
    (load,) = found.values()
    return _read_pilots(files, load(), pilots_axes, _checked_sizes(N, T))


def read_recording(
    path: Source,
    pilots_file: Source | None = None,
    truth_file: Source | None = None,
    names: dict[str, Any] | None = None,
    y_axes: Any = None,
    pilots_axes: Any = None,
    channel_axes: Any = None,
    N: int | None = None,
    T: int | None = None,
    max_input_gb: float = 4.0,
    data_symbols: Callable[[int], int] = lambda T: 0,
) -> Recording:
    """Read frames in our layout, in the paper's stacked one, or in the axis orders given.

    On one carrier, y may be `[frames, M, L]` with pilots `[K, L]`.

    Args:
        names: Other variable names, such as `{"y": "rx"}`. Letter case does not matter. False ignores a
            variable that has the usual name but another meaning.
        y_axes, pilots_axes, channel_axes: Axis names in the file's order.
        N, T: Give one of them if they share one axis of length N·T and the file states neither.
        data_symbols: Given T, the number of symbols that follow the pilots in y.
    """
    names, known = _checked_names(names), _checked_sizes(N, T)
    main = ArrayFile(path, max_input_gb)
    second, third = ([] if p is None else [ArrayFile(p, max_input_gb)] for p in (pilots_file, truth_file))
    files, pilot_files = Roles([main, *second], names), Roles([*second, main], names)
    y, pilots = _read_signals(files, pilot_files, (y_axes, pilots_axes), known, data_symbols)
    known = dict(zip(_PILOTS, pilots.shape, strict=True)) | dict(zip(_Y, y.shape, strict=True))
    truth = _read_truth(Roles([*third, main], names), channel_axes, known)
    return Recording(y, pilots, _read_given(files, known), **truth)
