"""How the layers run: the order and the stopping criterion of the paper's Algorithm 1, and the safeguards."""

from collections.abc import Iterable
from dataclasses import dataclass

from turbomp_nn.errors import TurboMPError, require_choice, require_integer, require_number

# AMP uses these fields of `Schedule`. The others apply only to the Turbo step on all devices.
_FOR_AMP = ("damping", "abstain", "max_layers", "tolerance")


@dataclass(frozen=True)
class Schedule:
    """Settings of the iteration.

    Attributes:
        order: The groups of columns that one layer updates, in turn.
        variance_per: Messages carry one variance per "column" or per "antenna".
        damping: Weight of the new message against the old one; 1 turns damping off.
        residual_rule: Count residual power that the variances do not explain as noise.
        abstain: If the model explains almost none of a frame's power, report only the devices with a very
            high LLR. The others are probably false alarms.
        max_layers: The most layers to run. `Estimate.converged` is false for a frame that needs more.
        tolerance: A frame has converged when an undamped layer would change y − A x by less than this
            share of its power; 0 runs `max_layers` layers.
        theta_every: Layers between EM updates of the gain and the activity rate.
        gain_per_group: EM gives each group of columns its own gain.
        noise_update: EM update of σ_w² after each layer: "none", "residual" (measured power less the part
            that the variances explain), "printed" (the paper's) or "full" (with the term that it drops).
    """

    order: tuple[int, ...] = (0,)
    variance_per: str = "column"
    damping: float = 0.7
    residual_rule: bool = True
    abstain: bool = False
    max_layers: int = 60
    tolerance: float = 1e-3
    theta_every: int = 1
    gain_per_group: bool = False
    noise_update: str = "none"

    def __post_init__(self) -> None:
        require_choice("variance_per", self.variance_per, ["column", "antenna"])
        require_choice("noise_update", self.noise_update, ["none", "residual", "printed", "full"])
        if not isinstance(self.order, Iterable):
            raise TurboMPError(f"order must list groups of columns, such as (0, 1), not {self.order!r}.")
        plain = {
            "order": tuple(require_integer("Each entry of order", index, 0) for index in self.order),
            "damping": require_number("damping", self.damping, 0, 1, "(]"),
            "tolerance": require_number("tolerance", self.tolerance, 0, 1, "[)"),
            "max_layers": require_integer("max_layers", self.max_layers),
            "theta_every": require_integer("theta_every", self.theta_every),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def beyond_amp(self) -> str | None:
        """The first setting, if any, that AMP on the candidates cannot follow."""
        changed = (name for name, value in vars(self).items() if value != getattr(Schedule, name))
        return next((name for name in changed if name not in _FOR_AMP), None)
