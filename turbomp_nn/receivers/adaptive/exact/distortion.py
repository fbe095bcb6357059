"""Weak detections that a radio's own distortion makes out of a strong device's signal.

An I/Q imbalance adds the conjugate mirror image of a signal, and phase noise adds shifted copies of it. Under
random pilots both look like noise. But the image of a Zadoff-Chu root is another root, and a shifted copy is
another cyclic shift. Such a copy cannot be told from a weak device, so it is left out, with a flag.
"""

import math

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.interface.doubts import define_doubt
from turbomp_nn.link.ambiguity import AMBIGUOUS, cross_ambiguity
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings

DISTORTION = define_doubt(
    "distortion",
    "a very weak signal was not reported, since it may be the I/Q image or a spur of a strong device (if the "
    "radio has neither, raise the settings image_rejection_db and spur_rejection_db)",
)


@torch.no_grad()
def may_be_distortion(pilots: Tensor, power: Tensor, s: AdaptiveSettings) -> Tensor:
    """`[frames, D]` bool, from the candidates' `[frames, D, U, N]` pilots and their power (0 if silent)."""
    below = 10 * (power[:, None] / power[..., None]).log10()
    weaker = (power > 0)[..., None] & (below > min(s.image_rejection_db, s.spur_rejection_db))
    found = torch.zeros_like(weaker)
    if weaker.any():
        frame, weak, strong = weaker.nonzero(as_tuple=True)
        pilots = pilots * squared(pilots).sum((2, 3), keepdim=True).rsqrt()
        times = power.new_zeros(pilots.shape[2])
        points = 2 ** math.ceil(math.log2(2 * pilots.shape[3]))

        def matches(copy: Tensor) -> Tensor:
            likeness = cross_ambiguity(pilots[frame, weak], copy, times, times[:1], points)
            return likeness.amax((1, 2)) > AMBIGUOUS

        image = matches(pilots[frame, strong].flip(2).conj()) & (below[weaker] > s.image_rejection_db)
        found[weaker] = image | matches(pilots[frame, strong]) & (below[weaker] > s.spur_rejection_db)
    return found.any(2)
