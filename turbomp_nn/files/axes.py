"""Reorder an array's axes, given the name of each axis."""

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from turbomp_nn.errors import TurboMPError
from turbomp_nn.files.variable import as_complex

# Stacked axes, slow index first. The row is n·T + t in TN, as in the paper, and t·N + n in TN_by_symbol.
STACKED = {"TN": ("N", "T"), "TN_by_symbol": ("T", "N")}
# IQ holds the real and the imaginary part. A spare axis has size one and no meaning.
IQ, SPARE = "IQ", "1"


def parse_axes(option: str, value: Any, target: Sequence[str]) -> list[str]:
    """Axis names from a list or a comma-separated string, in any letter case. L is another name for T."""
    known = {name.casefold(): name for name in [*target, *(STACKED if "T" in target else ()), IQ, SPARE]}
    text = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    words = text.casefold().replace(",", " ").split()
    axes = [known.get("t" if word == "l" else word, "") for word in words]
    named = [part for axis in axes if axis != SPARE for part in STACKED.get(axis, [axis])]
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
        if size != {IQ: 2, SPARE: 1}.get(axis, size):
            return None
        if axis == SPARE:
            continue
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
    If no layout fits, as few spare axes as possible are dropped. If still none fits, the last axis of a
    real array is tried as I and Q.
    """
    known = {axis: size for axis, size in known.items() if axis in target}
    if np.iscomplexobj(array):
        attempts = [[layout for layout in layouts if IQ not in layout]]
    else:
        attempts = [list(layouts), [[*layout, IQ] for layout in layouts if IQ not in layout]]
    ones = [axis for axis, size in enumerate(array.shape) if size == 1]
    for attempt, count in product(attempts, range(len(ones) + 1)):
        shapes = dict.fromkeys(np.squeeze(array, spare).shape for spare in combinations(ones, count))
        found = {
            tuple((axis, size) for axis, size in sizes.items() if size > 1): sizes
            for shape, layout in product(shapes, attempt)
            for axes in _variants(layout, shape)
            if (sizes := _sizes(shape, axes, known)) is not None
        }
        if found:
            return [_arranged(array, sizes, target) for sizes in found.values()]
    return []


def _variants(layout: Sequence[str], shape: Sequence[int]) -> list[Sequence[str]]:
    """The layout, and for an array with fewer axes also the layout without the frame axis."""
    if len(shape) >= len(layout):
        return [layout]
    return [layout, [axis for axis in layout if axis != "frames"]]


def _arranged(array: Any, sizes: dict[str, int], target: Sequence[str]) -> Any:
    sizes = sizes | {axis: 1 for axis in target if axis not in sizes}
    order = [list(sizes).index(axis) for axis in (IQ, *target) if axis in sizes]
    array = array.reshape(list(sizes.values())).transpose(order)
    return as_complex(*array) if IQ in sizes else array
