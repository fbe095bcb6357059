"""The group LASSO, and LISTA, which unfolds its iteration and learns the weights.

Both repeat one step, on one T × K system per subcarrier. A group x_k is all of one device's coefficients:

    u = x + β·Wᴴ(y − A x),    x_k = u_k · max(0, 1 − θ/‖u_k‖)

Their statistic of activity is ln(‖u_k‖/θ), which is positive where x_k is not zero.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from turbomp_nn._internal.kernels.reference import mean_power, probability, squared
from turbomp_nn.baselines.amp import PerSubcarrier
from turbomp_nn.errors import TurboMPError, require_integer, require_number
from turbomp_nn.interface import Estimate, Problem, Recipe
from turbomp_nn.interface.residual import by_chance
from turbomp_nn.link import as_pilots, make_pilots
from turbomp_nn.operators.operator import DenseOperator
from turbomp_nn.unfolding.loop import Iteration, unfold
from turbomp_nn.unfolding.safeguards import LEAST_NOISE

# The penalty starts at the level of the received power, and its square falls by this factor in each layer.
# At its final level from the start, strong devices would need thousands of layers.
_CONTINUATION = 0.95


class GroupLasso(PerSubcarrier):
    """Minimises ½‖y − A x‖² + ρ·Σ_k ‖x_k‖ by FISTA: W = A, β = 1/‖A‖² and θ = β·ρ, with momentum.

    `activity_llr` is the statistic. `activity_prob` is 1 where it is positive, and else 0.

    Args:
        penalty: ρ, as a multiple of the largest ‖a_kᴴ w‖ that the noise w reaches by chance. Without
            `noise_var`, the residual stands for the noise, which makes ρ far too high in a crowded frame.
        max_layers, tolerance: As in `Schedule`.
    """

    side_information = ("noise_var",)

    def __init__(
        self, penalty: float = 1.0, max_layers: int = 1000, tolerance: float = 1e-4, threshold: float = 0.5
    ) -> None:
        super().__init__(threshold)
        self.penalty = require_number("penalty", penalty, 0)
        self.max_layers = require_integer("max_layers", max_layers)
        self.tolerance = require_number("tolerance", tolerance, 0, 1, "[)")

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        return unfold(_Fista(self, problem), layers, history)


class Lista(PerSubcarrier):
    """LISTA with group shrinkage. It learns one W for all layers, and each layer's β and θ.

    θ is a learned multiple of the residual's amplitude, so that one training serves a range of SNRs. W
    belongs to one pilot book, `own_pilots`, and other pilots are refused. Nearly all x_k stay nonzero, so
    `activity_llr` is a learned affine function of the statistic.

    Args:
        K, T, N, pilots, seed: The pilot book, as in `make_pilots`.
        layers: The layers that have their own β and θ. Any further layer repeats the last.
    """

    kind = "lista"
    recipe = Recipe(
        frames=32_000,
        layers=16,
        first_depth=16,
        batch_size=16,
        learning_rate=0.02,
        loss={"nmse": 1, "activity_llr": 1},
    )
    side_information = ()

    def __init__(
        self,
        K: int = 1000,
        T: int = 8,
        N: int = 72,
        pilots: str = "dft",
        seed: int = 0,
        layers: int = 16,
        threshold: float = 0.5,
    ) -> None:
        super().__init__(threshold)
        self.own_pilots: Any = make_pilots(pilots, K, T, N, seed)
        self.options = {"K": K, "T": T, "N": N, "pilots": pilots, "seed": seed, "layers": layers}
        # W = A + correction/T. The factor lets all parameters learn at one rate.
        self.correction = nn.Parameter(torch.zeros(N, K, T, 2))
        self.log_step = nn.Parameter(torch.full((require_integer("layers", layers),), math.log(0.5)))
        self.log_threshold = nn.Parameter(torch.full((layers,), math.log(0.6)))
        self.calibration = nn.Parameter(torch.tensor([1.0, 1.0]))  # the LLR's log-slope, and its zero

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        own, given = as_pilots(self.own_pilots), problem.pilots
        sizes = (given.K, given.T, given.N)
        if given is not own and (
            sizes != (own.K, own.T, own.N)
            or not torch.allclose(own.unit(torch.arange(own.K)), given.unit(torch.arange(own.K)), atol=1e-3)
        ):
            raise TurboMPError(
                "This lista was trained for other pilots. Send its `own_pilots`, or train it on yours: "
                "turbomp-train receiver=lista pilots_file=pilots.npy"
            )
        return unfold(_LearnedSteps(self, problem), layers, history)


class _Iterate(NamedTuple):
    """x `[frames, M, N, K]` and its residual y − A x; the same two of the layer before; and ‖u_k‖/θ."""

    y: Tensor
    noise: Tensor | None
    x: Tensor
    residual: Tensor
    power: Tensor
    last: Any = None
    ratio: Any = None


class _Shrinkage(Iteration):
    linear_step = "gradient"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.operator = problem, DenseOperator(problem.pilots, None, problem.y)
        # The coefficients in a group, and the mean energy of a pilot on one subcarrier.
        self.group = problem.y.shape[1] * problem.pilots.N
        self.length = problem.pilots.T * problem.pilots.occupancy

    @abstractmethod
    def _step(self, state: _Iterate, depth: int) -> tuple[Tensor, Tensor]:
        """u, and `[frames]` θ."""

    def start(self) -> _Iterate:
        y, x = self.problem.y, self.operator.zero(self.problem.y).origin
        return _Iterate(y, self.problem.noise, x, y, self.problem.power, (x, y))

    def layer(self, state: _Iterate, depth: int, damping: Tensor | float) -> _Iterate:
        u, theta = self._step(state, depth)
        ratio = (squared(u).sum((1, 2)) + 1e-30).sqrt() / theta[:, None]
        x = u * (1 - 1 / ratio.clamp_min(1))[:, None, None]
        residual = state.y - self.operator.forward(x).signal
        return _Iterate(state.y, state.noise, x, residual, mean_power(residual), state[2:4], ratio)

    def estimate(self, state: _Iterate, depth: int) -> Estimate:
        prob, basis = (state.ratio > 1).to(state.ratio), torch.eye(self.operator.N).to(state.x)
        return Estimate(prob, state.x.permute(0, 3, 1, 2), basis, activity_llr=state.ratio.log())


class _Fista(_Shrinkage):
    def __init__(self, receiver: GroupLasso, problem: Problem) -> None:
        super().__init__(problem)
        self.max_layers, self.tolerance, A = receiver.max_layers, receiver.tolerance, self.operator.values
        self.step = 1 / torch.linalg.eigvalsh(A.mH @ A).amax()
        chance = self.group * self.length * by_chance(self.group, math.log(100 * problem.pilots.K))
        self.penalty, self.depth = receiver.penalty * math.sqrt(chance), 0

    def _noise(self, state: _Iterate) -> Tensor:
        return (state.power if state.noise is None else state.noise) + LEAST_NOISE

    def _step(self, state: _Iterate, depth: int) -> tuple[Tensor, Tensor]:
        momentum, (last_x, last_residual) = depth / (depth + 3), state.last
        x, residual = last_x.lerp(state.x, 1 + momentum), last_residual.lerp(state.residual, 1 + momentum)
        self.depth, level = depth, self._noise(state).clamp_min(_CONTINUATION**depth)
        return x + self.operator.adjoint(self.step * residual), self.step * self.penalty * level.sqrt()

    def change(self, old: _Iterate, new: _Iterate, damping: Tensor | float) -> Tensor:
        """The change of x over β, in units of the residual. It is infinite while the penalty still falls."""
        change = squared(new.x - old.x).mean((1, 2, 3)) / (self.step**2 * self.length)
        return change.masked_fill(self._noise(new) < _CONTINUATION**self.depth, torch.inf)


class _LearnedSteps(_Shrinkage):
    def __init__(self, receiver: Lista, problem: Problem) -> None:
        super().__init__(problem)
        self.receiver, self.max_layers = receiver, len(receiver.log_step)
        self.weights = DenseOperator(problem.pilots, None, problem.y)
        correction = torch.view_as_complex(receiver.correction) / problem.pilots.T
        self.weights.values = self.operator.values + correction

    def _step(self, state: _Iterate, depth: int) -> tuple[Tensor, Tensor]:
        own = min(depth, self.max_layers - 1)
        step, share = self.receiver.log_step[own].exp(), self.receiver.log_threshold[own].exp()
        theta = share * (self.group * (state.power + LEAST_NOISE) / self.length).sqrt()
        return state.x + self.weights.adjoint(step / self.length * state.residual), theta

    def estimate(self, state: _Iterate, depth: int) -> Estimate:
        log_slope, zero = self.receiver.calibration
        llr = log_slope.exp() * (state.ratio.detach().log() - zero)
        return replace(super().estimate(state, depth), activity_prob=probability(llr), activity_llr=llr)
