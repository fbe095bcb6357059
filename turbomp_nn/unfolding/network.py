"""The engine: a basis, one prior per group of its columns, and a schedule.

It is the paper's Algorithm 1, unfolded into a network as in its Section V-B. `loop.unfold` runs the layers.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import probability
from turbomp_nn._internal.tracing import has_values
from turbomp_nn.errors import TurboMPError, require_flag, require_integer, require_number
from turbomp_nn.interface import Estimate, Footprint, Problem, Receiver
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.basis import Basis, BlockLinearBasis
from turbomp_nn.operators.covariance import clusters
from turbomp_nn.priors.contract import Prior
from turbomp_nn.unfolding import em, safeguards
from turbomp_nn.unfolding.layer import Layer, measure
from turbomp_nn.unfolding.linear import System
from turbomp_nn.unfolding.loop import Iteration, undamped_change, unfold
from turbomp_nn.unfolding.schedule import Schedule
from turbomp_nn.unfolding.state import Group, State, Theta

if TYPE_CHECKING:
    from turbomp_nn.unfolding.amp import AmpIteration

# With fewer coefficients than this, threads would mostly wait for Python's interpreter lock.
_THREAD_WORK = 2**18


class TurboMP(Receiver):
    """Turbo message passing, unfolded into layers.

    Args:
        basis: Ψ.
        priors: One per group of the basis's columns: a `Prior`, or any module that `call_denoiser` takes.
        schedule: By default, all columns at once.
        mismatch: The model error σ_w² − σ_N², per unit of received signal power. It is what the basis cannot
            represent. In this form, one trained value is right at every SNR. Trainable.
        activity_rate: λ, or EM's start value for it. Trainable.
        damped_layers: This many layers after the first have a trainable damping of their own. A layer's
            damping affects only the next layer, so training L layers trains L − 2 dampings.
        threshold: A device counts as active from this probability up.
        untied_layers: This many layers have parameters of their own (see `untie`); 0 shares them all.
        shortlist: Run AMP on the candidates that scans find (`unfolding.amp`), in every call and in
            training. Otherwise the layers run the paper's Turbo step on all K devices.
    """

    least_band_share = 3 / 4
    learning_rate_groups = ("basis", "damping")

    def __init__(
        self,
        basis: Basis,
        priors: Sequence[nn.Module],
        schedule: Schedule | None = None,
        mismatch: float = 1e-3,
        activity_rate: float = 0.05,
        damped_layers: int = 0,
        threshold: float = 0.5,
        untied_layers: int = 0,
        shortlist: bool = False,
    ) -> None:
        super().__init__(threshold)
        require_number("mismatch", mismatch, 0)
        require_number("activity_rate (λ)", activity_rate, 0, 1)
        damped_layers = require_integer("damped_layers", damped_layers, 0)
        if not isinstance(priors, Sequence | nn.ModuleList) or not len(priors):
            raise TurboMPError("priors must be a list with one prior per group of columns, such as [prior].")
        self.basis = basis
        self.layer = Layer(priors, schedule or Schedule(order=tuple(range(len(priors)))))
        if self.schedule.gain_per_group and not all(prior.states_variances for prior in self.priors[1:]):
            raise TurboMPError("gain_per_group needs each later group's module to have a method variances().")
        self.log_mismatch = nn.Parameter(torch.tensor(float(mismatch)).log())
        self.rate_logit = nn.Parameter(torch.tensor(float(activity_rate)).logit())
        self.shortlist = require_flag("shortlist", shortlist)
        start = torch.full((damped_layers,), self.schedule.damping).logit(eps=1e-3)
        if shortlist:
            if setting := self.schedule.beyond_amp():
                name = "more than one prior" if len(priors) > 1 else setting
                raise TurboMPError(f"shortlist=True cannot be combined with {name}. Leave out one of them.")
            # Each linear step has its own dampings, and only those that run are trained.
            self.register_buffer("damping_logit", start)
            start = torch.full_like(start, self.usual_amp_damping).logit(eps=1e-3)
            self.damping_amp_logit = nn.Parameter(start)
        else:
            self.damping_logit = nn.Parameter(start)
        self.register_load_state_dict_pre_hook(_adopt_dampings)
        self.later_layers = nn.ModuleList()
        self.register_load_state_dict_pre_hook(_spread_shared_weights)
        self.untie(untied_layers)

    def untie(self, layers: int) -> "TurboMP":
        """Give each of the first `layers` layers its own priors, σ_w² and λ; deeper ones reuse the last.

        It works in place and changes no answer: each new layer starts as a copy of the one before it.
        """
        layers = require_integer("untied_layers", layers, self.untied_layers)
        if not layers:
            return self
        if not self.untied_layers:
            for name in ("log_noise_factor", "rate_shift"):
                zero = torch.zeros_like(self.rate_logit)
                setattr(self.layer, name, nn.Parameter(zero, self.rate_logit.requires_grad))
        while self.untied_layers < layers:
            self.later_layers.append(deepcopy(self.layer_at(layers)))
        if isinstance(options := getattr(self, "options", None), dict):
            options["untied_layers"] = layers
        return self

    @property
    def untied_layers(self) -> int:
        """How many layers have parameters of their own; 0 if all share them."""
        return 0 if self.layer.rate_shift is None else 1 + len(self.later_layers)

    def layer_at(self, depth: int) -> Layer:
        """The module that runs at `depth`, counted from 0."""
        depth = min(depth, len(self.later_layers))
        return cast(Layer, self.later_layers[depth - 1]) if depth else self.layer

    def parameters_by_layer(self) -> list[list[nn.Parameter]]:
        """Each untied layer's own parameters. The basis, the start values and the damping are in none."""
        return [list(self.layer_at(depth).parameters()) for depth in range(self.untied_layers)]

    @property
    def schedule(self) -> Schedule:
        """The settings of the iteration."""
        return self.layer.schedule

    @schedule.setter
    def schedule(self, schedule: Schedule) -> None:
        for depth in range(1 + len(self.later_layers)):
            self.layer_at(depth).schedule = schedule

    @property
    def short_operations(self) -> bool:  # type: ignore[override]
        """True unless it has a user's module, which may not be thread-safe."""
        ours = ("turbomp_nn.", "torch.nn.modules.container")
        return all(type(part).__module__.startswith(ours) for part in self.modules())

    def least_chunk(self, M: int, pilots: Pilots) -> int:
        return _THREAD_WORK // (M * pilots.K * self.coefficient_count(pilots.N))

    @property
    def priors(self) -> list[Prior]:
        """The prior of each group of columns, in the first layer."""
        return [prior for prior in self.layer.priors if isinstance(prior, Prior)]

    def damping(self, depth: int) -> Tensor | float:
        """Weight of the new message in the layer `depth`, counted from 0. The first has no old message."""
        if 0 < depth <= len(self.damping_logit) and self.schedule.damping < 1:
            return self.damping_logit[depth - 1].sigmoid()
        return self.schedule.damping if depth else 1.0

    @property
    def usual_amp_damping(self) -> float:
        """`amp_damping` before training."""
        return self.schedule.damping

    def amp_damping(self, depth: int) -> Tensor | float:
        """`damping`, for AMP on the candidates."""
        if self.shortlist and 0 < depth <= len(self.damping_amp_logit) and self.schedule.damping < 1:
            return self.damping_amp_logit[depth - 1].sigmoid()
        return self.usual_amp_damping if depth else 1.0

    def mismatch(self, problem: Problem) -> Tensor:
        """σ_w² − σ_N² per unit of received signal power."""
        return self.log_mismatch.exp()

    def theta(self) -> dict[str, float]:
        """The trainable scalars by name, for logs."""
        damping = (self.damping_amp_logit if self.shortlist else self.damping_logit).sigmoid().tolist()
        values = {"mismatch": self.log_mismatch.exp().item()}
        values["activity_rate"] = self.rate_logit.sigmoid().item()
        return values | {f"damping_{depth + 2:02}": value for depth, value in enumerate(damping)}

    def coefficient_count(self, N: int) -> int:
        return sum(self.basis.widths(N))

    def footprint(self, pilots: Pilots, M: int) -> Footprint:
        R = self.coefficient_count(pilots.N)
        if self.shortlist:
            from turbomp_nn.unfolding import amp  # the paper's network does not load AMP

            return amp.footprint(pilots, M, R, self.priors[0])
        members = clusters(pilots, self.basis.bands(pilots.N))
        matrices = 0 if members is None else members.numel() * members.shape[1]
        antennas = M if self.schedule.variance_per == "antenna" else 1
        groups = zip(self.priors, self.basis.widths(pilots.N), strict=False)
        denoisers = sum(prior.workspace(M, width, pilots.K) for prior, width in groups)
        # With few devices, the arrays over the resource elements are the larger ones.
        workspace = M * R * (6 * pilots.K + 3 * pilots.N * pilots.T) + 5 * matrices * antennas + denoisers
        graph = workspace * len(self.schedule.order) // len(self.priors)
        return Footprint(workspace, M * R * pilots.K, graph)

    def prepare(self, pilots: Pilots, like: Tensor) -> System:
        """The operators for these pilots, on the device and in the precision of `like`."""
        return System(pilots, self.basis, like)

    def system_for(self, problem: Problem) -> System:
        """The operators for a problem."""
        return self.prepare(problem.pilots, problem.y)

    def learns(self, problem: Problem) -> em.Learn:
        """What EM estimates per frame: by default, whatever was not given."""
        return em.Learn(gain=problem.gain is None, rate=problem.rate is None)

    def start_theta(self, problem: Problem) -> Theta:
        """θ before the first layer."""
        gain, rate = em.start_gain_and_rate(problem, self.rate_logit.sigmoid(), self.learns(problem).rate)
        noise = self.mismatch(problem) * em.signal_power(problem) + _noise_floor(problem)
        return Theta(gain[:, None].expand(-1, len(self.priors)), noise, rate)

    def start(self, system: System, problem: Problem) -> State:
        """Messages of mean 0 and variance λ·gain·ϑ."""
        y, theta = problem.y, self.start_theta(problem)
        antennas = y.shape[1] if self.schedule.variance_per == "antenna" else 1
        self._require_one_prior_per_group(len(system.operators))
        groups = []
        for index, (prior, operator) in enumerate(zip(self.priors, system.operators, strict=True)):
            own, image = prior.checked_variances(system.shares[index]), operator.zero(y)
            variance = (theta.rate * theta.gain[:, index])[:, None, None] * own
            groups.append(Group(image.origin, variance.expand(-1, antennas, operator.R), image, None))
        return State(y, y, *measure(y, system.occupancy), groups, theta, _noise_floor(problem))

    def _require_one_prior_per_group(self, groups: int) -> None:
        if groups != len(self.priors):
            raise TurboMPError(
                f"The basis has {groups} group(s) of columns, but there are {len(self.priors)} prior(s). "
                "Give one per group, and name each in the Schedule's order."
            )

    def advance(self, system: System, state: State, depth: int, learn: em.Learn) -> State:
        """The layer `depth`, counted from 0, and its EM updates."""
        layer = self.layer_at(depth)
        return em.update(layer, system, layer(system, state, self.damping(depth)), depth, learn)

    def step(self, system: System, state: State, depth: int, learn: em.Learn) -> tuple[State, Tensor]:
        """`advance`, and `[frames]` bool where it has converged. A subclass may put its own rule here."""
        new = self.advance(system, state, depth, learn)
        small = undamped_change(state, new, self.damping(depth)) <= self.schedule.tolerance * new.power
        return new, small & (depth >= self.schedule.theta_every)

    def amp_iteration(self, problem: Problem) -> "AmpIteration":
        """The same priors and parameters under AMP on the candidates."""
        from turbomp_nn.unfolding.amp import AmpIteration

        self._require_one_prior_per_group(len(self.basis.widths(problem.pilots.N)))
        return AmpIteration(self, problem)

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        if not self.shortlist:
            return unfold(_Turbo(self, problem), layers, history)
        if not has_values(problem.y):
            raise TurboMPError(
                "shortlist=True chooses the candidates by the values of y, so it cannot run under vmap, "
                "torch.export or on meta tensors. Pass shortlist=False."
            )
        iteration = self.amp_iteration(problem)
        return unfold(iteration, layers, history, iteration.shortlist)

    def _estimate(self, problem: Problem, system: System, state: State, depth: int) -> Estimate:
        """Line 17 of Algorithm 1, and its output."""
        theta, posteriors = state.theta, state.posteriors
        layer = self.layer_at(depth)
        logit, noise = layer.log_odds(theta.rate, posteriors), layer.noise(system, state)
        prob, llr = probability(logit), logit
        for posterior in posteriors:
            llr = posterior.ranked(llr)
        if self.schedule.abstain:
            kept = safeguards.reportable(logit, state.power, noise, state.noise_floor)
            prob, posteriors = prob * kept, [replace(p, prob=p.prob * kept) for p in posteriors]
        means = [posterior.mean() for posterior in posteriors]
        outside_basis = prob * self.mismatch(problem) * theta.gain[:, :1]
        errors = (p.device_variance(shares) for p, shares in zip(posteriors, system.shares, strict=True))
        return Estimate(
            activity_prob=prob,
            activity_llr=llr,
            coefficients=(means[0] if len(means) == 1 else torch.cat(means, 2)).permute(0, 3, 1, 2),
            basis=system.basis,
            error_var=sum(errors, outside_basis),
            noise_var=noise,
            channel_gain=theta.gain[:, 0],
            activity_rate=theta.rate,
            residual_share=state.power,
            sub_blocks=self.basis.Q if isinstance(self.basis, BlockLinearBasis) else None,
        )


