"""The paper's two receivers, on its block-wise linear model."""

from typing import Any

from turbomp_nn.errors import plain_number, require_choice, require_integer, require_number
from turbomp_nn.interface import Problem, Recipe
from turbomp_nn.operators.basis import BlockLinearBasis
from turbomp_nn.priors.bernoulli_gaussian import BernoulliGaussian
from turbomp_nn.receivers.trained import TrainedReceiver
from turbomp_nn.unfolding import Schedule, TurboMP, em, safeguards
from turbomp_nn.unfolding.state import Theta

# The paper's start values.
THETA_H, THETA_C, RATE = 1.0, 1e-3, 0.1


def _parts(
    Q: int, h_updates: int, **schedule: Any
) -> tuple[BlockLinearBasis, list[BernoulliGaussian], Schedule]:
    require_integer("h_updates", h_updates)
    priors = [BernoulliGaussian(THETA_H), BernoulliGaussian(THETA_C)]
    return BlockLinearBasis(Q), priors, Schedule((0,) * h_updates + (1,), "antenna", **schedule)


class TurboMPNN(TrainedReceiver):
    """Turbo-MP-NN (Section V-B): θ = {ϑ_H, ϑ_C, σ_w², λ} is trained; σ_w² = σ_N² + mismatch·power.

    Args:
        Q: Number of sub-blocks.
        N, subcarrier_spacing: The grid that it is trained for. It runs on others, with a warning.
        h_updates: Updates of H per update of C.
        untied_layers: This many layers have a θ of their own; 0 shares it, as the paper does.
        schedule: `damping`, `residual_rule`, `max_layers` and `tolerance` of `Schedule`.
    """

    least_band_share = 7 / 12
    kind = "turbo_mp_nn"
    recipe = Recipe(
        frames=10_000, learning_rate=0.03, undamped=True, options={"damping": 0.7, "residual_rule": True}
    )
    grid_bound = False

    def __init__(
        self,
        Q: int = 4,
        N: int = 72,
        subcarrier_spacing: float = 15e3,
        h_updates: int = 1,
        threshold: float = 0.5,
        untied_layers: int = 0,
        **schedule: Any,
    ) -> None:
        Q, N = require_integer("Q", Q), require_integer("N", N)
        h_updates = require_integer("h_updates", h_updates)
        subcarrier_spacing = require_number("subcarrier_spacing (Hz)", subcarrier_spacing, 0)
        schedule = {name: plain_number(value) for name, value in schedule.items()}
        super().__init__(
            *_parts(Q, h_updates, **schedule), mismatch=1e-2, activity_rate=RATE, threshold=threshold
        )
        self.options = {"Q": Q, "N": N, "subcarrier_spacing": subcarrier_spacing, "h_updates": h_updates}
        self.options |= {"threshold": self.threshold, **schedule}
        self.retrain_with = f" Q={Q}"
        self.untie(untied_layers)

    def theta(self) -> dict[str, float]:
        mean, slope = (prior.variances().item() for prior in self.priors)
        return {"theta_h": mean, "theta_c": slope} | super().theta()

    def learns(self, problem: Problem) -> em.Learn:
        """The trained λ stands, unless the gain is unknown: only their product shows in the power."""
        return em.Learn(gain=problem.gain is None, rate=problem.gain is None and problem.rate is None)


class TurboMPEM(TurboMP):
    """Turbo-MP-EM (Section V-A): θ is estimated from each frame, so nothing is trained.

    A given `channel_gain` scales the start values; a given `noise_var` is a floor for the default update.

    Args:
        Q: Number of sub-blocks.
        h_updates: Updates of H per update of C.
        theta_every: Layers between updates of ϑ_H, ϑ_C and λ.
        noise_update: "residual", "printed" or "full"; see `Schedule`.
        residual_rule: By default on with the "residual" update, and off with the paper's two.
        schedule: `damping`, `max_layers` and `tolerance` of `Schedule`.
    """

    least_band_share = 1 / 2
    side_information = ("channel_gain",)

    def __init__(
        self,
        Q: int = 4,
        h_updates: int = 1,
        theta_every: int = 3,
        noise_update: str = "residual",
        residual_rule: bool | None = None,
        threshold: float = 0.5,
        **schedule: Any,
    ) -> None:
        require_choice("noise_update", noise_update, ["residual", "printed", "full"])
        schedule |= {
            "theta_every": theta_every,
            "gain_per_group": True,
            "noise_update": noise_update,
            "residual_rule": noise_update == "residual" if residual_rule is None else residual_rule,
        }
        super().__init__(*_parts(Q, h_updates, **schedule), activity_rate=RATE, threshold=threshold)

    def learns(self, problem: Problem) -> em.Learn:
        return em.Learn(gain=True, rate=problem.rate is None)

    def start_theta(self, problem: Problem) -> Theta:
        """The paper's: ϑ_H = 1, ϑ_C = 10⁻³, λ = 0.1, and σ_w² equal to the received power."""
        gain, rate = em.start_gain_and_rate(problem, RATE, learn_rate=problem.gain is None)
        return Theta(gain[:, None].expand(-1, 2), problem.power + safeguards.LEAST_NOISE, rate)
