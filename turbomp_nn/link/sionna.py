"""Sionna's TR 38.901 models as channel sources. They need the extra `sionna`."""

import importlib
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_choice, require_integer, require_number
from turbomp_nn.link.antennas import Panel, as_panel, panel_of
from turbomp_nn.link.channel import ChannelSource, Links, tap_factor, weighted_delay
from turbomp_nn.link.motion import Fading, Taps
from turbomp_nn.link.seeding import make_generator

# Sionna holds every ray of every device at once, so a large draw goes in pieces.
_PIECE, _MOVING_PIECE = 256, 32
# A moving channel is sampled _SAMPLES times, with _OVERSAMPLING samples per period of the largest Doppler
# shift. Sinusoids fitted to the samples give the channel up to _HORIZON periods from the middle.
_SAMPLES, _OVERSAMPLING, _HORIZON = 17, 4, 1.5
_WAVES = 24
_LIGHT = 299_792_458.0


def phy() -> Any:
    """The module `sionna.phy`."""
    try:
        with torch.random.fork_rng():  # Sionna reseeds torch on import
            return importlib.import_module("sionna.phy")
    except ImportError as error:
        raise TurboMPError(
            "This channel needs Sionna. Install the extra: pip install '.[sionna]'."
        ) from error


@contextmanager
def own_state(seed: int) -> Iterator[None]:
    """Sionna with this seed, in single precision on the CPU. The caller's state is restored afterwards."""
    config, dtype = phy().config, torch.get_default_dtype()
    theirs = dict(vars(config))  # seeding puts new generators in place, and leaves these as they are
    try:
        with torch.random.fork_rng():
            torch.set_default_dtype(torch.float32)
            config.precision, config.device, config.seed = "single", "cpu", seed
            yield
    finally:
        vars(config).update(theirs)
        torch.set_default_dtype(dtype)


