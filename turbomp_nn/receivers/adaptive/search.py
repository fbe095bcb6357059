"""The scan of the adaptive receiver: a matched filter for all K devices, on a grid of offsets and delays."""

import math

import torch
from torch import Tensor, nn

from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.candidates import matched_power
from turbomp_nn.operators.modes import centred, even_grid, wave
from turbomp_nn.receivers.adaptive.dictionary import CovarianceDictionary
from turbomp_nn.receivers.adaptive.empirical_bayes import Measurement, on_grid
from turbomp_nn.receivers.adaptive.noise import Noise, axis_weights
from turbomp_nn.receivers.adaptive.prior import DeviceState
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding.candidates import noise_energy

# Scores that are computed at once, so that memory does not grow with both K and the grid.
_SCORES = 2**24


class GridSearch(nn.Module):
    """score_k = max over (f, τ) of Σ_m |Σ_{n,t} p_k*·exp(−j2π(f·t − τ·n))·z|² + ln prior(f, τ) − threshold.

    Here z is the whitened residual. The prior follows the offsets and delays of the frame's candidates.
    """

    def forward(
        self,
        noise: Noise,
        candidates: DeviceState | None,
        prob: Tensor,
        pilots: Pilots,
        dictionary: CovarianceDictionary,
        s: AdaptiveSettings,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each device's best score, with its offset f and its delay τ, each `[frames, K]`.

        Args:
            candidates, prob: The denoiser's state (None in the first scan), and `[frames, D]` probabilities.
        """
        T, N, ranges, like = dictionary.T, dictionary.N, dictionary.ranges, noise.weighted
        # Scaled so that noise alone has the energy of Σ weights independent antennas.
        weights = axis_weights(noise.variance, s.noisy_axes_weight)
        weights = weights * weights.sum(1, keepdim=True) / weights.square().sum(1, keepdim=True)
        whitening = noise.axes.conj() * (weights / (noise.variance * dictionary.elements)).sqrt()[:, None]
        whitened = noise.weighted @ whitening[:, None]

        offsets = dictionary.offsets.to(prob)
        delays = even_grid(ranges.earliest, ranges.latest, s.delay_density * N, like)
        measured = (candidates.measured_offset, candidates.measured_delay) if candidates else (None, None)
        offset_prior = _log_prior(measured[0], prob, offsets, 1 / T, s.scan_pseudo_count)
        delay_prior = _log_prior(measured[1], prob, delays, 1 / N, s.scan_pseudo_count)
        log_prior, times = offset_prior[..., None] + delay_prior[:, None], dictionary.times.to(prob)
        score, offset, delay = best_match(pilots, whitened, times, offsets, delays, log_prior)
        points = len(offsets) * len(delays)
        threshold = noise_energy(weights.sum(1, keepdim=True), s.scan_false_alarms / (pilots.K * points))
        return score - threshold + math.log(points), offset, delay


def best_match(
    pilots: Pilots, grid: Tensor, times: Tensor, offsets: Tensor, delays: Tensor, log_prior: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`[frames, K]` each device's highest matched energy plus log prior, with its offset and its delay.

    Args:
        grid, times: `[frames, N, T, M]`, and the `[T]` times of its symbols.
        log_prior: `[frames, offsets, delays]`.
    """
    score = times.new_full((len(grid), pilots.K), -torch.inf)
    best_offset, best_delay = torch.zeros_like(score), torch.zeros_like(score)
    step = max(1, _SCORES // max(score.numel(), 16 * pilots.N))
    for offset, row in zip(offsets, log_prior.unbind(1), strict=True):
        without_offset = grid * wave(-offset, times)[:, None]
        for some, their_prior in zip(delays.split(step), row.split(step, 1), strict=True):
            energy = matched_power(pilots, without_offset, wave(-some, centred(pilots.N, grid)))
            best, place = (energy + their_prior[..., None]).max(1)
            best_offset = offset.where(best > score, best_offset)
            best_delay = some[place].where(best > score, best_delay)
            score = best.maximum(score)
    return score, best_offset, best_delay


def _log_prior(
    measured: Measurement | None, prob: Tensor, grid: Tensor, cell: float, pseudo_count: float
) -> Tensor:
    """`[frames, points]` ln of the share of the frame's devices at each point of the grid."""
    counts = prob.new_full((len(prob), len(grid)), pseudo_count / len(grid))
    if measured is not None:
        counts = counts + (prob[..., None] * on_grid(measured, grid, cell / 4)).sum(1)
    return (counts / counts.sum(1, keepdim=True)).log()
