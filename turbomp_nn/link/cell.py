"""The channels of the field's benchmarks: flat fading, and path loss with one access point or several."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_choice, require_flag, require_integer, require_number
from turbomp_nn.link.channel import ChannelModel, ChannelSource, Links, Population
from turbomp_nn.link.motion import Fading, Taps
from turbomp_nn.link.ranges import Range, as_range
from turbomp_nn.link.scenario import Scenario
from turbomp_nn.link.seeding import branch, complex_normal, make_generator, normal, uniform

# A device is never closer to one of several access points than this, in m.
_NEAREST = 10.0


class RayleighChannel(ChannelSource):
    """g[m] = √G · β[m], with independent β ~ CN(0, 1). It takes the impairments of `ChannelSource`."""

    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        fading = complex_normal(generator, devices, M)
        return self.place(_one_path(fading, fading.real.new_ones(devices, 1), N), spacing, generator)


class BeamSparseChannel(ChannelSource):
    """g[m] = √(G / B̄) · Σ_b β[b] · exp(−j2π m b / M), over B adjacent DFT beams b, with β ~ CN(0, 1).

    This is the model of Ke et al., "Compressive sensing-based adaptive active user detection and channel
    estimation: massive access meets massive MIMO". B̄ is the mean of B, so a device's gain is G·B/B̄.

    Args:
        beams: B; a range is uniform. If B exceeds M, the device's power is spread over all M beams.
        impairments: Those of `ChannelSource`.
    """

    oracle_is_bound = False  # the oracle is not told the beams

    def __init__(self, beams: Range = (8, 14), **impairments: Any) -> None:
        super().__init__(**impairments)
        self.beams = as_range("beams", beams, 1, whole=True)

    def _widths(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """B and B/B̄, each `[count, 1]`."""
        least, most = self.beams
        width = torch.randint(least, most + 1, (count, 1), generator=generator, device=generator.device)
        return width, width.float() * 2 / (least + most)

    def gains(self, count: int, generator: torch.Generator) -> Tensor:
        return self._widths(count, generator)[1] * super().gains(count, generator)

    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        width, gain = self._widths(devices, generator)
        first = torch.randint(M, (devices, 1), generator=generator, device=generator.device)
        beam = torch.arange(M, device=generator.device)
        beams = complex_normal(generator, devices, M) * ((beam - first) % M < width)
        fading = beams @ torch.fft.fft(torch.eye(M).to(beams)) / width.clamp_max(M).float().sqrt()
        links = _one_path(fading, gain, N)
        links = replace(links, taps=Taps.keeping_directions(links.factor, fading[:, None]))
        return self.place(links, spacing, generator)


def _one_path(fading: Tensor, gain: Tensor, N: int) -> Links:
    """The channels with the `[D, M]` fading of unit power, the `[D, 1]` gains, and no delay."""
    factor = gain.sqrt().to(fading)[:, None].repeat(1, N, 1)
    taps = Taps(factor, fading[:, None])
    return Links(fading[..., None] * factor.mT, factor, taps, mean_delay=0 * gain[:, 0], gain=gain)


class PathLossChannel(ChannelSource):
    """Multiplies a channel's power by G = (d / edge)^−α · 10^(s / 10), with s ~ N(0, shadowing_db²).

    Devices are placed anew in every frame. `snr_db` is the SNR at G = 1: that of a device at the edge, at
    full power and without shadowing. As in every model, the simulated channels are scaled to mean power 1.

    Args:
        fading: The small-scale fading, which can be any other model. None is `RayleighChannel`.
        path_loss_exponent: α.
        shadowing_db: The standard deviation of s, which is independent for each device and access point.
        power_control: Each device lowers its power until G = 1 at its best access point. A device that
            does not reach this at full power stays silent.
    """

    access_points = 1
    edge_m: float

    def __init__(
        self,
        fading: ChannelModel | None = None,
        path_loss_exponent: float = 3.67,
        shadowing_db: float = 0.0,
        power_control: bool = False,
    ) -> None:
        super().__init__()
        self.fading = RayleighChannel() if fading is None else fading
        if not isinstance(self.fading, ChannelModel) or isinstance(self.fading, PathLossChannel):
            raise TurboMPError(
                f"fading must be a channel model without path loss, not {fading!r}. On the command line, "
                "choose it as in +channel@channel.fading=tdl_c."
            )
        self.path_loss_exponent = require_number("path_loss_exponent", path_loss_exponent, 0, 10, "[]")
        self.shadowing_db = require_number("shadowing_db", shadowing_db, 0, 30, "[]")
        self.power_control = require_flag("power_control", power_control)
        self.array, self.interferers = self.fading.array, self.fading.interferers
        self.random_phases, self.oracle_is_bound = self.fading.random_phases, self.fading.oracle_is_bound

    @abstractmethod
    def distances(self, frames: int, K: int, generator: torch.Generator) -> Tensor:
        """`[frames, K, access points]` in m."""

    def _path_gains(self, frames: int, K: int, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """G `[frames, K, access points]`; and with power control, `[frames, K]` who can transmit."""
        level = -10 * self.path_loss_exponent * (self.distances(frames, K, generator) / self.edge_m).log10()
        level = level + self.shadowing_db * normal(generator, *level.shape)
        if not self.power_control:
            return 10 ** (level / 10), None
        best = level.amax(2, keepdim=True)
        return 10 ** ((level - best) / 10), best[..., 0] >= 0

    @cached_property
    def _mean_gain(self) -> float:
        """E[G], from a fixed sample. The noise is scaled by it too, so its error changes no SNR."""
        return self._path_gains(2**18 // self.access_points, 1, make_generator(0, "cell"))[0].mean().item()

    def _per_antenna(self, gain: Tensor, M: int) -> Tensor:
        """G / E[G] as `[..., 1 or M]`. The antennas of one access point are neighbours."""
        if self.access_points > 1:
            gain = gain[..., torch.arange(M, device=gain.device) * self.access_points // M]
        return gain / self._mean_gain

    def operating_point(self, scenario: Scenario) -> Scenario:
        if scenario.M % self.access_points:
            raise TurboMPError(
                f"M counts the antennas of all {self.access_points} access points, so it must be a multiple "
                f"of that number, not {scenario.M}."
            )
        if scenario.total_snr:
            return scenario
        return replace(scenario, snr_db=scenario.snr_db + 10 * math.log10(self._mean_gain))

    def antenna_covariance(self, M: int) -> Tensor | None:
        return self.fading.antenna_covariance(M)

    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        gain = self._path_gains(devices, 1, branch(generator, "cell"))[0][:, 0]
        links = self.fading.links(devices, M, N, spacing, generator, split)
        return self._attenuated(links, self._per_antenna(gain, M))

    def populate(
        self, s: Scenario, frames: int, generator: torch.Generator, split: str, able: Tensor | None = None
    ) -> Population:
        gains, able = self._path_gains(frames, s.K, branch(generator, "cell"))
        gains = self._per_antenna(gains, s.M)
        active, places, links, own = self.fading.populate(s, frames, generator, split, able)
        links = self._attenuated(links, gains[places])
        return Population(active, places, links, gains if own is None else gains * own)

    def _attenuated(self, links: Links, gain: Tensor) -> Links:
        """The links with their power multiplied by `gain`, `[D, 1 or M]`."""
        one_array = links.directions is not None or self.array or self.antenna_covariance(2) is not None
        if one_array and self.access_points > 1:
            raise TurboMPError(
                "This fading describes one array, so it cannot serve several access points. Use the default, "
                "or a TDL channel with antenna_correlation=0."
            )
        amplitude = gain.sqrt()[:, None]

        def faded(part: Fading) -> Fading:
            own, taps = amplitude[part.devices], part.taps
            taps = taps._replace(gain=taps.gain * own)
            if taps.spread is None:
                return replace(part, taps=taps, waves=part.waves * own[..., None])
            return replace(part, taps=taps._replace(spread=taps.spread * own[..., None]))

        return replace(
            links,
            response=links.response * amplitude.mT,
            factor=links.factor * gain.mean(1).sqrt()[:, None, None],
            taps=links.taps and links.taps._replace(gain=links.taps.gain * amplitude),
            fading=tuple(map(faded, links.fading)),
            gain=gain if links.gain is None else gain * links.gain,
        )


class CellChannel(PathLossChannel):
    """One access point in the middle of a ring of devices. The ring's outer radius is the edge.

    Args:
        distance_m: The inner and the outer radius.
        uniform_in: "area" spreads the devices evenly over the ring, and "distance" along its radius.
        options: Those of `PathLossChannel`.
    """

    def __init__(self, distance_m: Range = (50.0, 1000.0), uniform_in: str = "area", **options: Any) -> None:
        super().__init__(**options)
        require_choice("value of uniform_in", uniform_in, ["area", "distance"])
        self.nearest_m, self.edge_m = as_range("distance_m", distance_m, 1)
        self.uniform_in = uniform_in

    def distances(self, frames: int, K: int, generator: torch.Generator) -> Tensor:
        power = 2 if self.uniform_in == "area" else 1
        return uniform(generator, self.nearest_m**power, self.edge_m**power, frames, K, 1) ** (1 / power)


class CellFreeChannel(PathLossChannel):
    """Access points and devices at random on a square that wraps around. The M antennas are shared evenly.

    Args:
        side_m: The side of the square.
        edge_m: The distance from which a device at full power arrives with `snr_db`, without shadowing.
        options: Those of `PathLossChannel`.
    """

    def __init__(
        self, access_points: int = 20, side_m: float = 2000.0, edge_m: float = 400.0, **options: Any
    ) -> None:
        super().__init__(**options)
        self.access_points = require_integer("access_points", access_points)
        self.side_m, self.edge_m = require_number("side_m", side_m, 0), require_number("edge_m", edge_m, 0)

    def distances(self, frames: int, K: int, generator: torch.Generator) -> Tensor:
        points = uniform(generator, 0, 1, frames, 1, self.access_points, 2)
        apart = (uniform(generator, 0, 1, frames, K, 1, 2) - points).abs()
        return (self.side_m * torch.minimum(apart, 1 - apart).norm(dim=-1)).clamp_min(_NEAREST)
