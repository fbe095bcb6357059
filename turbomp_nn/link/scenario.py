"""The sizes and operating point of a link, and the times of its symbols."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from turbomp_nn._internal.tracing import has_values
from turbomp_nn.errors import TurboMPError, require_choice, require_flag, require_integer, require_number
from turbomp_nn.link.pilot_families import ALL_FAMILIES
from turbomp_nn.link.pilots import as_tensor

# A symbol with the normal cyclic prefix, in units of 1/Δf.
NORMAL_SYMBOL = 15 / 14


def as_symbols(symbols: Any) -> Tensor:
    """`[S]` float64 symbol numbers. They count from the first pilot symbol, and may be fractional."""
    values = as_tensor("symbols", symbols)
    finite = not has_values(values) or values.isfinite().all()
    if values.ndim > 1 or values.numel() == 0 or values.is_complex() or not finite:
        raise TurboMPError(f"symbols must be a list of finite numbers, such as [0, 1, 9.5], not {symbols!r}.")
    return values.double().reshape(-1)


@dataclass(frozen=True)
class Scenario:
    """One operating point. The defaults are the reference setting.

    Attributes:
        K, M, T, N: Devices, receive antennas, pilot symbols and subcarriers.
        snr_db: P/σ² in dB: one device's pilot power per resource element over the complex noise
            variance, at mean channel power 1. The simulator has P = 1. With path loss, see
            `PathLossChannel`.
        activity_rate: Probability λ that a device transmits in a frame.
        subcarrier_spacing: Δf in Hz.
        pilots: Name of the pilot family.
        symbol_duration: From one symbol to the next, in s. None is (15/14)/Δf, the normal cyclic prefix.
        fixed_count: Exactly round(λ·K) devices transmit in every frame.
        total_snr: `snr_db` counts the mean power of all λ·K active devices together.
    """

    K: int = 1000
    M: int = 8
    T: int = 8
    N: int = 72
    snr_db: float = 10.0
    activity_rate: float = 0.05
    subcarrier_spacing: float = 15e3
    pilots: str = "dft"
    symbol_duration: float | None = None
    fixed_count: bool = False
    total_snr: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.generic):  # files and checkpoints hold plain numbers only
                object.__setattr__(self, name, value.item())
        for name in ("K", "M", "T", "N"):
            require_integer(name, getattr(self, name))
        require_number("snr_db", self.snr_db, -100, 100, "[]")
        require_number("activity_rate (λ)", self.activity_rate, 0, 1)
        require_number("subcarrier_spacing (Hz)", self.subcarrier_spacing, 0)
        if not isinstance(self.pilots, str):
            raise TurboMPError(
                "pilots names a family. Pass your array to simulate(pilots=…) or turbomp_nn.train(pilots=…), "
                "or give pilots_file=… to a command."
            )
        require_choice("pilot family", self.pilots, ALL_FAMILIES)
        require_flag("fixed_count (the count is activity_rate·K)", self.fixed_count)
        require_flag("total_snr (the level is snr_db)", self.total_snr)
        if self.symbol_duration is not None:
            require_number("symbol_duration (s)", self.symbol_duration, 0)
            if self.symbol_duration >= 1 and self.symbol_duration * self.subcarrier_spacing > 1e4:
                raise TurboMPError(
                    f"symbol_duration is in seconds, such as 71.4e-6, not {self.symbol_duration:g}."
                )
            if self.symbol_duration * self.subcarrier_spacing < 0.999:
                raise TurboMPError(
                    f"symbol_duration={self.symbol_duration:g} s is shorter than 1/subcarrier_spacing = "
                    f"{1 / self.subcarrier_spacing:g} s. Give it with the cyclic prefix, or leave it out."
                )

    @property
    def noise_var(self) -> float:
        """σ² = 10^(−SNR/10), times λ·K with `total_snr`."""
        return (self.activity_rate * self.K if self.total_snr else 1) * 10 ** (-self.snr_db / 10)

    @property
    def symbol_period(self) -> float:
        """The symbol duration in s, given or by default."""
        return self.symbol_duration or NORMAL_SYMBOL / self.subcarrier_spacing

    def times(self, symbols: Any) -> Tensor:
        """`[S]` float64 times of the symbols' centres in s, from the middle of the pilot symbols."""
        return (as_symbols(symbols) - (self.T - 1) / 2) * self.symbol_period
