"""One call of the adaptive receiver with the exact linear step, as `unfolding.loop.unfold` runs it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.reference import mean_power, squared
from turbomp_nn.interface import Estimate
from turbomp_nn.interface.trajectories import TrackedEstimate
from turbomp_nn.receivers.adaptive.array import after_exact_step
from turbomp_nn.receivers.adaptive.exact.dictionary import ExactDictionary
from turbomp_nn.receivers.adaptive.exact.layer import ExactLayer, LayerOutput
from turbomp_nn.receivers.adaptive.exact.noise import Conditions, common_signal, measure_noise, white_noise
from turbomp_nn.receivers.adaptive.exact.prior import Candidates, may_be_distortion
from turbomp_nn.receivers.adaptive.iteration import AdaptiveIteration
from turbomp_nn.unfolding.candidates import Shortlist, ShortlistState, select
from turbomp_nn.unfolding.state import take

# A frame has not converged while its noise variance still changes by more than this share in a layer.
_NOISE_TOLERANCE = 0.1


@dataclass(kw_only=True)
class ExactEstimate(TrackedEstimate):
    """With what the doubts and the second run of `crowded` need. All but the first are `[frames]`.

    Attributes:
        leakage: `[frames, K]` the offset that a device's inter-carrier interference shows, in units of Δf.
        distortion: True where `may_be_distortion` has removed a detection.
        load: The degrees of freedom that the active devices use, over those of the pilots' span.
        crowded, overloaded: Whether the devices overlap enough for a second run, and for a doubt.
        log_marginal: As in `LayerOutput`.
    """

    leakage: Tensor
    distortion: Tensor
    load: Tensor
    crowded: Tensor
    overloaded: Tensor
    log_marginal: Tensor


class ExactIteration(AdaptiveIteration):
    """The start, the scans, the layers with the estimate of the noise, and the result."""

    linear_step = "exact"
    result = ExactEstimate
    dictionary: ExactDictionary

    def shortlist(self) -> Shortlist:
        """The candidate set to run it on."""
        s, K = self.settings, self.pilots.K
        return Shortlist(self, s, K if s.small_book >= K else 1, K if s.medium_book >= K else s.capacity)

    def start(self) -> ShortlistState:
        """All of y counts as white noise."""
        problem, state = self.problem, ShortlistState.empty(self.problem, None)
        given = torch.zeros_like(problem.power) if problem.noise is None else problem.noise
        floor, no = given.double() + self.settings.least_noise, torch.zeros_like(given, dtype=torch.bool)
        noise = white_noise(self.dictionary.on_pilot_symbols(state.y), floor, self.dictionary)
        conditions = Conditions(noise, floor, noise.level, no, no, no, problem.rate, problem.gain)
        # If the first scan finds nobody, a second one would only repeat it.
        scan = state.last_scan._replace(power=state.power, active=torch.zeros_like(state.power))
        return state._replace(last_scan=scan, per_frame=conditions)

    def scan(self, state: ShortlistState, frames: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        """The scan of AMP with a higher threshold. In a busy frame of a medium book, every device passes."""
        s, K = self.settings, self.pilots.K
        residual, conditions, prob = take((state.residual, state.per_frame, state.prob), frames)
        noise = conditions.noise.of(residual, self.dictionary.used)
        score, *details = self.receiver.search(noise, None, prob, self.pilots, self.dictionary, s)
        passed, score = (score > 0).sum(1), score - s.scan_margin
        if s.medium_book >= K:
            busy = (passed + prob.sum(1) / 2 >= s.busy_share * K) | conditions.all_active
            if state.per_device is not None:  # the pilots' span holds much more than noise, but nobody shows
                busy |= (conditions.noise.shortfall > 1 - s.joint_start_share) & (score.amax(1) < 0)
            score = score + busy[:, None] * (1 - score.amin(1, keepdim=True)).clamp_min(0)
        return score, details

    def enter(self, state: ShortlistState, devices: Tensor, *details: Tensor) -> Candidates:
        """Static and not yet active, at the offset and the delay that the scan has found."""
        dictionary, M = self.dictionary, state.y.shape[3]
        pilots, no = dictionary.pilots_of(self.pilots, devices), torch.zeros_like(devices, dtype=torch.bool)
        zeros = torch.zeros_like(devices, dtype=torch.float64)
        return Candidates(
            pilots=pilots,
            support=dictionary.support[devices],
            symbol_set=dictionary.symbol_set[devices],
            offset_observable=dictionary.offset_observable[devices],
            covered=no,
            offset=details[0].double(),
            delay=details[1].double(),
            power=zeros + 1,
            leakage=zeros,
            profile=torch.full_like(devices, -1),
            doppler_class=torch.zeros_like(devices),
            profile_shares=zeros.new_zeros(*devices.shape, len(dictionary.ranks)),
            doppler_shares=zeros.new_zeros(*devices.shape, len(dictionary.doppler)),
            channel=pilots.new_zeros(*devices.shape, M, *pilots.shape[2:]),
            active=no,
            inflation=zeros + 1,
        )

    def worth_keeping(self, state: ShortlistState, least_prob: float) -> Tensor:
        """Only active ones. In a full frame, the prior odds alone would keep a candidate at a wrong delay."""
        if state.per_device is None:
            return state.present
        return state.per_device.active & ((state.prob > least_prob) | state.per_frame.was_all_active[:, None])

    def layer(self, state: ShortlistState, depth: int, damping: Tensor | float) -> ShortlistState:
        dictionary, s = self.dictionary, self.settings

        # 1. The exact step. The adaptive damping is at its least once a frame makes no more progress.
        frozen = torch.as_tensor(damping, device=state.y.device) <= s.least_damping_factor
        conditions = state.per_frame._replace(frozen=frozen.expand(len(state.y)))
        own = state.per_device._replace(active=state.per_device.active & state.present)
        step = ExactLayer(self.receiver.layer.prior, dictionary, s)
        y, prob = dictionary.on_pilot_symbols(state.y), state.prob.double()
        own, output = step(y, own, state.present, prob, conditions)

        # 2. The noise. A frame gets a joint start if all its candidates together would leave far less.
        noise, left = measure_noise(output.residual, *output.fits, conditions.noise_floor, dictionary, s)
        share = torch.where(own.active.any(1), s.joint_start_share, s.empty_joint_start_share)
        conditions = conditions.after(noise, (left < share) & (depth < s.joint_start_layers), s)

        # 3. The next layer takes the candidates in the order of their odds.
        order = output.log_odds.argsort(dim=1, descending=True, stable=True)
        devices, present, own, ordered = select((state.devices, state.present, own, output[:5]), order)
        output = LayerOutput._make(ordered + output[5:])
        residual = output.residual.permute(0, 3, 2, 1).to(state.y)
        residual = torch.zeros_like(state.y).index_copy(2, dictionary.pilot_symbols, residual)
        return state._replace(
            residual=residual,
            power=mean_power(residual) / self.pilots.occupancy,
            per_frame=conditions,
            devices=devices,
            present=present,
            prob=output.log_odds.sigmoid().to(state.prob),
            llr=output.llr.to(state.prob),
            per_device=own,
            output=output,
        )

    def change(self, old: ShortlistState, new: ShortlistState, damping: Tensor | float) -> Tensor:
        before, now = old.per_frame.noise.level, new.per_frame.noise.level
        unsettled = ((now / before - 1).abs() > _NOISE_TOLERANCE) & (new.power > 0)
        unsettled |= new.per_frame.all_active | new.per_frame.was_all_active
        # The change counts against the noise, which is above the residual if the fit has absorbed much of it.
        change = super().change(old, new, 1.0) * (new.power / now.to(new.power)).clamp_max(1)
        return change.masked_fill(unsettled, torch.inf)

    def estimate(self, state: ShortlistState, depth: int) -> Estimate:
        output, own, noise, K = state.output, state.per_device, state.per_frame.noise, self.pilots.K
        power = squared(own.channel).mean((2, 3, 4)).to(state.prob)
        distortion = may_be_distortion(own.pilots, power * (state.prob >= 0.5), self.settings)
        prob, array = state.prob * ~distortion, self.receiver.layer.array
        # The array step's 16 columns hold too little of a band that is wide enough to be split.
        if array is not None and self.dictionary.one_segment and own.active.any():
            output = after_exact_step(array, state, self.dictionary, self.settings)
        return self.reported(
            state._replace(prob=prob),
            coefficients=output.coefficients.to(state.y) * prob[..., None, None, None],
            error_var=prob * (output.error.to(prob) + (1 - prob) * power),
            own=own._replace(offset=output.offset),
            activity_rate=prob.sum(1) / K if state.per_frame.rate is None else state.per_frame.rate,
            offset_observable=self.dictionary.offset_observable & ~state.of_all(own.covered & own.active, K),
            noise_var=noise.level.to(prob),
            channel_gain=(prob * power).sum(1) / (prob.sum(1) + 1e-6),
            leakage=state.of_all(own.leakage.to(prob), K),
            distortion=distortion.any(1),
            log_marginal=output.log_marginal.detach(),
            **self._crowding(state),
        )

    def _crowding(self, state: ShortlistState) -> dict[str, Tensor]:
        """`load`, `crowded` and `overloaded` of the `ExactEstimate`."""
        output, noise, dictionary, s = state.output, state.per_frame.noise, self.dictionary, self.settings
        load = output.fits[0].static_freedom / (state.y.shape[3] * dictionary.span_size)
        unresolved = torch.zeros_like(load, dtype=torch.bool)
        if dictionary.may_share_profile:
            residual = noise.applied(output.residual) * noise.weight[:, None, None].sqrt()
            silent = ~state.of_all(state.per_device.active, self.pilots.K)
            unresolved = common_signal(residual, dictionary.pilots_of(self.pilots), silent, dictionary, s)
        # All candidates together explained most of the noise, but too few of them could be singled out.
        missed = state.per_frame.lowest_noise < s.least_joint_share * noise.level
        return {
            "load": load.to(state.prob),
            "crowded": unresolved | (output.overlap > s.crowded_overlap) | (load > s.crowded_load),
            "overloaded": unresolved | missed | (output.overlap > s.most_overlap) | (load > s.most_load),
        }
