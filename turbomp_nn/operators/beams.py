"""Bases over the antennas and over the band, in which a prior sees a channel by direction and delay."""

import math
from functools import reduce

import torch
from torch import Tensor

from turbomp_nn.link.antennas import Panel
from turbomp_nn.operators.modes import centred, polynomials_on, wave

# The number of polynomials over the band. They represent delays within about 4.5 resolution cells of their
# centre. The centre lies _CENTRE cells after the mean delay, since the weak paths come late.
COLUMNS, _CENTRE = 16, 1.5


def beam_grid(panel: Panel) -> tuple[int, int, int]:
    """Beams per axis of the panel: its polarisations, and twice its columns and rows where it has several."""
    return panel.polarisations, *(2 * size if size > 1 else 1 for size in (panel.columns, panel.rows))  # type: ignore[return-value]


def beam_matrix(panel: Panel, like: Tensor) -> Tensor:
    """W, `[beams, M]`: the oversampled DFT along each axis. Its rows have norm 1, and WᴴW = (beams/M)·I."""
    axes, sizes = [], (panel.polarisations, panel.columns, panel.rows)
    for size, beams in zip(sizes, beam_grid(panel), strict=True):
        steps = torch.arange(beams, device=like.device, dtype=like.real.dtype)
        axes.append(wave(-steps / beams, steps[:size]) / math.sqrt(size))
    return reduce(torch.kron, axes)


def delay_columns(used: Tensor, like: Tensor) -> Tensor:
    """`[COLUMNS, N]` orthonormal responses on the subcarriers `used`, for a channel of mean delay 0.

    They are functions of the place in the band, so a coefficient means the same on every grid.
    """
    points = used.nonzero()
    width = points[-1, 0] - points[0, 0] + 1
    shift = wave(-_CENTRE / width.to(like.real), centred(len(used), like))
    return polynomials_on(used, COLUMNS).T.to(like) * shift
