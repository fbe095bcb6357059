"""Approximate message passing (AMP) on the candidates, for static channels in a basis Ψ.

With distinct DFT rows, the paper's Module A is (see `linear`)

    S_n = K·Σ_r v_r·|Ψ_nr|² + σ_w²,    γ_r = T·Σ_n |Ψ_nr|²/S_n,    x_ext = x + Aᴴ(z/S)/γ

AMP is its limit for large K. The sum of the candidates' posterior variances takes the place of K·v_r, x is
their posterior mean, and v_ext = 1/γ. The residual z = y − A x + (S − σ_w²)·z/S gains the Onsager term, which
replaces the division of the messages. Both forms converge to the LMMSE estimate of the active devices,
but AMP needs no matrix inverse, whatever the pilots are.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import squared
from turbomp_nn.interface import Estimate, Footprint, Problem
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators.candidates import CandidateOperator, matched_power
from turbomp_nn.operators.operator import Image
from turbomp_nn.priors.contract import Posterior, Prior
from turbomp_nn.unfolding import candidates, em, safeguards
from turbomp_nn.unfolding.candidates import CandidateIteration, Shortlist, ShortlistState
from turbomp_nn.unfolding.layer import Layer, OtherLinearStep, measure
from turbomp_nn.unfolding.loop import damped
from turbomp_nn.unfolding.state import Theta, take

SETTINGS = candidates.ShortlistSettings()
# A scan looks at the strongest columns, which together hold this share of the power.
_SCANNED_SHARE = 0.95


def footprint(pilots: Pilots, M: int, R: int, prior: Prior) -> Footprint:
    """The memory for a scan, and for a layer on the usual 100 candidates."""
    D, result = min(pilots.K, 100), M * pilots.K * R
    scan = pilots.K * (R if isinstance(pilots, DftPilots) else pilots.N * (pilots.T + 2))
    layer = D * pilots.N * (4 * pilots.T + 2 * M) + prior.workspace(M, R, D)
    return Footprint(scan + layer + result, result, 3 * layer)


class StaticFrame(NamedTuple):
    """θ, and the variances of one frame.

    Attributes:
        noise_floor: `[frames]` the noise variance that the caller stated, or 0.
        noise: `[frames]` σ_w² under the residual rule.
        interference: `[frames, N]` S − σ_w².
    """

    theta: Theta
    noise_floor: Tensor
    noise: Tensor
    interference: Tensor


class StaticDevices(NamedTuple):
    """The pilots `[frames, D, N, T]`, the estimate x `[frames, D, M, R]`, and the denoiser's own state."""

    pilots: Tensor
    mean: Tensor
    denoiser_state: Any


class DiagonalCovariance(NamedTuple):
    """The diagonal S, less σ_w², as `[frames, N]`. `load` is T·|Ψ_nr|², `[N, R]`."""

    interference: Tensor
    load: Tensor

    def solve(self, residual: Tensor, variance: Tensor | None, noise: Tensor) -> tuple[Tensor, Tensor]:
        """z/S for the residual `[frames, M, N·T]`, and γ `[frames, 1, R]`."""
        inverse = (self.interference + noise[:, None]).reciprocal()[:, None]
        whitened = residual.unflatten(2, (len(self.load), -1)) * inverse[..., None]
        return whitened.flatten(2), inverse @ self.load


class CandidateSystem(NamedTuple):
    """What Module A reads of a `System`, for the candidates."""

    covariance: DiagonalCovariance
    operators: list[CandidateOperator]
    columns: tuple[slice] = (slice(None),)


class EnergyTest(NamedTuple):
    """A scan's statistic: the Bernoulli-Gaussian LLR, with the unscanned columns at their mean in noise.

    It is scaled so that noise alone gives about the energy of a number of CN(0, 1) samples.

    Attributes:
        weights: `[frames, scanned columns]` on the power of the matched filter's outputs.
        samples, threshold: `[frames, 1]` that number, and the energy at which the score is 0.
        slope, in_noise: `[frames, 1]` log-odds per unit of energy, and the mean log-odds of a silent device.
    """

    weights: Tensor
    samples: Tensor
    threshold: Tensor
    slope: Tensor
    in_noise: Tensor

    def llr(self, score: Tensor) -> Tensor:
        """`[frames, K]` log-odds of activity, from a scan's scores."""
        return self.in_noise + self.slope * (score + self.threshold - self.samples)


