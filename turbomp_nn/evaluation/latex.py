"""Result rows as a table for a paper. It needs only the LaTeX package booktabs."""

import math
import re
from collections.abc import Iterator, Sequence

from turbomp_nn._internal.nested import listed
from turbomp_nn.evaluation.plots.curves import with_gap
from turbomp_nn.evaluation.plots.figures import PlotSettings
from turbomp_nn.evaluation.plots.words import axis_label, field_term, row_style, value_text
from turbomp_nn.evaluation.table import RATES, Row, distinct, is_bound, per_setting, setting_keys

_ESCAPED = {letter: f"\\{letter}" for letter in "#$%&_{}"} | {letter: f"${letter}$" for letter in "<>|"}
_ESCAPED |= {"\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}", "\N{MINUS SIGN}": "$-$"}
_ESCAPED |= {"±": r"$\pm$", "µ": r"$\mu$"}
# The symbols of keys whose words would make their columns wide.
_SYMBOLS = {key: f"${key}$" for key in "KLMNQT"} | {"activity_rate": r"$\lambda$"}


def latex_table(rows: Sequence[Row], keys: Sequence[str], y: str, plot: PlotSettings) -> str:
    """A `tabular*` as wide as the line, with one row per receiver and setting of `keys`.

    Its scores are `y`, and a second one unless the figure is narrow. Of a ROC it gives one point.
    """
    keys = setting_keys(rows, keys)
    rows = with_gap(per_setting(plot.ordered(rows)), y, keys)
    if distinct(rows, "llr_threshold"):
        y = "miss_at_false_alarm" if distinct(rows, "miss_at_false_alarm") else "equal_error_rate"
    scores = [key for key in dict.fromkeys([y, "nmse_db", "pe"]) if distinct(rows, key)]
    scores = scores[: 1 if plot.size and plot.inches[0] < 5 else 2]
    terms = [field_term(key, rows) for key in (*keys, *scores)]
    titles = [_SYMBOLS.get(term) or _text(axis_label(term)) for term in terms]
    notes = " ".join(dict.fromkeys(_notes(rows, y)))
    lines = [
        r"% Needs \usepackage{booktabs}. Put \input of this file into a table or table* environment.",
        r"\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}l" + "r" * len(titles) + "@{}}",
        r"\toprule " + " & ".join(["Receiver", *titles]) + r" \\ \midrule",
    ]
    for row in rows:
        name = "{}" + _name(row)  # `{}` keeps a leading [ from the line above
        name += r"$^\dagger$" if row.get("known_gains") else ""
        settings = ["" if row.get(key) is None else _text(value_text(key, row[key])) for key in keys]
        lines.append(" & ".join([name, *settings, *(_score(row, key) for key in scores)]) + r" \\")
    note = rf"\multicolumn{{{1 + len(titles)}}}{{@{{}}p{{\linewidth}}@{{}}}}{{{notes}}}"
    return "\n".join([*lines, r"\bottomrule\addlinespace", note, r"\end{tabular*}", ""])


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
    scaled = (f"{float(f'{end:.1e}') / 10 ** int(exponent):g}" for end in ends)
    return digits + (rf"\,[{', '.join(scaled)}]" if ends else "") + rf" \times 10^{{{int(exponent)}}}"


def _notes(rows: list[Row], y: str) -> Iterator[str]:
    """The sentences under the table, some of them several times."""
    if distinct(rows, f"{y}_high"):
        yield r"Intervals and bounds are at 95\%."
    if distinct(rows, "known_gains"):
        yield r"$^\dagger$Told each device's large-scale gain."
    if y == "miss_at_false_alarm" and len(rates := distinct(rows, "false_alarm_rate")) == 1:
        yield f"The false-alarm rate is {rates[0]:g}."
    for row in rows:
        if row.get("trained_on"):
            yield f"{_name(row)} was trained on {_text(row['trained_on'])}."
        if row.get("own_pilots"):
            yield f"{_name(row)} has its own pilots."
