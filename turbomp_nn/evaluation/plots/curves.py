"""Curves from result rows."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import blended_transform_factory

from turbomp_nn.errors import TurboMPError, require_choice
from turbomp_nn.evaluation.plots import words
from turbomp_nn.evaluation.plots.figures import PlotSettings, add_legend, styled
from turbomp_nn.evaluation.plots.words import STYLES, row_style, style  # noqa: F401  (released here)
from turbomp_nn.evaluation.table import RATES, Row, distinct, is_bound, per_setting, setting_keys

_GAP = "above_oracle_db"
_THIN: dict[str, Any] = {"linewidth": 0.7, "alpha": 0.55}


def plot_curves(
    rows: Sequence[Row], x: str, y: str, split: Sequence[str] = (), plot: PlotSettings | None = None
) -> Figure:
    """`y` against `x`: one curve per receiver, and one panel per combination of the keys in `split`.

    Every measured value is drawn where it is, with its 95% interval as a bar. An error rate of zero
    has no place on a logarithmic axis: its marker is at the frame, and an arrow comes from its upper bound.
    A row that cannot be drawn is named in a warning. Rows of several symbols are drawn against the symbol.
    Beside the rows' columns, `y` may be "above_oracle_db", which separates curves close to the oracle.
    """
    plot = plot or PlotSettings()
    if {x, y}.isdisjoint(("miss_per_active", "false_alarm_per_inactive", "misses", "false_alarms")):
        rows = per_setting(rows)
    rows = with_gap(plot.ordered(rows), y, [x, *split])
    require_choice("column for plot.x", x, dict.fromkeys(key for row in rows for key in row))
    require_choice("column for plot.y", y, dict.fromkeys(k for r in rows for k in r if r[k] is not None))
    if len(distinct(rows, "symbol")) > 1 and "symbol" not in (x, *split):
        x, split = "symbol", [*split, *([] if x == "receiver" else [x])]
    rows, groups = _drawable(rows, x, y), panel_settings(rows, split)
    with styled(bool(plot.size)):
        figure, axes = plot.panels(len(groups), sharey=True)
        # If the user's style has colours or lines of its own, they replace those of the receivers.
        cycle, usual = (rc["axes.prop_cycle"] for rc in (matplotlib.rcParams, matplotlib.rcParamsDefault))
        looks = {} if cycle == usual else dict(zip(distinct(rows, "receiver"), cycle(), strict=False))
        for axis, group in zip(axes, groups, strict=True):
            # A row without a value of a key does not depend on that key.
            shown = [row for row in rows if all(row.get(key) in (group[key], None) for key in group)]
            _panel(axis, shown, x, y, looks)
            axis.set_title(", ".join(words.setting_text(words.field_term(k, rows), group[k]) for k in group))
            axis.set_xlabel(plot.xlabel or words.axis_label(words.field_term(x, rows)))
            if axis.get_subplotspec().is_first_col():
                axis.set_ylabel(plot.ylabel or words.axis_label(y))
        for axis in axes:
            _limit(axis.set_xlim, axis.get_xlim()[1], x, plot.xlim)
            _limit(axis.set_ylim, axis.get_ylim()[1], y, plot.ylim)
        bound = Line2D([], [], color="0.3", marker=r"$\downarrow$", markersize=8, linestyle="")
        remarks = {"No error seen: upper bound": bound} if any(axis.texts for axis in axes) else {}
        add_legend(figure, axes, remarks, grow=len(plot.inches) < 2)
    return figure


def usual_axes(rows: Sequence[Row], varying: Sequence[str], plot: PlotSettings) -> tuple[str, str]:
    """The columns for x and y: those of `plot`, or else those that the measure and the swept keys suggest."""
    if distinct(rows, "llr_threshold") and plot.y in (None, "miss_per_active"):
        return plot.x or "false_alarm_per_inactive", "miss_per_active"
    x = plot.x or ["receiver", *setting_keys(rows, varying)][-1]
    return x, plot.y or ("per" if distinct(rows, "per") else "nmse_db")


def panel_settings(rows: Sequence[Row], split: Sequence[str]) -> list[Row]:
    """The combinations of the keys in `split` that the rows have."""
    split = [key for key in split if distinct(rows, key)]
    found = dict.fromkeys(tuple(map(row.get, split)) for row in rows)
    whole = [values for values in found if None not in values] or list(found)
    return [dict(zip(split, values, strict=True)) for values in whole]


def with_gap(rows: Sequence[Row], y: str, keys: Sequence[str]) -> list[Row]:
    """If `y` asks for it, the rows with their NMSE less that of the oracle at the same values of `keys`."""
    if y != _GAP:
        return list(rows)
    oracle = [row for row in rows if row["receiver"] == "oracle"]
    if not oracle:
        raise TurboMPError(f"{_GAP} needs the oracle's results. Add baseline=oracle, or set plot.y=nmse_db.")
    keys = [key for key in (*keys, "symbol") if key != "receiver" and distinct(oracle, key)]
    level = {tuple(map(row.get, keys)): row["nmse_db"] for row in oracle}
    return [row | {_GAP: row["nmse_db"] - level.get(tuple(map(row.get, keys)), math.nan)} for row in rows]


def _value(row: Row, key: str) -> Any:
    """A row's value, or the upper end of its interval if it is a bound."""
    return row.get(f"{key}_high" if is_bound(row, key) else key)


