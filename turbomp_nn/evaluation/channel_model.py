"""How well the block-wise linear model and the truncated taps represent a channel."""

import torch
from matplotlib.figure import Figure

from turbomp_nn.evaluation.figures import draw_channel, panels
from turbomp_nn.evaluation.metrics import decibels
from turbomp_nn.evaluation.table import Row
from turbomp_nn.link import ChannelModel, Scenario, make_generator
from turbomp_nn.unfolding import BlockLinearBasis, DelayBasis
from turbomp_nn.unfolding.passes import squared


def model_rows(channel: ChannelModel, scenario: Scenario, Q: int, draws: int, seed: int) -> list[Row]:
    """One row per subcarrier and tap: the first draw with its fit, and averages over all `draws`."""
    N = scenario.N
    response = channel.draw(draws, 1, N, scenario.subcarrier_spacing, make_generator(seed, "model")).response[
        :, 0
    ]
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


def plot_model(rows: list[Row]) -> Figure:
    """The fit in frequency, beside the leakage in time."""
    figure, (left, right) = panels(2)
    true, fit = (
        torch.tensor([complex(r[f"{x}_real"], r[f"{x}_imag"]) for r in rows]) for x in ("true", "fit")
    )
    draw_channel(left, true, fit, "fit")
    left.set_title(
        f"Q={rows[0]['Q']} sub-blocks: mean error {rows[0]['block_wise_error_db']:.1f} dB", fontsize=10
    )
    right.plot([row["tap_power_db"] for row in rows], ".", color="#0072B2", label="the same draw")
    right.plot([row["mean_tap_power_db"] for row in rows], color="black", label="mean")
    right.set(xlabel="Tap of the inverse DFT", ylabel="Power (dB)")
    right.set_title(f"4 head and 4 tail taps: mean error {rows[0]['eight_tap_error_db']:.1f} dB", fontsize=10)
    right.legend(fontsize=8)
    return figure
