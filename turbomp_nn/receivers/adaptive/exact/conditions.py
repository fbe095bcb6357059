"""What the exact step assumes of each frame: its noise, and the prior odds of activity.

Many devices together can look like noise, so that no single one has a high LLR until the others are in the
model. Such a frame gets a joint start: all candidates count as active for as long as the noise keeps falling.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.receivers.adaptive.exact.noise import Whitening
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings


class Conditions(NamedTuple):
    """`ShortlistState.per_frame`. The tensors are `[frames]`.

    Attributes:
        noise_floor, lowest_noise: The least variance that a layer may assume, and that any has assumed.
        all_active, was_all_active: Whether the next layer, and the last one, belong to a joint start.
        rate, gain: λ and the mean power of an active device, if the caller gave them.
        frozen: True where active candidates keep their delays, offsets and components. Choices that fit alike
            can otherwise alternate for ever.
        keep_power: Whether all candidates keep `Candidates.power`, since a fit has given it.
    """

    noise: Whitening
    noise_floor: Tensor
    lowest_noise: Tensor
    all_active: Tensor
    was_all_active: Tensor
    frozen: Tensor
    rate: Tensor | None
    gain: Tensor | None
    keep_power: bool = False

    def log_odds(self, D: int, K: int, s: AdaptiveSettings) -> Tensor:
        """`[frames, D + 1]` for `JointPosterior`. Without a given λ, they grow with the active count."""
        if self.rate is not None:
            return self.rate.double().logit()[:, None].expand(-1, D + 1)
        count = torch.arange(D + 1, device=self.frozen.device, dtype=torch.float64)
        factor = (s.activity_odds + (count / s.many_active).square()).clamp_max(1)
        return (factor * (count + 1) / (K - count).clamp_min(1)).log().expand(len(self.frozen), -1)

    def after(self, noise: Whitening, joint_start: Tensor, s: AdaptiveSettings) -> "Conditions":
        """For the next layer, from the measured `noise` and the frames in which a `joint_start` would help.

        In a joint start the assumed noise falls only slowly, so that the profiles grow from short to long. A
        few long profiles would else explain all the devices.
        """
        measured, before = noise.level, self.noise.level
        assumed = (s.assumed_noise_share * measured).maximum(s.annealing_share * before)
        assumed = assumed.maximum(self.noise_floor)
        goes_on = self.all_active & (assumed < s.joint_start_share * before)
        noise = noise._replace(variance=noise.variance * (assumed / measured).where(goes_on, 1)[:, None])
        return self._replace(
            noise=noise,
            lowest_noise=self.lowest_noise.minimum(noise.level),
            all_active=goes_on | (joint_start & ~self.all_active),
            was_all_active=self.all_active,
            keep_power=False,
        )
