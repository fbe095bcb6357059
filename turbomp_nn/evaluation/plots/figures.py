"""Figure set-up, and the pictures of single estimates."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from turbomp_nn._internal.atomic import replacing


def panels(count: int, width: float = 4.8, height: float = 3.8, **options: Any) -> tuple[Figure, list[Any]]:
    """A figure that needs no display, with `count` axes in rows of up to three."""
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure((width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    for axis in axes[:count]:
        axis.grid(color="0.88", linewidth=0.6)
    return figure, axes[:count]


def save_figure(figure: Figure, *paths: Path) -> None:
    """Write the figure in the format of each path's suffix."""
    import matplotlib

    # Publishers refuse the default Type 3 fonts.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for path in paths:
            with replacing(path) as stream:
                figure.savefig(stream, format=path.suffix[1:], dpi=130)


def draw_channel(axis: Any, true: Tensor, other: Tensor, label: str) -> None:
    """Real and imaginary parts of two `[N]` responses."""
    for part, colour in (("real", "#0072B2"), ("imag", "#D55E00")):
        axis.plot(getattr(true, part).cpu(), color=colour, label=f"true, {part}")
        axis.plot(getattr(other, part).cpu(), ".", color=colour, markersize=4, label=f"{label}, {part}")
    axis.set(xlabel="Subcarrier", ylabel="Channel")
    legend_below(axis)


def legend_below(axis: Any) -> None:
    """A legend under the axis's label, where it covers nothing."""
    axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize=8, frameon=False)
