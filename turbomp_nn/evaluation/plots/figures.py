"""Figure set-up, and the pictures of single estimates."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from torch import Tensor

from turbomp_nn._internal.atomic import replacing

# Matplotlib's settings that we change unless the user has. `_PRINT` is for a figure of a given size.
_SCREEN = {"axes.grid": True, "grid.color": "0.88", "grid.linewidth": 0.6, "axes.titlesize": "medium"}
_SCREEN |= {"lines.linewidth": 1.2, "errorbar.capsize": 2, "legend.frameon": False, "legend.fontsize": 8}
_PRINT = {"font.size": 8, "legend.fontsize": "medium", "legend.columnspacing": 1, "lines.markersize": 4.5}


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
