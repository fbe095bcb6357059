"""How well the block-wise linear model and the truncated taps represent a channel."""

import torch

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.evaluation.metrics import decibels
from turbomp_nn.evaluation.table import Row
from turbomp_nn.link import ChannelModel, Scenario, make_generator
from turbomp_nn.operators import BlockLinearBasis, DelayBasis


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
