"""Tapped-delay-line channels of 3GPP TR 38.901."""

import json
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from turbomp_nn.errors import require_choice, require_number
from turbomp_nn.link.channel import ChannelSource, Links, tap_factor, weighted_delay
from turbomp_nn.link.motion import Taps
from turbomp_nn.link.ranges import Range, as_list, as_log_range
from turbomp_nn.link.seeding import complex_normal, uniform


class Profile(NamedTuple):
    """A tap table: delays in units of the delay spread, and powers that sum to 1."""

    delay: Tensor
    power: Tensor
    line_of_sight: bool


@cache
def profiles() -> dict[str, Profile]:
    """TDL-A to TDL-E, by letter."""
    tables = json.loads(Path(__file__).with_name("tdl_taps.json").read_text())["profiles"]
    result = {}
    for name, table in tables.items():
        power = 10 ** (torch.tensor(table["power_db"], dtype=torch.float32) / 10)
        delay = torch.tensor(table["delay"], dtype=torch.float32)
        result[name] = Profile(delay, power / power.sum(), table["line_of_sight"])
    return result


class TdlChannel(ChannelSource):
    """g[m, n] = Σ_l √(G·ρ_l) · β[m, l] · exp(−j2π Δf (τ_l + τ₀) n), with β ~ CN(0, 1).

    The line-of-sight ray of TDL-D and TDL-E has unit modulus, a random phase, and the response of a
    half-wavelength array at a random angle. A setting given as a range is drawn anew for every device.

    Args:
        profile: "A" to "E", or a list from which each device picks one.
        delay_spread_ns: RMS delay spread in ns; a range is log-uniform.
        timing_offset_us: τ₀ in µs; a range is uniform.
        gain_db: G in dB; a range is uniform. The population is scaled to mean power 1.
        synchronised_share: Share of the devices whose timing offset is zero.
        antenna_correlation: c in E[g_m g*_m'] ∝ c^|m−m'|.
        impairments: The other arguments of `ChannelSource`.
    """

    def __init__(
        self,
        profile: str | Sequence[str] = "C",
        delay_spread_ns: Range = 300.0,
        timing_offset_us: Range = 0.0,
        gain_db: Range = 0.0,
        synchronised_share: float = 0.0,
        antenna_correlation: float = 0.0,
        **impairments: Any,
    ) -> None:
        super().__init__(
            timing_offset_us=timing_offset_us,
            gain_db=gain_db,
            synchronised_share=synchronised_share,
            **impairments,
        )
        names = [str(name).upper().removeprefix("TDL-") for name in as_list(profile) or [""]]
        for name in names:
            require_choice("TDL profile", name, profiles())
        tables = [profiles()[name] for name in names]
        self._delay = pad_sequence([table.delay for table in tables], batch_first=True)
        self._power = pad_sequence([table.power for table in tables], batch_first=True)
        self._specular = [table.line_of_sight for table in tables]
        self.delay_spread_ns = as_log_range("delay_spread_ns", delay_spread_ns)
        self.antenna_correlation = require_number("antenna_correlation", antenna_correlation, 0, 1, "[)")
        # The oracle is not told where a line-of-sight ray comes from, which a receiver can find out.
        self.oracle_is_bound = not any(self._specular)

    def antenna_covariance(self, M: int) -> Tensor | None:
        if self.antenna_correlation == 0:
            return None
        antenna = torch.arange(M, dtype=torch.float64)
        return self.antenna_correlation ** (antenna[:, None] - antenna).abs()

    def propagate(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str
    ) -> Links:
        device = generator.device
        ranges = (self.delay_spread_ns, self.timing_offset_us, self.gain_db)
        alike = len(self._delay) == 1 and all(low == high for low, high in ranges)
        kinds = 1 if alike and self.synchronised_share == 0 else devices
        profile = torch.randint(len(self._delay), (kinds,), generator=generator, device=device)
        delay = self._delay.to(device)[profile] * self._spread(kinds, generator)
        delay = delay + self.timing(kinds, generator)
        gain = self.power(kinds, generator)
        power = self._power.to(device)[profile] * gain
        factor = tap_factor(delay, power, N, spacing)

        fading = complex_normal(generator, devices, M, factor.shape[-1])
        specular = spread = None
        if any(self._specular):
            step = uniform(generator, -math.pi, math.pi, devices, 1)
            phase = uniform(generator, 0, 2 * math.pi, devices, 1) + step * torch.arange(M, device=device)
            specular = torch.tensor(self._specular, device=device)[profile]
            fading[..., 0] = torch.where(specular[:, None], torch.exp(1j * phase), fading[..., 0])
        if (across := self.antenna_covariance(M)) is not None:
            spread = torch.linalg.cholesky(across).to(device, fading.dtype)
            fading = spread @ fading
        taps = Taps(factor, fading.mT, spread, specular)
        mean_delay = weighted_delay(delay, power * (fading.real.square() + fading.imag.square()).sum(1))
        known = gain if isinstance(gain, Tensor) else None
        return Links(fading @ factor.mT.squeeze(0), factor, taps, mean_delay=mean_delay, gain=known)

    def _spread(self, count: int, generator: torch.Generator) -> Tensor | float:
        low, high = self.delay_spread_ns
        return 1e-9 * low * ((high / low) ** uniform(generator, 0, 1, count, 1) if low < high else 1)
