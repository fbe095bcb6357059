"""Signs in an estimate that the receiver's model does not fit the data."""

import torch
from torch import Tensor

from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.problem import Problem
from turbomp_nn.kernels.reference import mean_power
from turbomp_nn.link.pilots import Pilots

# Phase advance per subcarrier, in rad, that no timing error explains: a mean delay of −85 ns at 15 kHz.
_ACAUSAL = 0.008
# The phase is compared this many subcarriers apart: well above the noise, and unambiguous up to 5 µs.
_LAG = 6
_ANTENNAS = 4

_UNEXPLAINED = (
    "much of the received power is unexplained (wrong pilots, transposed or conjugated y, an overloaded "
    "frame, channels unlike the prior's, or only noise and a noise_var that is too low or not given)"
)
_UNDECIDED = "many devices are undecided (an overloaded frame, a very low SNR, or the wrong pilots)"
_NEGATIVE_DELAY = (
    "the channels have negative delay (conjugated y or pilots, reversed subcarriers, or a late FFT window)"
)


def general_doubts(estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
    """For each symptom that troubles any receiver, with its likely causes, `[frames]` bool where it shows."""
    share, prob, noise_share = estimate.residual_share, estimate.activity_prob, problem.noise
    if share is None:
        return {}
    if noise_share is None:
        unexplained = share > 0.85
    else:
        unexplained = share - noise_share > torch.maximum(0.3 * (1 - noise_share), 0.6 * noise_share)
    undecided = (prob * (1 - prob)).sum(1) > 0.1 * prob.sum(1) + 1
    return {_UNEXPLAINED: unexplained, _UNDECIDED: undecided}


def static_doubts(estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
    """Symptoms of data beyond a receiver that takes channels as constant and causal, and noise as white."""
    if estimate.residual_share is None:
        return {}
    return {_NEGATIVE_DELAY: _acausal(estimate, problem.y, problem.pilots)}


@torch.no_grad()
def find_doubts(
    estimate: Estimate, y: Tensor, pilots: Pilots, noise_share: Tensor | None
) -> dict[str, Tensor]:
    """All symptoms, from the parts of a `Problem`; `noise_share` is its `noise`."""
    problem = Problem(y, pilots, y.any(2).any(1).to(y.real), noise_share, None, None)
    return general_doubts(estimate, problem) | static_doubts(estimate, problem)


def _acausal(estimate: Estimate, y: Tensor, pilots: Pilots) -> Tensor:
    """Where the detected channels' phase rises with frequency, judged on the first few antennas.

    A learned basis cannot represent such channels, so each gets back its part of the residual first.
    """
    frame, device = estimate.active.nonzero(as_tuple=True)
    channel = estimate.channels_of(frame, device)[:, :_ANTENNAS]
    sent = pilots.unit(device).to(y)[:, None]
    grid = y[:, :_ANTENNAS].unflatten(2, (pilots.N, pilots.T)).mT
    residual = grid.contiguous().index_add(0, frame, channel[:, :, None] * sent, alpha=-1)
    channel = channel + torch.linalg.vecdot(sent, residual[frame], dim=2) / pilots.T
    advance = (channel[..., _LAG:] * channel[..., :-_LAG].conj()).sum((1, 2))
    total, count = advance.new_zeros(len(y)).index_add_(0, frame, advance), estimate.active.sum(1)
    scatter = mean_power(residual) / pilots.T * (count * grid.shape[1] * pilots.N / 2).sqrt()
    return (total.imag > _LAG * _ACAUSAL * total.abs() + 3 * scatter) & (count >= 3)


def describe(counts: dict[str, int], frames: int) -> str:
    """A warning from the number of frames that show each symptom."""
    symptoms = [f"in {count} of {frames} frames {text}" for text, count in counts.items() if count]
    return f"The answer is doubtful: {'; '.join(symptoms)}."