class _SionnaChannel(ChannelSource):
    """Uplink from devices with one vertical antenna to an array of omnidirectional antennas.

    Each device is scaled to unit power, as under ideal power control. For a moving device this is its mean
    power over time. Its covariance factor holds its path delays, and its path powers averaged over the
    antennas.

    Args:
        carrier_frequency: In Hz.
        speed_kmh: Every device moves at this speed in a random direction, by Sionna's own model.
        array: `[rows, columns, polarisations]` as in `Panel`; None is a uniform linear array of M antennas.
        pool: Draw this many devices once per split and array, and reuse them with replacement.
        impairments: Those of `ChannelSource`.
    """

    oracle_is_bound = False

    def __init__(
        self,
        carrier_frequency: float = 3.5e9,
        *,
        speed_kmh: float = 0.0,
        array: Any = None,
        pool: int | None = None,
        **impairments: Any,
    ) -> None:
        super().__init__(**impairments)
        self.carrier_frequency = require_number("carrier_frequency (Hz)", carrier_frequency, 0)
        self.speed_kmh = require_number("speed_kmh", speed_kmh, 0, ends="[)")
        self.array, self.pool = as_panel(array), None if pool is None else require_integer("pool", pool)
        self._pools: dict[tuple[str, Panel], tuple[Tensor, Tensor]] = {}
        self._require_one_motion()
        phy()

    @abstractmethod
    def _model(self, devices: int, link: dict[str, Any], steps: int, rate: float) -> tuple[Tensor, Tensor]:
        """Sionna's path gains at `steps` times, `rate` per second, and delays; a device per batch entry."""

    @property
    def _largest_shift(self) -> float:
        return self.speed_kmh / 3.6 * self.carrier_frequency / _LIGHT

    def _require_one_motion(self) -> None:
        if self.speed_kmh and any(self.doppler_hz):
            raise TurboMPError("speed_kmh and doppler_hz both set the motion. Set one of them to 0.")

    def _link(self, panel: Panel) -> dict[str, Any]:
        def antennas(rows: int, columns: int, polarisations: int) -> Any:
            kind = ("single", "V") if polarisations == 1 else ("dual", "cross")
            return phy().channel.tr38901.PanelArray(rows, columns, *kind, "omni", self.carrier_frequency)

        return {"ut_array": antennas(1, 1, 1), "bs_array": antennas(*panel), "direction": "uplink"}

    def _paths(self, devices: int, panel: Panel, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Gains `[D, L, M, times]` and delays `[D, L]` of new devices."""
        moving = (_MOVING_PIECE, _SAMPLES, _OVERSAMPLING * self._largest_shift)
        piece, steps, rate = moving if self.speed_kmh else (_PIECE, 1, 1.0)
        gains, delays = [], []
        with own_state(int(torch.randint(2**31, (), generator=generator, device=generator.device))):
            for start in range(0, max(devices, 1), piece):
                count = max(1, min(piece, devices - start))
                gain, delay = self._model(count, self._link(panel), steps, rate)
                delays.append(delay.reshape(count, -1))
                gains.append(gain.reshape(count, -1, delays[-1].shape[1], steps).transpose(1, 2))
        L, pad = max(delay.shape[1] for delay in delays), torch.nn.functional.pad
        gain = torch.cat([pad(gain, (0, 0, 0, 0, 0, L - gain.shape[1])).contiguous() for gain in gains])
        return gain[:devices], torch.cat([pad(delay, (0, L - delay.shape[1])) for delay in delays])[:devices]

    def _pooled(
        self, devices: int, panel: Panel, generator: torch.Generator, split: str
    ) -> tuple[Tensor, Tensor]:
        if self.pool is None:
            return self._paths(devices, panel, generator)
        if (split, panel) not in self._pools:
            with torch.inference_mode(False):  # a later call may need it in a graph
                self._pools[split, panel] = self._paths(self.pool, panel, make_generator(0, "pool", split))
        gain, delay = self._pools[split, panel]
        chosen = torch.randint(self.pool, (devices,), generator=generator, device=generator.device).cpu()
        return gain[chosen], delay[chosen]

    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        self._require_one_motion()
        trajectory, delay = self._pooled(devices, panel_of(self.array, M), generator, split)
        gain = trajectory[..., trajectory.shape[-1] // 2].mT
        steering = tap_factor(delay, torch.ones_like(delay), N, spacing)
        response = gain @ steering.mT
        level = self._mean_power(response, trajectory, steering).sqrt()
        power = gain.abs().square().mean(1, keepdim=True)
        parts = (response / level, steering * power.sqrt() / level, steering / level, gain.mT)
        response, factor, shape, gain = (part.to(generator.device) for part in parts)
        mean_delay = weighted_delay(delay, power[:, 0]).to(generator.device)
        links = Links(response, factor, Taps.keeping_directions(shape, gain), mean_delay=mean_delay)
        if self.speed_kmh:
            fading = self._interpolated(Taps(shape, gain), trajectory.to(generator.device))
            links = replace(links, fading=(fading,), doppler=torch.full_like(mean_delay, self._largest_shift))
        return self.place(links, spacing, generator)

    def _mean_power(self, response: Tensor, trajectory: Tensor, steering: Tensor) -> Tensor:
        """`[D, 1, 1]` each device's mean of |g|² over the antennas, the subcarriers and the time.

        Dividing a moving channel by its power at one instant would amplify the devices that are in a fade
        at that instant, and the mean power would then grow with time.
        """
        if self.speed_kmh:
            gains = trajectory.flatten(2)
            overlap = steering.mH @ steering / steering.shape[1]
            return (gains.conj() * (overlap @ gains)).real.sum(1).mean(1)[:, None, None]
        if any(self.doppler_hz):  # the paths then fade independently, so their powers add
            return trajectory.abs().square().sum(1, keepdim=True).mean((2, 3))[..., None]
        return response.abs().square().mean((1, 2), keepdim=True)

    def _interpolated(self, taps: Taps, trajectory: Tensor) -> Fading:
        """The sinusoids within the Doppler band that pass through the samples `[D, L, M, times]`."""
        (D, L, _), device = taps.gain.shape, trajectory.device
        shift = torch.cos(torch.pi * (torch.arange(_WAVES, dtype=torch.float64) + 0.5) / _WAVES)
        periods = (torch.arange(_SAMPLES, dtype=torch.float64) - _SAMPLES // 2) / _OVERSAMPLING
        fit = torch.linalg.pinv(torch.exp(2j * torch.pi * shift[:, None] * periods), rtol=1e-5)
        waves = (trajectory.to(fit.dtype) @ fit.to(device)).to(trajectory.dtype)
        shift = (self._largest_shift * shift).to(device).expand(D, -1)
        share = waves.real.new_zeros(D, L, _WAVES)
        return Fading(
            torch.arange(D, device=device), taps, shift, share, waves, _HORIZON / self._largest_shift
        )


class CdlChannel(_SionnaChannel):
    """Clustered delay line "A" to "E" at an RMS delay spread in ns; the carrier is in Hz.

    It takes `speed_kmh`, `array`, `pool` and the impairments of `ChannelSource`.
    """

    def __init__(
        self,
        profile: str = "B",
        delay_spread_ns: float = 600.0,
        carrier_frequency: float = 3.5e9,
        **options: Any,
    ) -> None:
        require_choice("CDL profile", profile, "ABCDE")
        super().__init__(carrier_frequency, **options)
        self.profile, self.delay_spread_ns = profile, require_number("delay_spread_ns", delay_spread_ns, 0)

    def _model(self, devices: int, link: dict[str, Any], steps: int, rate: float) -> tuple[Tensor, Tensor]:
        speed, spread = self.speed_kmh / 3.6, 1e-9 * self.delay_spread_ns
        model = phy().channel.tr38901.CDL(
            self.profile, spread, self.carrier_frequency, min_speed=speed, max_speed=speed, **link
        )
        return model(devices, steps, rate)


class _CellChannel(_SionnaChannel):
    """Each device is dropped at random in one sector of a cell."""

    _name: str
    _arguments: tuple[str, ...] = ("low",)  # the model of the loss through walls

    def _model(self, devices: int, link: dict[str, Any], steps: int, rate: float) -> tuple[Tensor, Tensor]:
        channel, speed = phy().channel, self.speed_kmh / 3.6
        model = getattr(channel.tr38901, self._name)(
            self.carrier_frequency,
            *self._arguments,
            enable_pathloss=False,
            enable_shadow_fading=False,
            **link,
        )
        topology = channel.gen_single_sector_topology(
            devices, 1, self._name.lower(), min_ut_velocity=speed, max_ut_velocity=speed
        )
        model.set_topology(*topology)
        return model(steps, rate)


class UmaChannel(_CellChannel):
    """Urban macro cell. It takes `speed_kmh`, `array`, `pool` and the impairments of `ChannelSource`."""

    _name = "UMa"


class UmiChannel(_CellChannel):
    """Urban micro cell, with the arguments of `UmaChannel`."""

    _name = "UMi"


class RmaChannel(_CellChannel):
    """Rural macro cell, with the arguments of `UmaChannel`."""

    _name, _arguments = "RMa", ()
