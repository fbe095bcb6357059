"""Curves from result rows."""

import math
import textwrap
import zlib
from collections.abc import Sequence
from itertools import product
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import offset_copy

from turbomp_nn.errors import TurboMPError, require_choice
from turbomp_nn.evaluation.intervals import ENOUGH_ERRORS
from turbomp_nn.evaluation.plots.figures import panels
from turbomp_nn.evaluation.plots.words import axis_label, range_ends, setting_text, value_text
from turbomp_nn.evaluation.table import Row, distinct, is_false_bound

# Label, colour, marker and line. Each receiver has its own, so that curves can be told apart where they
# coincide, and in greyscale print.
STYLES: dict[str, tuple[str, str, str, Any]] = {
    "turbo_mp_nn": ("Turbo-MP-NN", "#0072B2", "o", "-"),
    "turbo_mp_em": ("Turbo-MP-EM", "#56B4E9", "x", (0, (3, 3))),
    "turbo_mp_subspace": ("Turbo-MP subspace", "#B8860B", "s", (0, (9, 2))),
    "turbo_mp_mixture": ("Turbo-MP mixture", "#009E73", "D", (0, (6, 1.5))),
    "turbo_mp_adaptive": ("Turbo-MP adaptive", "#D55E00", "v", (0, (14, 2))),
    "turbo_mp_lite": ("Turbo-MP lite", "#CC79A7", "P", (0, (5, 1, 1, 1))),
    "turbo_mp_spatial": ("Turbo-MP spatial", "#7B3294", "h", (0, (10, 2, 2, 2))),
    "td_gturbo_mmv": ("TD-Gturbo-MMV, exact profile", "#AA4499", "^", (0, (7, 2, 1, 2))),
    "td_gturbo_mmv_flat": ("TD-Gturbo-MMV, flat profile", "#CC3311", "<", (0, (4, 1.5))),
    "td_vector_amp": ("TD-Vector AMP, exact profile", "#E69F00", "1", (0, (2, 3))),
    "td_vector_amp_flat": ("TD-Vector AMP, flat profile", "#117733", "+", (0, (1, 2.5))),
    "fd_gmmv_amp": ("FD-GMMV-AMP", "#777777", "p", ":"),
    "covariance_ml": ("Covariance ML", "#332288", "*", (0, (3, 2, 1, 2, 1, 2))),
    "oracle": ("Oracle", "black", "", (0, (4, 4))),
}
# For each error rate, the columns that count its errors.
_RATES = {
    "pe": ("misses", "false_alarms"),
    "miss_per_active": ("misses",),
    "false_alarm_per_inactive": ("false_alarms",),
    "frame_error_rate": ("frame_errors",),
    "equal_error_rate": ("",),
    "miss_at_false_alarm": ("",),
}
# Points at one x are moved apart by this much, in typographic points, where they would hide each other.
_APART = 8
_GAP = "above_oracle_db"


