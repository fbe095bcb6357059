"""The adaptive receiver's doubts: those of any receiver, and tests of the residual and the ranges.

Powers are relative to the received power.
"""

import math
import warnings

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.errors import ModelFitWarning
from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.interface.diagnosis import UNEXPLAINED, general_doubts
from turbomp_nn.interface.doubts import define_doubt
from turbomp_nn.interface.residual import by_chance, sphericity
from turbomp_nn.link.ambiguity import OWN_COMBS, PilotAnalysis
from turbomp_nn.link.motion import leak
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators.modes import centred, eigen, wave
from turbomp_nn.receivers.adaptive.exact.iteration import ExactEstimate
from turbomp_nn.receivers.adaptive.grid import Grid
from turbomp_nn.receivers.adaptive.noise import jamming
from turbomp_nn.receivers.adaptive.search import best_match
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings

OUT_OF_RANGE = define_doubt(
    "out_of_range",
    "a device has a larger carrier offset or delay than the receiver looks for (widen max_offset_hz or "
    "delay_range_us, and check subcarrier_spacing and symbol_duration)",
)
FAST_VARIATION = define_doubt(
    "fast_variation",
    "the channels change too fast over the symbols or subcarriers (raise max_doppler_hz, and check "
    "subcarrier_spacing and symbol_duration; the receiver cannot follow paths that are over 10 µs late)",
)
REVERSED_PROFILE = define_doubt(
    "reversed_delay_profile",
    "the weaker paths arrive before the strongest path (y or the pilots are conjugated, the subcarriers are "
    "in falling order, or some paths are over 10 µs late)",
)
DISTORTION = define_doubt(
    "distortion",
    "a very weak signal was not reported, since it may be the I/Q image or a spur of a strong device (if the "
    "radio has neither, raise the settings image_rejection_db and spur_rejection_db)",
)
AMBIGUOUS_PILOTS = define_doubt(
    "ambiguous_pilots",
    "the pilots cannot tell some devices, delays or offsets apart (a separate warning says which)",
)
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
# The spans come from a sampled function, so a range may exceed them by this factor without a warning.
_SPAN_TOLERANCE = 1.01
# Matched-filter outputs that are computed at once, so that memory does not grow with K·N.
_MATCHES = 2**22


def adaptive_doubts(
    estimate: Estimate, problem: Problem, grid: Grid, analysis: PilotAnalysis, s: AdaptiveSettings
) -> dict[str, Tensor]:
    """`[frames]` bool for each doubt. An ambiguity of the pilots also gets a warning that names it."""
    assert estimate.residual_share is not None and estimate.noise_var is not None
    doubts = general_doubts(estimate, problem) | _residual_doubts(estimate, problem, s)
    informative = estimate.residual_share > _NOISELESS
    if isinstance(estimate, ExactEstimate):
        doubts |= {OVERLOADED: estimate.overloaded, DISTORTION: estimate.distortion}
        if OWN_COMBS in analysis.structures:
            power, leaked = _leakage(estimate, grid, grid.ranges.offset / grid.symbol_duration)
            doubts[OFFSET_LEAKAGE] = (estimate.active & (power < leaked)).any(1)
        # A signal that was left out is still in the residual.
        informative &= ~estimate.distortion
        # A preamble is often far below the noise.
        doubts[UNEXPLAINED] &= (estimate.activity_prob.amax(1) < s.sure_prob) | (problem.noise is not None)
        # A large fit leaves a residual that is not white, even if the model is right.
        doubts[FAST_VARIATION] &= estimate.load < s.harmless_share
        doubts[OUT_OF_RANGE] &= estimate.load <= s.most_load
    doubts[FAST_VARIATION] &= informative
    doubts[OUT_OF_RANGE] = (doubts[OUT_OF_RANGE] & informative) | _beyond_ranges(estimate, grid, s)
    if problem.noise is not None:
        expected = problem.noise + math.pi**2 / 3 * _leakage(estimate, grid, 0.0)[1][:, 0]
        doubts[EXCESS_NOISE] = informative & (estimate.noise_var > _MOST_EXCESS * expected)
    # On one carrier, missed devices look like white noise. So only a given noise can rule them out.
    if problem.pilots.N == 1:
        flat = doubts.pop(EXCESS_NOISE, informative)
        doubts = {FLAT_FADING: flat} | doubts | {k: doubts[k] & ~flat for k in (OUT_OF_RANGE, FAST_VARIATION)}
    if found := _ambiguities(grid, analysis):
        warnings.warn(ModelFitWarning(" ".join(found)), stacklevel=2)
        doubts[AMBIGUOUS_PILOTS] = problem.power > 0
    return doubts


