"""The receiver's antenna array, its response to a plane wave, and interferers, which arrive as such waves."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link.ranges import Range, as_list, as_range
from turbomp_nn.link.seeding import complex_normal, phasor, uniform

_INTERFERENCE_DB = 20.0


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


class Interference(NamedTuple):
    """The J interferers of each frame. Each sends CN(0, 1) on every resource element that it occupies.

    Attributes:
        signature: `[frames, J, M]` complex amplitude at each antenna; zero for one that is absent.
        occupied: `[frames, J, N]` bool.
    """

    signature: Tensor
    occupied: Tensor

    def signal(self, T: int, generator: torch.Generator) -> Tensor:
        """`[frames, M, T, N]` complex."""
        frames, J, N = self.occupied.shape
        symbols = complex_normal(generator, frames, J, T, N) * self.occupied[:, :, None]
        return torch.einsum("fjm,fjtn->fmtn", self.signature, symbols)

    def covariance(self, frame: int) -> Tensor:
        """`[N, M, M]` complex128, across the antennas on each subcarrier."""
        response = self.signature[frame].T.to(torch.complex128) * self.occupied[frame].T[:, None]
        return response @ response.mH


class Interferers:
    """A population of interferers. `ChannelSource` describes the arguments."""

    def __init__(
        self, count: Range | None = None, level_db: Range | None = None, subcarriers: int | None = None
    ) -> None:
        implied = int(level_db is not None or subcarriers is not None)
        self.count = as_range("interferers", implied if count is None else count, 0, whole=True)
        self.level_db = as_range("interference_db", _INTERFERENCE_DB if level_db is None else level_db)
        name = "jammed_subcarriers (a count, or null for all)"
        self.subcarriers = None if subcarriers is None else require_integer(name, subcarriers)

    def __bool__(self) -> bool:
        return self.count[1] > 0

    def check(self, N: int) -> None:
        """Refuse a grid with too few subcarriers."""
        if self.subcarriers is not None and self.subcarriers > N:
            raise TurboMPError(
                f"jammed_subcarriers={self.subcarriers} is more than N={N}. It is a count; null jams all."
            )

    def draw(
        self, frames: int, panel: Panel, N: int, noise_var: float, generator: torch.Generator
    ) -> Interference:
        """Plane waves from the horizon, at uniform azimuths, each on subcarriers of its own choice."""
        (least, J), device = self.count, generator.device
        count = torch.randint(least, J + 1, (frames, 1), generator=generator, device=device)
        power = noise_var * 10 ** (uniform(generator, *self.level_db, frames, J) / 10)
        amplitude = power.sqrt() * (torch.arange(J, device=device) < count)
        azimuth = uniform(generator, -math.pi / 2, math.pi / 2, frames, J)
        signature = amplitude[..., None] * panel.steering(azimuth, torch.zeros_like(azimuth))
        order = uniform(generator, 0, 1, frames, J, N).argsort(-1)
        return Interference(signature, order < (self.subcarriers or N))
