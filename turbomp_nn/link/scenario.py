"""The sizes and operating point of a link."""

from dataclasses import dataclass

from turbomp_nn.errors import require_choice, require_integer, require_number
from turbomp_nn.link.pilot_families import FAMILIES


@dataclass(frozen=True)
class Scenario:
    """One operating point. The defaults are the reference setting.

    Attributes:
        K, M, T, N: Devices, receive antennas, pilot symbols and subcarriers.
        snr_db: P/σ² in dB: one device's pilot power per resource element over the complex noise
            variance, at mean channel power 1. The simulator has P = 1.
        activity_rate: Probability λ that a device transmits in a frame.
        subcarrier_spacing: Δf in Hz.
        pilots: Name of the pilot family.
    """

    K: int = 1000
    M: int = 8
    T: int = 8
    N: int = 72
    snr_db: float = 10.0
    activity_rate: float = 0.05
    subcarrier_spacing: float = 15e3
    pilots: str = "dft"

    def __post_init__(self) -> None:
        for name in ("K", "M", "T", "N"):
            require_integer(name, getattr(self, name))
        require_number("snr_db", self.snr_db, -100, 100, "[]")
        require_number("activity_rate (λ)", self.activity_rate, 0, 1)
        require_number("subcarrier_spacing (Hz)", self.subcarrier_spacing, 0)
        require_choice("pilot family", self.pilots, FAMILIES)

    @property
    def noise_var(self) -> float:
        """σ² = 10^(−SNR/10)."""
        return 10 ** (-self.snr_db / 10)
