"""Curves from result rows."""

import math
import zlib
from collections.abc import Sequence
from itertools import product
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from turbomp_nn.errors import require_choice
from turbomp_nn.evaluation.table import Row, distinct
from turbomp_nn.plots.figures import panels

# Label, colour, marker and line. No two share a marker, so greyscale print tells them apart.
STYLES = {
    "turbo_mp_nn": ("Turbo-MP-NN", "#0072B2", "o", "-"),
    "turbo_mp_em": ("Turbo-MP-EM", "#56B4E9", "x", "--"),
    "turbo_mp_subspace": ("Turbo-MP subspace", "#D55E00", "s", "-"),
    "turbo_mp_mixture": ("Turbo-MP mixture", "#009E73", "D", "-"),
    "td_gturbo_mmv": ("TD-Gturbo-MMV", "#AA4499", "^", "-."),
    "td_gturbo_mmv_flat": ("TD-Gturbo-MMV, flat", "#AA4499", "<", ":"),
    "td_vector_amp": ("TD-Vector AMP", "#C98A00", "1", "-."),
    "td_vector_amp_flat": ("TD-Vector AMP, flat", "#C98A00", "+", ":"),
    "fd_gmmv_amp": ("FD-GMMV-AMP", "#777777", "p", ":"),
    "covariance_ml": ("Covariance ML", "#332288", "*", "--"),
    "oracle": ("Oracle", "black", "", "--"),
}
_LABELS = {
    "nmse_db": "NMSE (dB)",
    "pe": "Detection error probability",
    "snr_db": "SNR (dB)",
    "T": "Pilot symbols T",
    "M": "Antennas M",
    "K": "Devices K",
    "Q": "Sub-blocks Q",
    "layer": "Layer or iteration",
    "activity_rate": "Activity rate λ",
    "channel.delay_spread_ns": "Delay spread (ns)",
    "channel.timing_offset_us": "Timing offset (µs)",
    "miss_per_active": "Misses per active device",
    "false_alarm_per_inactive": "False alarms per inactive device",
}
_RATES = ("pe", "miss_per_active", "false_alarm_per_inactive")


def style(name: str) -> tuple[str, dict[str, Any]]:
    """A receiver's label and line properties, the same in every figure."""
    code = zlib.crc32(name.encode())
    other = (
        name,
        ("#882255", "#117733", "#999933", "#44AA99", "#661100")[code % 5],
        "PXhd>8"[code // 5 % 6],
        "-",
    )
    label, colour, marker, line = STYLES.get(name, other)
    return label, {
        "color": colour,
        "marker": marker,
        "linestyle": line,
        "markerfacecolor": "none",
        "linewidth": 1.2,
    }


def _is_bound(row: Row, key: str) -> bool:
    return key in _RATES and row[key] == 0


def _bounds(rows: list[Row], key: str) -> list[Row]:
    return [row for row in rows if _is_bound(row, key)]


def _value(row: Row, key: str) -> Any:
    """With no error seen, a rate is drawn at its upper bound."""
    return row.get(f"{key}_high") or math.nan if _is_bound(row, key) else row[key]


def _curve(axis: Any, name: str, rows: list[Row], x: str, y: str) -> None:
    label, look = style(name)
    if rows[0].get(x) is None:
        axis.axhline(_value(rows[0], y), label=label, **look)
        return
    if x in _RATES:  # beyond the first threshold with no error, further ones say nothing new
        ends = [
            min(bounds, key=lambda row: row[x] + row[y]) for key in (x, y) if (bounds := _bounds(rows, key))
        ]
        rows = [row for row in rows if row in ends or not (_is_bound(row, x) or _is_bound(row, y))]
    elif not any(isinstance(row[x], str) for row in rows):
        rows = sorted(rows, key=lambda row: row[x])
    xs, ys = [_value(row, x) for row in rows], [_value(row, y) for row in rows]
    # A receiver's name is no scale, and neither is a channel's.
    look |= {"linestyle": "", "marker": look["marker"] or "_"} if isinstance(xs[0], str) else {}
    # A bound is no measurement, so the line does not pass through it.
    bound = [_is_bound(row, y) or _is_bound(row, x) for row in rows]
    measured = [math.nan if unseen else level for unseen, level in zip(bound, ys, strict=True)]
    axis.plot(xs, measured, label=label, markevery=max(1, len(xs) // 10) if x == "layer" else 1, **look)
    for row, at, level, unseen in zip(rows, xs, ys, bound, strict=True):
        if unseen:
            axis.plot([at], [level], **look)
            arrow = {"arrowstyle": "<-", "color": look["color"], "shrinkA": 0, "shrinkB": 0}
            axis.annotate(
                "",
                (at, level),
                (0, -14) if _is_bound(row, y) else (-14, 0),
                textcoords="offset points",
                arrowprops=arrow,
            )
        elif x != "layer" and math.isfinite(row.get(f"{y}_high") or math.nan):
            axis.vlines(
                at, row[f"{y}_low"] or level / 10, row[f"{y}_high"], color=look["color"], linewidth=0.8
            )
    if y == "nmse_db" and rows[0].get("state_evolution_db") is not None:
        axis.plot(
            xs, [row["state_evolution_db"] for row in rows], "k.", markersize=2.5, label="State evolution"
        )


def plot_curves(rows: Sequence[Row], x: str, y: str, split: Sequence[str] = ()) -> Figure:
    """`y` against `x`: one curve per receiver, and one panel per combination of the keys in `split`.

    Vertical bars are 95% intervals, and an arrow marks an upper bound.
    """
    for key in (x, y):
        require_choice("column to plot", key, dict.fromkeys(key for row in rows for key in row))
    rows = [row for row in rows if row.get(y) is not None]
    groups = [
        dict(zip(split, values, strict=True)) for values in product(*(distinct(rows, key) for key in split))
    ]
    figure, axes = panels(len(groups), width=4.8 if len(groups) > 1 else 6.4, height=4.4, sharey=True)
    for axis, group in zip(axes, groups, strict=True):
        shown = [row for row in rows if all(row.get(key) == value for key, value in group.items())]
        for name in distinct(shown, "receiver"):
            own = [row for row in shown if row["receiver"] == name]
            _curve(axis, str(name), own, x, y)
        axis.set(
            xlabel=_LABELS.get(x, x),
            ylabel=_LABELS.get(y, y) if axis.get_subplotspec().is_first_col() else "",
        )
        axis.set_title(", ".join(f"{key}={value}" for key, value in group.items()), fontsize=10)
        for key, scale in ((x, axis.set_xscale), (y, axis.set_yscale)):
            if key in _RATES and any(_value(row, key) > 0 for row in shown):
                scale("log")
        if x in ("T", "M", "Q", "layer"):
            axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        if x == "receiver":
            axis.tick_params("x", labelrotation=30, labelsize=8)
        axis.margins(0.15 if x == "receiver" else 0.04, 0.08)
    entries = {
        label: handle
        for axis in axes
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    columns = 3 if len(groups) == 1 else 5
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, fontsize=8, frameon=False
    )
    return figure
