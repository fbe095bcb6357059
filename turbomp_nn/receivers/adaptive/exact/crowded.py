"""A second run on a crowded frame, in which all devices share one delay profile.

When the devices fill the span of the pilots, too little is left to learn each one's delay and profile from.
Together they may even look like noise. But they still show the profile that they have in common. The second
run takes that profile from `covariance_fit`. The run with the higher marginal likelihood is returned.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from turbomp_nn.interface import Estimate
from turbomp_nn.receivers.adaptive.exact.covariance_fit import fit_shared_profile
from turbomp_nn.receivers.adaptive.exact.iteration import ExactEstimate, ExactIteration
from turbomp_nn.receivers.adaptive.exact.noise import white_noise
from turbomp_nn.unfolding.candidates import ShortlistState
from turbomp_nn.unfolding.loop import unfold
from turbomp_nn.unfolding.state import take


class SharedProfileIteration(ExactIteration):
    """The layers of `first` on one of its frames, `[1]`, with all K devices and with their shared profile.

    Attributes:
        fit: The `SharedProfile` that the layers start from.
        log_occam: ln of the profile's Occam factor, by the Bayesian information criterion.
    """

    def __init__(self, first: ExactIteration, frame: Tensor) -> None:
        super().__init__(first.receiver, take(first.problem, frame), first.dictionary)
        self._start, pilots = super().start(), self.dictionary.pilots_of(self.pilots)
        y, floor = self.dictionary.on_pilot_symbols(self._start.y), self._start.per_frame.noise_floor
        self.fit = fit = fit_shared_profile(y[0], pilots, floor[0], self.dictionary, self.settings)
        self._noise = white_noise(y, fit.noise[None], self.dictionary, measured=False)
        self.dictionary = self.dictionary.with_profile(fit.delays, fit.shares)
        # Each mode that the strongest device shows counts as one parameter.
        modes = int((fit.power.max() * self.dictionary.variance > fit.noise).sum())
        self.log_occam = -modes / 2 * math.log(y.shape[1] * self.dictionary.span_size)

    def start(self) -> ShortlistState:
        """All K devices by falling power, with the powers and the noise of the fit."""
        state, fit, noise = self._start, self.fit, self._noise
        power, devices = fit.power[None].sort(dim=1, descending=True, stable=True)
        zeros = torch.zeros_like(power)
        own = self.enter(state, devices, zeros, zeros + fit.shares @ fit.delays)
        return state._replace(
            devices=devices,
            present=zeros == 0,
            score=zeros.to(state.prob),
            prob=(power * self.dictionary.elements > fit.noise).to(state.prob),
            per_device=own._replace(power=power),
            per_frame=state.per_frame._replace(noise=noise, lowest_noise=noise.level, keep_power=True),
        )


def with_shared_profiles(estimate: Estimate, first: ExactIteration, layers: int | None) -> Estimate:
    """The `estimate` of the `first` run, with each crowded frame replaced if its second run is better."""
    assert isinstance(estimate, ExactEstimate)
    # The second run needs no segments, and so it loses nothing at their edges.
    crowded = estimate.crowded | ((estimate.load > 0) & (first.dictionary.S > 1))
    better = estimate
    for frame in (crowded & first.dictionary.may_share_profile).nonzero():
        second = SharedProfileIteration(first, frame)
        needed = estimate.log_marginal[frame] - second.log_occam
        # On static channels, the marginal likelihood stays below the maximum likelihood of the fit.
        if second.fit.log_likelihood < needed:
            continue
        other = unfold(second, layers)
        assert isinstance(other, ExactEstimate)
        if other.log_marginal > needed:
            better = better.with_frames(frame, other)
    if estimate.history and better is not estimate:
        better = replace(better, history=(*estimate.history[:-1], replace(better, history=())))
    return better
