"""What the receivers that come from a checkpoint have in common."""

import warnings
from typing import Any

from turbomp_nn.errors import ModelFitWarning, TurboMPError
from turbomp_nn.interface.sub_bands import other_grid
from turbomp_nn.unfolding.network import TurboMP


class TrainedReceiver(TurboMP):
    """A receiver that `turbomp-train` can train.

    Attributes:
        kind: Its name in checkpoints and configs.
        options: Plain constructor arguments; with the state dict they rebuild the receiver.
        grid_bound: If true, a grid other than that of the training is an error. Otherwise it gives a warning.
        retrain_with: Further overrides for the command that retrains it.
    """

    kind: str
    options: dict[str, Any]
    grid_bound = True
    retrain_with = ""

    def check_grid(self, N: int, subcarrier_spacing: float | None = None) -> None:
        self.basis.bands(N)  # no training helps if the basis cannot be built
        trained = self.options["N"], self.options["subcarrier_spacing"]
        if message := other_grid(self.kind, trained, N, subcarrier_spacing, self.retrain_with):
            if self.grid_bound:
                raise TurboMPError(message)
            warnings.warn(ModelFitWarning(message), stacklevel=5)
