"""Tests on the residual for data beyond the receiver's ranges. Powers are relative to the received power."""

import math

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.interface.doubts import define_doubt
from turbomp_nn.interface.residual import by_chance, sphericity
from turbomp_nn.link.motion import leak
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators.modes import centred, eigen, wave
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

# Matched-filter outputs that are computed at once, so that memory does not grow with K·N.
_MATCHES = 2**22


def residual_doubts(
    estimate: Estimate, problem: Problem, s: AdaptiveSettings, leakage: Tensor | None = None
) -> dict[str, Tensor]:
    """What the residual of each frame shows. `leakage` is that of `ExactEstimate`."""
    pilots, found = problem.pilots, []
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
