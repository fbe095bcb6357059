"""Approximate message passing with activity shared by all of a device's coefficients."""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import mean_power
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.baselines.time_domain import delay_profile
from turbomp_nn.errors import require_integer, require_number
from turbomp_nn.interface.estimate import Estimate
from turbomp_nn.interface.receiver import Problem, Receiver
from turbomp_nn.link.ambiguity import CYCLIC_SHIFTS, REPEATED
from turbomp_nn.operators.basis import DelayBasis
from turbomp_nn.operators.operator import DenseOperator, Image, Operator, make_operator
from turbomp_nn.priors.bernoulli_gaussian import denoise
from turbomp_nn.priors.contract import Gaussian, Posterior
from turbomp_nn.unfolding import em, safeguards
from turbomp_nn.unfolding.loop import AdaptiveDamping, Iteration, damped, unfold


class _Amp(Receiver):
    """MMV-AMP, for columns of A that each have L entries of unit power:

        u = x + Aᴴ z / L,    τ² = (measured power of z) / L
        x = η(u; τ²),        z = y − A x + z · (1/L)·Σ ∂η/∂u

    η is the Bernoulli-Gaussian denoiser, and the last term is the Onsager term. Since τ² is measured,
    whatever the model misses counts as noise and `noise_var` only helps to start. x and z are damped.
    """

    side_information = ("noise_var", "channel_gain", "activity_rate")
    # With a wrong prior and too few rows, the iteration would otherwise drift away from its best estimate.
    adaptive_damping = AdaptiveDamping(threshold=1.0, shrink=0.6)

    def __init__(self, damping: float, max_layers: int, tolerance: float, threshold: float) -> None:
        super().__init__(threshold)
        self.damping = require_number("damping", damping, 0, 1, "(]")
        self.tolerance = require_number("tolerance", tolerance, 0, 1, "[)")
        self.max_layers = require_integer("max_layers", max_layers)

    @abstractmethod
    def _model(self, problem: Problem) -> tuple[Operator, Tensor, Tensor, int]:
        """A, the basis, the `[R]` prior variances, and the number of separate systems that A consists of."""

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        return unfold(_AmpIteration(self, problem, layers is None and not history), layers, history)


class _State(NamedTuple):
    """x with A x, the residual z with its power, θ, and the last posterior."""

    image: Image
    y: Tensor
    residual: Tensor
    power: Tensor
    gain: Tensor
    rate: Tensor
    posterior: Posterior | None = None


class _AmpIteration(Iteration):
    linear_step = "amp"

    def __init__(self, receiver: _Amp, problem: Problem, stops_early: bool) -> None:
        self.problem, self.usual_damping, self.stops_early = problem, receiver.damping, stops_early
        self.max_layers, self.tolerance = receiver.max_layers, receiver.tolerance
        self.adaptive_damping = receiver.adaptive_damping
        self.operator, self.basis, self.variances, self.systems = receiver._model(problem)
        self.length = problem.y.shape[-1] * problem.pilots.occupancy / self.systems

    def start(self) -> _State:
        y, problem = self.problem.y, self.problem
        gain, rate = em.start_gain_and_rate(problem, 0.05, problem.rate is None)
        return _State(self.operator.zero(y), y, y, problem.power, gain, rate)

    def damping(self, depth: int) -> float:
        return self.usual_damping

    def _denoised(self, state: _State) -> tuple[Posterior, Tensor, Tensor]:
        """η(u; τ²), τ², and the `[frames, 1, systems]` power of the residual."""
        z = state.residual.unflatten(2, (self.systems, -1))
        power = mean_power(z.transpose(1, 2).flatten(0, 1)).view(-1, 1, self.systems)
        inverse_length = power.new_full((len(z), 1, self.operator.R), 1 / self.length)
        tau = (power / self.problem.pilots.occupancy + safeguards.LEAST_NOISE) * inverse_length
        u = self.operator.step(state.image, state.residual, inverse_length)
        variances = state.gain[:, None, None] * self.variances
        return denoise(Gaussian(u, tau), variances, state.rate.logit()[:, None]), tau, power

    def layer(self, state: _State, depth: int, damping: Tensor | float) -> _State:
        pilots, gain, rate = self.problem.pilots, state.gain, state.rate
        posterior, tau, power = self._denoised(state)
        z = state.residual.unflatten(2, (self.systems, -1))
        divergence = pilots.K * (posterior.variance / tau).unflatten(2, (self.systems, -1)).sum(3)
        onsager = (z * (divergence / self.length)[..., None]).flatten(2)
        x = damped(torch.view_as_real(state.image.origin), torch.view_as_real(posterior.mean()), damping)
        image = self.operator.forward(torch.view_as_complex(x))
        old_onsager = state.residual - state.y + state.image.signal
        residual = state.y - image.signal + damped(old_onsager, onsager, damping)

        if self.problem.rate is None:
            rate = em.estimate_rate(posterior.prob, pilots.K)
        if self.problem.gain is None:
            weights = self.variances.sum().reciprocal().expand(self.operator.R)
            gain = em.estimate_gain(posterior, weights, power.mean((1, 2)), rate, pilots)
        return _State(image, state.y, residual, mean_power(residual), gain, rate, posterior)

    def change(self, old: _State, new: _State, damping: Tensor | float) -> Tensor:
        """Ignores the adaptive factor on the damping, so that an iteration stops once its steps are small."""
        return super().change(old, new, self.usual_damping)

    def without_output(self, state: _State) -> _State:
        return state._replace(posterior=None)

    def estimate(self, state: _State, depth: int) -> Estimate:
        posterior = state.posterior
        # A frame that stops early may still denoise its last residual, which gains a little.
        if posterior is None or (self.stops_early and depth + 1 < self.max_layers):
            posterior = self._denoised(state)[0]
        return Estimate(posterior.prob, posterior.mean().permute(0, 3, 1, 2), self.basis)


class TimeDomainAmp(_Amp):
    """TD-Vector AMP: Liu and Yu's MMV-AMP on the truncated taps. See `TimeDomainTurbo` for the arguments."""

    least_band_share = 1 / 4
    refused_structures = (REPEATED,)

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
    at any fixed damping, the estimate is best after a few iterations and then drifts. A decreasing damping
    factor prevents that drift.
    """

    least_band_share = 3 / 4
    # On one subcarrier, two cyclic shifts of a sequence are the same pilot.
    refused_structures = (REPEATED, CYCLIC_SHIFTS)
    adaptive_damping = AdaptiveDamping(threshold=1.0, shrink=0.55, decay=0.55)

    def __init__(
        self, damping: float = 0.9, max_layers: int = 10, tolerance: float = 1e-3, threshold: float = 0.5
    ) -> None:
        super().__init__(damping, max_layers, tolerance, threshold)

    def coefficient_count(self, N: int) -> int:
        return N

    def _model(self, problem: Problem) -> tuple[Operator, Tensor, Tensor, int]:
        y, N = problem.y, problem.pilots.N
        return DenseOperator(problem.pilots, None, y), torch.eye(N).to(y), problem.power.new_ones(N), N
