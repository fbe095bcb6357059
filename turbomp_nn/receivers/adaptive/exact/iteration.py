"""One call of the adaptive receiver with the exact linear step, as `unfolding.loop.unfold` runs it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import mean_power, squared
from turbomp_nn.interface import Estimate, Problem
from turbomp_nn.interface.trajectories import Jakes, TrackedEstimate, Trajectories
from turbomp_nn.receivers.adaptive.array import ArrayStep
from turbomp_nn.receivers.adaptive.exact.array import with_array
from turbomp_nn.receivers.adaptive.exact.covariance_fit import common_signal
from turbomp_nn.receivers.adaptive.exact.distortion import may_be_distortion
from turbomp_nn.receivers.adaptive.exact.layer import ExactLayer
from turbomp_nn.receivers.adaptive.exact.noise import Whitening, first_noise, measure_noise
from turbomp_nn.receivers.adaptive.exact.state import Candidates, Conditions
from turbomp_nn.receivers.adaptive.noise import Noise
from turbomp_nn.receivers.adaptive.profiles import DOPPLER_SHARES
from turbomp_nn.unfolding.candidates import CandidateIteration, Shortlist, ShortlistState, select
from turbomp_nn.unfolding.state import take

# A frame has not converged while its noise variance still changes by more than this share in a layer.
_NOISE_TOLERANCE = 0.1


class PerFrame(NamedTuple):
    """The state of each frame. All but the first are `[frames]`.

    Attributes:
        all_active: Whether the next layer takes all candidates as active. Many devices together can look like
            noise, so that no single one has a high LLR until the others are in the model.
        lowest_noise: The lowest variance that any layer has assumed.
        noise_floor, rate, gain: The least noise variance, and λ and the channel gain if the caller gave them.
    """

    noise: Whitening
    all_active: Tensor
    lowest_noise: Tensor
    noise_floor: Tensor
    rate: Tensor | None
    gain: Tensor | None


@dataclass(kw_only=True)
class ExactEstimate(TrackedEstimate):
    """With what the doubts need.

    Attributes:
        leakage: `[frames, K]` the offset that a device's inter-carrier interference shows, in units of Δf.
        distortion: `[frames]` bool, true where `distortion.may_be_distortion` has removed a detection.
        overlap, log_marginal, lowest_noise: As in `LayerOutput` and `PerFrame`.
        common_signal: `[frames]` bool, see `covariance_fit.common_signal`.
        load: `[frames]` the degrees of freedom that the active devices use, over those of the pilots' span.
    """

    leakage: Tensor
    distortion: Tensor
    load: Tensor
    overlap: Tensor
    lowest_noise: Tensor
    log_marginal: Tensor
    common_signal: Tensor


class ExactIteration(CandidateIteration):
    """The start, the scans, the layers with the estimate of the noise, and the result.

    Attributes:
        shortlist: The candidate set to run it on.
        may_share_profile: Whether the pilots are small enough for the second run of `crowded`.
    """

    linear_step = "exact"

    def __init__(
        self,
        problem: Problem,
        layer: ExactLayer,
        search: nn.Module,
        array: ArrayStep | None,
        max_layers: int,
        tolerance: float,
    ) -> None:
        self.problem, self.pilots = problem, problem.pilots
        self.exact_layer, self.search = layer, search
        # Its 16 columns hold too little of a band that is wide enough to be split.
        self.array = array if layer.dictionary.S == 1 else None
        self.dictionary, self.settings = layer.dictionary, layer.settings
        self.max_layers, self.tolerance = max_layers, tolerance
        s, K = self.settings, self.pilots.K
        self.adaptive_damping = s.adaptive_damping
        extra = K if s.small_book >= K else 1
        self.shortlist = Shortlist(self, s, extra, K if s.medium_book >= K else s.capacity)
        self.may_share_profile = s.medium_book >= K and self.dictionary.largest_block <= s.most_fit_elements

    def start(self) -> ShortlistState:
        problem, state = self.problem, ShortlistState.empty(self.problem, None)
        given = torch.zeros_like(problem.power) if problem.noise is None else problem.noise
        floor = given.double() + self.settings.least_noise
        noise = first_noise(self.pilot_symbols(state.y), floor, self.dictionary)
        # If the first scan finds nobody, a second one would only repeat it.
        scan = state.last_scan._replace(power=state.power, active=torch.zeros_like(state.power))
        return state._replace(
            last_scan=scan,
            per_frame=PerFrame(noise, floor < 0, noise.variance.mean(1), floor, problem.rate, problem.gain),
        )

    def pilot_symbols(self, grid: Tensor) -> Tensor:
        """`[frames, M, U, N]` in double precision, from `[frames, N, T, M]`."""
        return grid[:, :, self.dictionary.symbols].permute(0, 3, 2, 1).to(torch.complex128).contiguous()

    @cached_property
    def all_pilots(self) -> Tensor:
        """`[K, U, N]` in double precision."""
        return self._pilots_of(torch.arange(self.pilots.K, device=self.problem.y.device))

    def _pilots_of(self, devices: Tensor) -> Tensor:
        return self.pilots.unit(devices)[..., self.dictionary.symbols, :].to(torch.complex128)

    def scan(self, state: ShortlistState, frames: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        s, K = self.settings, self.pilots.K
        residual, noise, prob = take((state.residual, state.per_frame.noise, state.prob), frames)
        weight = noise.weight[..., None].to(prob) * self.dictionary.used
        axes, variance = noise.axes.to(residual), noise.variance.to(prob)
        covariance = (axes * variance[:, None]) @ axes.mH
        seen = Noise(weight, residual * weight[..., None], covariance, axes, variance)
        score, offset, delay = self.search(seen, None, prob, self.pilots, self.dictionary, s)
        passed, score = (score > 0).sum(1), score - s.scan_margin
        if s.medium_book >= K:
            busy = passed + prob.sum(1) / 2 >= s.busy_share * K
            busy |= take(state.per_frame.all_active, frames)
            if state.per_device is not None:  # the pilots' span holds much more than noise, but nobody shows
                busy |= (noise.shortfall > 1 - s.joint_start_share) & (score.amax(1) < 0)
            score = score + busy[:, None] * (1 - score.amin(1, keepdim=True)).clamp_min(0)
        return score, [offset, delay]

    def enter(self, state: ShortlistState, devices: Tensor, *details: Tensor) -> Candidates:
        dictionary, (offset, delay) = self.dictionary, (detail.double() for detail in details)
        pilots = self._pilots_of(devices)
        return Candidates(
            pilots=pilots,
            subcarrier_set=dictionary.subcarrier_set[devices],
            symbol_set=dictionary.symbol_set[devices],
            offset_observable=dictionary.offset_observable[devices],
            covered=torch.zeros_like(devices, dtype=torch.bool),
            offset=offset,
            delay=delay,
            power=torch.ones_like(offset),
            leakage=torch.zeros_like(offset),
            profile=torch.full_like(devices, -1),
            doppler_class=torch.zeros_like(devices),
            profile_shares=offset.new_zeros(*devices.shape, len(dictionary.ranks)),
            doppler_shares=offset.new_zeros(*devices.shape, len(DOPPLER_SHARES)),
            channel=pilots.new_zeros(*devices.shape, state.y.shape[3], *pilots.shape[2:]),
            active=torch.zeros_like(devices, dtype=torch.bool),
            inflation=torch.ones_like(offset),
        )

    def worth_keeping(self, state: ShortlistState, least_prob: float) -> Tensor:
        """The active ones. In a full frame, the prior odds alone would keep a candidate at a wrong delay."""
        return state.present if state.per_device is None else state.per_device.active

    def layer(self, state: ShortlistState, depth: int, damping: Tensor | float) -> ShortlistState:
        frame, symbols, s = state.per_frame, self.dictionary.symbols, self.settings
        # The adaptive damping is at its least once the frame makes no more progress.
        frozen = (
            torch.as_tensor(damping, device=state.y.device).expand(len(state.y)) <= s.least_damping_factor
        )
        y = self.pilot_symbols(state.y)
        own = state.per_device._replace(active=state.per_device.active & state.present)
        log_odds = self._prior_log_odds(state)
        keep_power = self.dictionary.shared and depth == 0
        conditions = Conditions(frame.noise, log_odds, frame.gain, frame.all_active, frozen, keep_power)
        own, output = self.exact_layer(y, own, state.present, state.prob.double(), conditions)

        noise, left = measure_noise(
            output.residual, output.fit, output.fit_with_all, frame.noise_floor, self.dictionary, s
        )
        share = torch.where(own.active.any(1), s.joint_start_share, s.empty_joint_start_share)
        starts = (left < share) & (depth < s.joint_start_layers)
        noise, all_active = self._annealed(noise, frame, starts)

        # The next layer takes the candidates in the order of their odds.
        order = output.log_odds.argsort(dim=1, descending=True, stable=True)
        devices, present, own = select((state.devices, state.present, own), order)
        names = "log_odds", "coefficients", "offset", "error"
        output = output._replace(**{name: select(getattr(output, name), order) for name in names})
        residual = torch.zeros_like(state.y).index_copy(
            2, symbols, output.residual.permute(0, 3, 2, 1).to(state.y)
        )
        return state._replace(
            residual=residual,
            power=mean_power(residual) / self.pilots.occupancy,
            per_frame=frame._replace(
                noise=noise,
                all_active=all_active,
                lowest_noise=frame.lowest_noise.minimum(noise.variance.mean(1)),
            ),
            devices=devices,
            present=present,
            prob=output.log_odds.sigmoid().to(state.prob),
            per_device=own,
            output=output,
        )

    def _annealed(self, noise: Whitening, last: PerFrame, starts: Tensor) -> tuple[Whitening, Tensor]:
        """The noise that the next layer assumes, and `PerFrame.all_active`.

        All candidates stay active while the noise keeps falling. It falls only slowly, so that the profiles
        grow from short to long. A few long profiles would else explain all the devices.
        """
        s, measured, before = self.settings, noise.variance.mean(1), last.noise.variance.mean(1)
        assumed = (
            (s.assumed_noise_share * measured).maximum(s.annealing_share * before).maximum(last.noise_floor)
        )
        goes_on = last.all_active & (assumed < s.joint_start_share * before)
        factor = (assumed / measured).where(goes_on, 1)
        return noise._replace(variance=noise.variance * factor[:, None]), goes_on | (
            starts & ~last.all_active
        )

    def _prior_log_odds(self, state: ShortlistState) -> Tensor:
        """`[frames, D + 1]` for `JointPosterior`. Without a given λ, they grow with the active count."""
        frames, D = state.devices.shape
        if state.per_frame.rate is not None:
            return state.per_frame.rate.double().logit()[:, None].expand(frames, D + 1)
        count = torch.arange(D + 1, device=state.y.device, dtype=torch.float64)
        factor = (self.settings.activity_odds + (count / self.settings.many_active).square()).clamp_max(1)
        odds = factor * (count + 1) / (self.pilots.K - count).clamp_min(1)
        return odds.log().expand(frames, D + 1)

    def change(self, old: ShortlistState, new: ShortlistState, damping: Tensor | float) -> Tensor:
        before, now = (state.per_frame.noise.variance.mean(1) for state in (old, new))
        unsettled = ((now / before - 1).abs() > _NOISE_TOLERANCE) & (new.power > 0)
        # The change counts against the noise, which is above the residual if the fit has absorbed much of it.
        change = super().change(old, new, 1.0) * (new.power / now.to(new.power)).clamp_max(1)
        unsettled |= new.per_frame.all_active | old.per_frame.all_active
        return change.masked_fill(unsettled, torch.inf)

    def _common_signal(self, state: ShortlistState) -> Tensor:
        if not self.may_share_profile:
            return torch.zeros_like(state.power, dtype=torch.bool)
        noise, silent = state.per_frame.noise, ~state.of_all(state.per_device.active, self.pilots.K)
        residual = noise.applied(state.output.residual) * noise.weight[:, None, None].sqrt()
        return common_signal(residual, self.all_pilots, silent, self.dictionary, self.settings)

    def without_output(self, state: ShortlistState) -> ShortlistState:
        return state._replace(output=None)

    def estimate(self, state: ShortlistState, depth: int) -> Estimate:
        output, own, dictionary, K = state.output, state.per_device, self.dictionary, self.pilots.K
        grid, real = dictionary.grid, state.prob.dtype
        power = squared(own.channel).mean((2, 3, 4)).to(real)
        distortion = may_be_distortion(own.pilots, power * (state.prob >= 0.5), self.settings)
        prob = state.prob * ~distortion
        if self.array is not None and own.active.any():
            noise = state.per_frame.noise
            output = with_array(self.array, own, output, noise, dictionary, self.settings, state.y.dtype)
        coefficients = output.coefficients.to(state.y) * prob[..., None, None, None]
        doppler, kriging = dictionary.doppler[own.doppler_class], dictionary.kriging[own.doppler_class]
        rate, jakes = state.per_frame.rate, Jakes(grid.times or range(dictionary.T))
        return ExactEstimate.on_candidates(
            state.devices,
            (K, dictionary.T, dictionary.N),
            Trajectories(coefficients, (output.offset.to(real), doppler, kriging), jakes),
            {
                "activity_prob": prob,
                "error_var": prob * (output.error.to(real) + (1 - prob) * power),
                "frequency_offset": output.offset.to(real) / grid.symbol_duration,
                "mean_delay": own.delay.to(real) / grid.spacing,
                "leakage": own.leakage.to(real),
            },
            state.present,
            times=grid.times,
            noise_var=state.per_frame.noise.variance.mean(1).to(real),
            channel_gain=(prob * power).sum(1) / (prob.sum(1) + 1e-6),
            activity_rate=prob.sum(1) / K if rate is None else rate,
            residual_share=state.power,
            offset_observable=dictionary.offset_observable & ~state.of_all(own.covered & own.active, K),
            distortion=distortion.any(1),
            overlap=output.overlap.to(real),
            log_marginal=output.log_marginal.detach(),
            common_signal=self._common_signal(state),
            lowest_noise=state.per_frame.lowest_noise.to(real),
            load=(output.fit.static_freedom / (state.y.shape[3] * dictionary.span_size)).to(real),
        )
