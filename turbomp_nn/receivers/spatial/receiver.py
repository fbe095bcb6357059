"""The adaptive receiver with a learned prior over angle and delay."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from turbomp_nn.errors import TurboMPError
from turbomp_nn.interface import Problem
from turbomp_nn.interface.recipe import Recipe
from turbomp_nn.interface.sub_bands import other_grid
from turbomp_nn.link.ambiguity import PilotAnalysis
from turbomp_nn.link.antennas import as_panel
from turbomp_nn.priors.beams import BeamPrior
from turbomp_nn.receivers.adaptive import AdaptiveReceiver
from turbomp_nn.receivers.adaptive.array import ArrayStep
from turbomp_nn.receivers.adaptive.grid import Grid
from turbomp_nn.receivers.adaptive.profiles import PROFILES
from turbomp_nn.receivers.spatial import fit


class SpatialReceiver(AdaptiveReceiver):
    """`AdaptiveReceiver` with an `ArrayStep` in its layer.

    Args:
        array: `[rows, columns, polarisations]` as in `link.antennas.Panel`; None is a linear array with
            half-wavelength spacing.
        width: The number of feature channels in the prior's network; 0 leaves the network out.
        prior: Your own module in the place of `BeamPrior`.
        own_profiles: `[N, subcarrier spacing, rank]` of delay profiles that were fitted to recorded channels.
        channel_prior: The `prior` of `AdaptiveReceiver`.
        adaptive: The other options of `AdaptiveReceiver`.
    """

    kind = "turbo_mp_spatial"
    recipe = Recipe(
        frames=400,
        layers=8,
        batch_size=1,
        learning_rate=1e-4,
        T_range=(2, 8),
        snr_db_range=(-10, 15),
        fit={"draws": 20_000, "steps": 16_000},
    )
    initial_options = staticmethod(fit.sizes)
    initial_fit = fit.prior
    needs_fit = True
    profile_roots: Tensor

    def __init__(
        self,
        array: Sequence[int] | None = None,
        width: int = 32,
        prior: nn.Module | None = None,
        own_profiles: Sequence[float] | None = None,
        channel_prior: nn.Module | None = None,
        **adaptive: Any,
    ) -> None:
        super().__init__(prior=channel_prior, **adaptive)
        panel = as_panel(array)
        self.layer.array = ArrayStep(BeamPrior(panel, width) if prior is None else prior, panel)
        self.options |= {"array": None if panel is None else list(panel), "width": width}
        self.options["own_profiles"] = None if own_profiles is None else list(own_profiles)
        self.register_load_state_dict_post_hook(_keep_loaded_weights)
        if own_profiles is not None:
            N, _, rank = map(int, own_profiles)
            self.register_buffer("profile_roots", torch.zeros(len(PROFILES), N, rank, 2))

    def fitted_profiles(self) -> bytes | None:
        if self.options["own_profiles"] is None:
            return None
        if not self.profile_roots.any():
            raise TurboMPError("own_profiles are set by training with channel=file. Leave the option out.")
        return self.profile_roots.cpu().double().numpy().tobytes()

    def check_grid(self, N: int, subcarrier_spacing: float | None = None) -> None:
        if own := self.options["own_profiles"]:
            keys = " channel=file channel.path=FILE"
            if message := other_grid(self.kind, (own[0], own[1]), N, subcarrier_spacing, keys):
                raise TurboMPError(message)

    def grid_of(self, problem: Problem) -> tuple[Grid, PilotAnalysis]:
        own = self.options["own_profiles"]
        return super().grid_of(problem if own is None else problem._replace(spacing=own[1]))


def _keep_loaded_weights(receiver: SpatialReceiver, _: Any) -> None:
    receiver.needs_fit = False
