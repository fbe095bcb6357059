"""What a layer of the exact step receives, and what it hands on.

Many devices together can look like noise, so that no single one has a high LLR until the others are in the
model. Such a frame gets a joint start: all candidates count as active for as long as the noise keeps falling.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.noise import Whitening
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.exact import Fit


class Candidates(NamedTuple):
    """What one layer hands to the next. Every tensor starts with `[frames, D]`.

    Attributes:
        pilots: `[frames, D, U, N]`.
        support, symbol_set: Their rows in the tables of `ExactDictionary`.
        offset_observable: As in `PilotAnalysis`.
        covered: See `offsets.covered`.
        offset, delay: f in cycles per symbol, and the mean delay τ in cycles per subcarrier.
        power: That of its prior, before whitening.
        leakage: The offset ε that the inter-carrier interference shows, in units of Δf.
        profile, doppler_class, profile_shares, doppler_shares: The last choices, and the posterior shares.
        channel: `[frames, D, M, U, N]` the posterior mean if the candidate is active, before whitening.
        active: Whether that channel has been subtracted from the residual.
        inflation: κ ≥ 1, the noise of the candidate's extrinsic message over the noise of y.
    """

    pilots: Tensor
    support: Tensor
    symbol_set: Tensor
    offset_observable: Tensor
    covered: Tensor
    offset: Tensor
    delay: Tensor
    power: Tensor
    leakage: Tensor
    profile: Tensor
    doppler_class: Tensor
    profile_shares: Tensor
    doppler_shares: Tensor
    channel: Tensor
    active: Tensor
    inflation: Tensor

    @classmethod
    def new(
        cls, devices: Tensor, pilots: Tensor, M: int, dictionary: ExactDictionary, found: tuple[Tensor, ...]
    ) -> "Candidates":
        """Static and not yet active, at the offset and the delay that a scan has `found`."""
        zeros, no = (
            torch.zeros_like(devices, dtype=torch.float64),
            torch.zeros_like(devices, dtype=torch.bool),
        )
        return cls(
            pilots=pilots,
            support=dictionary.support[devices],
            symbol_set=dictionary.symbol_set[devices],
            offset_observable=dictionary.offset_observable[devices],
            covered=no,
            offset=found[0].double(),
            delay=found[1].double(),
            power=zeros + 1,
            leakage=zeros,
            profile=torch.full_like(devices, -1),
            doppler_class=torch.zeros_like(devices),
            profile_shares=zeros.new_zeros(*devices.shape, len(dictionary.ranks)),
            doppler_shares=zeros.new_zeros(*devices.shape, len(dictionary.doppler)),
            channel=pilots.new_zeros(*devices.shape, M, *pilots.shape[2:]),
            active=no,
            inflation=zeros + 1,
        )


class LayerOutput(NamedTuple):
    """The result of `ExactLayer`. The first five fields belong to the candidates.

    Attributes:
        log_odds: `[frames, D]` posterior log-odds of activity; −∞ for a candidate that got no column.
        llr: The same, but such a candidate has the log-odds that its pseudo-observation gives.
        coefficients, offset: `[frames, D, B, M, N]` of `time_roots`, and the offset that they go with.
        error: `[frames, D]` the posterior variance on one resource element, if the candidate is active.
        residual: `[frames, M, U, N]`.
        overlap: `[frames]` the active candidates' error, over their error if each were alone.
        fits: Of the active candidates, and of all.
        log_marginal: `[frames]` ln of the joint probability of y and the active set, without the term in π.
    """

    log_odds: Tensor
    llr: Tensor
    coefficients: Tensor
    offset: Tensor
    error: Tensor
    residual: Tensor
    overlap: Tensor
    fits: tuple[Fit, Fit]
    log_marginal: Tensor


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