class _Turbo(Iteration):
    """The layers of one call on all devices."""

    linear_step = "turbo"

    def __init__(self, receiver: TurboMP, problem: Problem) -> None:
        self.receiver, self.problem = receiver, problem
        self.system, self.learn = receiver.system_for(problem), receiver.learns(problem)
        self.max_layers, self.tolerance = receiver.schedule.max_layers, receiver.schedule.tolerance
        self.has_own_rule = type(receiver).step is not TurboMP.step
        # A small change means little while θ still has its start values.
        self.least_layers = 1 if self.has_own_rule else receiver.schedule.theta_every + 1

    def start(self) -> State:
        return self.receiver.start(self.system, self.problem)

    def damping(self, depth: int) -> Tensor | float:
        return self.receiver.damping(depth)

    def layer(self, state: State, depth: int, damping: Tensor | float) -> State:
        if not self.has_own_rule:
            return self.receiver.advance(self.system, state, depth, self.learn)
        state, self.converged = self.receiver.step(self.system, state, depth, self.learn)
        return state

    def change(self, old: State, new: State, damping: Tensor | float) -> Tensor:
        if self.has_own_rule:
            return torch.where(self.converged, -torch.inf, torch.inf)
        return super().change(old, new, damping)

    def without_output(self, state: State) -> State:
        return state.without_posterior(self.receiver.schedule.order[0])

    def estimate(self, state: State, depth: int) -> Estimate:
        return self.receiver._estimate(self.problem, self.system, state, depth)


def _adopt_dampings(receiver: TurboMP, weights: dict[str, Any], prefix: str, *_: Any) -> None:
    """Let a receiver load weights that were trained with the other linear step."""
    if receiver.shortlist:
        weights.setdefault(f"{prefix}damping_amp_logit", receiver.damping_amp_logit.detach())
    else:
        weights.pop(f"{prefix}damping_amp_logit", None)


def _spread_shared_weights(receiver: TurboMP, weights: dict[str, Any], prefix: str, *_: Any) -> None:
    """Weights without later layers, from a shared receiver or a fit, go to every layer of an untied one."""
    first = f"{prefix}layer."
    if not receiver.untied_layers or any(name.startswith(f"{prefix}later_layers.") for name in weights):
        return
    for name in ("log_noise_factor", "rate_shift"):
        weights.setdefault(first + name, torch.zeros(()))
    own = {name.removeprefix(first): value for name, value in weights.items() if name.startswith(first)}
    for index in range(len(receiver.later_layers)):
        weights |= {f"{prefix}later_layers.{index}.{name}": value for name, value in own.items()}


def _noise_floor(problem: Problem) -> Tensor:
    given = torch.zeros_like(problem.power) if problem.noise is None else problem.noise
    return given + safeguards.LEAST_NOISE
