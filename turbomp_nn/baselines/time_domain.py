"""The truncated time-domain channel model, and TD-Gturbo-MMV on the Turbo-MP engine."""

from typing import Any

import torch
from torch import Tensor

from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.basis import DelayBasis
from turbomp_nn.priors.bernoulli_gaussian import BernoulliGaussian
from turbomp_nn.unfolding.linear import System
from turbomp_nn.unfolding.network import TurboMP
from turbomp_nn.unfolding.schedule import Schedule

# Keeps logarithms finite for a channel that lies wholly on the kept taps, or misses one of them.
_LEAST_POWER = 1e-8


def delay_profile(basis: DelayBasis, covariance: Tensor, flat: bool) -> tuple[Tensor, float]:
    """`[taps]` power ψᴴ C ψ / N² of each kept tap (their mean if `flat`), and the power of all other taps."""
    N = len(covariance)
    (matrix,) = basis(N)
    power = ((matrix.conj() * (covariance @ matrix)).sum(0).real / N**2).clamp_min(_LEAST_POWER)
    truncated = float(covariance.trace().real / N - power.sum())
    return power.mean().expand_as(power) if flat else power, max(truncated, _LEAST_POWER)


class TimeDomainTurbo(TurboMP):
    """TD-Gturbo-MMV: one variance per tap, all taps at once. The truncated taps count as noise.

    Args:
        statistics: The population whose power-delay profile is known.
        flat: Know only the total power of the kept taps.
        head, tail: Taps kept at each end of the inverse DFT.
        schedule: `damping`, `residual_rule`, `max_layers` and `tolerance` of `Schedule`.
    """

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
        prior = BernoulliGaussian(torch.ones(head + tail))
        super().__init__(DelayBasis(head, tail), [prior], Schedule(**schedule), threshold=threshold)
        self.statistics, self.flat = statistics or ChannelStatistics(), flat

    def prepare(self, pilots: Pilots, like: Tensor) -> System:
        assert isinstance(self.basis, DelayBasis)
        # The profile depends on N, which only the data tell.
        power, truncated = delay_profile(self.basis, self.statistics.covariance(pilots.N), self.flat)
        self.get_parameter("layer.priors.0.log_variance").data.copy_(power.log())
        self.log_mismatch.data.fill_(truncated).log_()
        return super().prepare(pilots, like)
