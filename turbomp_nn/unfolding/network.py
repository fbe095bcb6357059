"""The engine: a basis, one prior per group of its columns, and a schedule."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.interface.estimate import Collector, Estimate
from turbomp_nn.interface.receiver import Problem, Receiver
from turbomp_nn.kernels.reference import mean_power, probability
from turbomp_nn.link.pilots import Pilots
from turbomp_nn.operators.basis import Basis, BlockLinearBasis
from turbomp_nn.operators.covariance import clusters
from turbomp_nn.priors.contract import Prior
from turbomp_nn.unfolding import calibration
from turbomp_nn.unfolding.layer import Layer, measure
from turbomp_nn.unfolding.linear import System
from turbomp_nn.unfolding.schedule import Schedule
from turbomp_nn.unfolding.state import Group, State, Theta, take

# For `Schedule.abstain`: the residual's share of the received power, and the log-odds that still count.
_NOTHING_EXPLAINED, _BEYOND_DOUBT = 0.96, 25.0


class TurboMP(Receiver):
    """Turbo message passing, unfolded into layers.

    Args:
        basis: Ψ.
        priors: One per group of the basis's columns: a `Prior`, or any module that `call_denoiser` takes.
        schedule: By default, all columns at once.
        mismatch: σ_w² − σ_N² per unit of received signal power: what the basis cannot represent. In this
            form one training serves every SNR. Trainable.
        activity_rate: λ, or EM's start value for it. Trainable.
        damped_layers: This many layers after the first have a trainable damping of their own.
        threshold: Probability from which a device counts as active.
        untied_layers: This many layers have parameters of their own (see `untie`); 0 shares them all.
    """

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
    ) -> None:
        super().__init__(threshold)
        require_number("mismatch", mismatch, 0)
        require_number("activity_rate (λ)", activity_rate, 0, 1)
        require_integer("damped_layers", damped_layers, 0)
        if not isinstance(priors, Sequence | nn.ModuleList) or not len(priors):
            raise TurboMPError("priors must be a list with one prior per group of columns, such as [prior].")
        self.basis = basis
        self.layer = Layer(priors, schedule or Schedule(order=tuple(range(len(priors)))))
        self.log_mismatch = nn.Parameter(torch.tensor(float(mismatch)).log())
        self.rate_logit = nn.Parameter(torch.tensor(float(activity_rate)).logit())
        start = torch.full((damped_layers,), self.schedule.damping).logit(eps=1e-3)
        self.damping_logit = nn.Parameter(start)
        self.later_layers = nn.ModuleList()
        self.register_load_state_dict_pre_hook(_spread_shared_weights)
        self.untie(untied_layers)

    def untie(self, layers: int) -> "TurboMP":
        """Give each of the first `layers` layers its own priors, σ_w² and λ; deeper ones reuse the last.

        It works in place and changes no answer: each new layer starts as a copy of the one before it.
        """
        require_integer("untied_layers", layers, self.untied_layers)
        if not layers:
            return self
        if not self.untied_layers:
            for name in ("log_noise_factor", "rate_shift"):
                zero = torch.zeros_like(self.rate_logit)
                setattr(self.layer, name, nn.Parameter(zero, self.rate_logit.requires_grad))
        while self.untied_layers < layers:
            self.later_layers.append(deepcopy(self.layer_at(layers)))
        if isinstance(options := getattr(self, "options", None), dict):
            options["untied_layers"] = int(layers)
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
    def priors(self) -> list[Prior]:
        """The prior of each group of columns, in the first layer."""
        return [prior for prior in self.layer.priors if isinstance(prior, Prior)]

    def damping(self, depth: int) -> Tensor | float:
        """Weight of the new message in the layer `depth`, counted from 0. The first has no old message."""
        if 0 < depth <= len(self.damping_logit) and self.schedule.damping < 1:
            return self.damping_logit[depth - 1].sigmoid()
        return self.schedule.damping if depth else 1.0

    def theta(self) -> dict[str, float]:
        """The trainable scalars by name, for logs."""
        damping = self.damping_logit.sigmoid().tolist()
        values = {
            "mismatch": self.log_mismatch.exp().item(),
            "activity_rate": self.rate_logit.sigmoid().item(),
        }
        return values | {f"damping_{depth + 2:02}": value for depth, value in enumerate(damping)}

    def coefficient_count(self, N: int) -> int:
        return sum(matrix.shape[1] for matrix in self.basis(N))

    def workspace(self, pilots: Pilots, M: int) -> int:
        members = clusters(pilots, self.basis.bands(pilots.N))
        matrices = 0 if members is None else members.numel() * members.shape[1]
        return super().workspace(pilots, M) + 5 * matrices * (
            M if self.schedule.variance_per == "antenna" else 1
        )

    def prepare(self, pilots: Pilots, like: Tensor) -> System:
        """The operators for these pilots, on the device and in the precision of `like`."""
        return System(pilots, self.basis, like)

    def learns(self, problem: Problem) -> calibration.Learn:
        """What EM estimates per frame: by default, whatever was not given."""
        return calibration.Learn(gain=problem.gain is None, rate=problem.rate is None)

    def start_theta(self, problem: Problem) -> Theta:
        """θ before the first layer."""
        gain, rate = calibration.start_gain_and_rate(
            problem, self.rate_logit.sigmoid(), self.learns(problem).rate
        )
        noise = self.log_mismatch.exp() * calibration.signal_power(problem) + _noise_floor(problem)
        return Theta(gain[:, None].expand(-1, len(self.priors)), noise, rate)

    def start(self, system: System, problem: Problem) -> State:
        """Messages of mean 0 and variance λ·gain·ϑ."""
        y, theta = problem.y, self.start_theta(problem)
        antennas = y.shape[1] if self.schedule.variance_per == "antenna" else 1
        groups = []
        for index, (prior, operator) in enumerate(zip(self.priors, system.operators, strict=True)):
            variance = (theta.rate * theta.gain[:, index])[:, None, None] * prior.column_variances(
                system.shares[index]
            )
            image = operator.zero(y)
            groups.append(
                Group(torch.zeros_like(image.origin), variance.expand(-1, antennas, operator.R), image, None)
            )
        return State(y, y, *measure(y, system.occupancy), groups, theta, _noise_floor(problem))

    def step(
        self, system: System, state: State, depth: int, learn: calibration.Learn
    ) -> tuple[State, Tensor]:
        """One layer and its EM updates. Also returns where the iteration has converged, `[frames]`."""
        schedule, damping, previous = self.schedule, self.damping(depth), state.residual
        layer = self.layer_at(depth)
        state = calibration.update(layer, system, layer(system, state, damping), depth, learn)
        change = mean_power((state.residual - previous).detach())
        settled = change <= schedule.tolerance * damping**2 * state.power
        # A small step means little while θ still has its start values.
        return state, settled & (depth >= schedule.theta_every)

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        system = self.prepare(problem.pilots, problem.y)
        state, learn = self.start(system, problem), self.learns(problem)
        stop_early = layers is None and not history and self.schedule.tolerance > 0
        last = layers or self.schedule.max_layers
        collector, kept = Collector(len(problem.y)), []
        running = torch.arange(len(problem.y), device=problem.y.device)
        for depth in range(1, last + 1):
            state, settled = self.step(system, state, depth - 1, learn)
            if history:
                kept.append(self._estimate(system, state, settled, depth))
            finished = int(settled.sum()) if stop_early else 0
            if depth == last or finished == len(running):
                collector.put(running, self._estimate(system, state, settled, depth))
                break
            if finished:
                done, rest = settled.nonzero()[:, 0], (~settled).nonzero()[:, 0]
                collector.put(running[done], self._estimate(system, take(state, done), settled[done], depth))
                state, running = take(state, rest), running[rest]
        return replace(collector.result(), history=tuple(kept))

    def _estimate(self, system: System, state: State, settled: Tensor, depth: int) -> Estimate:
        theta, posteriors = state.theta, state.posteriors
        layer = self.layer_at(depth - 1)
        logit, noise = layer.log_odds(theta.rate, posteriors), layer.noise(system, state)
        prob = probability(logit)
        if self.schedule.abstain:
            lost = (state.power > _NOTHING_EXPLAINED) & (noise > (1 + state.noise_floor) / 2)
            kept = ~lost[:, None] | (logit > _BEYOND_DOUBT)
            prob, posteriors = prob * kept, [replace(p, prob=p.prob * kept) for p in posteriors]
        means = [posterior.mean() for posterior in posteriors]
        outside_basis = prob * self.log_mismatch.exp() * theta.gain[:, :1]
        errors = (p.device_variance(shares) for p, shares in zip(posteriors, system.shares, strict=True))
        return Estimate(
            activity_prob=prob,
            coefficients=(means[0] if len(means) == 1 else torch.cat(means, 2)).permute(0, 3, 1, 2),
            basis=system.basis,
            error_var=sum(errors, outside_basis),
            converged=settled,
            layers=torch.full_like(settled, depth, dtype=torch.long),
            noise_var=noise,
            channel_gain=theta.gain[:, 0],
            activity_rate=theta.rate,
            residual_share=state.power,
            sub_blocks=self.basis.Q if isinstance(self.basis, BlockLinearBasis) else None,
        )


def _spread_shared_weights(receiver: TurboMP, weights: dict[str, Any], prefix: str, *_: Any) -> None:
    """Let an untied receiver load the weights of a shared one, as `untie` would have copied them."""
    first = f"{prefix}layer."
    if not receiver.untied_layers or f"{first}rate_shift" in weights:
        return
    weights |= {first + name: torch.zeros(()) for name in ("log_noise_factor", "rate_shift")}
    own = {name.removeprefix(first): value for name, value in weights.items() if name.startswith(first)}
    for index in range(len(receiver.later_layers)):
        weights |= {f"{prefix}later_layers.{index}.{name}": value for name, value in own.items()}


def _noise_floor(problem: Problem) -> Tensor:
    return (
        torch.zeros_like(problem.power).add(0 if problem.noise is None else problem.noise)
        + calibration.LEAST_NOISE
    )
