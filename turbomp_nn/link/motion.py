"""How channels change in time: Doppler fading, and a carrier offset with its inter-carrier interference."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.link.seeding import complex_normal, phasor, uniform

# Sinusoids per device. With x = 2π·f_D·τ, one device's correlation at lag τ is J₀(x) to within 2·J₁₆(x).
# The mean over all devices is exact at every lag.
_WAVES = 16


class Taps(NamedTuple):
    """The parts of D channels that fade independently: g[d, m, n] = Σ_l shape[d, n, l] · gain[d, l, m].

    Attributes:
        shape: `[D or 1, N, L]` complex.
        gain: `[D, L, M]` complex.
        spread: Broadcasts to `[D, L, M, J]`: a factor of each gain's covariance across the antennas.
            None for independent antennas of unit power.
        specular: `[D or 1]` bool, true where tap 0 is a single ray. Its phase rotates, but it does not fade.
    """

    shape: Tensor
    gain: Tensor
    spread: Tensor | None = None
    specular: Tensor | None = None

    @classmethod
    def keeping_directions(cls, shape: Tensor, gain: Tensor) -> "Taps":
        """Taps of unknown statistics. Each fades alike on all antennas, so its direction stays the same."""
        return cls(shape, gain, gain[..., None])


@dataclass(frozen=True)
class Fading:
    """The taps of some devices as sums of R sinusoids.

    gain(t) − gain(0) = Σ_r (share[r] · gain(0) + spread · waves[r]) · (exp(j2π · shift[r] · t) − 1)

    Attributes:
        devices: `[D]` the indices of these devices among all that were drawn.
        shift: `[D, R]` in Hz.
        share: `[D, L, R]`.
        waves: `[D, L, J, R]` complex.
        horizon: The sum is valid for |t| up to this, in s.
    """

    devices: Tensor
    taps: Taps
    shift: Tensor
    share: Tensor
    waves: Tensor
    horizon: float = math.inf

    def change(self, times: Tensor) -> Tensor:
        """g(t) − g(0), `[D, M, S, N]`, at S times in s."""
        gain = self.gain_change(times)
        return (gain.flatten(2).mT @ self.taps.shape.mT.squeeze(0)).unflatten(1, gain.shape[2:])

    def gain_change(self, times: Tensor) -> Tensor:
        """gain(t) − gain(0), `[D, L, M, S]`, at S times in s."""
        if self.horizon < math.inf and (farthest := float(times.abs().max())) > self.horizon:
            raise TurboMPError(
                f"At this speed the channel is known for {1e3 * self.horizon:.3g} ms around the middle of "
                f"the pilots, not {1e3 * farthest:.3g} ms. Ask for earlier symbols, or use doppler_hz."
            )
        turn = phasor(self.shift[..., None] * times) - 1
        scattered = (self.waves.flatten(1, 2) @ turn).unflatten(1, self.waves.shape[1:3])
        if self.taps.spread is not None:
            scattered = self.taps.spread @ scattered
        return self.taps.gain[..., None] * (self.share.to(turn) @ turn)[:, :, None] + scattered


def jakes(taps: Taps, doppler: Tensor, generator: torch.Generator) -> Fading:
    """Gaussian fading that passes through `taps` at t = 0, with the `[D]` largest Doppler shifts in Hz."""
    D, L, M = taps.gain.shape
    device = generator.device
    arrival = uniform(generator, 0, 1, D, 1) + torch.arange(_WAVES, device=device).float() / _WAVES
    waves = complex_normal(generator, D, L, M if taps.spread is None else taps.spread.shape[-1], _WAVES)
    # Given their sum, i.i.d. Gaussians are equal shares of that sum plus a new draw with zero mean.
    waves = (waves - waves.mean(-1, keepdim=True)) / math.sqrt(_WAVES)
    share = waves.real.new_full((D, L, _WAVES), 1 / _WAVES)
    if taps.specular is not None:
        ray = taps.specular.expand(D)
        waves[ray, 0], share[ray, 0], share[ray, 0, 0] = 0, 0, 1
    return Fading(torch.arange(D, device=device), taps, doppler[:, None] * phasor(arrival).real, share, waves)


def leak(x: Tensor, offset: Tensor) -> Tensor:
    """The FFT's output for subcarriers x `[D, M, N]` at a carrier offset of ε = `offset` `[D]` spacings.

    out[n] = Σ_k (−1)^k · sinc(ε − k) · x[n − k], with x taken at the centre of the FFT's window.
    """
    N = x.shape[-1]
    k = torch.arange(-N, N, device=x.device).roll(N)
    kernel = torch.sinc(offset.double()[:, None] - k) * (1 - 2 * (k % 2))
    spectrum = torch.fft.fft(x, 2 * N) * torch.fft.fft(kernel).to(x)[:, None]
    return torch.fft.ifft(spectrum)[..., :N]
