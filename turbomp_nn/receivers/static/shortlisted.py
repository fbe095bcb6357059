"""The quickest way to a learned receiver's converged answer: AMP on the candidates, compiled if possible."""

from copy import copy
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from turbomp_nn._internal.kernels.backend import has_loops, with_loop
from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface import Estimate, Footprint, Problem, Receiver
from turbomp_nn.interface.estimate import Collector
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators.candidates import conjugates, dft_filter
from turbomp_nn.priors.bernoulli_gaussian import BernoulliGaussian
from turbomp_nn.priors.mixture import VARIANCE_INFLATION, GaussianMixture
from turbomp_nn.unfolding import TurboMP, amp, candidates, safeguards
from turbomp_nn.unfolding.loop import unfold
from turbomp_nn.unfolding.state import Theta, take

# The devices above the first scan's threshold must hold this share of the power. Otherwise the frame is
# noisy, crowded or unlike the prior, and the Turbo step is up to 1 dB more accurate.
_LEAST_FOUND_SHARE = 0.6
# A candidate costs about as much as this many devices do in the FFTs.
_COST_OF_A_CANDIDATE = 7


class Shortlisted(Receiver):
    """Runs `receiver` on a shortlist.

    A frame that does not converge is repeated on all devices, if memory allows.

    Args:
        selective: Run the layers on all devices for each frame that does not suit a shortlist.
    """

    short_operations = True

    def __init__(self, receiver: TurboMP, selective: bool) -> None:
        super().__init__()
        self.receiver, self.anchor, self.selective = receiver, receiver.anchor, selective

    def coefficient_count(self, N: int) -> int:
        return self.receiver.coefficient_count(N)

    def footprint(self, pilots: Pilots, M: int) -> Footprint:
        return amp.footprint(pilots, M, self.coefficient_count(pilots.N), self.receiver.priors[0])

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        frames, M, _ = problem.y.shape
        collector, left = Collector(frames), torch.ones_like(problem.power, dtype=torch.bool)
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
        if not left.any():
            return collector.result()
        turbo = copy(self.receiver)
        turbo.shortlist = False
        try:
            turbo.require_room(1, M, problem.pilots)
        except TurboMPError:
            if self.selective:  # a frame that skipped the shortlist has no other estimate
                raise
            return collector.result()
        for some in left.nonzero()[:, 0].split(turbo.chunk_size(frames, M, problem.pilots)):
            collector.put(some, turbo.infer(take(problem, some), None, False))
        return replace(collector.result(), linear_step="turbo" if left.all() else "amp+turbo")

    def _compiled(self, iteration: amp.AmpIteration) -> Estimate | None:
        """The same estimate from one compiled loop, where there is one."""
        problem, pilots, prior = iteration.problem, iteration.pilots, self.receiver.priors[0]
        known_prior = type(prior) in (BernoulliGaussian, GaussianMixture)
        if not known_prior or self.receiver.untied_layers or not has_loops(problem.y):
            return None
        mixture = None
        if isinstance(prior, GaussianMixture):
            mixture = prior.log_weight.log_softmax(0), prior.log_eigenvalue.exp(), prior.projectors
        if isinstance(pilots, DftPilots):
            rows, weight = dft_filter(pilots, problem.y)
            book = {"rows": rows, "weight": weight, "roots": pilots.roots(problem.y.device)}
        else:
            book = {"conjugates": conjugates(pilots, problem.y)}
        dampings = [float(iteration.damping(depth)) for depth in range(len(self.receiver.damping_logit) + 2)]
        if (found := converge(iteration, dampings, mixture, book, self._settings(iteration))) is None:
            return None
        out, last = found
        theta = Theta(last["gain"][:, None], last["least_noise"], last["rate"])
        test = iteration.energy_test(amp.StaticFrame(theta, last["floor"], last["noise"], out.interference))
        return Estimate(
            out.prob,
            out.coefficients,
            iteration.basis.clone(),
            error_var=out.error,
            converged=last["converged"] > 0,
            layers=last["layers"].long(),
            noise_var=last["noise"],
            channel_gain=last["gain"],
            activity_rate=last["rate"],
            residual_share=last["power"],
            linear_step=iteration.linear_step,
            activity_llr=out.llr.where(out.listed, test.llr(out.score)),
        )

    def _settings(self, iteration: amp.AmpIteration) -> dict[str, float]:
        """The numbers that the compiled loop shares with the plain layers, by name."""
        K = iteration.pilots.K
        limits = {name.lower(): value for name, value in vars(safeguards).items() if name.isupper()}
        own = {
            "max_layers": iteration.max_layers,
            "tolerance": iteration.tolerance,
            "extra_candidates": iteration.shortlist.extra_candidates,
            "capacity": iteration.shortlist.capacity,
            "scan_quantile": candidates.normal_quantile(amp.SETTINGS.scan_false_alarms / K),
            "selective": self.selective,
            "least_found_share": _LEAST_FOUND_SHARE,
            "most_found": K // _COST_OF_A_CANDIDATE,
            "variance_inflation": VARIANCE_INFLATION,
            "mismatch": float(iteration.mismatch),
            "learns_gain": iteration.learn.gain,
            "learns_rate": iteration.learn.rate,
            "abstain": iteration.schedule.abstain,
            "least_rate": safeguards.least_rate(K),
            "elements": float(iteration.symbols.sum()),
        }
        return asdict(amp.SETTINGS) | limits | own


def _suits_a_shortlist(iteration: amp.AmpIteration) -> Tensor:
    """`[frames]` bool, true where the first scan shows a few devices that hold most of the power."""
    state, K = iteration.start(), iteration.pilots.K
    score, test = iteration.scan(state, None)[0], iteration.energy_test(state.per_frame)
    found, excess = score > 0, score + test.threshold - test.samples
    share = (excess * found).sum(1) / (state.y.shape[3] * iteration.symbols.sum())
    return (share >= _LEAST_FOUND_SHARE) & (found.sum(1) <= K // _COST_OF_A_CANDIDATE)


@with_loop
def converge(*arguments: object) -> Any:
    """`compiled_shortlist.converge`. Its plain form is `AmpIteration` under `unfold`."""
    return None
