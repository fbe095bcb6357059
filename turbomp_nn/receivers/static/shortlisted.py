"""The quickest way to a learned receiver's converged answer: AMP on the candidates, compiled if possible."""

from contextlib import suppress
from copy import copy
from dataclasses import asdict

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.backend import with_loop
from turbomp_nn._internal.memoisation import memoising
from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface import Estimate, Problem, Receiver
from turbomp_nn.interface.estimate import Collector
from turbomp_nn.interface.receiver import Footprint
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators.matched import conjugates, dft_filter
from turbomp_nn.priors.bernoulli_gaussian import BernoulliGaussian
from turbomp_nn.priors.mixture import VARIANCE_INFLATION, GaussianMixture
from turbomp_nn.unfolding import amp, safeguards
from turbomp_nn.unfolding.candidates import noise_energy, normal_quantile
from turbomp_nn.unfolding.loop import unfold
from turbomp_nn.unfolding.network import TurboMP
from turbomp_nn.unfolding.state import take

# A shortlist is faster if a few devices dominate. Those above the first scan's threshold must hold this
# share of the power. Otherwise the frame is noisy, crowded or unlike the prior.
_LEAST_FOUND_SHARE = 0.6
# A candidate costs about as much as this many devices do in the FFTs.
_COST_OF_A_CANDIDATE = 7


class Shortlisted(Receiver):
    """Runs `receiver` on a shortlist.

    A frame that does not converge is repeated on all devices, if memory allows.

    Args:
        selective: Run the layers on all devices for each frame where a shortlist would not be faster.
    """

    short_operations = True

    def __init__(self, receiver: TurboMP, selective: bool) -> None:
        super().__init__()
        self.receiver, self.anchor, self.selective = receiver, receiver.anchor, selective
        self.on_all_devices = copy(receiver)
        self.on_all_devices.shortlist = False

    def coefficient_count(self, N: int) -> int:
        return self.receiver.coefficient_count(N)

    def footprint(self, pilots: Pilots, M: int) -> Footprint:
        return amp.footprint(pilots, M, self.coefficient_count(pilots.N), self.receiver.priors[0])

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        frames, M, _ = problem.y.shape
        collector, left = Collector(frames), torch.ones_like(problem.power, dtype=torch.bool)
        with memoising():
            iteration = self.receiver.amp_iteration(problem)
            estimate, suited = self._compiled(iteration), torch.arange(frames, device=left.device)
            if estimate is None and self.selective:
                suited = suited[_suits_a_shortlist(iteration)]
                iteration = self.receiver.amp_iteration(take(problem, suited))
            if estimate is None and len(suited):
                estimate = unfold(iteration, devices=iteration.shortlist)
        if estimate is not None:
            assert estimate.converged is not None and estimate.layers is not None
            collector.put(suited, estimate)
            left[suited] = ~estimate.converged if iteration.tolerance else estimate.layers == 0
        if not left.any() or not self._has_room(M, problem.pilots):
            return collector.result()
        turbo = self.on_all_devices
        for some in left.nonzero()[:, 0].split(turbo.chunk_size(frames, M, problem.pilots)):
            collector.put(some, turbo.infer(take(problem, some), None, False))
        estimate = collector.result()
        estimate.linear_step = "turbo" if left.all() else "amp+turbo"
        return estimate

    def _has_room(self, M: int, pilots: Pilots) -> bool:
        if self.selective:  # a frame that skipped the shortlist has no other estimate, so raise
            self.on_all_devices.require_room(1, M, pilots)
        with suppress(TurboMPError):
            self.on_all_devices.require_room(1, M, pilots)
            return True
        return False

    def _compiled(self, iteration: amp.AmpIteration) -> Estimate | None:
        """The same estimate from one compiled loop, where there is one."""
        problem, pilots, prior = iteration.problem, iteration.pilots, self.receiver.priors[0]
        if type(prior) not in (BernoulliGaussian, GaussianMixture) or self.receiver.untied_layers:
            return None
        mixture = None
        if isinstance(prior, GaussianMixture):
            mixture = prior.log_weight.log_softmax(0), prior.log_eigenvalue.exp(), prior.projectors
        source: tuple[Tensor, ...]
        if isinstance(pilots, DftPilots):
            source = *dft_filter(pilots, problem.y), pilots.roots(problem.y.device)
        else:
            source = (conjugates(pilots, problem.y),)
        theta = iteration.theta
        start = torch.stack([theta.gain[:, 0], theta.rate, theta.noise, iteration.noise_floor])
        dampings = [float(iteration.damping(depth)) for depth in range(len(self.receiver.damping_logit) + 2)]
        model = iteration.basis, iteration.variances, iteration.symbols, iteration.scanned
        found = converge(
            problem.y, start, model, mixture, source, pilots.K, dampings, self._settings(iteration)
        )
        if found is None:
            return None
        coefficients, prob, error, (converged, layers, noise, gain, rate, power) = found
        return Estimate(
            prob,
            coefficients,
            iteration.basis.clone(),
            error_var=error,
            converged=converged > 0,
            layers=layers.long(),
            noise_var=noise,
            channel_gain=gain,
            activity_rate=rate,
            residual_share=power,
            linear_step=iteration.linear_step,
        )

    def _settings(self, iteration: amp.AmpIteration) -> dict[str, float]:
        """The numbers that the compiled loop shares with the plain layers, by name."""
        K = iteration.pilots.K
        return asdict(amp.SETTINGS) | {
            "max_layers": iteration.max_layers,
            "tolerance": iteration.tolerance,
            "extra_candidates": iteration.shortlist.extra_candidates,
            "capacity": iteration.shortlist.capacity,
            "scan_quantile": normal_quantile(amp.SETTINGS.scan_false_alarms / K),
            "selective": self.selective,
            "least_found_share": _LEAST_FOUND_SHARE,
            "most_found": K // _COST_OF_A_CANDIDATE,
            "variance_inflation": VARIANCE_INFLATION,
            "mismatch": float(iteration.mismatch),
            "learns_gain": iteration.learn.gain,
            "learns_rate": iteration.learn.rate,
            "abstain": iteration.schedule.abstain,
            "white": safeguards.WHITE,
            "least_rate": safeguards.least_rate(K),
            "max_rate": safeguards.MAX_RATE,
            "least_pilot_snr": safeguards.LEAST_PILOT_SNR,
            "least_noise": safeguards.LEAST_NOISE,
            "nothing_explained": safeguards.NOTHING_EXPLAINED,
            "beyond_doubt": safeguards.BEYOND_DOUBT,
        }


def _suits_a_shortlist(iteration: amp.AmpIteration) -> Tensor:
    """`[frames]` bool, true where the first scan shows a few devices that hold most of the power."""
    state, K = iteration.start(), iteration.pilots.K
    energy, samples = iteration.matched_energy(state.residual, state.per_frame)
    found = energy > noise_energy(samples, amp.SETTINGS.scan_false_alarms / K)
    share = ((energy - samples) * found).sum(1) / (state.y.shape[3] * iteration.symbols.sum())
    return (share >= _LEAST_FOUND_SHARE) & (found.sum(1) <= K // _COST_OF_A_CANDIDATE)


@with_loop
def converge(*arguments: object) -> tuple[Tensor, ...] | None:
    """`compiled_shortlist.converge`. Its plain form is `AmpIteration` under `unfold`."""
    return None
