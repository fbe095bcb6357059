"""The paper's iteration, with a basis and a prior that are learned from channel draws."""

from typing import Any

import torch
from torch import Tensor

from turbomp_nn._internal.tracing import has_values, is_traced
from turbomp_nn.errors import TurboMPError, plain_number, require_integer, require_number
from turbomp_nn.interface import Estimate, Problem, Receiver, Recipe
from turbomp_nn.interface.diagnosis import CANDIDATES_FULL, SHIFT_LEAKAGE
from turbomp_nn.link.ambiguity import cyclic_shift_span
from turbomp_nn.link.pilots import DftPilots, Pilots
from turbomp_nn.operators.basis import LearnedBasis
from turbomp_nn.operators.covariance import clusters
from turbomp_nn.priors import BernoulliGaussian, GaussianMixture, Prior
from turbomp_nn.receivers.static import fit
from turbomp_nn.receivers.static.shortlisted import Shortlisted
from turbomp_nn.receivers.trained import TrainedReceiver
from turbomp_nn.unfolding import Schedule, TurboMP

# AMP has a variance for each subcarrier, so it needs little damping.
_AMP_DAMPING = 0.9
# With distinct DFT rows, the FFT over all devices is as fast as a shortlist below _FEW devices. From _MANY
# devices on, the shortlist is always faster.
_FEW, _MANY = 500, 4000
# A layer on a shortlist has twice as many operations. On a GPU each is a kernel launch, so K must be large.
_MANY_FOR_A_GPU = 200_000
# Resolution cells between two shifts, per column of the basis. The mixture failed at 0.64, and not at 0.86.
_LEAST_SPAN = 0.75
_DAMPED = {"damping": 0.7, "residual_rule": True}
# AMP on the candidates calls none of these, so a subclass that overrides one keeps the Turbo step.
_TURBO_METHODS = ("infer", "prepare", "system_for", "start", "advance", "step", "damping")


class _LearnedReceiver(TrainedReceiver):
    """Starts with placeholders of the right shapes, which a fit or a checkpoint fills in.

    The layers' dampings are trained from an initial `damping`, which a checkpoint records as
    `trained_damping`. If another `damping` is given, it replaces the trained values in every layer.

    With `shortlist=None`, a call that needs only the converged answer runs AMP on the candidates wherever
    that is faster. True and False have the same meaning as in `TurboMP`.
    """

    initial_options = staticmethod(fit.sizes)
    needs_fit = property(fit.has_placeholders)

    def __init__(
        self,
        prior: Prior,
        N: int,
        rank: int,
        subcarrier_spacing: float = 15e3,
        damped_layers: int = 8,
        threshold: float = 0.5,
        untied_layers: int = 0,
        trained_damping: float | None = None,
        shortlist: bool | None = None,
        **schedule: Any,
    ) -> None:
        N = require_integer("N", N)
        spacing = require_number("subcarrier_spacing (Hz)", subcarrier_spacing, 0)
        basis = LearnedBasis(N**0.5 * torch.eye(N, rank))
        schedule = {"abstain": True} | {name: plain_number(value) for name, value in schedule.items()}
        super().__init__(
            basis,
            [prior],
            Schedule(**schedule),
            damped_layers=damped_layers,
            threshold=threshold,
            shortlist=False if shortlist is None else shortlist,
        )
        self.options = {"N": N, "rank": rank, "subcarrier_spacing": spacing, "threshold": self.threshold}
        self.options |= {"damped_layers": len(self.damping_logit), **schedule}
        if trained_damping is not None:
            trained_damping = require_number("trained_damping", trained_damping, 0, 1, "(]")
        self.options["trained_damping"] = trained_damping or self.schedule.damping
        if shortlist is not None:
            self.options["shortlist"] = self.shortlist
        self._trained_from = trained_damping
        self.register_load_state_dict_post_hook(_LearnedReceiver._apply_given_damping)
        self.untie(untied_layers)
        if shortlist and (obstacle := self._needs_all_devices()):
            raise TurboMPError(f"shortlist=True cannot be combined with {obstacle}. Leave out one of them.")

    @property
    def usual_amp_damping(self) -> float:
        return _AMP_DAMPING if self.schedule.damping < 1 else 1.0

    def quickest(self, pilots: Pilots) -> Receiver:
        if is_traced() or not has_values(self.anchor) or self.hooked:
            return self
        if self.shortlist:
            return Shortlisted(self, selective=False)
        own_step = any(getattr(type(self), name) is not getattr(TurboMP, name) for name in _TURBO_METHODS)
        if "shortlist" in self.options or own_step or self.untied_layers or self._needs_all_devices():
            return self
        by_fft = isinstance(pilots, DftPilots) and clusters(pilots, (0, pilots.N)) is None
        if by_fft and (_FEW if self.anchor.is_cpu else _MANY_FOR_A_GPU) > pilots.K:
            return self
        return Shortlisted(self, selective=by_fft and pilots.K < _MANY)

    def _needs_all_devices(self) -> str | None:
        """The setting, if any, that only the layers on all devices support."""
        prior = self.priors[0]
        if isinstance(prior, GaussianMixture) and (not prior.screen or prior.candidates):
            return "screen=False or candidates"
        return "damping" if self.schedule.damping != Schedule.damping else self.schedule.beyond_amp()

    @torch.no_grad()
    def _apply_given_damping(self, _: object) -> None:
        """After weights were loaded: a `damping` that is not the training's replaces the trained values."""
        given, trained_from = self.schedule.damping, self._trained_from or self._start_in_release_0_1()
        if trained_from is not None and trained_from != given:
            self.damping_logit.fill_(given).logit_(eps=1e-3)
        self._trained_from, self.options["trained_damping"] = None, given

    def _start_in_release_0_1(self) -> float | None:
        """That release did not record where the dampings started. But it left the last one untrained."""
        if not len(self.damping_logit) or self.damping_logit.is_meta:
            return None
        at_default = abs(float(self.damping_logit[-1].sigmoid()) - Schedule.damping) < 1e-6
        return Schedule.damping if at_default else None


