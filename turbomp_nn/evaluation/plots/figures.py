"""Figure set-up, and the pictures of single estimates."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from torch import Tensor

from turbomp_nn._internal.atomic import replacing


def panels(
    count: int,
    width: float = 4.8,
    height: float = 3.8,
    *,
    columns: int = 3,
    grid: bool = True,
    **options: Any,
) -> tuple[Figure, list[Any]]:
    """A figure that needs no display, with `count` axes in rows of up to `columns`.

    With `grid=False`, Matplotlib's settings decide about the grid.
    """
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    for axis in axes[:count] if grid else ():
        axis.grid(color="0.88", linewidth=0.6)
    return figure, axes[:count]


def save_figure(figure: Figure, *paths: Path) -> None:
    """Write the figure in the format of each path's suffix."""
    dpi = matplotlib.rcParams["savefig.dpi"]
    # Publishers refuse the default Type 3 fonts, and a tight box would change the figure's size.
    with matplotlib.rc_context({"pdf.fonttype": 42, "savefig.bbox": "standard"}):
        for path in paths:
            with replacing(path) as stream:
                figure.savefig(stream, format=path.suffix[1:], dpi=130 if dpi == "figure" else dpi)


def add_legend(figure: Figure, axes: list[Any], remarks: dict[str, Any], grow: bool) -> None:
    """One legend below all panels, in as many columns as fit. With `grow`, the figure gains its height."""
    pairs = (pair for axis in axes for pair in zip(*axis.get_legend_handles_labels(), strict=True))
    entries = {label: handle for handle, label in pairs} | remarks
    for columns in range(min(len(entries), 5), 0, -1):
        legend = figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
        width, height = legend.get_window_extent().size / figure.dpi
        if width < figure.get_figwidth() or columns == 1:
            figure.set_figheight(figure.get_figheight() + grow * height)
            if width > figure.get_figwidth():
                warnings.warn(
                    "The legend is wider than the figure. Shorten it with plot.labels.", stacklevel=3
                )
            return
        legend.remove()


def draw_channel(axis: Any, true: Tensor, other: Tensor, label: str, legend: bool = True) -> None:
    """Real and imaginary parts of two `[N]` responses, with a `legend` below, where it covers nothing."""
    for part, colour in (("real", "#0072B2"), ("imag", "#D55E00")):
        axis.plot(getattr(true, part).cpu(), color=colour, label=f"true, {part}")
        axis.plot(getattr(other, part).cpu(), ".", color=colour, markersize=4, label=f"{label}, {part}")
    axis.set(xlabel="Subcarrier", ylabel="Channel")
    if legend:
        axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize=8, frameon=False)