def _ambiguities(grid: Grid, analysis: PilotAnalysis) -> list[str]:
    """In words, what these pilots cannot tell apart within the ranges of this grid."""
    ranges, found = grid.ranges, []
    if analysis.same_pilot:
        found.append(
            "Devices {} and {} (counted from 0) have the same pilot, so one may be taken for the other. "
            "Give each device its own pilot.".format(*analysis.same_pilot)
        )
    if ranges.delay_span > _SPAN_TOLERANCE * analysis.delay_span:
        found.append(
            f"These pilots confuse two delays that are {1e6 * analysis.delay_span / grid.spacing:.3g} µs "
            "apart, and delay_range_us is wider than that. Narrow it, or leave it out."
        )
    for name, cycles in (("max_offset_hz", ranges.offset), ("max_doppler_hz", ranges.doppler)):
        if 2 * cycles > _SPAN_TOLERANCE * analysis.offset_span:
            most = analysis.offset_span / 2 / grid.symbol_duration
            found.append(
                f"These pilots confuse two frequency shifts that are {2 * most:.0f} Hz apart. Lower "
                f"{name} to {most:.0f}, or leave it out."
            )
    return found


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


def _residual_doubts(estimate: Estimate, problem: Problem, s: AdaptiveSettings) -> dict[str, Tensor]:
    """What the residual of each frame shows."""
    pilots, found, leakage = problem.pilots, [], getattr(estimate, "leakage", None)
    used = pilots.used.T.to(problem.y.device)
    for frame, (y, prob) in enumerate(zip(problem.y, estimate.activity_prob, strict=True)):
        devices = (prob >= 0.5).nonzero()[:, 0]
        channels = estimate.channels_of(torch.full_like(devices, frame), devices, range(pilots.T))
        own_pilots = pilots.unit(devices).to(y)[:, None]
        signals = own_pilots * channels
        if leakage is not None and leakage[frame, devices].any():
            signals = leak(signals.flatten(1, 2), leakage[frame, devices]).reshape(signals.shape) * used.T
        residual = (y.unflatten(1, used.shape) - signals.sum(0).mT).permute(1, 2, 0)[None]
        residual = residual / jamming(residual, used, s.jammer_threshold)[..., None]
        grid = residual[0].permute(2, 1, 0)
        # The filter favours late paths, so each channel gets back its part of the residual first.
        early = _reversed_profiles((channels + own_pilots.conj() * grid).mean(2), s)
        fast = (_own_share(grid, own_pilots) > s.harmless_share) & ~early
        found.append(torch.stack([_missed(residual, pilots, devices, s.missed_device_margin), fast, early]))
    return dict(zip((OUT_OF_RANGE, FAST_VARIATION, REVERSED_PROFILE), torch.stack(found, 1), strict=True))


def _own_share(residual: Tensor, own_pilots: Tensor) -> Tensor:
    """The share of `residual` `[M, T, N]` that matches `own_pilots` at a few delays and offsets."""
    D, (M, T, N) = len(own_pilots), residual.shape
    if not D:
        return residual.real.new_zeros(())
    spectrum = squared(torch.fft.fft2(own_pilots.conj() * residual)).mean((0, 1))
    spectrum = spectrum / (spectrum.mean() + 1e-30)
    # One strong interferer makes all antennas count as one.
    antennas = M / sphericity(residual.flatten(1) @ residual.flatten(1).mH).clamp(1, M)
    return (spectrum - by_chance(D * antennas)).clamp_min(0).sum() * D / (T * N)


def _missed(residual: Tensor, pilots: Pilots, detected: Tensor, margin: float) -> Tensor:
    """Whether another device shows, at any offset and delay, in the strongest direction of `residual`."""
    rows, (N, T) = residual.flatten(0, 2), residual.shape[1:3]
    values, axes = eigen(rows.mT @ rows.conj())
    strongest = residual @ (axes[:, -1:].conj() * (values[-1] + 1e-30).rsqrt())
    if isinstance(pilots, DftPilots):
        t, n = centred(T, rows), centred(N, rows)
        best = best_match(pilots, strongest, t, t / T, n / N, t.new_zeros(1, T, N))[0][0]
    else:  # the same with one FFT per device
        groups = torch.arange(pilots.K, device=rows.device).split(max(1, _MATCHES // (16 * N * T)))
        spectra = (torch.fft.fft2(pilots.unit(some).to(rows) * strongest[0, :, :, 0].mH) for some in groups)
        best = torch.cat([squared(spectrum).amax((1, 2)) for spectrum in spectra])
    return best.index_fill(0, detected, 0).max() > math.log(pilots.K * N * T) + margin


def _reversed_profiles(channels: Tensor, s: AdaptiveSettings) -> Tensor:
    """Whether the delay profiles are skewed towards early paths. The skew curves the phase over frequency."""
    lag = channels.shape[2] // 3
    near, far = (
        (channels[..., k:] * channels[..., : channels.shape[2] - k].conj()).sum((1, 2)) for k in (1, lag)
    )
    skew = (far * wave(-near.angle() / (2 * math.pi), near.real.new_full((1,), lag))[:, 0]).angle()
    if (freedom := len(skew) - 1) < 3:
        return skew.new_zeros((), dtype=torch.bool)
    skew = skew.clamp(-s.most_skew, s.most_skew)
    # Student's t, with Peizer and Pratt's quantile.
    exponent = s.skew_threshold**2 * (freedom - 5 / 6) / (freedom - 2 / 3) ** 2
    threshold = math.sqrt(freedom * math.expm1(exponent))
    return skew.mean() < -threshold * skew.std() / math.sqrt(len(skew)) - s.least_skew
