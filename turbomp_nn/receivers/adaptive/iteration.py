"""One call of the adaptive receiver, in the form that `unfolding.loop.unfold` runs."""

from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from turbomp_nn._internal.kernels.reference import mean_power, squared
from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.interface.trajectories import Jakes, TrackedEstimate, Trajectories
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.receivers.adaptive.dictionary import AmpDictionary, CovarianceDictionary
from turbomp_nn.receivers.adaptive.layer import PerDevice, PerFrame
from turbomp_nn.unfolding import em
from turbomp_nn.unfolding.candidates import CandidateIteration, Shortlist, ShortlistState
from turbomp_nn.unfolding.state import take

if TYPE_CHECKING:
    from turbomp_nn.receivers.adaptive.receiver import AdaptiveReceiver


class AdaptiveIteration(CandidateIteration):
    """What both linear steps share: the receiver's parts, and the form of the estimate.

    Attributes:
        result: The class of its estimate.
    """

    result: ClassVar[type[TrackedEstimate]] = TrackedEstimate

    def __init__(
        self, receiver: "AdaptiveReceiver", problem: Problem, dictionary: CovarianceDictionary
    ) -> None:
        self.receiver, self.problem, self.pilots = receiver, problem, problem.pilots
        self.dictionary, self.settings = dictionary, receiver.current_settings()
        self.max_layers, self.tolerance = receiver.options["max_layers"], receiver.options["tolerance"]
        self.adaptive_damping = self.settings.adaptive_damping

    def without_output(self, state: ShortlistState) -> ShortlistState:
        return state._replace(output=None)

    def reported(
        self, state: ShortlistState, coefficients: Tensor, error_var: Tensor, own: Any, **fields: Any
    ) -> Estimate:
        """The estimate of all K devices, from the candidates' `[frames, D, ...]` values.

        Args:
            coefficients: `[frames, D, B, M, N]`, without the rotation by `state.output.offset`.
            own: A record with the `offset`, the `delay` and the `doppler_class` to report.
            fields: Further fields of the estimate, among them `activity_rate`.
        """
        dictionary, K, grid, prob = self.dictionary, self.pilots.K, self.dictionary.grid, state.prob
        fields.setdefault("offset_observable", dictionary.offset_observable.repeat(len(prob), 1))
        offset = own.offset * fields["offset_observable"].gather(1, state.devices)
        doppler, kriging = dictionary.doppler[own.doppler_class], dictionary.kriging[own.doppler_class]
        motion, times = (state.output.offset.to(prob), doppler, kriging), grid.times or range(dictionary.T)
        per_device = {
            "activity_prob": prob,
            "error_var": error_var,
            "frequency_offset": offset.to(prob) / grid.symbol_duration,
            "mean_delay": own.delay.to(prob) / grid.spacing,
        }
        # A device that the layers did not weigh keeps the rank of its score, below the prior odds.
        log_rate = fields["activity_rate"].clamp_min(0.5 / K).log()[:, None]
        llr = state.llr.where(prob > 0, logsigmoid(state.llr) + log_rate)
        fields["activity_llr"] = state.ranking(llr, logsigmoid(state.score) + log_rate)
        fields |= {"times": grid.times, "residual_share": state.power}
        size, channels = (K, dictionary.T, dictionary.N), Trajectories(coefficients, motion, Jakes(times))
        return self.result.on_candidates(state.devices, size, channels, per_device, state.present, **fields)


