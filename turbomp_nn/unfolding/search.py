"""The adaptive receivers' scan: a matched filter on a grid of offsets and delays."""

import math

import torch
from torch import Tensor

from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.matched import matched_power
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.priors.kinds import emphasis
from turbomp_nn.priors.population import Reading, bell
from turbomp_nn.priors.repertoire import Repertoire
from turbomp_nn.unfolding.shortlist import FALSE_FINDS, ListState, noise_energy
from turbomp_nn.unfolding.state import take
from turbomp_nn.unfolding.tracking import weigh_residual

# Grid points per resolution cell, 1/T or 1/N. Half way between two points, a device loses about 1 dB.
_OFFSET_DENSITY, _DELAY_DENSITY = 2.0, 1.6
# Beside the frame's own devices, this many are expected anywhere on the grid.
_STRANGERS = 2.0
# Responses per pass, so that memory does not grow with both K and the grid.
_SCORES = 2**24


def _grid(low: float, high: float, points: float, like: Tensor) -> Tensor:
    count = max(1, math.ceil((high - low) * points))
    return (low + high) / 2 + (high - low) / count * centred(count, like)


def _log_weights(reading: Reading | None, prob: Tensor, grid: Tensor, cell: float) -> Tensor:
    """`[frames, points]` how the frame's devices are spread over the grid."""
    counts = prob.new_full((len(prob), len(grid)), _STRANGERS / len(grid))
    if reading is not None:
        counts = counts + (prob[..., None] * bell(reading, grid, cell / 4)).sum(1)
    return (counts / counts.sum(1, keepdim=True)).log()


def search(
    state: ListState, frames: Tensor | None, pilots: Pilots, kinds: Repertoire, used: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """Each device's best score on the grid, with that point's offset and delay, each `[frames, K]`.

    A score is the energy of a flat channel in the whitened residual, plus the log of the point's weight.
    """
    track = None if state.listed is None else state.listed.track
    state, track = take((state._replace(listed=None, answer=None), track), frames)
    T, N, ranges, like = kinds.T, kinds.N, kinds.ranges, state.y
    _, weighted, noise = weigh_residual(state, used)
    # Scaled so that noise alone has the energy of Σ weights independent antennas.
    weights = emphasis(noise.variance)
    weights = weights * weights.sum(1, keepdim=True) / weights.square().sum(1, keepdim=True)
    white = (
        weighted @ (noise.axes.conj() * (weights / (noise.variance * used.sum())).sqrt()[:, None])[:, None]
    )
    offsets = _grid(-ranges.offset, ranges.offset, _OFFSET_DENSITY * T, like)
    delays = _grid(ranges.earliest, ranges.latest, _DELAY_DENSITY * N, like)
    by_offset = _log_weights(track and track.seen_offset, state.prob, offsets, 1 / T)
    by_delay = _log_weights(track and track.seen_delay, state.prob, delays, 1 / N)

    score = state.power.new_full((len(like), pilots.K), -torch.inf)
    found_offset, found_delay = torch.zeros_like(score), torch.zeros_like(score)
    step = max(1, _SCORES // score.numel())
    for offset, offset_weight in zip(offsets, by_offset.T, strict=True):
        steady = white * wave(-offset, centred(T, like))[:, None]
        for some, delay_weight in zip(delays.split(step), by_delay.split(step, 1), strict=True):
            energy = matched_power(pilots, steady, wave(-some, centred(N, like)))
            best, where = (energy + (delay_weight + offset_weight[:, None])[..., None]).max(1)
            better = best > score
            score, found_offset = best.maximum(score), offset.where(better, found_offset)
            found_delay = some[where].where(better, found_delay)
    points = len(offsets) * len(delays)
    bar = noise_energy(weights.sum(1, keepdim=True), FALSE_FINDS / (pilots.K * points)) - math.log(points)
    return score - bar, [found_offset, found_delay]
