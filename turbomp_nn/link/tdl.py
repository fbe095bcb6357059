"""Tapped-delay-line channels of 3GPP TR 38.901."""

import json
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from turbomp_nn.errors import TurboMPError, require_choice, require_number
from turbomp_nn.link.channel import ChannelModel, Draw, tap_factor
from turbomp_nn.link.seeding import complex_normal, uniform

Range = float | Sequence[float]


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


def _range(name: str, value: Range, low: float = -math.inf) -> tuple[float, float]:
    ends = list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value, value]
    for end in ends:
        require_number(name, end, low, ends="[)")
    if len(ends) != 2 or ends[0] > ends[1]:
        raise TurboMPError(f"{name} must be a number or a range [low, high], not {value!r}.")
    return float(ends[0]), float(ends[1])


class TdlChannel(ChannelModel):
    """g[m, n] = Σ_l √(G·ρ_l) · β[m, l] · exp(−j2π Δf (τ_l + τ₀) n), with β ~ CN(0, 1).

    The line-of-sight ray of TDL-D and TDL-E has unit modulus, a random phase, and the signature of a
    half-wavelength array at a random angle. A setting given as a range is drawn anew for every device.

    Args:
        profile: "A" to "E", or a list from which each device picks one.
        delay_spread_ns: RMS delay spread in ns; a range is log-uniform.
        timing_offset_us: τ₀ in µs; a range is uniform.
        gain_db: G in dB; a range is uniform. The population is scaled to mean power 1.
        synchronised_share: Share of the devices whose timing offset is zero.
        antenna_correlation: c in E[g_m g*_m'] ∝ c^|m−m'|.
    """

    def __init__(
        self,
        profile: str | Sequence[str] = "C",
        delay_spread_ns: Range = 300.0,
        timing_offset_us: Range = 0.0,
        gain_db: Range = 0.0,
        synchronised_share: float = 0.0,
        antenna_correlation: float = 0.0,
    ) -> None:
        names = list(profile) if isinstance(profile, Sequence) and not isinstance(profile, str) else [profile]
        names = [str(name).upper().removeprefix("TDL-") for name in names or [""]]
        for name in names:
            require_choice("TDL profile", name, profiles())
        tables = [profiles()[name] for name in names]
        self._delay = pad_sequence([table.delay for table in tables], batch_first=True)
        self._power = pad_sequence([table.power for table in tables], batch_first=True)
        self._specular = [table.line_of_sight for table in tables]
        self.delay_spread_ns = _range("delay_spread_ns", delay_spread_ns, 0)
        if 0 == self.delay_spread_ns[0] < self.delay_spread_ns[1]:
            raise TurboMPError("A range of delay_spread_ns is log-uniform, so it must start above 0.")
        self.timing_offset_us = _range("timing_offset_us", timing_offset_us)
        self.gain_db = _range("gain_db", gain_db)
        require_number("synchronised_share", synchronised_share, 0, 1, "[]")
        require_number("antenna_correlation", antenna_correlation, 0, 1, "[)")
        self.synchronised_share = synchronised_share
        self.antenna_correlation = antenna_correlation

    def antenna_covariance(self, M: int) -> Tensor | None:
        if self.antenna_correlation == 0:
            return None
        antenna = torch.arange(M, dtype=torch.float64)
        return self.antenna_correlation ** (antenna[:, None] - antenna).abs()

    def draw(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str = "test"
    ) -> Draw:
        device = generator.device
        ranges = (self.delay_spread_ns, self.timing_offset_us, self.gain_db)
        alike = len(self._delay) == 1 and all(low == high for low, high in ranges)
        kinds = 1 if alike and self.synchronised_share == 0 else devices
        profile = torch.randint(len(self._delay), (kinds,), generator=generator, device=device)
        delay = self._delay.to(device)[profile] * self._spread(kinds, generator) + self._offset(
            kinds, generator
        )
        factor = tap_factor(delay, self._power.to(device)[profile] * self._gain(kinds, generator), N, spacing)

        fading = complex_normal(generator, devices, M, factor.shape[-1])
        if any(self._specular):
            step = uniform(generator, -math.pi, math.pi, devices, 1)
            phase = uniform(generator, 0, 2 * math.pi, devices, 1) + step * torch.arange(M, device=device)
            specular = torch.tensor(self._specular, device=device)[profile, None]
            fading[..., 0] = torch.where(specular, torch.exp(1j * phase), fading[..., 0])
        if (across := self.antenna_covariance(M)) is not None:
            fading = torch.linalg.cholesky(across).to(device, fading.dtype) @ fading
        return Draw(fading @ factor.mT.squeeze(0), factor)

    def _spread(self, count: int, generator: torch.Generator) -> Tensor | float:
        low, high = self.delay_spread_ns
        return 1e-9 * low * ((high / low) ** uniform(generator, 0, 1, count, 1) if low < high else 1)

    def _offset(self, count: int, generator: torch.Generator) -> Tensor:
        late = uniform(generator, 0, 1, count, 1) >= self.synchronised_share
        return 1e-6 * uniform(generator, *self.timing_offset_us, count, 1) * late

    def _gain(self, count: int, generator: torch.Generator) -> Tensor | float:
        width = (self.gain_db[1] - self.gain_db[0]) * math.log(10) / 10
        if width == 0:
            return 1.0
        return uniform(generator, 0, width, count, 1).exp() * (width / math.expm1(width))
