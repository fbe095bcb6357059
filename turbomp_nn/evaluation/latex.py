"""Result rows as a table for a paper. It needs only the LaTeX package booktabs."""

import math
import re
from collections.abc import Sequence

import numpy as np

from turbomp_nn._internal.nested import listed
from turbomp_nn.errors import require_choice
from turbomp_nn.evaluation.plots.curves import with_gap
from turbomp_nn.evaluation.plots.settings import PlotSettings
from turbomp_nn.evaluation.plots.styles import row_style
from turbomp_nn.evaluation.plots.words import axis_label, field_term, value_text
from turbomp_nn.evaluation.table import RATES, Row, distinct, is_bound, per_setting

_ESCAPED = {letter: f"\\{letter}" for letter in "#$%&_{}"} | {letter: f"${letter}$" for letter in "<>|"}
_ESCAPED |= {"\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}", "\N{MINUS SIGN}": "$-$"}
_ESCAPED |= {"±": r"$\pm$", "µ": r"$\mu$"}
# The symbols of keys whose words would make their columns wide.
_SYMBOLS = {key: f"${key}$" for key in "KLMNQT"} | {"activity_rate": r"$\lambda$"}


def latex_table(rows: Sequence[Row], keys: Sequence[str], y: str, plot: PlotSettings) -> str:
    """A `tabular*` as wide as the line, with one row per receiver and setting of `keys`.

    Its scores are `plot.columns`. By default they are `y`, and a second one unless the figure is narrow.
    """
    rows = per_setting(plot.ordered(rows))
    if distinct(rows, "llr_threshold"):
        y = "miss_at_false_alarm" if distinct(rows, "miss_at_false_alarm") else "equal_error_rate"
    usual = dict.fromkeys(key for key in (y, "nmse_db", "pe") if key == y or distinct(rows, key))
    scores = listed(plot.columns) or list(usual)[: 1 if plot.size and plot.inches[0] < 5 else 2]
    for key in scores:
        rows = with_gap(rows, key, keys)
        require_choice("column of the table", key, dict.fromkeys(name for row in rows for name in row))
    keys = [key for key in keys if key not in ("receiver", "llr_threshold")]
    titles = [
        _SYMBOLS.get(key) or _text(axis_label(key)) for key in (field_term(k, rows) for k in [*keys, *scores])
    ]
    body = []
    for row in rows:
        settings = ["" if row.get(key) is None else _text(value_text(key, row[key])) for key in keys]
        name = _name(row) + (r"$^\dagger$" if row.get("known_gains") else "")
        body.append([name, *settings, *(_score(row, key) for key in scores)])
    note = (
        rf"\multicolumn{{{1 + len(titles)}}}{{@{{}}p{{\linewidth}}@{{}}}}{{{' '.join(_notes(rows, scores))}}}"
    )
    lines = [
        r"% Needs \usepackage{booktabs}. Put \input of this file into a table or table* environment.",
        r"\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}l" + "r" * len(titles) + "@{}}",
        r"\toprule",
        " & ".join(["Receiver", *titles]) + r" \\",
        r"\midrule",
        *("{}" + " & ".join(cells) + r" \\" for cells in body),  # `{}` keeps a leading [ from the rule above
        r"\bottomrule\addlinespace",
        note,
        r"\end{tabular*}",
    ]
    return "\n".join(lines) + "\n"


def _text(text: str) -> str:
    """With LaTeX's special letters escaped, except in a formula between two $."""
    return re.sub(r"\$[^$]+\$|.", lambda found: _ESCAPED.get(found[0], found[0]), text)


def _name(row: Row) -> str:
    return _text(str(row["label"] or row_style(row | {"known_gains": None})[0]))


def _score(row: Row, key: str) -> str:
    value, low, high = (row.get(key + end) for end in ("", "_low", "_high"))
    if is_bound(row, key):
        return f"$< {_rate(high)}$" if high else "no error"
    if not isinstance(value, float) or not math.isfinite(value):
        return _text(str(value)) if isinstance(value, int | str) else "--"
    if key in RATES:
        return f"${_rate(value, *listed([low, high]))}$"
    return rf"${value:.2f} \pm {high - value:.2f}$" if high and math.isfinite(high) else f"${value:.2f}$"


def _rate(value: float, *ends: float) -> str:
    """Such as 1.2 [0.81, 1.9] × 10⁻³."""
    digits, exponent = f"{value:.1e}".split("e")
    scaled = (
        np.format_float_positional(x / 10 ** int(exponent), 2, fractional=False, trim="-") for x in ends
    )
    return digits + (rf"\,[{', '.join(scaled)}]" if ends else "") + rf" \times 10^{{{int(exponent)}}}"


def _notes(rows: list[Row], scores: list[str]) -> list[str]:
    """The sentences under the table."""
    frames = sorted(distinct(rows, "frames"))
    notes = (
        [f"{' to '.join(map(str, dict.fromkeys([frames[0], frames[-1]])))} frames per row."] if frames else []
    )
    if any(distinct(rows, f"{key}_high") for key in scores):
        notes.append(r"Intervals and bounds are at 95\%.")
    if distinct(rows, "known_gains"):
        notes.append(r"$^\dagger$Told each device's large-scale gain.")
    if "miss_at_false_alarm" in scores and len(rates := distinct(rows, "false_alarm_rate")) == 1:
        notes.append(f"The false-alarm rate is {rates[0]:g}.")
    notes += [
        f"{_name(row)} was trained on {_text(row['trained_on'])}." for row in rows if row.get("trained_on")
    ]
    notes += [f"{_name(row)} has its own pilots." for row in rows if row.get("own_pilots")]
    return list(dict.fromkeys(notes))
