"""The two statistics of synchronisation: the correlation of the prefixes, and the match with the pilots."""

import math
from typing import NamedTuple

import torch
from scipy.special import betainccinv
from torch import Tensor

from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.radio.ofdm import Ofdm

# The probability that noise alone passes the pilot test at one start and one carrier offset.
_FALSE_ALARM = 1e-9
# Grids are matched in groups whose filter outputs hold about this many numbers.
_GROUP_NUMBERS = 2**21


class PrefixCorrelator:
    """Correlates the samples that a frame sends twice, `fft_size` samples apart.

    For a frame that starts at sample d, with i running over the repeated samples and m over the antennas,

        γ(d) = Σ r_m[d + i + F] · r*_m[d + i],     E(d) = Σ (|r_m[d + i]|² + |r_m[d + i + F]|²) / 2.

    |γ|/E peaks at the start of a frame, whatever the devices send. The phase of γ is 2π times the carrier
    offset in subcarriers.

    Attributes:
        spans: The first sample and the length of each run of repeated samples.
        length: The number of samples in the pilot symbols.
    """

    def __init__(self, ofdm: Ofdm, pilots: Pilots) -> None:
        self.size = ofdm.fft_size
        self.length = ofdm.length(pilots.T)
        self.spans = []
        some = pilots.unit(torch.arange(min(pilots.K, 64)))
        for t, (start, prefix) in enumerate(
            zip(ofdm.body_starts(pilots.T), ofdm.prefixes(pilots.T), strict=True)
        ):
            if prefix:
                self.spans.append((start - prefix, prefix))
            elif t and torch.allclose(some[:, t], some[:, t - 1], atol=1e-3):
                self.spans.append((start - self.size, self.size))
        self.repeated = sum(length for _, length in self.spans)

    def __call__(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """γ and the coherence |γ|/E, for each start at which `[M, samples]` hold all the pilot symbols."""
        samples = samples - samples.mean(-1, keepdim=True)  # a DC offset correlates at every lag
        product = (samples[:, self.size :] * samples[:, : -self.size].conj()).sum(0)
        power = (samples.real.square() + samples.imag.square()).sum(0)
        count = samples.shape[-1] - self.length + 1
        correlation = self._over_spans(product.to(torch.complex128), count)
        energy = self._over_spans((power[self.size :] + power[: -self.size]).double() / 2, count)
        # The floor keeps rounding errors in exact silence from looking like a signal.
        floor = 1e-7 * energy.max() + torch.finfo(energy.dtype).tiny
        return correlation, correlation.abs() / (energy + floor)

    def _over_spans(self, values: Tensor, count: int) -> Tensor:
        total = torch.nn.functional.pad(values.cumsum(0), (1, 0))
        sums = values.new_zeros(count)
        for first, length in self.spans:
            sums += total[first + length : first + length + count] - total[first : first + count]
        return sums


class Match(NamedTuple):
    """How well each grid matches the pilots.

    Attributes:
        score: `[grids]` the sum of ρ² over the devices that pass the test, so 0 if none does. With the
            square, a few good matches count for more than the side lobes of many pilots.
        peak: `[grids]` the largest ρ that passes the test.
        delay: `[grids]` the mean delay of those devices, in samples.
    """

    score: Tensor
    peak: Tensor
    delay: Tensor


class PilotMatcher:
    """A generalised likelihood ratio test for each device's pilot, at delays up to a prefix either way.

    With Y the `[M, L]` received values on the L used resource elements, and p a pilot at some delay,

        ρ = pᴴ Yᴴ (Y Yᴴ)⁻¹ Y p / pᴴp.

    In Gaussian noise of any power and any covariance across the antennas, ρ follows Beta(M, L − M). The
    threshold therefore needs no noise level.
    """

    def __init__(self, ofdm: Ofdm, pilots: Pilots, M: int) -> None:
        self.pilots = pilots
        self.elements = int(pilots.used.sum())
        # With too many antennas, Y would span every pilot.
        self.antennas = max(1, min(M, self.elements // 8))
        steps = math.ceil(1.5 * ofdm.shortest_prefix * pilots.N / ofdm.fft_size)
        self.delays = torch.linspace(-1, 1, 2 * steps + 1) * ofdm.shortest_prefix
        turns = self.delays[:, None].double() * torch.arange(pilots.N) / ofdm.fft_size
        self.steering = torch.exp(2j * math.pi * turns).to(torch.complex64)
        tail = _FALSE_ALARM / (pilots.K * len(self.delays))
        self.threshold = float(betainccinv(self.antennas, max(self.elements - self.antennas, 1), tail))
        if not isinstance(pilots, DftPilots):
            self.conjugates = pilots.unit(torch.arange(pilots.K)).conj().permute(2, 1, 0).contiguous()

    def __call__(self, y: Tensor) -> Match:
        """Test the grids `[grids, M, T, N]`."""
        pilots, delays = self.pilots, len(self.delays)
        if isinstance(pilots, DftPilots):
            numbers = delays * (pilots.K + pilots.T * pilots.N)
        else:
            numbers = pilots.K * (delays + pilots.N)
        step = max(1, _GROUP_NUMBERS // (self.antennas * numbers))
        rho = torch.cat([self._rho(part) for part in y.split(step)])
        rho = rho * (rho > self.threshold)
        profile = rho.square().sum(2)
        # Under cyclic shifts a signal also matches another pilot at a distant delay, which must not count.
        near = profile * (self.delays.abs() <= self.delays[-1] / 2)
        profile = torch.where(near.any(1, keepdim=True), near, profile)
        delay = profile @ self.delays / profile.sum(1).clamp_min(1e-30)
        return Match(rho.amax(1).square().sum(1), rho.amax((1, 2)), delay)

    def _rho(self, y: Tensor) -> Tensor:
        """`[grids, delays, K]`."""
        pilots = self.pilots
        y = self._whitened(y[:, : self.antennas] * pilots.used)
        if isinstance(pilots, DftPilots):
            y = y * pilots.weight.conj().to(y)
            by_row = y.new_zeros(*y.shape[:2], len(self.delays), pilots.K)
            step = max(1, _GROUP_NUMBERS // y.numel())  # a wide band has many delays
            for sums, steering in zip(by_row.split(step, 2), self.steering.split(step), strict=True):
                sums.index_add_(3, pilots.rows.flatten(), (y[:, :, None] * steering[:, None]).flatten(3))
            output = torch.fft.ifft(by_row, norm="forward")
        else:
            by_subcarrier = y.flatten(0, 1).permute(2, 0, 1) @ self.conjugates
            output = self.steering @ by_subcarrier.flatten(1)
            output = output.view(-1, len(y), self.antennas, pilots.K).permute(1, 2, 0, 3)
        return (output.real.square() + output.imag.square()).sum(1) / self.elements

    def _whitened(self, y: Tensor) -> Tensor:
        """(Y Yᴴ)^(−1/2) Y. The diagonal loading is for signals without noise, and for dead antennas."""
        flat = y.flatten(2).to(torch.complex128)
        covariance = flat @ flat.mH
        power = covariance.diagonal(dim1=1, dim2=2).real.mean(1)
        loading = (1e-6 * power + 1e-200)[:, None, None] * torch.eye(self.antennas, dtype=torch.float64)
        root = torch.linalg.cholesky(covariance + loading)
        return torch.linalg.solve_triangular(root, flat, upper=False).to(y).view(y.shape)
