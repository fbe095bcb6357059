"""The receiver `turbo_mp_flat`: its options, its recipe and its doubts."""

import torch
from torch import Tensor

from turbomp_nn._internal.memory import COMPLEX_BYTES, require_memory
from turbomp_nn.errors import TurboMPError, require_flag, require_integer
from turbomp_nn.interface import Estimate, Footprint, Problem, Receiver, Recipe
from turbomp_nn.interface.diagnosis import REAL_Y, UNDECIDED, UNEXPLAINED, is_real, is_undecided
from turbomp_nn.interface.residual import by_chance
from turbomp_nn.link import Pilots
from turbomp_nn.receivers.flat import systems
from turbomp_nn.receivers.flat.denoiser import FlatDenoiser
from turbomp_nn.receivers.flat.layer import FlatIteration
from turbomp_nn.unfolding.loop import unfold

# The sizes of the denoiser's hidden layers, and of its state for each device.
_WIDTH, _MEMORY = 48, 8
# A frame is doubtful if the active devices have less than this share of the power above the noise.
_EXPLAINED_SHARE = 0.5


class FlatReceiver(Receiver):
    """Turbo-MP for flat fading on one carrier, with one trained denoiser for any K, L and M.

    It uses `noise_var`, `activity_rate` and `device_gains` if it gets them, and otherwise estimates them.
    It cannot use their mean `channel_gain` alone. In training mode it is told each of the three in only some
    calls, so that it learns both cases. So call `eval()` on a new one before you measure it.

    Args:
        layers: The number of layers.
        known_gains: False tells it only the noise in an evaluation, and refuses `device_gains`.
    """

    kind = "turbo_mp_flat"
    recipe = Recipe(
        frames=16_000,
        layers=12,
        first_depth=4,
        batch_size=2,
        learning_rate=6e-3,
        loss=systems.detection_loss,
        loss_layers="all",
        validation_frames=128,
        save_every=500,
    )
    training_frames = staticmethod(systems.random_frames)

    def __init__(self, layers: int = 12, known_gains: bool = True, threshold: float = 0.5) -> None:
        super().__init__(threshold)
        self.layers, known_gains = require_integer("layers", layers), require_flag("known_gains", known_gains)
        self.options = {"layers": self.layers, "known_gains": known_gains}
        self.side_information = ("noise_var", "activity_rate", "device_gains")[: 3 if known_gains else 1]
        self.denoiser = FlatDenoiser(_WIDTH, _MEMORY)

    def coefficient_count(self, N: int) -> int:
        return 1

    def footprint(self, pilots: Pilots, M: int) -> Footprint:
        K, L = pilots.K, pilots.T
        return Footprint(K * (3 * L + 4 * M + 3 * _WIDTH) + 16 * L * L, K * M)

    def check_grid(self, N: int, subcarrier_spacing: float | None = None) -> None:
        if N != 1:
            raise TurboMPError(
                f"turbo_mp_flat is for one carrier, not for N={N}. For OFDM, use turbo_mp_adaptive. "
                "If the channel is flat, give y as [frames, M, L] and the pilots as [K, L], or set N=1."
            )

    def infer(self, problem: Problem, layers: int | None, history: bool) -> Estimate:
        if problem.gain is not None and problem.device_gains is None:
            raise TurboMPError(
                "turbo_mp_flat cannot use channel_gain. Leave it out, or give each device's device_gains."
            )
        iteration = FlatIteration(self.denoiser, _partly_told(problem) if self.training else problem)
        frames, points, _, M = iteration.Y.shape  # only the gains show how many access points there are
        needed = COMPLEX_BYTES * frames * points * self.workspace(problem.pilots, M)
        require_memory(needed, f"{points} access points", "Use fewer, or fewer frames.", problem.y.device)
        return unfold(iteration, layers or self.layers, history)

    def find_doubts(self, estimate: Estimate, problem: Problem) -> dict[str, Tensor]:
        prob, y = estimate.activity_prob, problem.y.flatten(1)
        assert estimate.error_var is not None and estimate.noise_var is not None
        power = estimate.coefficients.abs().square().mean((2, 3)) + estimate.error_var
        signal = problem.power - estimate.noise_var
        above_noise = problem.power > estimate.noise_var * by_chance(y.shape[1], surprise=5)
        return {
            UNEXPLAINED: above_noise & ((prob * power).sum(1) < _EXPLAINED_SHARE * signal),
            UNDECIDED: is_undecided(prob),
            REAL_Y: is_real(y, problem.pilots),
        }


def _partly_told(problem: Problem) -> Problem:
    """The problem with a random part of its side information. Several access points keep their gains."""
    noise, rate, gains = torch.rand(3, device="cpu").tolist()
    one_point = problem.device_gains is not None and problem.device_gains.shape[2] == 1
    dropped = {"noise": noise < 0.25, "rate": rate < 0.6, "device_gains": one_point and gains < 0.7}
    return problem._replace(**{name: None for name, drop in dropped.items() if drop})  # type: ignore[arg-type]
