"""Approximate message passing with activity shared by all of a device's coefficients."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.baselines.time_domain import delay_profile
from turbomp_nn.errors import require_integer, require_number
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.receiver import Problem, Receiver
from turbomp_nn.kernels.reference import mean_power
from turbomp_nn.operators.basis import DelayBasis
from turbomp_nn.operators.operator import DenseOperator, Operator, make_operator
from turbomp_nn.priors.bernoulli_gaussian import denoise
from turbomp_nn.priors.contract import Gaussian
from turbomp_nn.unfolding import calibration, safeguards


class _Amp(Receiver):
    """MMV-AMP, for columns of A that each have L entries of unit power:

        u = x + Aᴴ z / L,    τ² = (measured power of z) / L
        x = η(u; τ²),        z = y − A x + z · (1/L)·Σ ∂η/∂u

    η is the Bernoulli-Gaussian denoiser, and the last term is Onsager's. Since τ² is measured, whatever
    the model misses counts as noise and `noise_var` only helps to start. x and z are damped.
    """

    side_information = ("noise_var", "channel_gain", "activity_rate")
    # Factor on the damping from one iteration to the next, and after one whose change has grown.
    decay, retreat = 1.0, 0.6

    def __init__(self, damping: float, max_layers: int, tolerance: float, threshold: float) -> None:
        super().__init__(threshold)
        self.damping = require_number("damping", damping, 0, 1, "(]")
        self.tolerance = require_number("tolerance", tolerance, 0, 1, "[)")
        self.max_layers = require_integer("max_layers", max_layers)

    @abstractmethod
    def _model(self, problem: Problem) -> tuple[Operator, Tensor, Tensor, int]:
        """A, the basis, the `[R]` prior variances, and the number of separate systems that A consists of."""

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        operator, basis, variances, systems = self._model(problem)
        y, K = problem.y, operator.K
        length = y.shape[-1] * problem.pilots.occupancy / systems
        gain, rate = calibration.start_gain_and_rate(problem, 0.05, problem.rate is None)
        z, image = y, operator.zero(y)
        x = image.origin
        inverse_length = problem.power.new_full((len(y), 1, operator.R), 1 / length)
        count, kept = torch.zeros_like(gain, dtype=torch.long), []
        settled = count > 0
        pace, last = torch.full_like(gain, self.damping), torch.full_like(gain, torch.inf)
        for depth in range(1, (layers or self.max_layers) + 1):
            # Frames that have settled stand still, so that no result depends on the other frames.
            moving = ~settled if layers is None and not history else count >= 0
            step = (pace * moving)[:, None, None]
            power = mean_power(z.unflatten(2, (systems, -1)).transpose(1, 2).flatten(0, 1)).view(
                -1, 1, systems
            )
            tau = (power / problem.pilots.occupancy + safeguards.LEAST_NOISE) * inverse_length
            u = operator.step(image, z, inverse_length)
            posterior = denoise(Gaussian(u, tau), gain[:, None, None] * variances, rate.logit()[:, None])
            slope = K * (posterior.variance / tau).unflatten(2, (systems, -1)).sum(3) / length
            mean = posterior.mean()
            onsager = (z.unflatten(2, (systems, -1)) * slope[..., None]).flatten(2)
            x = torch.lerp(torch.view_as_real(x), torch.view_as_real(mean), step[..., None, None])
            x, before = torch.view_as_complex(x), image.signal
            image = operator.forward(x)
            change = step * (y - before + onsager - z) - (image.signal - before)
            z, count = z + change, count + moving
            moved = mean_power(change.detach())
            fresh = moved <= self.tolerance * self.damping**2 * mean_power(z)
            # With a wrong prior and too few rows, the iteration would drift away from its best estimate.
            pace, last = (pace * self.retreat).where(moved > last, pace * self.decay), moved
            settled = fresh.where(moving, settled) & (depth > 1)
            learning = moving & ~settled
            if problem.gain is None:
                found = (posterior.power / variances.sum()).sum(1) / (posterior.prob.sum(1) + 1e-6)
                gain = found.maximum(safeguards.least_gain(problem.pilots, power.mean((1, 2)))).where(
                    learning, gain
                )
            if problem.rate is None:
                rate = safeguards.feasible_rate(posterior.prob.mean(1), K).where(learning, rate)
            estimate = Estimate(
                posterior.prob, mean.permute(0, 3, 1, 2), basis, converged=settled, layers=count
            )
            if history:
                kept.append(estimate)
            elif layers is None and not moving.any():
                break
        return replace(estimate, history=tuple(kept))


class TimeDomainAmp(_Amp):
    """TD-Vector AMP: Liu and Yu's MMV-AMP on the truncated taps. See `TimeDomainTurbo` for the arguments."""

    def __init__(
        self,
        statistics: ChannelStatistics | None = None,
        flat: bool = False,
        head: int = 4,
        tail: int = 4,
        damping: float = 0.7,
        max_layers: int = 60,
        tolerance: float = 1e-3,
        threshold: float = 0.5,
    ) -> None:
        super().__init__(damping, max_layers, tolerance, threshold)
        self.statistics, self.flat, self.basis = (
            statistics or ChannelStatistics(),
            flat,
            DelayBasis(head, tail),
        )

    def coefficient_count(self, N: int) -> int:
        return len(self.basis.taps)

    def _model(self, problem: Problem) -> tuple[Operator, Tensor, Tensor, int]:
        N = problem.pilots.N
        power, _ = delay_profile(self.basis, self.statistics.at(problem.spacing).covariance(N), self.flat)
        basis = self.basis(N)[0].to(problem.y)
        return make_operator(problem.pilots, basis), basis, power.to(problem.power), 1


class FrequencyDomainAmp(_Amp):
    """FD-GMMV-AMP: one T × K system per subcarrier, coupled only through the devices' activity.

    With so few rows the Onsager term is inexact, and the error adds up over a device's M·N coefficients:
    at any fixed damping the estimate is best after a few iterations and then drifts. Shrinking steps hold it.
    """

    decay = retreat = 0.55

    def __init__(
        self, damping: float = 0.9, max_layers: int = 10, tolerance: float = 1e-3, threshold: float = 0.5
    ) -> None:
        super().__init__(damping, max_layers, tolerance, threshold)

    def coefficient_count(self, N: int) -> int:
        return N

    def _model(self, problem: Problem) -> tuple[Operator, Tensor, Tensor, int]:
        y, N = problem.y, problem.pilots.N
        return DenseOperator(problem.pilots, None, y), torch.eye(N).to(y), problem.power.new_ones(N), N
