"""What a layer of the exact step receives, and what it hands on."""

from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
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
