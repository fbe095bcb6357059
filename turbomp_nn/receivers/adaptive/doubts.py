"""The adaptive receiver's doubts: those of any receiver, and tests of the residual and the ranges."""

import warnings

from torch import Tensor

from turbomp_nn.errors import ModelFitWarning
from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.interface.diagnosis import UNEXPLAINED, general_doubts
from turbomp_nn.interface.doubts import define_doubt
from turbomp_nn.link.ambiguity import PilotAnalysis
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
        # A signal that was left out is still in the residual.
        informative &= ~exact.distortion
        # A preamble is often far below the noise.
        doubts[UNEXPLAINED] &= (exact.activity_prob.amax(1) < s.sure_prob) | (problem.noise is not None)
        # A large fit leaves a residual that is not white, even if the model is right.
        doubts[FAST_VARIATION] &= exact.load < s.harmless_share
        doubts[OUT_OF_RANGE] &= exact.load <= s.most_load
    doubts[FAST_VARIATION] &= informative
    doubts[OUT_OF_RANGE] = (doubts[OUT_OF_RANGE] & informative) | _beyond_ranges(estimate, grid, s)
    if found := ambiguities(grid, analysis):
        warnings.warn(ModelFitWarning(" ".join(found)), stacklevel=2)
        doubts[AMBIGUOUS_PILOTS] = problem.power > 0
    return doubts


def _beyond_ranges(estimate: Estimate, grid: Grid, s: AdaptiveSettings) -> Tensor:
    """Where a surely active device has been followed to an offset or a delay well outside the ranges."""
    assert estimate.frequency_offset is not None and estimate.mean_delay is not None
    ranges = grid.ranges
    middle, half_width = (ranges.earliest + ranges.latest) / 2, ranges.delay_span / 2
    beyond = (estimate.frequency_offset * grid.symbol_duration).abs() > s.range_tolerance * ranges.offset
    beyond |= (estimate.mean_delay * grid.spacing - middle).abs() > s.range_tolerance * half_width
    return (beyond & (estimate.activity_prob > s.sure_prob)).any(1)
