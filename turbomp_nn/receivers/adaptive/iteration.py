"""One call of the adaptive receiver under AMP, in the form that `unfolding.loop.unfold` runs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import mean_power, squared
from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.interface.trajectories import Jakes, TrackedEstimate, Trajectories
from turbomp_nn.operators.modes import centred, wave
from turbomp_nn.receivers.adaptive.dictionary import CovarianceDictionary
from turbomp_nn.receivers.adaptive.layer import AdaptiveLayer, PerDevice, PerFrame
from turbomp_nn.receivers.adaptive.settings import AdaptiveSettings
from turbomp_nn.unfolding import em
from turbomp_nn.unfolding.candidates import CandidateIteration, Shortlist, ShortlistState
from turbomp_nn.unfolding.state import take


class AdaptiveIteration(CandidateIteration):
    """The start, the scans, the layers with EM, and the estimate.

    Attributes:
        shortlist: The candidate set to run it on.
    """

    linear_step = "amp"

    def __init__(
        self,
        problem: Problem,
        layer: AdaptiveLayer,
        search: nn.Module,
        dictionary: CovarianceDictionary,
        settings: AdaptiveSettings,
        damping: Callable[[int], Tensor | float],
        max_layers: int,
        tolerance: float,
    ) -> None:
        self.problem, self.pilots, self.dictionary, self.settings = (
            problem,
            problem.pilots,
            dictionary,
            settings,
        )
        self._layer, self._search, self._damping = layer, search, damping
        self.max_layers, self.tolerance, self.adaptive_damping = (
            max_layers,
            tolerance,
            settings.adaptive_damping,
        )
        # The grid cannot resolve more devices than about half its resource elements.
        self.resolvable = max(settings.extra_candidates, int(self.pilots.used.sum()) // 2, 1)
        capacity = min(self.resolvable, settings.capacity + settings.capacity_per_symbol * self.pilots.T)
        self.shortlist = Shortlist(self, settings, settings.extra_candidates, capacity)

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
        candidates = None if state.per_device is None else state.per_device.state
        state, candidates = take((state._replace(per_device=None), candidates), frames)
        noise = self._layer.noise(state, self.dictionary.used, self.settings)
        score, offset, delay = self._search(
            noise, candidates, state.prob, self.pilots, self.dictionary, self.settings
        )
        return score, [offset, delay]

    def enter(self, state: ShortlistState, devices: Tensor, *details: Tensor) -> PerDevice:
        dictionary, (N, T, M) = self.dictionary, state.y.shape[1:]
        prior: Any = self._layer.prior
        own = prior.initial_state(dictionary.support_of(devices), *details)
        elements = dictionary.supports[own.support].sum(2) * dictionary.symbols.sum()
        scale = (dictionary.used.sum() / elements).to(state.power).sqrt()
        phase = (
            wave(-own.delay, centred(N, scale))[..., None] * wave(own.offset, centred(T, scale))[:, :, None]
        )
        pilots = (phase / scale[..., None, None]) * self.pilots.unit(devices).to(phase).mT
        R = 1 if state.per_device is None else state.per_device.modes.shape[2]
        mean = pilots.new_zeros(*devices.shape, dictionary.time.shape[1], M, R)
        return PerDevice(pilots, scale, mean, pilots.new_zeros(*devices.shape, R, N), own)

    def damping(self, depth: int) -> Tensor | float:
        return self._damping(depth)

    def layer(self, state: ShortlistState, depth: int, damping: Tensor | float) -> ShortlistState:
        # The adaptive damping is below the layer's own once the frame has stopped making progress.
        stalled = torch.as_tensor(damping < 0.999 * self.damping(depth), device=state.y.device).reshape(-1)
        state = self._layer(state, self.dictionary, self.settings, damping, stalled)
        if self.problem.rate is not None:
            return state
        rate = em.estimate_rate(state.prob, self.pilots.K)
        return state._replace(per_frame=state.per_frame._replace(rate=rate))

    def change(self, old: ShortlistState, new: ShortlistState, damping: Tensor | float) -> Tensor:
        change = mean_power(((new.residual - old.residual) * new.output.weight).detach())
        # Without noise the residual is the profiles' own error, which never settles.
        return (change / damping**2).masked_fill(new.power < 2 * self.settings.least_noise, 0)

    def without_output(self, state: ShortlistState) -> ShortlistState:
        return state._replace(output=None)

    def estimate(self, state: ShortlistState, depth: int) -> Estimate:
        output, own, dictionary, K = state.output, state.per_device, self.dictionary, self.pilots.K
        delay, doppler_class, symbols = own.state.delay, own.state.doppler_class, dictionary.symbols.sum()
        modes = own.modes * (wave(-delay, centred(dictionary.N, delay)) / own.scale[..., None])[:, :, None]
        channel = torch.einsum("fam,fdbmr->fdbar", state.per_frame.axes, output.mean) @ modes[:, :, None]
        motion = output.offset, dictionary.doppler[doppler_class], dictionary.kriging[doppler_class]
        return TrackedEstimate.on_candidates(
            state.devices,
            (K, dictionary.T, dictionary.N),
            Trajectories(channel, motion, Jakes(range(dictionary.T))),
            {
                "activity_prob": state.prob,
                "error_var": output.error / (symbols * own.scale.square()),
                "frequency_offset": own.state.offset / dictionary.symbol_duration,
                "mean_delay": delay / dictionary.spacing,
            },
            state.present,
            noise_var=output.noise,
            channel_gain=squared(channel).mean((3, 4)).sum((1, 2)) / (symbols * (state.prob.sum(1) + 1e-6)),
            activity_rate=state.per_frame.rate,
            residual_share=state.power,
        )
