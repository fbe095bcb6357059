"""Figure set-up: the keys under `plot`, and the style, panels, legend and files of a figure."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from torch import Tensor

from turbomp_nn._internal.atomic import replacing
from turbomp_nn._internal.nested import listed
from turbomp_nn.catalog.registry import NAMES
from turbomp_nn.errors import TurboMPError, require_choice, require_number
from turbomp_nn.evaluation.table import Row, distinct

# Matplotlib's settings that we change unless the user has. `_PRINT` is for a figure of a given size.
_SCREEN = {"axes.grid": True, "grid.color": "0.88", "grid.linewidth": 0.6, "axes.titlesize": "medium"}
_SCREEN |= {"lines.linewidth": 1.2, "errorbar.capsize": 2, "legend.frameon": False, "legend.fontsize": 8}
_PRINT = {"font.size": 8, "legend.fontsize": "medium", "legend.columnspacing": 1, "lines.markersize": 4.5}
# In inches, as in IEEE's journals.
_WIDTHS = {"column": 3.5, "page": 7.16}


@dataclass(frozen=True)
class PlotSettings:
    """What a figure shows, and its size and words. None leaves a choice to the data.

    docs/publishing.md has examples.

    Attributes:
        x, y: The columns on the axes.
        size: "column", "page", a width in inches, or [width, height]. It includes the legend.
        xlabel, ylabel, xlim, ylim: As in Matplotlib. One end of a limit may be None.
        labels: The legend's entries, by receiver or as a list in the order of the curves.
        order: The receivers that come first.
    """

    x: str | None = None
    y: str | None = None
    size: Any = None
    xlabel: str | None = None
    ylabel: str | None = None
    xlim: Any = None
    ylim: Any = None
    labels: Any = None
    order: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.size, str):
            require_choice("plot.size", self.size, _WIDTHS)
        elif len([require_number("plot.size (inches)", length, 1, 50, "[]") for length in self.inches]) > 2:
            raise TurboMPError(f"plot.size is column, page, or [width, height] in inches, not {self.size}.")
        for key, ends in (("plot.xlim", self.xlim), ("plot.ylim", self.ylim)):
            if ends is not None and (not isinstance(ends, list | tuple) or len(ends) != 2):
                raise TurboMPError(f"{key} must be [low, high], not {ends!r}. One end may be null.")
            for end in listed(ends):
                require_number(key, end)
        for text in map(str, [*listed(self.labels), self.xlabel, self.ylabel]):
            try:
                if text.count("$") > 1 and not matplotlib.rcParams["text.usetex"]:
                    MathTextParser("path").parse(text)
            except ValueError as error:
                raise TurboMPError(f"Matplotlib cannot typeset the label {text}: {error}") from error

    @property
    def inches(self) -> list[float]:
        """The width and the height, as far as they are given."""
        return [_WIDTHS[self.size]] if isinstance(self.size, str) else listed(self.size)

    def panels(self, count: int, **options: Any) -> tuple[Figure, list[Any]]:
        """A figure of this size. A panel is at least 2.2 inches wide, if the figure is."""
        if not self.size:
            return panels(count, 4.8 if count > 1 else 6.8, 4.2, **options)
        width, *height = self.inches
        columns = min(count, max(1, int(width / 2.2)))
        each = height[0] / -(-count // columns) if height else min(0.7 * width / columns, 3)
        return panels(count, width / columns, each, columns=columns, **options)

    def ordered(self, rows: Sequence[Row]) -> list[Row]:
        """The rows with the receivers of `order` first, and each with its `label` if it is given one."""
        present = distinct(rows, "receiver")
        first = [name for name in listed(self.order) if name in present]
        names = list(dict.fromkeys([*first, *present]))
        labels = self.labels or {}
        if not isinstance(labels, dict):
            if len(listed(labels)) != len(names):
                raise TurboMPError(f"As a list, plot.labels needs one entry for each of {names}.")
            labels = dict(zip(names, listed(labels), strict=True))
        # The other jobs of a sweep may hold a receiver of ours that this one lacks.
        if unknown := [name for name in [*listed(self.order), *labels] if name not in (*names, *NAMES)]:
            warnings.warn(f"The plot keys name {unknown}, but the receivers are {names}.", stacklevel=2)
        rows = sorted(rows, key=lambda row: names.index(row["receiver"]))
        return [row | {"label": labels.get(row["receiver"])} for row in rows]


def styled(printed: bool = False) -> Any:
    """A context with our Matplotlib settings, except those in the user's matplotlibrc or style."""
    users = matplotlib.rc_params_from_file(matplotlib.matplotlib_fname(), use_default_template=False)
    now, default = matplotlib.rcParams, matplotlib.rcParamsDefault
    ours: Any = _SCREEN | (_PRINT if printed else {})
    return matplotlib.rc_context({k: ours[k] for k in ours if k not in users and now[k] == default[k]})


def panels(
    count: int, width: float = 4.8, height: float = 3.8, *, columns: int = 3, **options: Any
) -> tuple[Figure, list[Any]]:
    """A figure that needs no display, with `count` axes in rows of up to `columns`."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((width * columns, height * rows), layout="constrained")
    with styled():
        axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def save_figure(figure: Figure, *paths: Path) -> None:
    """Write the figure in the format of each path's suffix."""
    dpi = max(130, round(880 / figure.get_figwidth()))
    # Publishers refuse the default Type 3 fonts, and a tight box would change the figure's size.
    with matplotlib.rc_context({"pdf.fonttype": 42, "savefig.bbox": "standard"}):
        for path in paths:
            with replacing(path) as stream:
                figure.savefig(stream, format=path.suffix[1:], dpi=dpi)


def add_legend(figure: Figure, axes: list[Any], remarks: dict[str, Any], grow: bool) -> None:
    """One legend below all panels, in as many columns as fit. With `grow`, the figure gains its height."""
    pairs = (pair for axis in axes for pair in zip(*axis.get_legend_handles_labels(), strict=True))
    entries = {label: handle for handle, label in pairs} | remarks
    options: dict[str, Any] = {"loc": "outside lower center", "handlelength": 3}
    for columns in range(min(len(entries), 5), 0, -1):
        legend = figure.legend(entries.values(), entries, ncols=columns, **options)
        box = legend.get_window_extent()
        if box.width < figure.bbox.width or columns == 1:
            break
        legend.remove()
    if entries and box.width > figure.bbox.width:
        warnings.warn("The legend is wider than the figure. Shorten it with plot.labels.", stacklevel=3)
    if entries and grow:
        figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)


def draw_channel(axis: Any, true: Tensor, other: Tensor, label: str, legend: bool = True) -> None:
    """Real and imaginary parts of two `[N]` responses, with a `legend` below, where it covers nothing."""
    for part, colour in (("real", "#0072B2"), ("imag", "#D55E00")):
        axis.plot(getattr(true, part).cpu(), color=colour, label=f"true, {part}")
        axis.plot(getattr(other, part).cpu(), ".", color=colour, markersize=4, label=f"{label}, {part}")
    axis.set(xlabel="Subcarrier", ylabel="Channel")
    if legend:
        axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize=8, frameon=False)
