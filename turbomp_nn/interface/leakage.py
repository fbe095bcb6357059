"""False alarms of a static receiver under pilots that are cyclic shifts of one another.

Such a receiver has one fixed basis for all channels. What that basis misses of one device can fall into the
basis of the device with the next shift, which is then reported although it is silent.
"""

import torch
from torch import Tensor

from turbomp_nn.interface.doubts import define_doubt
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.problem import Problem
from turbomp_nn.link.ambiguity import cyclic_shift_span

SHIFT_LEAKAGE = define_doubt(
    "shift_leakage",
    "a detection may be only leakage from a device with another cyclic shift or cover code (use "
    "turbo_mp_adaptive)",
)

# False alarms of this kind were measured at −14 dB of the strongest device or less. This is −12 dB.
_WEAK = 0.063


def weak_among_shifts(estimate: Estimate, problem: Problem) -> Tensor:
    """`[frames]` bool, true where the pilots are cyclic shifts and a detection is far below the strongest."""
    detected = estimate.activity_prob >= problem.threshold
    if cyclic_shift_span(problem.pilots) is None:
        return detected.new_zeros(len(detected))
    frame, device = detected.nonzero(as_tuple=True)
    power = torch.zeros_like(estimate.activity_prob)
    power[frame, device] = estimate.channels_of(frame, device).abs().square().mean((1, 2)).to(power)
    return (detected & (power < _WEAK * power.amax(1, keepdim=True))).any(1)