def style(name: str) -> tuple[str, dict[str, Any]]:
    """A receiver's label and line properties, the same in every figure."""
    code = zlib.crc32(name.encode())
    colour = ("#882255", "#6699CC", "#999933", "#44AA99", "#661100")[code % 5]
    other = (name, colour, "PXHd>8"[code // 5 % 6], (0, (5 + code // 30 % 7, 1)))
    label, colour, marker, line = STYLES.get(name, other)
    return label, {
        "color": colour,
        "marker": marker,
        "linestyle": line,
        "markerfacecolor": "none",
        "linewidth": 1.2,
    }


def _legend_entry(row: Row) -> tuple[str, dict[str, Any]]:
    label, look = style(str(row["receiver"]))
    if row.get("true_channel"):
        return "True channel", look
    if is_false_bound(row):
        return "LMMSE on the true active set (not a bound)", look | {"color": "0.35", "linestyle": "-."}
    if row.get("trained_on"):
        label += ",\n" + textwrap.fill(f"trained on {row['trained_on']}", 42)
    return label, look


def _is_bound(row: Row, key: str) -> bool:
    """Whether a rate has too few errors to be drawn as a measurement."""
    if key not in _RATES:
        return False
    counts = [row.get(column) for column in _RATES[key]]
    return row[key] == 0 or (None not in counts and sum(filter(None, counts)) < ENOUGH_ERRORS)


def _few_lost(row: Row, key: str) -> bool:
    """Whether too few packets were lost for a useful interval of the packet error rate."""
    return key == "per" and (row.get("lost_packets") or 0) < ENOUGH_ERRORS


def _value(row: Row, key: str) -> Any:
    """Where a row is drawn: NaN for a bound whose file gives no interval."""
    return (row.get(f"{key}_high") or math.nan) if _is_bound(row, key) else row[key]


def _aside(axis: Any, points: float) -> Any:
    return offset_copy(axis.transData, axis.figure, points, units="points")


def _curve(axis: Any, rows: list[Row], x: str, y: str, aside: dict[Any, float]) -> None:
    """One receiver's rows. `aside` says, for each x, how far its point is moved to make room."""
    label, look = _legend_entry(rows[0])
    if rows[0].get(x) is None:
        axis.axhline(_value(rows[0], y), label=label, **look | {"marker": ""})
        return
    named = isinstance(rows[0][x], str)
    if x in _RATES:  # leave out the thresholds with too few errors, unless there are no others
        sound = [row for row in rows if not (_is_bound(row, x) or _is_bound(row, y))]
        rows = sound or [min(rows, key=lambda row: _value(row, x) * _value(row, y))]
    elif named:  # points above names are not joined by a line
        look |= {"linestyle": "", "marker": look["marker"] or "_"}
    else:
        rows = sorted(rows, key=lambda row: row[x])
    xs, ys = [_value(row, x) for row in rows], [_value(row, y) for row in rows]
    # The line passes only through measurements, and not through upper bounds.
    bound = [_is_bound(row, y) or _is_bound(row, x) for row in rows]
    line = [math.nan if alone or named else level for alone, level in zip(bound, ys, strict=True)]
    axis.plot(xs, line, label=label, markevery=max(1, len(xs) // 10) if x == "layer" else 1, **look)
    for row, at, level, is_bound in zip(rows, xs, ys, bound, strict=True):
        place = _aside(axis, aside.get(row[x], 0))
        if is_bound or named:
            axis.plot([at], [level], **look, alpha=0)  # for the limits of the axes
            axis.plot([at], [level], transform=place, **look)
        arrow = {"arrowstyle": "<-", "color": look["color"], "shrinkA": 3, "shrinkB": 0}
        for key, tip in ((y, (0, -16)), (x, (-16, 0))):
            if _is_bound(row, key) and math.isfinite(_value(row, key)):
                point = (float(axis.convert_xunits(at)), level)
                axis.annotate("", point, tip, place, "offset points", arrow, annotation_clip=False)
        has_bar = not (is_bound or _few_lost(row, y))
        if has_bar and x not in (*_RATES, "layer") and math.isfinite(row.get(f"{y}_high") or math.nan):
            ends = [row[f"{y}_low"] or level / 10, row[f"{y}_high"]]
            axis.plot(
                [at, at],
                ends,
                color=look["color"],
                linewidth=0.8,
                transform=place if named else axis.transData,
            )
    if y == "nmse_db" and rows[0].get("state_evolution_db") is not None:
        label = f"{style(str(rows[0]['receiver']))[0]}: state evolution"
        small = {"linestyle": "", "markersize": 3.2, "markerfacecolor": look["color"]}
        axis.plot(xs, [row["state_evolution_db"] for row in rows], label=label, **look | small)


def _panel(axis: Any, rows: list[Row], x: str, y: str) -> None:
    # Upper bounds from equally many frames coincide, and points above a name may too. They are moved apart.
    crowded: dict[Any, list[Any]] = {}
    for row in rows:
        if x not in _RATES and (_is_bound(row, y) or isinstance(row.get(x), str)):
            crowded.setdefault(row.get(x), []).append(row["receiver"])
    # Where other receivers have a measurement at the same x, the bounds are drawn to its right.
    taken = {row.get(x) for row in rows if row["receiver"] not in crowded.get(row.get(x), ())}
    for name in distinct(rows, "receiver"):
        aside = {
            at: _APART * (names.index(name) + (1.25 if at in taken else (1 - len(names)) / 2))
            for at, names in crowded.items()
            if name in names
        }
        own = [row for row in rows if row["receiver"] == name]
        for kind in dict.fromkeys(map(is_false_bound, own)):
            _curve(axis, [row for row in own if is_false_bound(row) == kind], x, y, aside)
    for key, scale in ((x, axis.set_xscale), (y, axis.set_yscale)):
        if key in _RATES and any(_value(row, key) > 0 for row in rows):
            scale("log")
    if y == "per":  # linear near 0, so that a point with no lost packet has a place
        linear = 10.0 ** -max(1, math.floor(math.log10(max(distinct(rows, "packets"), default=1) or 1)))
        axis.set_yscale("symlog", linthresh=linear, linscale=0.4, subs=range(2, 10))
        axis.set_ylim(-0.15 * linear, 1.3)
    values = distinct(rows, x)
    if x == "M" and values and max(values) >= 8 * min(values):
        axis.set_xscale("log", base=2)
        axis.set_xticks(values, map(str, values))
    elif x in ("T", "M", "Q", "layer", "symbol"):
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif x == "activity_rate" and not any(isinstance(value, str) for value in values):
        axis.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))  # its labels are long
    if x == "symbol" and len(pilots := distinct(rows, "T")) == 1:
        axis.axvspan(-0.5, pilots[0] - 0.5, color="0.93", zorder=0, label="Pilot symbols")
    if x == "name":
        axis.tick_params("x", labelrotation=30, labelsize=8)
    named = any(isinstance(value, str) for value in values)
    axis.margins(0.15 if named else 0.1 if crowded else 0.04, 0.12 if crowded else 0.08)


def _on_an_axis(rows: list[Row], x: str) -> tuple[list[Row], bool]:
    """The rows with their positions under `x`, and whether those are the half-widths of ranges about 0."""
    values = distinct(rows, x)
    if not any(isinstance(value, str) for value in values):
        return rows, False
    ends = {value: range_ends(value) or (value, value) for value in values}
    symmetric = all(not isinstance(high, str) and low == -high for low, high in ends.values())
    if symmetric:
        places: dict[Any, Any] = {value: high for value, (_, high) in ends.items()}
    else:
        places = {value: style(value)[0] if x == "receiver" else value_text(x, value) for value in values}
    column = "name" if x == "receiver" else x
    return [row | {column: places.get(row.get(x))} for row in rows], symmetric


def _above_oracle(rows: Sequence[Row], keys: Sequence[str]) -> list[Row]:
    """The rows with their NMSE less that of the oracle's row with the same values of `keys`."""
    keys = [key for key in keys if key not in ("receiver", "layer")]
    oracle = {tuple(map(row.get, keys)): row["nmse_db"] for row in rows if row["receiver"] == "oracle"}
    if not oracle:
        raise TurboMPError(f"{_GAP} needs the oracle's results. Add baseline=oracle, or set plot.y=nmse_db.")
    return [row | {_GAP: row["nmse_db"] - oracle.get(tuple(map(row.get, keys)), math.nan)} for row in rows]


def plot_curves(rows: Sequence[Row], x: str, y: str, split: Sequence[str] = ()) -> Figure:
    """`y` against `x`: one curve per receiver, and one panel per combination of the keys in `split`.

    Vertical bars are 95% intervals. An error rate with fewer than 20 errors is drawn at the
    upper end of its interval, with an arrow. The packet error rate is always drawn as measured, on an axis
    that includes 0. Rows of several symbols are drawn against the symbol.
    Beside the rows' columns, `y` may be "above_oracle_db", which separates curves close to the oracle.
    """
    if y == _GAP:
        rows = _above_oracle(rows, [x, *split, "symbol"])
    for key in (x, y):
        require_choice("column to plot", key, dict.fromkeys(key for row in rows for key in row))
    if len(distinct(rows, "symbol")) > 1 and "symbol" not in (x, *split):
        x, split = "symbol", [*split, *([] if x == "receiver" else [x])]
    rows, symmetric = _on_an_axis([row for row in rows if row.get(y) is not None], x)
    if not rows:
        raise TurboMPError(f"None of these receivers has a value of {y}. Choose another plot.y.")
    settings = product(*(distinct(rows, key) for key in split))
    groups = [dict(zip(split, values, strict=True)) for values in settings]
    figure, axes = panels(len(groups), width=4.8 if len(groups) > 1 else 6.8, height=4.2, sharey=True)
    for axis, group in zip(axes, groups, strict=True):
        shown = [row for row in rows if all(row.get(key) == value for key, value in group.items())]
        _panel(axis, shown, "name" if x == "receiver" else x, y)
        axis.set(xlabel=axis_label(x), ylabel=axis_label(y) if axis.get_subplotspec().is_first_col() else "")
        axis.set_title(", ".join(setting_text(*setting) for setting in group.items()), fontsize=10)
        if symmetric:
            axis.xaxis.set_major_formatter(FuncFormatter(lambda at, _: f"±{at:g}" if at > 0 else "0"))
    remarks = []
    if any(_is_bound(row, y) and math.isnan(_value(row, y)) for row in rows):
        remarks.append("Not drawn: too few errors, and no interval")
    if any(_few_lost(row, y) for row in rows):
        remarks.append(f"No bar: fewer than {ENOUGH_ERRORS} lost packets")
    _legend(figure, axes, remarks)
    return figure


def _legend(figure: Figure, axes: list[Any], remarks: list[str]) -> None:
    """One legend below all panels. The figure grows by its height."""
    entries = {
        label: handle
        for axis in axes
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if any(axis.texts for axis in axes):
        label = f"Upper bound: fewer than {ENOUGH_ERRORS} errors"
        entries[label] = Line2D([], [], color="0.3", marker=r"$\downarrow$", markersize=9, linestyle="")
    entries |= {remark: Line2D([], [], linestyle="") for remark in remarks}
    options: dict[str, Any] = {"fontsize": 8, "frameon": False, "handlelength": 3.5}
    for columns in range(min(len(entries), 5), 0, -1):  # as many as fit
        legend = figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, **options
        )
        width, height = (length / figure.dpi for length in legend.get_window_extent().size)
        if width < 0.97 * figure.get_figwidth() or columns == 1:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + height)