def _drawable(rows: list[Row], x: str, y: str) -> list[Row]:
    def has_place(row: Row) -> bool:
        values = [_value(row, key) for key in (x, y) if key in (y, *RATES)]
        return all(isinstance(value, int | float) and math.isfinite(value) for value in values)

    # The true channel has no NMSE.
    if lost := [row for row in rows if not has_place(row) and not row.get("true_channel")]:
        names = ", ".join(map(str, distinct(lost, "receiver")))
        warnings.warn(f"{len(lost)} point(s) of {names} have no finite {y} and are not drawn.", stacklevel=3)
    return list(filter(has_place, rows))


def _panel(axis: Any, rows: list[Row], x: str, y: str, looks: dict[Any, dict[str, Any]]) -> None:
    curves: dict[tuple[Any, str], list[Row]] = {}
    for row in rows:
        curves.setdefault((row["receiver"], row_style(row)[0]), []).append(row)
    places, named = _places(axis, rows, x)
    for index, own in enumerate(curves.values()):
        label, look = row_style(own[0])
        label, look = str(own[0]["label"] or label), look | looks.get(own[0]["receiver"], {})
        if own[0].get(x) is None:  # the result does not depend on x
            label += ": upper bound" if is_bound(own[0], y) else ""
            axis.axhline(_value(own[0], y), label=label, **look | {"marker": ""})
            if not is_bound(own[0], y):
                axis.axhspan(*_with_ends(own, y)[1:, 0], color=look["color"], alpha=0.1, linewidth=0)
            continue
        if named:  # points above names are not joined, and stand side by side
            look["linestyle"] = ""
        aside = named * (x != "receiver") * 0.5 * (index - (len(curves) - 1) / 2) / len(curves)
        placed = [row | {x: aside + (places[row[x]] if places else row[x])} for row in own]
        _curve(axis, placed, x, y, label, look)
    for key, scale in ((x, axis.set_xscale), (y, axis.set_yscale)):
        if key in RATES and rows:
            scale("log")
    if x == "symbol" and len(pilots := distinct(rows, "T")) == 1:
        axis.axvspan(-0.5, pilots[0] - 0.5, color="0.93", zorder=0, label="Pilot symbols")
    axis.margins(0.15 if named else 0.04, 0.15 if axis.texts else 0.06)


