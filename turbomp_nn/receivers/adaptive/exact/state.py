"""What a layer of the exact step receives, and what it hands on."""

from typing import NamedTuple

from torch import Tensor

from turbomp_nn.receivers.adaptive.exact.noise import Fit, Whitening


class Candidates(NamedTuple):
    """What one layer hands to the next. Every tensor starts with `[frames, D]`.

    Attributes:
        pilots: `[frames, D, U, N]`.
        subcarrier_set, symbol_set: Their rows in the tables of `ExactDictionary`.
        offset_observable: As in `PilotAnalysis`.
        covered: See `offsets.covered`.
        offset, delay: f in cycles per symbol, and the mean delay τ in cycles per subcarrier.
        power: That of the last prior, before whitening.
        leakage: The offset ε that the inter-carrier interference shows, in units of Δf.
        profile, doppler_class, profile_shares, doppler_shares: The last choices, and the posterior shares.
        channel: `[frames, D, M, U, N]` the posterior mean if the candidate is active, before whitening.
        active: Whether that channel has been subtracted from the residual.
        inflation: κ ≥ 1, the noise of the candidate's extrinsic message over the noise of y.
    """

    pilots: Tensor
    subcarrier_set: Tensor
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


class Conditions(NamedTuple):
    """What a layer needs to know of each frame.

    Attributes:
        log_odds, all_active: `log_odds` and `keep_all` of `JointPosterior`.
        gain: `[frames]` the mean power of an active device, if the caller gave it.
        frozen: `[frames]` bool, where active candidates keep their delays, offsets and components. Choices
            that fit alike can otherwise alternate for ever.
        keep_power: Whether all candidates keep `Candidates.power`, since a fit has given it.
    """

    noise: Whitening
    log_odds: Tensor
    gain: Tensor | None
    all_active: Tensor
    frozen: Tensor
    keep_power: bool


class LayerOutput(NamedTuple):
    """The result of `ExactLayer`.

    Attributes:
        log_odds: `[frames, D]` posterior log-odds of activity.
        coefficients, offset: `[frames, D, B, M, N]` of `time_roots`, and the offset that they go with.
        error: `[frames, D]` the posterior variance on one resource element, if the candidate is active.
        residual: `[frames, M, U, N]`.
        overlap: `[frames]` the active candidates' error, over their error if each were alone.
        fit, fit_with_all: Of the active candidates, and of all.
        log_marginal: `[frames]` ln of the joint probability of y and the active set, without the term in π.
    """

    log_odds: Tensor
    coefficients: Tensor
    offset: Tensor
    error: Tensor
    residual: Tensor
    overlap: Tensor
    fit: Fit
    fit_with_all: Fit
    log_marginal: Tensor
