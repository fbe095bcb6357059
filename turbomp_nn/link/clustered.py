"""A fast channel of clustered rays with directions, modelled on 3GPP TR 38.901."""

import math
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import require_number
from turbomp_nn.link.antennas import Panel, as_panel, panel_of
from turbomp_nn.link.channel import ChannelSource, Links, tap_factor, weighted_delay
from turbomp_nn.link.motion import Taps
from turbomp_nn.link.ranges import Range, as_log_range, as_range
from turbomp_nn.link.seeding import complex_normal, log_uniform, normal, phasor, uniform

_RAYS = 8
# Devices lie within these angles of broadside, in degrees.
_SECTOR, _ELEVATION = (-60.0, 60.0), (-20.0, 5.0)
# The angular spread within a cluster, and in elevation, as shares of the device's spread in azimuth.
_WITHIN_CLUSTER, _IN_ELEVATION = (0.05, 0.4), (0.1, 0.5)
# Delays are exponentially distributed. This factor r_τ sets how fast the power decays with delay.
_DELAY_SCALING = 2.5
_SHADOWING_DB, _CROSS_POLAR_DB = 3.0, 8.0


class ClusteredChannel(ChannelSource):
    """g[m, n] = Σ_l √ρ_l · exp(−j2π Δf τ_l n) · Σ_j β[l, j] · a_m(direction[l, j]) / √J, β ~ CN(0, 1).

    Each cluster l has one delay and J = 8 rays around one direction. With line of sight, the first
    cluster is a single ray of fixed modulus. A setting given as a range is drawn anew for every device.

    Args:
        delay_spread_ns: RMS delay spread of the scattered clusters; a range is log-uniform.
        angular_spread_deg: Standard deviation of the clusters' azimuths; a range is log-uniform.
        clusters: The number of clusters; a range is log-uniform.
        line_of_sight_share: Share of the devices that have line of sight.
        k_factor_db: Power of the line-of-sight ray over that of all others; a range is uniform.
        array: `[rows, columns, polarisations]` as in `Panel`; None is a uniform linear array of M antennas.
        impairments: Those of `ChannelSource`.
    """

    def __init__(
        self,
        delay_spread_ns: Range = (20.0, 1000.0),
        angular_spread_deg: Range = (2.0, 50.0),
        clusters: Range = (1, 20),
        line_of_sight_share: float = 0.3,
        k_factor_db: Range = (0.0, 15.0),
        array: Any = None,
        **impairments: Any,
    ) -> None:
        super().__init__(**impairments)
        self.delay_spread_ns = as_log_range("delay_spread_ns", delay_spread_ns)
        self.angular_spread_deg = as_log_range("angular_spread_deg", angular_spread_deg)
        self.clusters = as_range("clusters", clusters, 1, whole=True)
        self.line_of_sight_share = require_number("line_of_sight_share", line_of_sight_share, 0, 1, "[]")
        self.k_factor_db = as_range("k_factor_db", k_factor_db)
        self.array = as_panel(array)

    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        specular = uniform(generator, 0, 1, devices) < self.line_of_sight_share
        delay, power = self._profile(specular, generator)
        directions = self._directions(specular, panel_of(self.array, M), generator)
        rays = complex_normal(generator, devices, self.clusters[1], _RAYS, 1)
        rays[specular, 0] = rays[specular, 0, :1].sgn() / math.sqrt(_RAYS)
        gain = (directions * rays.mT).sum(-1)
        factor = tap_factor(delay, power, N, spacing)
        mean_delay = weighted_delay(delay, power * gain.abs().square().sum(2))
        taps = Taps(factor, gain, directions, specular)
        return self.place(
            Links(gain.mT @ factor.mT, factor, taps, directions, mean_delay), spacing, generator
        )

    def _profile(self, specular: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """`[D, L]` delays in s that start at 0, and powers that sum to 1. Unused clusters have power 0."""
        D, (least, L) = len(specular), self.clusters
        count = log_uniform(generator, least, L + 1, D, 1).floor()
        cluster = torch.arange(L, device=generator.device)
        delay = -(-uniform(generator, 0, 1, D, L)).log1p() * (cluster > 0)
        shadowing = 10 ** (_SHADOWING_DB * normal(generator, D, L) / 10)
        power = ((1 - _DELAY_SCALING) * delay).exp() * shadowing * (cluster < count)
        power = power / power.sum(1, keepdim=True)
        spread = (
            (power * (delay - weighted_delay(delay, power)[:, None]).square()).sum(1, keepdim=True).sqrt()
        )
        # Without the lower limit, a single weak path would get a very long delay to reach the spread.
        delay = delay * 1e-9 * log_uniform(generator, *self.delay_spread_ns, D, 1) / spread.clamp_min(0.2)

        k_factor = 10 ** (uniform(generator, *self.k_factor_db, D, 1) / 10)
        scattered = power * (cluster > 0)
        scattered = scattered / scattered.sum(1, keepdim=True).clamp_min(1e-30)
        power = torch.where(specular[:, None], scattered + k_factor * (cluster == 0), power)
        return delay, power / power.sum(1, keepdim=True)

    def _directions(self, specular: Tensor, panel: Panel, generator: torch.Generator) -> Tensor:
        """`[D, L, M, J]` the array's response to each ray, divided by √J."""
        D, L = len(specular), self.clusters[1]
        scattered = torch.ones(D, L, 1, dtype=torch.bool, device=generator.device)
        scattered[specular, 0] = False
        within = uniform(generator, *_WITHIN_CLUSTER, D, 1, 1)

        def angles(sector: tuple[float, float], spread: Tensor) -> Tensor:
            deviation = normal(generator, D, L, 1) + within * normal(generator, D, L, _RAYS)
            return (uniform(generator, *sector, D, 1, 1) + spread * deviation * scattered).deg2rad()

        spread = log_uniform(generator, *self.angular_spread_deg, D, 1, 1)
        azimuth = angles(_SECTOR, spread)
        elevation = angles(_ELEVATION, spread * uniform(generator, *_IN_ELEVATION, D, 1, 1))
        horizontal = 10 ** (-_CROSS_POLAR_DB / 20) * phasor(uniform(generator, 0, 1, D, L, _RAYS)) * scattered
        return panel.steering(azimuth, elevation, horizontal).mT / math.sqrt(_RAYS)