class SubspaceReceiver(_LearnedReceiver):
    """A learned N × `rank` basis, with one variance per column."""

    kind = "turbo_mp_subspace"
    recipe = Recipe(T_range=(2, 12), snr_db_range=(-15, 30), options=_DAMPED, fit={"max_snr_db": 30})
    initial_fit = fit.subspace

    def __init__(self, N: int, rank: int, **options: Any) -> None:
        rank = require_integer("rank", rank)
        super().__init__(BernoulliGaussian(torch.ones(rank) / rank), N, rank, **options)


class MixtureReceiver(_LearnedReceiver):
    """A learned N × `rank` basis, with a mixture of `components` Gaussians over it.

    `screen` and `candidates` are those of `GaussianMixture`.
    """

    kind = "turbo_mp_mixture"
    recipe = Recipe(T_range=(2, 12), snr_db_range=(-10, 20), options=_DAMPED, fit={"max_snr_db": 20})
    initial_fit = fit.mixture
    retrain_with = " channel=broad"

    def __init__(
        self,
        N: int,
        rank: int,
        components: int,
        screen: bool = True,
        candidates: int | None = None,
        **options: Any,
    ) -> None:
        rank = require_integer("rank", rank)
        components = require_integer("components", components)
        axes = torch.eye(rank).expand(components, -1, -1)
        eigenvalues = torch.ones(components, rank) / rank
        prior = GaussianMixture(torch.ones(components), eigenvalues, axes, screen, candidates)
        super().__init__(prior, N, rank, **options)
        self.options |= {"components": components, "screen": prior.screen}
        if candidates is not None:
            self.options["candidates"] = prior.candidates

    def find_doubts(self, estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
        doubts, prior, K = super().find_doubts(estimate, problem), self.priors[0], problem.pilots.K
        if isinstance(prior, GaussianMixture) and (limit := prior.limit(K) or K) < K:
            doubts[CANDIDATES_FULL] = estimate.activity_prob.sum(1) > 0.9 * limit
        # Some components have long delays. They reach into the next shift, whose false alarm is then strong.
        span, (N, rank) = cyclic_shift_span(problem.pilots), estimate.basis.shape
        if span is not None and span * N < _LEAST_SPAN * rank:
            doubts[SHIFT_LEAKAGE] = (estimate.activity_prob >= problem.threshold).sum(1) > 1
        return doubts
