"""Sionna's CDL and UMa models as channel sources. They need the extra `sionna`."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_choice, require_number
from turbomp_nn.link.channel import ChannelModel, Draw, tap_factor

# Sionna holds every ray of every device at once, so a large draw goes in pieces.
_PIECE = 256


class _SionnaChannel(ChannelModel):
    """Uplink from single-antenna devices to a half-wavelength line of vertical, omnidirectional antennas.

    Each device is scaled to unit power, as under ideal power control. Its covariance factor holds its
    path delays and its path powers averaged over the antennas.
    """

    def __init__(self, carrier_frequency: float) -> None:
        require_number("carrier_frequency (Hz)", carrier_frequency, 0)
        try:
            with torch.random.fork_rng():  # Sionna reseeds torch on import
                import sionna.phy
        except ImportError as error:
            raise TurboMPError(
                "This channel needs Sionna. Install the extra: pip install '.[sionna]'."
            ) from error
        self._config = sionna.phy.config
        self._channel = sionna.phy.channel
        self.carrier_frequency = carrier_frequency

    def _link(self, M: int) -> dict[str, Any]:
        def line(antennas: int) -> Any:
            array = self._channel.tr38901.PanelArray
            return array(1, antennas, "single", "V", "omni", self.carrier_frequency, device="cpu")

        return {"ut_array": line(1), "bs_array": line(M), "direction": "uplink", "device": "cpu"}

    @abstractmethod
    def _paths(self, devices: int, M: int) -> tuple[Tensor, Tensor]:
        """Sionna's path gains and delays, with one device per batch entry."""

    def draw(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str = "test"
    ) -> Draw:
        responses, factors = [], []
        with torch.random.fork_rng():
            self._config.seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
            for start in range(0, max(devices, 1), _PIECE):
                count = max(1, min(_PIECE, devices - start))
                gain, delay = self._paths(count, M)
                gain, delay = gain.reshape(count, M, -1), delay.reshape(count, -1)
                steering = tap_factor(delay, torch.ones_like(delay), N, spacing)
                response = gain @ steering.mT
                level = response.abs().square().mean((1, 2), keepdim=True).sqrt()
                responses.append(response / level)
                factors.append(steering * gain.abs().square().mean(1, keepdim=True).sqrt() / level)
        taps = max(factor.shape[-1] for factor in factors)
        factors = [torch.nn.functional.pad(factor, (0, taps - factor.shape[-1])) for factor in factors]
        return Draw(*(torch.cat(parts)[:devices].to(generator.device) for parts in (responses, factors)))


class CdlChannel(_SionnaChannel):
    """Clustered delay line "A" to "E" at an RMS delay spread in ns; the carrier is in Hz."""

    def __init__(
        self, profile: str = "B", delay_spread_ns: float = 600.0, carrier_frequency: float = 3.5e9
    ) -> None:
        require_choice("CDL profile", profile, "ABCDE")
        require_number("delay_spread_ns", delay_spread_ns, 0)
        super().__init__(carrier_frequency)
        self.profile, self.delay_spread_ns = profile, delay_spread_ns

    def _paths(self, devices: int, M: int) -> tuple[Tensor, Tensor]:
        model = self._channel.tr38901.CDL(
            self.profile, 1e-9 * self.delay_spread_ns, self.carrier_frequency, **self._link(M)
        )
        return model(devices, 1, 1.0)


class UmaChannel(_SionnaChannel):
    """Urban macro cell, each device dropped at random in one sector; the carrier is in Hz."""

    def __init__(self, carrier_frequency: float = 3.5e9) -> None:
        super().__init__(carrier_frequency)

    def _paths(self, devices: int, M: int) -> tuple[Tensor, Tensor]:
        model = self._channel.tr38901.UMa(
            self.carrier_frequency, "low", enable_pathloss=False, enable_shadow_fading=False, **self._link(M)
        )
        model.set_topology(*self._channel.gen_single_sector_topology(devices, 1, "uma", device="cpu"))
        return model(1, 1.0)
