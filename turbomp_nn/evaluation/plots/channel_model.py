"""A channel beside its block-wise linear fit, and its leakage over the taps."""

import torch
from matplotlib.figure import Figure

from turbomp_nn.evaluation.plots.figures import add_legend, draw_channel, styled
from turbomp_nn.evaluation.plots.settings import PlotSettings
from turbomp_nn.evaluation.table import Row


def _title(model: str, error_db: float) -> str:
    return f"{model}: mean error {error_db:.1f} dB".replace(" -", " \N{MINUS SIGN}")


def plot_model(rows: list[Row], plot: PlotSettings | None = None) -> Figure:
    """The fit in frequency, beside the leakage in time. Of `plot`, it takes only the size."""
    plot = plot or PlotSettings()
    true, fit = (
        torch.tensor([complex(r[f"{x}_real"], r[f"{x}_imag"]) for r in rows]) for x in ("true", "fit")
    )
    with styled(bool(plot.size)):
        figure, (left, right) = plot.panels(2)
        draw_channel(left, true, fit, "fit", legend=False)
        left.set_title(_title(f"{rows[0]['Q']} sub-blocks", rows[0]["block_wise_error_db"]))
        right.plot([row["tap_power_db"] for row in rows], ".", color="#009E73", label="taps of this draw")
        right.plot([row["mean_tap_power_db"] for row in rows], color="black", label="mean of the taps")
        right.set(xlabel="Tap of the inverse DFT", ylabel="Power (dB)")
        right.set_title(_title("4 head and 4 tail taps", rows[0]["eight_tap_error_db"]))
        add_legend(figure, [left, right], {}, grow=len(plot.inches) < 2)
    return figure
