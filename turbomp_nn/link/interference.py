"""Interferers: transmitters other than the K devices."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_integer
from turbomp_nn.link.antennas import Panel
from turbomp_nn.link.ranges import Range, as_range
from turbomp_nn.link.seeding import complex_normal, uniform

_DEFAULT_DB = 20.0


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
        self.level_db = as_range("interference_db", _DEFAULT_DB if level_db is None else level_db)
        if subcarriers is not None:
            require_integer("jammed_subcarriers (a count, or null for all)", subcarriers)
        self.subcarriers = subcarriers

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
