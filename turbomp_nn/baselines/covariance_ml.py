"""Activity detection by maximum likelihood on the sample covariance."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from turbomp_nn.baselines.oracle import lmmse
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.errors import require_integer
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.receiver import Problem, Receiver
from turbomp_nn.kernels.reference import probability, squared
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.unfolding import calibration

# Keeps the single-precision factorisation defined, in units of the received power.
_LEAST_NOISE = 1e-3
# Wide sub-bands add up coherently, narrow ones fit better; detection was best near this share.
_FLAT_SHARE = 0.92


class CovarianceML(Receiver):
    """Coordinate descent on Σ_b ln|Σ_b| + tr(Σ_b⁻¹ Ŝ_b), with Σ_b = Σ_k γ_k a_kb a_kbᴴ + σ² I and γ ≥ 0.

    The channel counts as flat on each sub-band b, and Ŝ_b is the sample covariance over the antennas.
    A sweep visits the most promising devices in turn and then updates σ², which absorbs the error of
    that flatness. The decision weighs, for each device with the others' γ fixed, the likelihood at the
    population's gains against the likelihood at zero. The detected devices' channels are then estimated
    by LMMSE with the population's true covariance.

    Args:
        sub_bands: By default the fewest, up to 12, on which flat channels hold 92% of the population's power.
        sweeps: Passes of coordinate descent.
    """

    side_information = ("noise_var", "channel_gain", "activity_rate")

    def __init__(
        self,
        statistics: ChannelStatistics | None = None,
        sub_bands: int | None = None,
        sweeps: int = 5,
        threshold: float = 0.5,
    ) -> None:
        super().__init__(threshold)
        if sub_bands is not None:
            require_integer("sub_bands", sub_bands)
        require_integer("sweeps", sweeps)
        self.statistics, self.sub_bands, self.sweeps = statistics or ChannelStatistics(), sub_bands, sweeps

    def _basis(self, N: int) -> Tensor:
        """Orthonormal columns that span every LMMSE estimate."""
        values, vectors = torch.linalg.eigh(self.statistics.covariance(N))
        return vectors[:, values > 1e-9 * values.sum()]

    def _band_count(self, N: int) -> int:
        if self.sub_bands is not None:
            return min(self.sub_bands, N)
        covariance = self.statistics.covariance(N).real
        for count in range(1, min(12, N) + 1):
            width = math.ceil(N / count)
            if covariance[:width, :width].mean() >= _FLAT_SHARE * covariance.diagonal().mean():
                break
        return count

    def coefficient_count(self, N: int) -> int:
        return self._basis(N).shape[1]

    def workspace(self, pilots: Pilots, M: int) -> int:
        return super().workspace(pilots, M) + 4 * pilots.K * pilots.T * pilots.N

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        pilots, frames = problem.pilots, len(problem.y)
        K, N, M = pilots.K, pilots.N, problem.y.shape[1]
        bands = self._band_count(N)
        padding = (0, -N % bands * pilots.T)
        sent = pilots.unit(torch.arange(K, device=problem.y.device)).to(problem.y)
        a = pad(sent.mT.flatten(1), padding).view(K, bands, -1).permute(1, 2, 0)
        y = pad(problem.y, padding).view(frames, M, bands, -1).permute(0, 2, 3, 1)
        gain, rate = calibration.start_gain_and_rate(problem, 0.05, problem.rate is None)
        gamma, noise, s, q = self._descend(problem, a, y, min(K, 64 + int(2 * K * rate.max())))
        if problem.gain is None:  # the mean γ of the devices that stand clear of the noise
            clear = gamma * s.mean(1) > 0.5
            gain = ((gamma * clear).sum(1) / clear.sum(1).clamp_min(1)).where(clear.any(1), gain)

        # Take each device out of Σ, and put it back at each of the population's gains.
        left = (1 - gamma[:, None] * s).clamp_min(1e-6)
        s, q = (s / left)[..., None], (q / left.square())[..., None]
        levels = (gain[:, None] * self.statistics.gains(N).to(gain))[:, None, None]
        ratios = M * (levels * q / (1 + levels * s) - (levels * s).log1p()).sum(1)
        prob = probability(ratios.logsumexp(2) - math.log(ratios.shape[2]) + rate.logit()[:, None])

        detected, basis = prob >= 0.5, self._basis(N).to(sent.device)
        missed = (prob * ~detected).sum(1) * gain
        noise = (noise if problem.noise is None else problem.noise) + missed + calibration.LEAST_NOISE
        covariance = self.statistics.covariance(N).to(sent.device)[None]
        coefficients = sent.new_zeros(frames, K, M, basis.shape[1])
        for f, chosen in enumerate(detected):
            channel = lmmse(problem.y[f], sent[chosen], gain[f] * covariance, noise[f])
            coefficients[f, chosen] = (channel @ basis.conj()).to(sent)
        return Estimate(prob, coefficients, basis.to(sent))

    def _descend(self, problem: Problem, a: Tensor, y: Tensor, visits: int) -> tuple[Tensor, ...]:
        """γ `[frames, K]`, σ², and s = aᴴΣ⁻¹a and q = mean_m |aᴴΣ⁻¹y|², both `[frames, bands, K]`."""
        frames, bands, length, M = y.shape
        floor = torch.full_like(problem.power, _LEAST_NOISE)
        floor = floor if problem.noise is None else floor.maximum(problem.noise)
        # An unknown σ² comes down from above, or the first sweep would explain noise with devices.
        noise = floor.clamp_min(1.0 if problem.noise is None else 0.2)
        gamma = problem.power.new_zeros(frames, a.shape[2])
        energy, matched = squared(a).sum(1), a.mH @ y
        # By Woodbury's identity σ²·Σ⁻¹ = I − BᴴB, where B has one row per device with γ > 0.
        rows = y.new_zeros(frames, bands, 0, length)
        for sweep in range(self.sweeps + 1):
            on_a, on_y, level = rows @ a, rows @ y, noise[:, None, None]
            cross = (matched - on_a.mH @ on_y) / level[..., None]
            s, q = ((energy - squared(on_a).sum(2)) / level).clamp_min(1e-6), squared(cross).mean(3)
            if sweep == self.sweeps:
                break
            chosen = (gamma + (q - s).sum(1) / s.square().sum(1)).topk(visits).indices[:, None, None]
            kept, on_kept = a[None].take_along_dim(chosen, 3), on_a.take_along_dim(chosen, 3)
            gram = kept.mH @ kept
            products = [(gram - on_kept.mH @ on_kept) / level[..., None], cross.take_along_dim(chosen.mT, 2)]
            values = _sweep(torch.cat(products, 3), gamma.gather(1, chosen[:, 0, 0]), M)
            gamma = torch.zeros_like(gamma).scatter(1, chosen[:, 0, 0], values)
            if sweep:  # the fixed-point form of ∂/∂σ² = 0
                misfit = squared(y - rows.mH @ on_y).sum((1, 2, 3)) / M
                noise = floor.maximum(misfit / (bands * length - squared(rows).sum((1, 2, 3))))
            root = values.sqrt()[:, None, :, None]
            inner = root * gram * root.mT + noise[:, None, None, None] * torch.eye(visits).to(y)
            rows = torch.linalg.solve_triangular(
                torch.linalg.cholesky_ex(inner).L, root * kept.mH, upper=False
            )
        return gamma, noise, s, q


def _sweep(products: Tensor, gamma: Tensor, M: int) -> Tensor:
    """Update each of C devices' γ in turn, given `[frames, bands, C, C + M]` products aᴴΣ⁻¹[a, y].

    A change d of one γ is a rank-one change of Σ⁻¹, applied to the rows that are still to come.
    """
    values = []
    for c, old in enumerate(gamma.T):
        row = products[:, :, c, c:]
        s, q = row[..., 0].real, squared(row[..., -M:]).mean(2)
        step = ((q - s).sum(1) / s.square().sum(1)).maximum(-old)[:, None]
        weight = step / (1 + step * s).clamp_min(1e-6)
        column = products[:, :, c + 1 :, c] * weight[..., None]
        products[:, :, c + 1 :, c + 1 :].addcmul_(column[..., None], row[:, :, None, 1:], value=-1)
        values.append(old + step[:, 0])
    return torch.stack(values, 1)
