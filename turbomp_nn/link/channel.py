"""What a channel model provides, and the model that replays a user's samples."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError, require_number


class Draw(NamedTuple):
    """Channels of D devices.

    Attributes:
        response: `[D, M, N]` complex frequency responses, of mean power 1 over the population.
        factor: `[D or 1, N, L]` complex; a device's frequency covariance is `factor · factorᴴ`.
    """

    response: Tensor
    factor: Tensor


class ChannelModel(ABC):
    """A population of device channels."""

    @abstractmethod
    def draw(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str = "test"
    ) -> Draw:
        """Draw channels on the generator's device.

        `spacing` is Δf in Hz. `split` is "train", "validation" or "test"; it matters to a finite data set.
        """

    def antenna_covariance(self, M: int) -> Tensor | None:
        """`[M, M]` covariance across antennas that all devices share, or None for the identity."""
        return None


def tap_factor(delay: Tensor, power: Tensor, N: int, spacing: float) -> Tensor:
    """factor[d, n, l] = √ρ_l · exp(−j2π Δf τ_l n), from delays τ (s) and powers ρ, both `[D, L]`."""
    phase = (-2 * math.pi * spacing) * delay[:, None, :] * torch.arange(N, device=delay.device)[:, None]
    amplitude = power.sqrt()[:, None, :]
    return torch.complex(amplitude * phase.cos(), amplitude * phase.sin())


class SampleChannel(ChannelModel):
    """Draws, with replacement, from recorded channels.

    The samples are scaled to mean power 1. Training sees the leading part; validation and evaluation
    see only the rest. Fewer antennas than were recorded are served from the first ones.

    Args:
        samples: `[samples, M, N]` complex.
        validation_share: Share of the samples, at the end of the array, that training never sees.
    """

    def __init__(self, samples: Tensor, validation_share: float = 0.1) -> None:
        require_number("validation_share", validation_share, 0, 1)
        samples = torch.as_tensor(samples)
        if samples.ndim != 3 or len(samples) < 2 or samples.numel() == 0:
            raise TurboMPError(
                "Channel samples must be [samples, M, N] with two or more samples, not "
                f"{list(samples.shape)}."
            )
        peak = samples.abs().max()
        if not peak.isfinite() or peak == 0:
            raise TurboMPError("The channel samples are all zero or hold NaN or Inf. Remove such samples.")
        samples = (samples / peak).to(torch.complex64)
        samples = samples / samples.abs().square().mean().sqrt()
        held_out = min(max(1, round(validation_share * len(samples))), len(samples) - 1)
        self.training, self.validation = samples[:-held_out], samples[-held_out:]
        rows = self.training.flatten(0, 1).to(torch.complex128)
        values, vectors = torch.linalg.eigh(rows.T @ rows.conj() / len(rows))
        self._factor = (vectors * values.clamp_min(0).sqrt()).to(torch.complex64)[None]

    def draw(
        self, devices: int, M: int, N: int, spacing: float, generator: torch.Generator, split: str = "test"
    ) -> Draw:
        part = self.training if split == "train" else self.validation
        _, antennas, subcarriers = part.shape
        if antennas < M or subcarriers != N:
            raise TurboMPError(
                f"The channel samples have M={antennas} and N={subcarriers}, but M={M} and N={N} are asked "
                f"for. Set M={antennas} N={subcarriers}, or check the samples' axis order."
            )
        device = generator.device
        chosen = torch.randint(len(part), (devices,), generator=generator, device=device)
        return Draw(part[chosen.to(part.device), :M].to(device), self._factor.to(device))
