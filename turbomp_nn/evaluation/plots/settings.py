"""The keys under `plot`: what a figure shows, and its size and words."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from turbomp_nn._internal.nested import listed
from turbomp_nn.catalog.registry import NAMES
from turbomp_nn.errors import TurboMPError, require_choice, require_number
from turbomp_nn.evaluation.plots.figures import panels
from turbomp_nn.evaluation.table import Row, distinct

# In inches, as in IEEE's journals.
_WIDTHS = {"column": 3.5, "page": 7.16}


@dataclass(frozen=True)
class PlotSettings:
    """None leaves a choice to the data. docs/publishing.md has examples.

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
