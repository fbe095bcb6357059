"""What the receivers that come from a checkpoint have in common."""

import math
import warnings
from typing import Any

from turbomp_nn.errors import ModelFitWarning, TurboMPError
from turbomp_nn.unfolding.network import TurboMP


class TrainedReceiver(TurboMP):
    """A receiver that `train.py` can train.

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
        own_N, own_spacing = self.options["N"], self.options["subcarrier_spacing"]
        spacing = own_spacing if subcarrier_spacing is None else subcarrier_spacing
        if own_N == N and math.isclose(spacing, own_spacing, rel_tol=1e-6):
            return
        message = (
            f"This {self.kind} was trained for N={own_N} subcarriers {own_spacing:g} Hz apart, but the "
            f"data have N={N} at {spacing:g} Hz. Retrain it: turbomp-train receiver={self.kind} N={N} "
            f"subcarrier_spacing={spacing:g}{self.retrain_with}"
        )
        if self.grid_bound:
            raise TurboMPError(message)
        warnings.warn(ModelFitWarning(message), stacklevel=5)
