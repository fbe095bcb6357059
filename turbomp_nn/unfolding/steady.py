"""A static receiver's basis and prior on a shortlist. With distinct DFT rows, Module A is (see `linear`)

    S_n = K·Σ_r v_r·|Ψ_nr|² + σ_w²,    γ_r = T·Σ_n |Ψ_nr|²/S_n,    x_ext = x + Aᴴ(z/S)/γ

Here the listed devices' summed posterior variances take the place of K·v_r, x is their posterior mean, and
v_ext = 1/γ. The echo (S − σ_w²)·z/S does what dividing out the messages did. Both forms settle at the LMMSE
estimate of the active devices, but this one needs no inverse for any pilots.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.kernels.reference import mean_power, squared
from turbomp_nn.memoisation import memoised
from turbomp_nn.operators.listed import correlate, superpose
from turbomp_nn.operators.matched import matched_power
from turbomp_nn.priors.contract import Gaussian, Posterior
from turbomp_nn.unfolding import calibration, safeguards
from turbomp_nn.unfolding.layer import measure
from turbomp_nn.unfolding.network import TurboMP
from turbomp_nn.unfolding.shortlist import FALSE_FINDS, Iteration, ListState, damped, noise_energy
from turbomp_nn.unfolding.state import take

# Weight of a layer's new estimate. With variances per subcarrier, little damping is needed.
DAMPING = 0.9
# A scan looks at the strongest columns, which together hold this share of the power.
_SCANNED_SHARE = 0.95


class _Frame(NamedTuple):
    """`ListState.frame`, each `[frames]` but for `interference`, which is S − σ_w² as `[frames, N]`.

    Attributes:
        noise, floor: σ_w² before the residual rule, and the stated noise.
        raised: σ_w² under that rule.
    """

    gain: Tensor
    rate: Tensor
    noise: Tensor
    floor: Tensor
    raised: Tensor
    interference: Tensor


class _Listed(NamedTuple):
    """`ListState.listed`: the pilots `[frames, D, N, T]`, and the coefficients `[frames, D, M, R]`."""

    sent: Tensor
    known: Tensor


class _Answer(NamedTuple):
    """`ListState.answer`: the posterior, and the log-odds `[frames, D]` before its evidence."""

    posterior: Posterior
    prior_logit: Tensor


class Steady(Iteration):
    """The layers of one call.

    Attributes:
    basis, variances: Ψ, and the prior's variance of each column.
    symbols: `[N]` used symbols of each subcarrier.
    scanned: The columns that a scan looks at.
    """

    def __init__(self, receiver: TurboMP, problem: Problem) -> None:
        self.receiver, self.problem, self.pilots = receiver, problem, problem.pilots
        self.max_layers, self.tolerance = (
            receiver.schedule.max_layers,
            receiver.schedule.tolerance,
        )
        self.prior, self.learn = receiver.priors[0], receiver.learns(problem)
        self.basis = receiver.basis(self.pilots.N)[0].to(problem.y)
        self.shapes = squared(self.basis)
        self.shares = self.shapes.mean(0)
        self.symbols = symbols = self.pilots.used.sum(0).to(self.shapes)
        self.load, self.elements = self.shapes * symbols[:, None], symbols / symbols.sum()
        self.variances = self.prior.column_variances(self.shares).expand_as(self.shares)
        power, order = (self.variances * self.shares).sort(descending=True)
        self.scanned = order[: 1 + int((power.cumsum(0) < _SCANNED_SHARE * power.sum()).sum())]
        # A wider prior makes a scan's score blunter.
        self.hopefuls = 4 + 3 * len(self.scanned)
        self.room = max(self.hopefuls, int(symbols.sum()) // 2)

    def theta(self) -> Tensor:
        """`[4, frames]` the start's gain, λ and σ_w², and the stated noise."""
        problem, theta = self.problem, self.receiver.start_theta(self.problem)
        floor = torch.zeros_like(theta.noise) if problem.noise is None else problem.noise
        return torch.stack([theta.gain[:, 0], theta.rate, theta.noise, floor])

    def start(self) -> ListState:
        """With nobody listed, all of y is noise."""
        (gain, rate, noise, floor), problem = self.theta(), self.problem
        none = noise.new_zeros(len(noise), self.pilots.N)
        raised = _raised(noise, *measure(problem.y, self.pilots.occupancy), none[:, 0])
        return ListState.empty(problem, _Frame(gain, rate, noise, floor, raised, none))

    def clear_finds(self, state: ListState) -> tuple[Tensor, Tensor]:
        """`[frames]` the devices with a positive score: their share of the power, and their count."""
        energy, samples = self._energy(state, None)
        clear = energy > noise_energy(samples, FALSE_FINDS / self.pilots.K)
        return ((energy - samples) * clear).sum(1) / (state.y.shape[3] * self.symbols.sum()), clear.sum(1)

    def _weighed(self, residual: Tensor, frame: _Frame) -> tuple[Tensor, Tensor]:
        """z/S, and v_ext `[frames, R]`."""
        inverse = (frame.interference + frame.raised[:, None]).reciprocal()
        return residual * inverse[..., None, None], (inverse @ self.load).reciprocal()

    def scan(self, state: ListState, frames: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        energy, samples = self._energy(state, frames)
        return energy - noise_energy(samples, FALSE_FINDS / self.pilots.K), []

    def _energy(self, state: ListState, frames: Tensor | None) -> tuple[Tensor, Tensor]:
        """`[frames, K]` weighted energy in the scanned columns, and `[frames, 1]` its mean in noise alone."""
        residual, frame = take((state.residual, state.frame), frames)
        weighted, v = self._weighed(residual, frame)
        s, v = frame.gain[:, None] * self.variances[self.scanned], v[:, self.scanned]
        # The evidence's weights, scaled so that noise alone has the energy of Σ weights samples an antenna.
        weights = s / (s + v)
        weights = weights * weights.sum(1, keepdim=True) / weights.square().sum(1, keepdim=True)
        energy = (weights * v)[:, None] @ matched_power(self.pilots, weighted, self.basis.T[self.scanned])
        return energy[:, 0], residual.shape[3] * weights.sum(1, keepdim=True)

    def enter(self, state: ListState, devices: Tensor, *details: Tensor) -> _Listed:
        known = state.y.new_zeros(*devices.shape, state.y.shape[3], len(self.shares))
        return _Listed(self.pilots.unit(devices).to(known).mT, known)

    @memoised
    def _laid_out(self, sent: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The pilots as the products want them, and log-odds that rule out the padding."""
        return (sent * present[..., None, None]).permute(0, 2, 3, 1).contiguous().mT, (~present).to(
            sent.real
        ) * -1e30

    def damping(self, depth: int) -> float:
        return DAMPING if depth else 1.0

    def step(self, state: ListState, damping: Tensor | float) -> ListState:
        frame = state.frame
        (sent, ruled_out), (frames, D, M, R) = (
            self._laid_out(state.listed.sent, state.present),
            state.listed.known.shape,
        )
        weighted, v = self._weighed(state.residual, frame)
        # Coefficients are `[frames, R, D, M]` here.
        known, back = state.listed.known.permute(0, 3, 1, 2), correlate(sent, weighted).flatten(2)
        noisy = ((self.basis.mH * v[..., None]) @ back).view(frames, R, D, M) + known
        prior_logit = frame.rate.logit()[:, None] + ruled_out
        posterior = self.prior.on_shortlist(
            Gaussian(noisy.permute(0, 3, 1, 2).contiguous(), v[:, None]), frame.gain, prior_logit
        )

        interference = D * posterior.variance.mean(1) @ self.shapes.T
        echo = damped(state.echo, weighted * interference[..., None, None], damping)
        interference = damped(frame.interference, interference, damping)
        known = damped(known, posterior.mean().permute(0, 2, 3, 1), damping).contiguous()
        residual = state.y + echo - superpose(sent, (self.basis @ known.flatten(2)).view(frames, -1, D, M))
        power, colour = measure(residual.flatten(1, 2).mT, self.pilots.occupancy)
        raised = _raised(frame.noise, power, colour, interference @ self.elements)

        frame = self._calibrated(frame._replace(raised=raised, interference=interference), posterior)
        return state._replace(
            residual=residual,
            echo=echo,
            power=power,
            change=mean_power(residual - state.residual),
            frame=frame,
            prob=posterior.prob,
            listed=_Listed(state.listed.sent, known.permute(0, 2, 3, 1)),
            answer=_Answer(posterior, prior_logit),
        )

    def _calibrated(self, frame: _Frame, posterior: Posterior) -> _Frame:
        """EM's updates of λ and the gain, as in `calibration`."""
        if not any(self.learn):
            return frame
        count, K = posterior.prob.sum(1), self.pilots.K
        rate = safeguards.feasible_rate(count / K, K) if self.learn.rate else frame.rate
        if not self.learn.gain:
            return frame._replace(rate=rate)
        gain = posterior.power @ calibration.relative_shares(self.prior, self.shares) / (count + 1e-6)
        limits = safeguards.least_gain(self.pilots, frame.raised), safeguards.most_gain(K, rate)
        return frame._replace(rate=rate, gain=gain.clamp(*limits))

    def estimate(self, state: ListState) -> Estimate:
        frame, (posterior, prior_logit) = state.frame, state.answer
        kept = state.present
        if self.receiver.schedule.abstain:
            kept = kept & safeguards.reportable(
                posterior.evidence + prior_logit, state.power, frame.raised, frame.floor
            )
        mean, prob = posterior.mean().permute(0, 3, 1, 2), posterior.prob
        error = (
            posterior.device_variance(self.shares)
            + prob * self.receiver.mismatch(self.problem) * frame.gain[:, None]
        )
        rows = kept.nonzero(as_tuple=True)

        def of_all(values: Tensor) -> Tensor:
            whole = values.new_zeros(len(values), self.pilots.K, *values.shape[2:])
            return whole.index_put_((rows[0], state.devices[rows]), values[rows])

        return Estimate(
            activity_prob=of_all(prob),
            coefficients=of_all(mean),
            basis=self.basis.clone(),
            error_var=of_all(error),
            noise_var=frame.raised,
            channel_gain=frame.gain,
            activity_rate=frame.rate,
            residual_share=state.power,
        )


def _raised(noise: Tensor, power: Tensor, colour: Tensor, explained: Tensor) -> Tensor:
    return noise.maximum(safeguards.residual_noise(power, colour, explained))
