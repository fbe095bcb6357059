"""Approximate message passing with activity shared by all of a device's coefficients."""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import probability, squared
from turbomp_nn.baselines.statistics import ChannelStatistics
from turbomp_nn.baselines.time_domain import delay_profile, require_taps
from turbomp_nn.errors import require_integer, require_number
from turbomp_nn.interface import Estimate, Problem, Receiver
from turbomp_nn.link.ambiguity import CYCLIC_SHIFTS, REPEATED
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.basis import DelayBasis
from turbomp_nn.operators.operator import DenseOperator, Image, Operator, make_operator
from turbomp_nn.priors.bernoulli_gaussian import denoise
from turbomp_nn.priors.contract import Gaussian
from turbomp_nn.unfolding import em, safeguards
from turbomp_nn.unfolding.amp_state import AmpState
from turbomp_nn.unfolding.loop import AdaptiveDamping, Iteration, damped, unfold


class PerSubcarrier(Receiver):
    """A baseline that takes each subcarrier as a T × K system of its own."""

    least_band_share = 3 / 4
    # On one subcarrier, two cyclic shifts of a sequence are the same pilot.
    refused_structures = (REPEATED, CYCLIC_SHIFTS)

    def coefficient_count(self, N: int) -> int:
        return N


class _Amp(Receiver):
    """MMV-AMP, for columns of A that each have L entries of unit power:

        u = x + Aᴴ z / L,    τ² = (measured power of z) / L
        x = η(u; τ²),        z = y − A x + z · (1/L)·Σ ∂η/∂u

    η is the Bernoulli-Gaussian denoiser, and the last term is the Onsager term. Since τ² is measured,
    whatever the model misses counts as noise and `noise_var` only helps to start. x and z are damped.
    """

    side_information: tuple[str, ...] = ("noise_var", "channel_gain", "activity_rate")

    def __init__(
        self, damping: float = 0.9, max_layers: int = 200, tolerance: float = 1e-4, threshold: float = 0.5
    ) -> None:
        super().__init__(threshold)
        self.damping = require_number("damping", damping, 0, 1, "(]")
        self.tolerance = require_number("tolerance", tolerance, 0, 1, "[)")
        self.max_layers = require_integer("max_layers", max_layers)

    @abstractmethod
    def _model(self, problem: Problem) -> tuple[Operator, Tensor, Tensor, int]:
        """A, the basis, the `[R]` prior variances, and the number of separate systems that A consists of."""

    def _adaptive_damping(self, pilots: Pilots) -> AdaptiveDamping:
        # With a wrong prior and too few rows, the iteration would otherwise drift from its best estimate.
        return AdaptiveDamping(threshold=1.0, shrink=0.6)

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        return unfold(_AmpIteration(self, problem, layers is None and not history), layers, history)


class _Unknowns(NamedTuple):
    """x with A x, θ, and the devices' gains as `[frames, M or 1, 1, K]` if they are known."""

    image: Image
    gain: Tensor
    rate: Tensor
    device_gains: Tensor | None


class _Denoised(NamedTuple):
    """η(u), the `[frames, K]` log-odds of activity, and Σ_k ∂η/∂u as `[frames, M, R]`."""

    mean: Tensor
    llr: Tensor
    divergence: Tensor


def _denoise_with_gains(u: Tensor, tau: Tensor, gains: Tensor, prior_logit: Tensor) -> _Denoised:
    """The Bernoulli-Gaussian denoiser with a variance g for each device, and c = g/(g + τ²):

    llr = Σ_{m,r} c·|u|²/τ² − ln(1 + g/τ²),    η = p·c·u,    ∂η/∂u = p·c·(1 + (1 − p)·c·|u|²/τ²)
    """
    snr = gains / tau[..., None]
    c = snr / (1 + snr)
    evidence = c * squared(u) / tau[..., None]
    llr = (evidence - snr.log1p()).sum((1, 2)) + prior_logit
    p = probability(llr)[:, None, None]
    return _Denoised(p * c * u, llr, (p * c * (1 + (1 - p) * evidence)).sum(3))


