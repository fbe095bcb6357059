"""The receiver `turbo_mp_lite`."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from turbomp_nn.errors import TurboMPError
from turbomp_nn.operators.moving import MovingOperator
from turbomp_nn.receivers.moving import MovingReceiver
from turbomp_nn.unfolding.amp_state import AmpState

from .denoiser import Denoiser
from .layers import LayerParameters, amp_layer


class LiteReceiver(MovingReceiver):
    """AMP on a candidate set of fixed size, with one neural denoiser that all layers share.

    Args:
        denoiser: A class or function that makes the denoiser from `rank`, `width` and `layers`, or the
            module itself. `Denoiser` states the contract. The other arguments are those of `MovingReceiver`.
    """

    kind = "turbo_mp_lite"

    def __init__(
        self,
        N: int = 72,
        subcarrier_spacing: float = 15e3,
        layers: int = 10,
        rank: int = 12,
        width: int = 64,
        capacity: int = 80,
        trained_for: Mapping[str, Any] | None = None,
        threshold: float = 0.5,
        denoiser: Callable[..., Any] = Denoiser,
    ) -> None:
        super().__init__(N, subcarrier_spacing, layers, rank, width, capacity, trained_for, threshold)
        if callable(denoiser) and not isinstance(denoiser, nn.Module):
            denoiser = denoiser(rank, width, layers)
        if not isinstance(denoiser, nn.Module):
            raise TurboMPError(
                f"denoiser must be a torch.nn.Module or its class, not {denoiser!r}. In a command, write "
                "'+options.denoiser={_target_:my_module.MyDenoiser,_partial_:true}'."
            )
        self.denoiser, self.schedule = denoiser, LayerParameters(layers)

    def layer(self, A: MovingOperator, state: AmpState, depth: int) -> AmpState:
        return amp_layer(A, state, depth, depth in self.scans, self.denoiser, self.schedule(depth))

    def theta(self) -> dict[str, float]:
        """Each layer's step size, damping and Onsager factor, for logs."""
        names, rows = ("step", "damping", "onsager"), self.schedule(slice(None))[:, :3].tolist()
        return {
            f"{name}_{i + 1:02}": x for i, row in enumerate(rows) for name, x in zip(names, row, strict=True)
        }
