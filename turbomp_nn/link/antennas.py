"""The receiver's antenna array, and its response to a plane wave."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link.ranges import as_list
from turbomp_nn.link.seeding import phasor


class Panel(NamedTuple):
    """A grid of antennas half a wavelength apart, numbered as in Sionna's `PanelArray`.

    Antenna m = (polarisation · columns + column) · rows + row, so the antenna axis unflattens to
    `[polarisations, columns, rows]`. Rows count downwards and columns along y; the panel faces x.
    One polarisation is vertical; two are slanted by −45° and +45°.
    """

    rows: int
    columns: int
    polarisations: int = 1

    def steering(self, azimuth: Tensor, elevation: Tensor, horizontal: Tensor | None = None) -> Tensor:
        """`[..., M]` response to waves from these angles (rad, from broadside), of mean power 1.

        `horizontal` is the complex ratio of each wave's horizontal field to its vertical field. It matters
        only with two polarisations.
        """
        column, row = (torch.arange(size, device=azimuth.device) for size in (self.columns, self.rows))
        across = phasor(0.5 * (azimuth.sin() * elevation.cos())[..., None] * column)
        down = phasor(-0.5 * elevation.sin()[..., None] * row)
        grid = (across[..., None] * down[..., None, :]).flatten(-2)
        if self.polarisations == 1:
            return grid
        horizontal = torch.zeros_like(grid[..., 0]) if horizontal is None else horizontal
        slanted = torch.stack([1 - horizontal, 1 + horizontal], -1)
        slanted = slanted / (1 + horizontal.abs().square()).sqrt()[..., None]
        return (slanted[..., None] * grid[..., None, :]).flatten(-2)


def as_panel(array: Any) -> Panel | None:
    """A checked `[rows, columns, polarisations]`. None stands for a linear array of any size."""
    if array is None:
        return None
    sizes = [require_integer("Each entry of array", size) for size in as_list(array)]
    if len(sizes) not in (2, 3) or sizes[2:] > [2]:
        raise TurboMPError(
            f"array must be [rows, columns, polarisations] with 1 or 2 polarisations, not {array!r}."
        )
    return Panel(*sizes)


def panel_of(array: Panel | None, M: int) -> Panel:
    """The panel that has M antennas: `array`, or else a horizontal linear array."""
    if array is not None and math.prod(array) != M:
        raise TurboMPError(
            f"array={list(array)} has {math.prod(array)} antennas, but M={M}. Set M={math.prod(array)}, "
            "or array=null for a linear array of M antennas."
        )
    return array or Panel(1, M)
