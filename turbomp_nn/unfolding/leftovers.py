"""Signs that the data lie beyond an adaptive receiver's ranges. Powers are in units of the received power."""

import math

import torch
from torch import Tensor

from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.interface.doubts import define_doubt
from turbomp_nn.interface.residual import by_chance
from turbomp_nn.kernels.reference import squared
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.matched import matched_power
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.unfolding.interference import jamming

OUT_OF_RANGE = define_doubt(
    "out_of_range",
    "a device lies beyond the offsets or delays that the receiver looks for (widen max_offset_hz or "
    "delay_range_us, and check subcarrier_spacing and symbol_duration)",
)
NOT_FOLLOWED = define_doubt(
    "fast_variation",
    "the channels change faster over the symbols or subcarriers than the receiver follows (raise "
    "max_doppler_hz, and check subcarrier_spacing and symbol_duration; echoes may be over 10 µs late)",
)
EARLY_ECHOES = define_doubt(
    "reversed_delay_profile",
    "the channels' echoes come before their main path (conjugated y or pilots, reversed subcarriers, or "
    "echoes over 10 µs late)",
)

# Of the residual's power, this share may be the detected devices' own before it is worth a warning.
_HARMLESS_SHARE = 0.2
# Nats by which a missed device must beat the strongest that noise would give.
_SURPRISE = 12.0
# Standard deviations by which the devices' delay profiles must lean the wrong way.
_SKEWED = 2.6
# In rad: a mean bend this small is rounding, and no one device counts for more than this.
_LEAST_BEND, _MOST_BEND = 0.005, 0.1
_DELAYS_AT_ONCE = 2**22


def leftover_doubts(estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
    """What the residual of each frame shows."""
    pilots, found = problem.pilots, []
    used = pilots.used.T.to(problem.y.device)
    for frame, (y, prob) in enumerate(zip(problem.y, estimate.activity_prob, strict=True)):
        devices = (prob >= 0.5).nonzero()[:, 0]
        channels = estimate.channels_of(torch.full_like(devices, frame), devices, range(pilots.T))
        sent = pilots.unit(devices).to(y)[:, None]
        residual = (y.unflatten(1, used.shape) - (sent * channels).sum(0).mT).permute(1, 2, 0)[None]
        residual = residual / jamming(residual, torch.ones_like(residual.real[..., 0]), used)[..., None]
        grid = residual[0].permute(2, 1, 0)
        # The filter favours late echoes, so each channel gets back its part of the residual first.
        early = _leans_early((channels + sent.conj() * grid).mean(2))
        not_followed = (_own_share(grid, sent) > _HARMLESS_SHARE) & ~early
        found.append(torch.stack([_missed(residual, pilots, devices), not_followed, early]))
    return dict(zip((OUT_OF_RANGE, NOT_FOLLOWED, EARLY_ECHOES), torch.stack(found, 1), strict=True))


def _own_share(residual: Tensor, sent: Tensor) -> Tensor:
    """The share of `residual` `[M, T, N]` that the pilots `sent` gather at a few delays and offsets."""
    D, (M, T, N) = len(sent), residual.shape
    if not D:
        return residual.real.new_zeros(())
    spectrum = squared(torch.fft.fft2(sent.conj() * residual)).mean((0, 1))
    spectrum = spectrum / (spectrum.mean() + 1e-30)
    # One strong interferer makes all antennas count as one.
    covariance = residual.flatten(1) @ residual.flatten(1).mH
    antennas = (covariance.diagonal().real.sum().square() / (squared(covariance).sum() + 1e-30)).clamp(1, M)
    return (spectrum - by_chance(D * antennas)).clamp_min(0).sum() * D / (T * N)


def _missed(residual: Tensor, pilots: Pilots, detected: Tensor) -> Tensor:
    """Whether another device shows, at any offset and delay, in the strongest direction of `residual`."""
    rows, (N, T) = residual.flatten(0, 2), residual.shape[1:3]
    values, axes = torch.linalg.eigh(rows.mT @ rows.conj())
    strongest = residual @ (axes[:, -1:].conj() * (values[-1] + 1e-30).rsqrt())
    offsets = wave(centred(T, rows) / T, centred(T, rows))
    delays = wave(centred(N, rows) / N, centred(N, rows))
    best = rows.real.new_zeros(pilots.K)
    for offset in offsets:
        for some in delays.split(max(1, _DELAYS_AT_ONCE // pilots.K)):
            best = best.maximum(matched_power(pilots, strongest * offset[:, None], some)[0].amax(0))
    return best.index_fill(0, detected, 0).max() > math.log(pilots.K * N * T) + _SURPRISE


def _leans_early(steady: Tensor) -> Tensor:
    """Late echoes bend the phase of the correlation over frequency one way, and early ones the other."""
    lag = steady.shape[2] // 3
    near, far = ((steady[..., k:] * steady[..., : steady.shape[2] - k].conj()).sum((1, 2)) for k in (1, lag))
    bend = (far * wave(-near.angle() / (2 * math.pi), near.real.new_full((1,), lag))[:, 0]).angle()
    if (freedom := len(bend) - 1) < 3:
        return bend.new_zeros((), dtype=torch.bool)
    bend = bend.clamp(-_MOST_BEND, _MOST_BEND)
    # Student's t, with Peizer and Pratt's quantile.
    bar = math.sqrt(freedom * math.expm1(_SKEWED**2 * (freedom - 5 / 6) / (freedom - 2 / 3) ** 2))
    return bend.mean() < -bar * bend.std() / math.sqrt(len(bend)) - _LEAST_BEND
