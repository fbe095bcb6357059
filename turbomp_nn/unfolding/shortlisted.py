"""A static receiver's calls on a shortlist, with its layers on all devices for the frames that need them."""

from contextlib import suppress
from statistics import NormalDist

import torch
from torch import Tensor

from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface import Estimate, Problem, Receiver
from turbomp_nn.interface.estimate import Collector
from turbomp_nn.kernels.backend import with_loop
from turbomp_nn.kernels.layout import Rules
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.memoisation import memoising
from turbomp_nn.operators.matched import conjugates, dft_filter
from turbomp_nn.priors.bernoulli_gaussian import BernoulliGaussian
from turbomp_nn.priors.mixture import SHORTLIST_CAUTION, GaussianMixture
from turbomp_nn.unfolding import safeguards, shortlist
from turbomp_nn.unfolding.network import TurboMP
from turbomp_nn.unfolding.state import take
from turbomp_nn.unfolding.steady import DAMPING, Steady

# Complex numbers of workspace per chunk of frames.
_CPU_CHUNK, _GPU_CHUNK = 2**23, 2**28
# A shortlist pays where a few devices stand out. If the first scan's clear finds hold less than this share of
# the power, the frame is noisy, crowded or unlike the prior, and many devices matter a little.
_LEAST_CLEAR = 0.6
# A listed device costs about as much as this many do in the FFTs.
_DEVICES_PER_FIND = 7


class Shortlisted(Receiver):
    """Does the work of `receiver`, which has one group of columns, on a shortlist.

    A frame that does not converge there gets the receiver's own layers on all devices, if memory allows.

    Args:
        choosy: Those layers cost little, so hand them every frame that does not suit a shortlist.
    """

    short_operations = True

    def __init__(self, receiver: TurboMP, choosy: bool) -> None:
        super().__init__()
        self.receiver, self.anchor, self.choosy = receiver, receiver.anchor, choosy

    def coefficient_count(self, N: int) -> int:
        return self.receiver.coefficient_count(N)

    def workspace(self, pilots: Pilots, M: int) -> int:
        R, D = self.coefficient_count(pilots.N), min(pilots.K, 100)
        scan = pilots.K * (R if isinstance(pilots, DftPilots) else pilots.N * (pilots.T + 2))
        listed = D * pilots.N * (4 * pilots.T + 2 * M) + self.receiver.priors[0].workspace(M, R, D)
        return scan + listed + self.result_size(pilots, M)

    def chunk_size(self, frames: int, M: int, pilots: Pilots) -> int:
        budget = _CPU_CHUNK if self.anchor.is_cpu else _GPU_CHUNK
        return max(1, min(frames, budget // self.workspace(pilots, M), 256))

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        frames, M, _ = problem.y.shape
        collector, left = Collector(frames), torch.ones_like(problem.power, dtype=torch.bool)
        with memoising():
            iteration, schedule = Steady(self.receiver, problem), self.receiver.schedule
            estimate, suited = self._compiled(iteration), torch.arange(frames, device=left.device)
            if estimate is None:
                state = iteration.start()
                if self.choosy:
                    share, finds = iteration.clear_finds(state)
                    suited = suited[(share >= _LEAST_CLEAR) & (finds <= _most_finds(problem.pilots))]
                    state = take(state, suited)
                if len(suited):
                    estimate = shortlist.iterate(iteration, state, None, False)
        if estimate is not None:
            assert estimate.converged is not None and estimate.layers is not None
            collector.put(suited, estimate)
            left[suited] = ~estimate.converged if schedule.tolerance else estimate.layers == 0
        if left.any() and self._has_room(M, problem.pilots):
            for some in left.nonzero()[:, 0].split(self.receiver.chunk_size(frames, M, problem.pilots)):
                collector.put(some, self.receiver.infer(take(problem, some), None, False))
        return collector.result()

    def _has_room(self, M: int, pilots: Pilots) -> bool:
        if self.choosy:  # a frame that was handed over has no other answer, so a refusal must stand
            self.receiver.require_room(1, M, pilots)
        with suppress(TurboMPError):
            self.receiver.require_room(1, M, pilots)
            return True
        return False

    def _compiled(self, iteration: Steady) -> Estimate | None:
        """The same estimate from one compiled loop, where there is one."""
        problem, pilots, schedule = iteration.problem, iteration.pilots, self.receiver.schedule
        prior, mixture = iteration.prior, None
        if type(prior) is GaussianMixture:
            mixture = prior.log_weight.log_softmax(0), prior.log_eigenvalue.exp(), prior.projectors
        elif type(prior) is not BernoulliGaussian:
            return None
        source: tuple[Tensor, ...]
        if isinstance(pilots, DftPilots):
            source = *dft_filter(pilots, problem.y), pilots.roots(problem.y.device)
        else:
            source = (conjugates(pilots, problem.y),)
        rules = Rules(
            schedule.max_layers,
            iteration.tolerance,
            DAMPING,
            iteration.hopefuls,
            iteration.room,
            -NormalDist().inv_cdf(min(shortlist.FALSE_FINDS / pilots.K, 0.5)),
            _LEAST_CLEAR if self.choosy else -1,
            _most_finds(pilots) if self.choosy else pilots.K,
            SHORTLIST_CAUTION,
            shortlist.SILENT,
            shortlist.OUT_OF_DATE,
            shortlist.STALLED,
            shortlist.STALLED_WHILE_FINDING,
            shortlist.LEAST_GAP,
            shortlist.MOST_GAP,
            shortlist.LINGERING,
            shortlist.RETREAT,
            shortlist.LEAST_PACE,
            safeguards.WHITE,
            *iteration.learn,
            safeguards.least_rate(pilots.K),
            safeguards.MAX_RATE,
            safeguards.LEAST_PILOT_SNR,
            safeguards.LEAST_NOISE,
            float(self.receiver.mismatch(problem)),
            safeguards.NOTHING_EXPLAINED if schedule.abstain else 1e30,
            safeguards.BEYOND_DOUBT,
        )
        model = iteration.basis, iteration.variances, iteration.symbols, iteration.scanned
        if (found := settle(problem.y, iteration.theta(), model, mixture, source, pilots.K, rules)) is None:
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
        )


def _most_finds(pilots: Pilots) -> int:
    return pilots.K // _DEVICES_PER_FIND


@with_loop
def settle(*arguments: object) -> tuple[Tensor, ...] | None:
    """`compiled_shortlist.settle`. Its plain form is `Steady` under `shortlist.iterate`."""
    return None
