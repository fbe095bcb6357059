"""The plain record of a call of `train`, for the checkpoint and TensorBoard's HParams tab."""

import inspect
from dataclasses import MISSING, asdict, fields
from typing import Any

from turbomp_nn.catalog.checkpoint import plain
from turbomp_nn.errors import TurboMPError
from turbomp_nn.link import ChannelModel, Scenario
from turbomp_nn.training.controls import Controls, listed
from turbomp_nn.training.plan import Batches, Plan


def of_call(plan: Plan, batches: Batches, controls: Controls, choices: dict[str, Any]) -> dict[str, Any]:
    """The settings that determine the result. Loggers and the number of nodes do not."""
    settings = asdict(batches.scenario) | asdict(plan) | vars(batches) | vars(controls) | choices
    settings["callbacks"] = [type(callback).__name__ for callback in listed(controls.callbacks)] or None
    left_out = ("scenario", "loggers", "num_nodes")
    return {name: _recorded(value) for name, value in settings.items() if name not in left_out}


def difference(earlier: dict[str, Any], settings: dict[str, Any], finished: bool) -> str | None:
    """The first setting that differs from an earlier record, or None.

    A setting that was added after the record was written must have its default. An unfinished training may
    continue with other callbacks.
    """
    known = [field for cls in (Scenario, Plan, Batches, Controls) for field in fields(cls)]
    earlier = {field.name: field.default for field in known if field.default is not MISSING} | earlier
    for name, value in settings.items():
        if not _same(earlier.get(name), value) and (finished or name != "callbacks"):
            return f"{name}: {earlier.get(name)} there, {value} now"
    return None


def _same(earlier: Any, value: Any) -> bool:
    if isinstance(earlier, dict) and isinstance(value, dict) and "name" in value:  # it may gain attributes
        return "name" in earlier and all(_same(item, value.get(key, item)) for key, item in earlier.items())
    if isinstance(earlier, list | tuple) and isinstance(value, list | tuple):
        return list(earlier) == list(value)
    return earlier == value


def _recorded(value: Any) -> Any:
    """A plain value as it is. Of an object, its name and its plain attributes."""
    try:
        return plain(value)
    except TurboMPError:
        named = getattr(value, "func", value)
        public = vars(value) if isinstance(value, ChannelModel) else getattr(value, "keywords", {})
        if hasattr(value, "patience"):  # EarlyStopping, whose other attributes change as it runs
            public = {name: getattr(value, name, None) for name in inspect.signature(type(value)).parameters}
        simple = {k: v for k, v in public.items() if isinstance(v, int | float | str | tuple | list)}
        details = {key: _recorded(item) for key, item in simple.items() if not key.startswith("_")}
        return {"name": getattr(named, "__qualname__", type(named).__qualname__), **details}
