"""A channel beside its block-wise linear fit, and its leakage over the taps."""

import torch
from matplotlib.figure import Figure

from turbomp_nn.evaluation.plots.figures import draw_channel, legend_below, panels
from turbomp_nn.evaluation.table import Row


def _title(model: str, error_db: float) -> str:
    return f"{model}: mean error {error_db:.1f} dB".replace(" -", " \N{MINUS SIGN}")


def plot_model(rows: list[Row]) -> Figure:
    """The fit in frequency, beside the leakage in time."""
    figure, (left, right) = panels(2, height=4.2)
    true, fit = (
        torch.tensor([complex(r[f"{x}_real"], r[f"{x}_imag"]) for r in rows]) for x in ("true", "fit")
    )
    draw_channel(left, true, fit, "fit")
    left.set_title(_title(f"{rows[0]['Q']} sub-blocks", rows[0]["block_wise_error_db"]), fontsize=10)
    right.plot([row["tap_power_db"] for row in rows], ".", color="#0072B2", label="the same draw")
    right.plot([row["mean_tap_power_db"] for row in rows], color="black", label="mean")
    right.set(xlabel="Tap of the inverse DFT", ylabel="Power (dB)")
    right.set_title(_title("4 head and 4 tail taps", rows[0]["eight_tap_error_db"]), fontsize=10)
    legend_below(right)
    return figure
