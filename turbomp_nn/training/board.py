"""What TensorBoard shows of a training, beyond its scalars."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from torch import Tensor

# TensorBoard sorts the groups of tags by name, so these copies stand before all others.
OVERVIEW = {
    "train/loss": "overview/loss",
    "train/learning_rate": "overview/learning_rate",
    "val/nmse_db": "overview/nmse_db",
}


@dataclass(frozen=True)
class Board:
    """A training's place in TensorBoard.

    Attributes:
        folder: It holds the events, and TensorBoard calls the training by its name.
        hparams: The columns of the HParams table. None shows all settings.
    """

    folder: Path
    hparams: dict[str, Any] | None = None

    def open(self, settings: dict[str, Any], rate: float) -> None:
        """Write the first events. An initial fit may take minutes, and the page would be empty until then."""
        from torch.utils.tensorboard import SummaryWriter

        with SummaryWriter(str(self.folder)) as writer:
            writer.add_text("settings", f"```\n{yaml.safe_dump(settings, sort_keys=False)}```", 0)
            writer.add_scalar(OVERVIEW["train/learning_rate"], rate, 0)


def draw(writer: Any, step: int, curve: list[float], example: tuple[Tensor, Tensor] | None) -> None:
    """Show NMSE against layer, and a true channel with its estimate."""
    from turbomp_nn.evaluation.plots.figures import draw_channel, panels

    figure, (axis,) = panels(1)
    axis.plot(range(1, len(curve) + 1), curve, "o-")
    axis.set(xlabel="Layer", ylabel="NMSE (dB)")
    writer.add_figure("val/nmse_vs_layer", figure, step)
    if example is not None:
        figure, (axis,) = panels(1)
        draw_channel(axis, *example, "estimate")
        writer.add_figure("val/channel", figure, step)