class AdaptiveAmp(AdaptiveIteration):
    """Under AMP: the start, the scans, the layers with EM, and the estimate."""

    linear_step = "amp"
    dictionary: AmpDictionary

    @property
    def resolvable(self) -> int:
        """The grid cannot resolve more devices than about half its resource elements."""
        return max(self.settings.extra_candidates, self.dictionary.elements // 2, 1)

    def shortlist(self) -> Shortlist:
        """The candidate set to run it on."""
        capacity = self.settings.capacity + self.settings.capacity_per_symbol * self.pilots.T
        return Shortlist(self, self.settings, self.settings.extra_candidates, min(self.resolvable, capacity))

    def start(self) -> ShortlistState:
        problem, ones = self.problem, torch.ones_like(self.problem.power)
        rate = (ones * self.settings.start_rate).clamp_max(self.resolvable / 2 / self.pilots.K)
        frame = PerFrame(
            axes=ones[:, None].expand(problem.y.shape[:2]).diag_embed().to(problem.y),
            expected=ones[:, None, None].expand(-1, self.pilots.N, self.pilots.T),
            mean_divergence=0 * ones,
            rate=rate if problem.rate is None else problem.rate,
            noise_floor=0 * ones if problem.noise is None else problem.noise,
            gain=problem.gain,
        )
        return ShortlistState.empty(problem, frame)

    def scan(self, state: ShortlistState, frames: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        own, s = None if state.per_device is None else state.per_device.state, self.settings
        state, own = take((state._replace(per_device=None), own), frames)
        noise = self.receiver.layer.noise(state, self.dictionary.used, s)
        score, *details = self.receiver.search(noise, own, state.prob, self.pilots, self.dictionary, s)
        return score, details

    def enter(self, state: ShortlistState, devices: Tensor, *details: Tensor) -> PerDevice:
        dictionary, (N, _, M) = self.dictionary, state.y.shape[1:]
        prior: Any = self.receiver.layer.prior
        own = prior.initial_state(dictionary.support[devices], *details)
        elements = dictionary.supports[own.support].sum(2) * dictionary.symbols.sum()
        scale = (dictionary.elements / elements.to(state.power)).sqrt()
        ramp = wave(-own.delay, centred(N, scale)) / scale[..., None]
        phase = ramp[..., None] * wave(own.offset, dictionary.times)[:, :, None]
        pilots = phase * self.pilots.unit(devices).to(phase).mT
        R = 1 if state.per_device is None else state.per_device.modes.shape[2]
        mean = pilots.new_zeros(*devices.shape, dictionary.time.shape[1], M, R)
        return PerDevice(pilots, scale, mean, pilots.new_zeros(*devices.shape, R, N), own)

    def damping(self, depth: int) -> Tensor | float:
        return self.receiver.damping(depth)

    def layer(self, state: ShortlistState, depth: int, damping: Tensor | float) -> ShortlistState:
        # The adaptive damping is below the layer's own once the frame has stopped making progress.
        stalled = torch.as_tensor(damping < 0.999 * self.damping(depth), device=state.y.device).reshape(-1)
        state = self.receiver.layer(state, self.dictionary, self.settings, damping, stalled)
        if self.problem.rate is not None:
            return state
        rate = em.estimate_rate(state.prob, self.pilots.K)
        return state._replace(per_frame=state.per_frame._replace(rate=rate))

    def change(self, old: ShortlistState, new: ShortlistState, damping: Tensor | float) -> Tensor:
        change = mean_power(((new.residual - old.residual) * new.output.weight).detach())
        # Without noise the residual is the profiles' own error, which never settles.
        return (change / damping**2).masked_fill(new.power < 2 * self.settings.least_noise, 0)

    def estimate(self, state: ShortlistState, depth: int) -> Estimate:
        output, own, frame = state.output, state.per_device, state.per_frame
        symbols = self.dictionary.symbols.sum()
        ramp = wave(-own.state.delay, centred(self.pilots.N, own.scale)) / own.scale[..., None]
        mean = torch.einsum("fam,fdbmr->fdbar", frame.axes, output.mean)
        channel = mean @ (own.modes * ramp[:, :, None])[:, :, None]
        gain = squared(channel).mean((3, 4)).sum((1, 2)) / (symbols * (state.prob.sum(1) + 1e-6))
        fields = {"activity_rate": frame.rate, "noise_var": output.noise, "channel_gain": gain}
        error_var = output.error / (symbols * own.scale.square())
        return self.reported(state, channel, error_var, own.state, **fields)
