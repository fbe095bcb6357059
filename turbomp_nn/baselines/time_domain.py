"""The truncated time-domain channel model, and TD-Gturbo-MMV on the Turbo-MP engine."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.basis import Basis, DelayBasis
from turbomp_nn.priors.bernoulli_gaussian import BernoulliGaussian
from turbomp_nn.unfolding import Schedule, TurboMP
from turbomp_nn.unfolding.linear import System
from turbomp_nn.unfolding.state import State

# Keeps logarithms finite for a channel that lies wholly on the kept taps, or misses one of them.
_LEAST_POWER = 1e-8


def require_taps(basis: DelayBasis, N: int) -> None:
    """Refuse a grid with fewer subcarriers than taps."""
    if N == 1:
        raise TurboMPError(
            "A time-domain baseline needs several subcarriers. For N=1 use mmv_amp, covariance_ml or "
            "turbo_mp_flat."
        )
    basis(N)


def delay_profile(basis: DelayBasis, covariance: Tensor, flat: bool) -> tuple[Tensor, float]:
    """`[taps]` power ψᴴ C ψ / N² of each kept tap (their mean if `flat`), and the power of all other taps."""
    N = len(covariance)
    (matrix,) = basis(N)
    power = ((matrix.conj() * (covariance @ matrix)).sum(0).real / N**2).clamp_min(_LEAST_POWER)
    truncated = float(covariance.trace().real / N - power.sum())
    return power.mean().expand_as(power) if flat else power, max(truncated, _LEAST_POWER)


class _WeightedTaps(Basis):
    """Ψ with each tap's amplitude in its column, so that every coefficient has the variance 1."""

    def __init__(self, taps: Basis, power: Tensor) -> None:
        super().__init__()
        self.taps, self.amplitude = taps, power.sqrt()

    def forward(self, N: int) -> tuple[Tensor, ...]:
        return (self.taps(N)[0] * self.amplitude,)


class TimeDomainTurbo(TurboMP):
    """TD-Gturbo-MMV: one variance per tap, all taps at once. The truncated taps count as noise.

    The profile depends on N and Δf, which come with the data. So it is part of each call's `System`, and the
    parameters are factors on it.

    Args:
        statistics: The population whose power-delay profile is known.
        flat: Know only the total power of the kept taps.
        head, tail: Taps kept at each end of the inverse DFT.
        schedule: `damping`, `residual_rule`, `max_layers` and `tolerance` of `Schedule`.
    """

    least_band_share = 7 / 12
    side_information = ("noise_var", "channel_gain", "activity_rate")

    def __init__(
        self,
        statistics: ChannelStatistics | None = None,
        flat: bool = False,
        head: int = 4,
        tail: int = 4,
        threshold: float = 0.5,
        **schedule: Any,
    ) -> None:
        basis = DelayBasis(head, tail)
        prior = BernoulliGaussian(torch.ones(len(basis.taps)))
        super().__init__(basis, [prior], Schedule(**schedule), mismatch=1.0, threshold=threshold)
        self.statistics, self.flat = statistics or ChannelStatistics(), flat

    def check_grid(self, N: int, subcarrier_spacing: float | None = None) -> None:
        assert isinstance(self.basis, DelayBasis)
        require_taps(self.basis, N)

    def _profile(self, N: int, spacing: float | None) -> tuple[Tensor, float]:
        assert isinstance(self.basis, DelayBasis)
        return delay_profile(self.basis, self.statistics.covariance(N, spacing), self.flat)

    def prepare(self, pilots: Pilots, like: Tensor, spacing: float | None = None) -> System:
        return System(pilots, _WeightedTaps(self.basis, self._profile(pilots.N, spacing)[0]), like)

    def system_for(self, problem: Problem) -> System:
        return self.prepare(problem.pilots, problem.y, problem.spacing)

    def mismatch(self, problem: Problem) -> Tensor:
        return super().mismatch(problem) * self._profile(problem.pilots.N, problem.spacing)[1]

    def _estimate(self, problem: Problem, system: System, state: State, depth: int) -> Estimate:
        """The estimate, with the unweighted taps as its coefficients."""
        estimate = super()._estimate(problem, system, state, depth)
        amplitude = system.shares[0].sqrt()
        return replace(
            estimate, coefficients=estimate.coefficients * amplitude, basis=system.basis / amplitude
        )
