"""How well the block-wise linear model and the truncated taps represent a channel."""

from typing import Any

import torch

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.evaluation.metrics import decibels
from turbomp_nn.evaluation.plots.figures import PlotSettings, add_legend, draw_channel, styled
from turbomp_nn.evaluation.table import Row
from turbomp_nn.link import ChannelModel, Scenario, make_generator
from turbomp_nn.operators import BlockLinearBasis, DelayBasis


def model_rows(channel: ChannelModel, scenario: Scenario, Q: int, draws: int, seed: int) -> list[Row]:
    """One row per subcarrier and tap: the first draw with its fit, and averages over all `draws`."""
    N = scenario.N
    generator = make_generator(seed, "model")
    response = channel.draw(draws, 1, N, scenario.subcarrier_spacing, generator).response[:, 0]
    fits, errors = [], []
    for basis in (BlockLinearBasis(Q), DelayBasis()):
        matrix = torch.cat(basis(N), 1).to(response)
        fits.append(response @ (matrix @ torch.linalg.pinv(matrix)).T)
        errors.append(decibels(float(squared(response - fits[-1]).sum() / squared(response).sum())))
    taps = squared(torch.fft.ifft(response))
    return [
        {
            "receiver": "block_wise_fit",
            "Q": Q,
            "frames": draws,
            "index": n,
            "true_real": response[0, n].real.item(),
            "true_imag": response[0, n].imag.item(),
            "fit_real": fits[0][0, n].real.item(),
            "fit_imag": fits[0][0, n].imag.item(),
            "tap_power_db": decibels(taps[0, n].item()),
            "mean_tap_power_db": decibels(taps[:, n].mean().item()),
            "block_wise_error_db": errors[0],
            "eight_tap_error_db": errors[1],
        }
        for n in range(N)
    ]


def _title(model: str, error_db: float) -> str:
    return f"{model}: mean error {error_db:.1f} dB".replace(" -", " \N{MINUS SIGN}")


def plot_model(rows: list[Row], plot: PlotSettings | None = None) -> Any:
    """The fit in frequency, beside the leakage in time. Of `plot`, it takes only the size."""
    plot = plot or PlotSettings()
    true, fit = (torch.tensor([r[f"{x}_real"] + 1j * r[f"{x}_imag"] for r in rows]) for x in ("true", "fit"))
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