class _AmpIteration(Iteration):
    linear_step = "amp"

    def __init__(self, receiver: _Amp, problem: Problem, stops_early: bool) -> None:
        self.problem, self.usual_damping, self.stops_early = problem, receiver.damping, stops_early
        self.max_layers, self.tolerance = receiver.max_layers, receiver.tolerance
        self.adaptive_damping = receiver._adaptive_damping(problem.pilots)
        self.operator, self.basis, self.variances, self.systems = receiver._model(problem)
        self.length = problem.y.shape[-1] * problem.pilots.occupancy / self.systems

    def start(self) -> AmpState:
        y, problem = self.problem.y, self.problem
        gain, rate = em.start_gain_and_rate(problem, 0.05, problem.rate is None)
        gains = None if problem.device_gains is None else problem.device_gains.mT[:, :, None]
        return AmpState.start(y, per_frame=_Unknowns(self.operator.zero(y), gain, rate, gains))

    def damping(self, depth: int) -> float:
        return self.usual_damping

    def _denoised(self, state: AmpState) -> tuple[_Denoised, _Unknowns]:
        """η(u; τ²), and the unknowns after EM has updated the parts of θ that were not given."""
        own, pilots = state.per_frame, self.problem.pilots
        power = squared(state.residual).unflatten(2, (self.systems, -1)).mean(3)
        # Access points receive different powers, so each antenna then has its own τ².
        if own.device_gains is None or own.device_gains.shape[1] == 1:
            power = power.mean(1, keepdim=True)
        inverse_length = power.new_full((len(power), 1, self.operator.R), 1 / self.length)
        tau = (power / pilots.occupancy + safeguards.LEAST_NOISE) * inverse_length
        u, odds = self.operator.step(own.image, state.residual, inverse_length), own.rate.logit()[:, None]
        posterior = None
        if own.device_gains is None:
            posterior = denoise(Gaussian(u, tau), own.gain[:, None, None] * self.variances, odds)
            found = _Denoised(
                posterior.mean(), posterior.evidence + odds, pilots.K * posterior.variance / tau
            )
        else:
            found = _denoise_with_gains(u, tau, own.device_gains, odds)
        if self.problem.rate is None:
            own = own._replace(rate=em.estimate_rate(probability(found.llr), pilots.K))
        if self.problem.gain is None and posterior is not None:
            weights = self.variances.sum().reciprocal().expand(self.operator.R)
            own = own._replace(gain=em.estimate_gain(posterior, weights, state.power, own.rate, pilots))
        return found, own

    def layer(self, state: AmpState, depth: int, damping: Tensor | float) -> AmpState:
        found, own = self._denoised(state)
        slope = found.divergence.unflatten(2, (self.systems, -1)).sum(3, keepdim=True) / self.length
        onsager = (state.residual.unflatten(2, (self.systems, -1)) * slope).flatten(2)
        x = damped(torch.view_as_real(own.image.origin), torch.view_as_real(found.mean), damping)
        image = self.operator.forward(torch.view_as_complex(x))
        return state.updated(
            image.signal, onsager, damping, per_frame=own._replace(image=image), output=found
        )

    def change(self, old: AmpState, new: AmpState, damping: Tensor | float) -> Tensor:
        """Ignores the adaptive factor on the damping, so that an iteration stops once its steps are small."""
        return super().change(old, new, self.usual_damping)

    def without_output(self, state: AmpState) -> AmpState:
        return state._replace(output=None)

    def estimate(self, state: AmpState, depth: int) -> Estimate:
        # A frame that stops early may still denoise its last residual, which gains a little.
        again = self.stops_early and depth + 1 < self.max_layers
        mean, llr, _ = self._denoised(state)[0] if again else state.output
        return Estimate(probability(llr), mean.permute(0, 3, 1, 2), self.basis, activity_llr=llr)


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
        self.statistics, self.flat = statistics or ChannelStatistics(), flat
        self.basis = DelayBasis(head, tail)

    def check_grid(self, N: int, subcarrier_spacing: float | None = None) -> None:
        require_taps(self.basis, N)

    def coefficient_count(self, N: int) -> int:
        return len(self.basis.taps)

    def _model(self, problem: Problem) -> tuple[Operator, Tensor, Tensor, int]:
        N = problem.pilots.N
        power, _ = delay_profile(self.basis, self.statistics.covariance(N, problem.spacing), self.flat)
        basis = self.basis(N)[0].to(problem.y)
        return make_operator(problem.pilots, basis), basis, power.to(problem.power), 1


class FrequencyDomainAmp(_Amp, PerSubcarrier):
    """FD-GMMV-AMP: one T × K system per subcarrier, coupled only through the devices' activity.

    The Onsager term is exact only for large T, and a device's LLR adds up its error over the N subcarriers.
    Where N is near T² or above, the estimate is best after a few iterations and then drifts at any fixed
    damping. So the damping decays by 1 − N/T² in each layer, but by no more than 0.55.
    """

    def _adaptive_damping(self, pilots: Pilots) -> AdaptiveDamping:
        decay = max(1 - pilots.N / pilots.T**2, 0.55)
        return AdaptiveDamping(threshold=1.0, shrink=min(decay, 0.9), decay=decay)

    def _model(self, problem: Problem) -> tuple[Operator, Tensor, Tensor, int]:
        y, N = problem.y, problem.pilots.N
        return DenseOperator(problem.pilots, None, y), torch.eye(N).to(y), problem.power.new_ones(N), N


class MmvAmp(FrequencyDomainAmp):
    """Liu and Yu's AMP with the MMSE denoiser, which is told each device's gain.

    With several access points, each antenna has its own τ² and the LLRs add, as in Bai and Larsson's
    distributed AMP. Without `device_gains`, it assumes that all gains are equal.
    """

    side_information = (*_Amp.side_information, "device_gains")
