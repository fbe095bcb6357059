"""The adaptive receiver's doubts: those of any receiver, and tests of the residual and the ranges."""

import math
import warnings

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.errors import ModelFitWarning
from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.interface.diagnosis import UNEXPLAINED, general_doubts
from turbomp_nn.interface.doubts import define_doubt
from turbomp_nn.link.ambiguity import OWN_COMBS, PilotAnalysis
from turbomp_nn.receivers.adaptive.exact.distortion import DISTORTION
from turbomp_nn.receivers.adaptive.exact.iteration import ExactEstimate
from turbomp_nn.receivers.adaptive.grid import AMBIGUOUS_PILOTS, Grid, ambiguities
from turbomp_nn.receivers.adaptive.residual_tests import FAST_VARIATION, OUT_OF_RANGE, residual_doubts
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings

OVERLOADED = define_doubt(
    "overloaded",
    "the pilots hardly separate the active devices, so their channels are less exact and some may be wrong "
    "(use fewer devices, larger cyclic shifts, or more subcarriers)",
)
OFFSET_LEAKAGE = define_doubt(
    "offset_leakage",
    "a very weak detection may be only what the carrier offset of a strong device leaks onto another comb "
    "(use more pilot symbols, or fewer ports at once)",
)
EXCESS_NOISE = define_doubt(
    "excess_noise",
    "the estimated noise is far above noise_var, so it may hide weak devices (check that noise_var is in the "
    "units of |y|²; other causes are interference, fast fading at a high SNR, and an overloaded frame)",
)
FLAT_FADING = define_doubt(
    "flat_fading",
    "weak devices may have been taken for noise, as happens on one carrier if the gains spread widely or "
    "many devices are active (use turbo_mp_flat)",
)

# The estimated noise may exceed the given one, with the inter-carrier interference, by this factor.
_MOST_EXCESS = 3.0
# A residual below this share of the received power is the error of the profiles, and not of the data.
_NOISELESS = 1e-6


def adaptive_doubts(
    estimate: Estimate, problem: Problem, grid: Grid, analysis: PilotAnalysis, s: AdaptiveSettings
) -> dict[str, Tensor]:
    """`[frames]` bool for each doubt. An ambiguity of the pilots also gets a warning that names it."""
    assert estimate.residual_share is not None
    exact = estimate if isinstance(estimate, ExactEstimate) else None
    doubts = general_doubts(estimate, problem)
    doubts |= residual_doubts(estimate, problem, s, exact.leakage if exact else None)
    informative = estimate.residual_share > _NOISELESS
    if exact:
        doubts |= {OVERLOADED: exact.overloaded, DISTORTION: exact.distortion}
        if OWN_COMBS in analysis.structures:
            power, leaked = _leakage(exact, grid, grid.ranges.offset / grid.symbol_duration)
            doubts[OFFSET_LEAKAGE] = (exact.active & (power < leaked)).any(1)
        # A signal that was left out is still in the residual.
        informative &= ~exact.distortion
        # A preamble is often far below the noise.
        doubts[UNEXPLAINED] &= (exact.activity_prob.amax(1) < s.sure_prob) | (problem.noise is not None)
        # A large fit leaves a residual that is not white, even if the model is right.
        doubts[FAST_VARIATION] &= exact.load < s.harmless_share
        doubts[OUT_OF_RANGE] &= exact.load <= s.most_load
    doubts[FAST_VARIATION] &= informative
    doubts[OUT_OF_RANGE] = (doubts[OUT_OF_RANGE] & informative) | _beyond_ranges(estimate, grid, s)
    if problem.noise is not None:
        expected = problem.noise + math.pi**2 / 3 * _leakage(estimate, grid, 0.0)[1][:, 0]
        doubts[EXCESS_NOISE] = informative & (estimate.noise_var > _MOST_EXCESS * expected)
    # On one carrier, missed devices look like white noise. So only a given noise can rule them out.
    if problem.pilots.N == 1:
        flat = doubts.pop(EXCESS_NOISE, informative)
        doubts = {FLAT_FADING: flat} | doubts | {k: doubts[k] & ~flat for k in (OUT_OF_RANGE, FAST_VARIATION)}
    if found := ambiguities(grid, analysis):
        warnings.warn(ModelFitWarning(" ".join(found)), stacklevel=2)
        doubts[AMBIGUOUS_PILOTS] = problem.power > 0
    return doubts


def _leakage(estimate: Estimate, grid: Grid, hidden_hz: float) -> tuple[Tensor, Tensor]:
    """The detected devices' powers `[frames, K]`, and `[frames, 1]` what they leak to the next subcarrier.

    An offset of ε subcarriers leaks ε² of the power to each neighbour, and (π·ε)²/3 in all. An offset that
    the pilots do not show is taken as `hidden_hz`.
    """
    assert estimate.frequency_offset is not None and estimate.offset_observable is not None
    shift = estimate.frequency_offset.where(estimate.offset_observable, hidden_hz) / grid.spacing
    found = estimate.detected()
    power = torch.zeros_like(shift).index_put(found[:2], squared(found.channel).mean((1, 2)))
    return power, (power * shift.square()).sum(1, keepdim=True)


def _beyond_ranges(estimate: Estimate, grid: Grid, s: AdaptiveSettings) -> Tensor:
    """Where a surely active device has been followed to an offset or a delay well outside the ranges."""
    assert estimate.frequency_offset is not None and estimate.mean_delay is not None
    ranges = grid.ranges
    middle, half_width = (ranges.earliest + ranges.latest) / 2, ranges.delay_span / 2
    beyond = (estimate.frequency_offset * grid.symbol_duration).abs() > s.range_tolerance * ranges.offset
    beyond |= (estimate.mean_delay * grid.spacing - middle).abs() > s.range_tolerance * half_width
    return (beyond & (estimate.activity_prob > s.sure_prob)).any(1)
