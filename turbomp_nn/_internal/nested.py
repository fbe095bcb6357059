"""Helpers for nested tuples, lists, dictionaries and dataclasses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torch import Tensor


def listed(value: Any) -> list[Any]:
    """The items of a sequence, the values of a mapping, or one other value, as a list without None."""
    if isinstance(value, Mapping):
        value = list(value.values())
    items = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    return [item for item in items if item is not None]


def map_tensors(function: Callable[..., Tensor], record: Any, *others: Any) -> Any:
    """`record` with each tensor x replaced by `function(x, ...)`. All other values stay as they are.

    The `others` have the structure of `record`, and give `function` its further arguments.
    """
    if isinstance(record, Tensor):
        return function(record, *others)
    if isinstance(record, tuple | list):
        parts = [map_tensors(function, *group) for group in zip(record, *others, strict=True)]
        named = hasattr(record, "_fields")
        return type(record)(*parts) if named else type(record)(parts)
    if isinstance(record, dict):
        return type(record)(
            {key: map_tensors(function, *(r[key] for r in (record, *others))) for key in record}
        )
    if is_dataclass(record) and not isinstance(record, type):
        values = ({f.name: getattr(r, f.name) for f in fields(r) if f.init} for r in (record, *others))
        return replace(record, **map_tensors(function, *values))
    return record