def _places(axis: Any, rows: list[Row], x: str) -> tuple[dict[Any, Any], bool]:
    """Set the ticks of x. Returns the positions of values that are no numbers, and whether they are names."""
    values = distinct(rows, x)
    if not any(isinstance(value, str | bool) for value in values):
        if x == "M" and values and max(values) >= 8 * min(values):
            axis.set_xscale("log", base=2)
            axis.set_xticks(values, map(str, values))
        elif x not in RATES and x != "threshold":
            whole = all(isinstance(value, int) for value in values)
            axis.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=whole))
        return {}, False
    ends = {value: words.range_ends(value) or (value, value) for value in values}
    if all(not isinstance(high, str) and low == -high for low, high in ends.values()):
        axis.xaxis.set_major_formatter(FuncFormatter(lambda at, _: f"±{at:g}" if at > 0 else "0"))
        return {value: high for value, (_, high) in ends.items()}, False
    names = [words.value_text(x, value) for value in values if x != "receiver"]  # those are in the legend
    axis.set_xticks(range(len(names)), names)
    return {value: place for place, value in enumerate(values)}, True


def _curve(axis: Any, rows: list[Row], x: str, y: str, label: str, look: dict[str, Any]) -> None:
    """One receiver's measured points with their intervals, and its bounds."""
    rows = sorted(rows, key=lambda row: (row[x], -row[y]))
    measured = [row for row in rows if not (is_bound(row, x) or is_bound(row, y))]
    # A ROC and a curve over the layers have too many points for a marker and a bar on each.
    every = max(1, len(measured) // 6) if x in (*RATES, "layer") else 1
    line = [row[y] if row in measured else math.nan for row in rows]
    marked = [rows.index(row) for row in measured[::every]]
    axis.plot([row[x] for row in rows], line, label=label, markevery=marked, **look)
    xs, ys = (_with_ends(measured[::every], key) for key in (x, y))
    bars = abs(ys[1:] - ys[0]), abs(xs[1:] - xs[0]) if x in RATES else None
    axis.errorbar(xs[0], ys[0], *bars, fmt="none", color=look["color"], **_THIN)
    for row in rows:
        # On a ROC, a threshold says nothing new if another is as good in both rates.
        rivals = (other for other in rows if x in RATES and (other[x], other[y]) != (row[x], row[y]))
        if row not in measured and not any(other[x] <= row[x] and other[y] <= row[y] for other in rivals):
            _bound(axis, row, x, y, look)
    if y == "nmse_db" and rows[0].get("state_evolution_db") is not None:
        small = {"linestyle": "", "markersize": 2.5, "markerfacecolor": "auto"}
        levels = [row["state_evolution_db"] for row in rows]
        axis.plot([row[x] for row in rows], levels, label=f"{label}: state evolution", **look | small)


def _with_ends(rows: list[Row], key: str) -> Any:
    """`[3, rows]` the values and the ends of their intervals. Without an interval, the ends are the value."""
    keys = (key, f"{key}_low", f"{key}_high")
    values = np.array([[row.get(k) for row in rows] for k in keys], float)
    return np.where(np.isfinite(values), values, values[0])


def _bound(axis: Any, row: Row, x: str, y: str, look: dict[str, Any]) -> None:
    """An arrow from the upper bound to the frame of the axes, where the receiver's marker stands for zero."""
    start = _value(row, x), _value(row, y)
    zero = is_bound(row, x), is_bound(row, y)
    end = tuple(0.025 if is_zero else at for is_zero, at in zip(zero, start, strict=True))
    place = blended_transform_factory(*(axis.transAxes if is_zero else axis.transData for is_zero in zero))
    arrow = {"arrowstyle": "->", "color": look["color"], "shrinkA": 0, "shrinkB": 3} | _THIN
    axis.plot(*start, marker="_" if zero[1] else "|", color=look["color"])
    axis.annotate("", end, start, place, "data", arrow, annotation_clip=True).set_in_layout(False)
    axis.add_artist(Line2D(*([at] for at in end), transform=place, **look))


def _limit(set_limits: Any, top: float, key: str, ends: Any) -> None:
    """Set the user's `ends` of one axis. The axis of a rate otherwise ends just above 1 at the latest."""
    if key in RATES and any(end is not None and end <= 0 for end in ends or ()):
        raise TurboMPError(f"The axis of {key} is logarithmic, so its limits must be above 0.")
    if key in RATES and top > 1.2:
        set_limits(None, 1.2)
    if ends:
        set_limits(*ends)
