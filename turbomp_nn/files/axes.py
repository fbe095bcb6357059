"""Bring an array's axes into our order, given the names of its own."""

from collections.abc import Sequence
from typing import Any

from turbomp_nn.errors import TurboMPError

# Stacked axes, slow index first: the paper's row is n·T + t, the other t·N + n.
STACKED = {"TN": ("N", "T"), "TN_by_symbol": ("T", "N")}


def parse_axes(option: str, value: Any, target: Sequence[str]) -> list[str]:
    """Axis names from a list or a comma-separated string, in any letter case."""
    known = {name.casefold(): name for name in [*target, *(STACKED if "T" in target else ())]}
    words = (
        value.replace(",", " ").split()
        if isinstance(value, str)
        else value
        if isinstance(value, list | tuple)
        else [value]
    )
    axes = [known.get(str(word).casefold(), "") for word in words]
    named = [part for axis in axes for part in STACKED.get(axis, [axis])]
    if "" in axes or len(set(named)) < len(named):
        raise TurboMPError(
            f"{option} must list each axis once, from {', '.join(known.values())}; it is {value!r}."
        )
    return axes


def _sizes(shape: Sequence[int], axes: Sequence[str], known: dict[str, int]) -> dict[str, int] | None:
    """The size of each named axis, or None if the shape contradicts the known ones."""
    shape = list(shape)
    while len(shape) > len(axes) and shape[-1] == 1:
        shape.pop()
    if len(shape) > len(axes):
        return None
    sizes = {}
    # MATLAB drops trailing axes of size one.
    for axis, size in zip(axes, shape + [1] * (len(axes) - len(shape)), strict=True):
        if axis not in STACKED:
            sizes[axis] = size
            continue
        N = known.get("N") or size // known.get("T", size + 1)
        if N == 0 or size % N:
            return None
        sizes |= {part: N if part == "N" else size // N for part in STACKED[axis]}
    return sizes if all(sizes.get(axis, 1) == size for axis, size in known.items()) else None


def readings(
    array: Any, layouts: Sequence[Sequence[str]], target: Sequence[str], known: dict[str, int]
) -> list[Any]:
    """Each different way to read `array` as one of `layouts` with the `known` sizes, with axes `target`.

    An axis that a layout does not name has size one. The frame axis may be missing from the array.
    """
    known = {axis: size for axis, size in known.items() if axis in target}
    found = {}
    for layout in layouts:
        unframed = [axis for axis in layout if axis != "frames"]
        for axes in [layout, unframed] if array.ndim < len(layout) else [layout]:
            if (sizes := _sizes(array.shape, axes, known)) is not None:
                sizes |= {axis: 1 for axis in target if axis not in sizes}
                order = [list(sizes).index(axis) for axis in target]
                meaning = tuple((axis, size) for axis, size in sizes.items() if size > 1)
                found[meaning] = array.reshape(list(sizes.values())).transpose(order)
    return list(found.values())
