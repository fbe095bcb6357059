"""The second step of the frame search: a candidate is a frame if its grid matches some device's pilot."""

import math

import torch
from scipy.special import betainccinv
from torch import Tensor

from turbomp_nn.link.ambiguity import CYCLIC_SHIFTS, analyse_pilots
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.link.seeding import phasor
from turbomp_nn.radio.ofdm import Ofdm

# The probability that noise alone passes the pilot test at one start and one carrier offset.
_FALSE_ALARM = 1e-9
# Grids are matched in groups whose filter outputs hold about this many numbers.
_GROUP_NUMBERS = 2**21
# The largest offset of a device from the common one, in cycles per symbol, about as the receivers assume.
_OWN_OFFSET = 1 / 12


def shift_samples(ofdm: Ofdm, pilots: Pilots) -> float:
    """The delay in samples that turns one device's pilot into another's, or infinity if none does."""
    analysis = analyse_pilots(pilots)
    return analysis.delay_span * ofdm.fft_size if CYCLIC_SHIFTS in analysis.structures else math.inf


class PilotMatcher:
    """A generalised likelihood ratio test for each device's pilot, at delays up to a prefix either way.

    With Y the `[M, L]` received values on the L used resource elements, and p a pilot at some delay,

        ρ = pᴴ Yᴴ (Y Yᴴ)⁻¹ Y p / pᴴp.

    In Gaussian noise of any power and any covariance across the antennas, ρ follows Beta(M, L − M). The
    threshold therefore needs no noise level.

    The pilots' ambiguity function sets the rest. Under cyclic shifts, the delays end half a shift from 0,
    since a signal matches the next pilot beyond that. Structured pilots are also tried at several offsets of
    the device's own, so that a wrong common offset cannot win by making up for one.
    """

    def __init__(self, ofdm: Ofdm, pilots: Pilots, M: int) -> None:
        self.pilots, self.elements, self.shift = pilots, int(pilots.used.sum()), shift_samples(ofdm, pilots)
        # With too many antennas, Y would span every pilot.
        self.antennas = max(1, min(M, self.elements // 8))
        reach = min(ofdm.shortest_prefix, self.shift / 2)
        self.delays = torch.linspace(-reach, reach, 2 * math.ceil(1.5 * reach * pilots.N / ofdm.fft_size) + 1)
        self.steering = phasor(self.delays[:, None].double() * torch.arange(pilots.N) / ofdm.fft_size)
        analysis, symbols = analyse_pilots(pilots), pilots.used.any(1).nonzero()
        limit = 0 if analysis.random_like else min(_OWN_OFFSET, analysis.offset_span / 2)
        steps = round(4 * limit * int(symbols[-1] - symbols[0]))  # a quarter of a turn over the pilots
        offsets = torch.arange(-steps, steps + 1) * limit / max(steps, 1)
        self.rotations = phasor(offsets[:, None] * torch.arange(pilots.T))[:, None, :, None]
        tail = _FALSE_ALARM / (pilots.K * len(self.delays) * len(offsets))
        self.threshold = float(betainccinv(self.antennas, max(self.elements - self.antennas, 1), tail))
        if not isinstance(pilots, DftPilots):
            self.conjugates = pilots.unit(torch.arange(pilots.K)).conj().permute(2, 1, 0).contiguous()

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Test the grids `[grids, M, T, N]`. Each result is `[grids]`.

        Returns:
            The score: the sum of ρ² over the devices that pass, so 0 if none does. With the square, a few
            good matches count for more than the side lobes of many pilots.
            The peak: the largest ρ.
            The delay in samples: the mean of those devices. Under cyclic shifts it is that of the earliest,
            since the receivers take an early device for its neighbour.
        """
        pilots, delays, dft = self.pilots, len(self.delays), isinstance(self.pilots, DftPilots)
        numbers = delays * (pilots.K + pilots.T * pilots.N) if dft else pilots.K * (delays + pilots.N)
        turned = (y[:, None, : self.antennas] * self.rotations).flatten(0, 1)
        parts = turned.split(max(1, _GROUP_NUMBERS // (self.antennas * numbers)))
        rho = torch.cat([self._rho(part) for part in parts]).unflatten(0, (len(y), -1)).amax(1)
        weight = (rho * (rho > self.threshold)).square()
        score = weight.amax(1).sum(1)
        if math.isinf(self.shift):
            weight = weight.sum(2, keepdim=True)
            near = weight * (self.delays.abs() <= self.delays[-1] / 2)[:, None]  # the rest may be side lobes
            weight = torch.where(near.any(1, keepdim=True), near, weight)
        delay = (self.delays @ weight / weight.sum(1)).nan_to_num(math.inf).amin(1)
        return score, rho.amax((1, 2)), delay

    def _rho(self, y: Tensor) -> Tensor:
        """`[grids, delays, K]`."""
        pilots = self.pilots
        y = self._whitened(y * pilots.used)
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
