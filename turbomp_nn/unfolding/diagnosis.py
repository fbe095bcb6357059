"""Signs in an estimate that the receiver's model does not fit the data."""

import torch
from torch import Tensor

from turbomp_nn.unfolding.estimate import Estimate

# Phase advance per subcarrier, in rad, that no timing error explains: a mean delay of −85 ns at 15 kHz.
_ACAUSAL = 0.008

_UNEXPLAINED = (
    "much of the received power is unexplained (wrong pilots, transposed or conjugated y, an overloaded "
    "frame, channels unlike the prior's, or only noise and a noise_var that is too low or not given)"
)
_UNDECIDED = "many devices are undecided (an overloaded frame, a very low SNR, or the wrong pilots)"
_NEGATIVE_DELAY = (
    "the channels have negative delay (conjugated y or pilots, reversed subcarriers, or a late FFT window)"
)


@torch.no_grad()
def find_doubts(estimate: Estimate, noise_share: Tensor | None) -> dict[str, Tensor]:
    """For each symptom with its likely causes, `[frames]` bool where it shows.

    `noise_share` is the stated noise over the received power, `[frames]`.
    """
    share, prob = estimate.residual_share, estimate.activity_prob
    if share is None:
        return {}
    if noise_share is None:
        unexplained = share > 0.85
    else:
        unexplained = share - noise_share > torch.maximum(0.3 * (1 - noise_share), 0.6 * noise_share)
    undecided = (prob * (1 - prob)).sum(1) > 0.1 * prob.sum(1) + 1

    frame, _, channel = estimate.detected()
    # Scaled first, since products of very small channels underflow.
    channel = channel / channel.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(share.dtype).tiny)
    advance = (channel[..., 1:] * channel[..., :-1].conj()).sum((1, 2))
    total = advance.new_zeros(len(share)).index_add_(0, frame, advance)
    acausal = (total.angle() > _ACAUSAL) & (estimate.active.sum(1) >= 3)
    return {_UNEXPLAINED: unexplained, _UNDECIDED: undecided, _NEGATIVE_DELAY: acausal}


def describe(counts: dict[str, int], frames: int) -> str:
    """A warning from the number of frames that show each symptom."""
    symptoms = [f"in {count} of {frames} frames {text}" for text, count in counts.items() if count]
    return f"The answer is doubtful: {'; '.join(symptoms)}."