class AmpIteration(CandidateIteration, OtherLinearStep):
    """The layers of one call, with the priors and parameters of a `TurboMP`.

    Attributes:
        basis: Ψ, `[N, R]`.
        variances: `[R]` the prior's variance of each column.
        symbols: `[N]` how many symbols of each subcarrier carry pilots.
        scanned, waves: The columns that a scan looks at, and those columns as `[columns, N]`.
        shortlist: The candidate set to run it on.
    """

    linear_step = "amp"
    adaptive_damping = SETTINGS.adaptive_damping

    def __init__(self, receiver: Any, problem: Problem) -> None:
        basis, self.layer_at = receiver.basis(problem.pilots.N)[0].to(problem.y), receiver.layer_at
        self.receiver, self.problem, self.pilots, self.basis = receiver, problem, problem.pilots, basis
        self.theta, self.learn = receiver.start_theta(problem), receiver.learns(problem)
        self.schedule, self.mismatch = receiver.schedule, receiver.mismatch(problem)
        self.noise_floor = torch.zeros_like(problem.power) if problem.noise is None else problem.noise
        self.max_layers, self.tolerance = self.schedule.max_layers, self.schedule.tolerance
        self.squared_basis = squared(basis)
        self.shares = self.squared_basis.mean(0)
        self.symbols = self.pilots.used.sum(0).to(self.shares)
        self.load = self.squared_basis * self.symbols[:, None]
        self.variances = self.layer_at(0).prior(0).checked_variances(self.shares).expand_as(self.shares)
        power, order = (self.variances * self.shares).sort(descending=True)
        power = power.detach().cpu()  # in deterministic mode, CUDA refuses a cumulative sum
        self.scanned = order[: 1 + int((power.cumsum(0) < _SCANNED_SHARE * power.sum()).sum())]
        self.waves = basis.T[self.scanned]
        # The score separates active from silent devices less well under a prior with many columns.
        extra = 4 + 3 * len(self.scanned)
        self.shortlist = Shortlist(self, SETTINGS, extra, capacity=max(extra, int(self.symbols.sum()) // 2))

    def start(self) -> ShortlistState:
        interference = self.theta.noise.new_zeros(len(self.theta.noise), self.pilots.N)
        _, noise = self._measured(self.problem.y, self.theta, interference)
        return ShortlistState.empty(
            self.problem, StaticFrame(self.theta, self.noise_floor, noise, interference)
        )

    def scan(self, state: ShortlistState, frames: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        residual, frame = take((state.residual, state.per_frame), frames)
        test = self.energy_test(frame)
        whitened = residual / (frame.interference + frame.noise[:, None])[..., None, None]
        power = matched_power(self.pilots, whitened, self.waves)
        return (test.weights[:, None] @ power)[:, 0] - test.threshold, []

    def energy_test(self, frame: StaticFrame) -> EnergyTest:
        """The test with which a scan looks for devices."""
        M, s = self.problem.y.shape[1], frame.theta.gain * self.variances
        v = 1 / ((frame.interference + frame.noise[:, None]).reciprocal() @ self.load)
        shrink = s / (s + v)
        c = shrink[:, self.scanned]
        slope = c.square().sum(1, keepdim=True) / c.sum(1, keepdim=True)
        samples = M * c.sum(1, keepdim=True) / slope
        threshold = candidates.noise_energy(samples, SETTINGS.scan_false_alarms / self.pilots.K)
        in_noise = M * (shrink - (s / v).log1p()).sum(1, keepdim=True) + frame.theta.rate.logit()[:, None]
        return EnergyTest(c * v[:, self.scanned] / slope, samples, threshold, slope, in_noise)

    def enter(self, state: ShortlistState, devices: Tensor, *details: Tensor) -> StaticDevices:
        mean = state.y.new_zeros(*devices.shape, state.y.shape[3], len(self.shares))
        denoiser_state = self.layer_at(0).prior(0).initial_state(mean)
        return StaticDevices(self.pilots.unit(devices).to(mean).mT, mean, denoiser_state)

    def damping(self, depth: int) -> Tensor | float:
        return self.receiver.amp_damping(depth)

    def layer(self, state: ShortlistState, depth: int, damping: Tensor | float) -> ShortlistState:
        return self.layer_at(depth)(self, state, damping)

    def run(self, layer: Layer, state: ShortlistState, damping: Tensor | float) -> ShortlistState:
        """One layer, with the modules of `layer`."""
        frame, own, prior = state.per_frame, state.per_device, layer.prior(0)
        pilots = (own.pilots * state.present[..., None, None]).permute(0, 2, 3, 1).contiguous().mT
        operator = CandidateOperator(pilots, self.basis)
        previous, noise = own.mean.permute(0, 2, 3, 1), layer.corrected_noise(frame.noise)

        # Module A, the denoiser and Module D.
        system = CandidateSystem(DiagonalCovariance(frame.interference, self.load), [operator])
        image, residual = Image(state.y.new_empty(0), previous), _by_antenna(state.residual)
        message = layer.linear(system, 0, image, residual, noise.new_zeros(()), noise)
        prior_logit = layer.log_odds(frame.theta.rate, []).where(state.present, -1e30)
        kept = () if own.denoiser_state is None else (own.denoiser_state,)
        posterior = prior.on_shortlist(message, frame.theta.gain[:, 0], prior_logit, *kept)

        # The next residual, with its Onsager term.
        interference = operator.K * posterior.variance.mean(1) @ self.squared_basis.T
        onsager = state.residual * (interference / (frame.interference + noise[:, None]))[..., None, None]
        interference = damped(frame.interference, interference, damping)
        mean = damped(previous, posterior.mean(), damping)
        state = state.updated(operator.forward(mean).signal.mT.view(state.y.shape), onsager, damping)
        power, noise = self._measured(_by_antenna(state.residual), frame.theta, interference)

        theta = em.updated(frame.theta, [posterior], [prior], [self.shares], noise, self.pilots, self.learn)
        return state._replace(
            power=power,
            prob=posterior.prob,
            per_frame=StaticFrame(theta, frame.noise_floor, noise, interference),
            per_device=StaticDevices(own.pilots, mean.permute(0, 3, 1, 2), getattr(posterior, "state", None)),
            llr=posterior.evidence + prior_logit,
            output=posterior,
        )

    def _measured(self, residual: Tensor, theta: Theta, interference: Tensor) -> tuple[Tensor, Tensor]:
        """The power of the residual `[frames, M, N·T]`, and σ_w² under the residual rule."""
        power, colour = measure(residual, self.pilots.occupancy)
        explained = interference @ self.symbols / self.symbols.sum()
        return power, theta.noise.maximum(safeguards.residual_noise(power, colour, explained))

    def without_output(self, state: ShortlistState) -> ShortlistState:
        return state._replace(output=None)

    def estimate(self, state: ShortlistState, depth: int) -> Estimate:
        frame, K = state.per_frame, self.pilots.K
        posterior: Posterior = state.output
        llr = state.ranking(state.llr, self.energy_test(frame).llr(state.score))
        if self.schedule.abstain:
            reported = safeguards.reportable(state.llr, state.power, frame.noise, frame.noise_floor)
            state = state._replace(present=state.present & reported)
        outside_basis = posterior.prob * self.mismatch * frame.theta.gain
        return Estimate(
            activity_prob=state.of_all(posterior.prob, K),
            activity_llr=llr,
            coefficients=state.of_all(posterior.mean().permute(0, 3, 1, 2), K),
            basis=self.basis.clone(),
            error_var=state.of_all(posterior.device_variance(self.shares) + outside_basis, K),
            noise_var=frame.noise,
            channel_gain=frame.theta.gain[:, 0],
            activity_rate=frame.theta.rate,
            residual_share=state.power,
        )


def _by_antenna(grid: Tensor) -> Tensor:
    """A view of `[frames, N, T, M]` as `[frames, M, N·T]`."""
    return grid.flatten(1, 2).mT
