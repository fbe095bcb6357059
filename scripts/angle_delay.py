"""One device's true and estimated power over angle and delay: `python scripts/angle_delay.py OUT.png`."""

import sys
from pathlib import Path

import torch
from torch import Tensor

from turbomp_nn import Scenario, load, simulate
from turbomp_nn.evaluation.metrics import decibels
from turbomp_nn.evaluation.plots.curves import style
from turbomp_nn.evaluation.plots.figures import panels, save_figure
from turbomp_nn.link import ClusteredChannel
from turbomp_nn.link.antennas import Panel
from turbomp_nn.link.seeding import phasor

SCENARIO = Scenario(M=32, T=2, snr_db=0)
ANGLES_DEG, DELAYS_US = torch.linspace(-90, 90, 361), torch.linspace(-2, 5, 281)
RANGE_DB = 35


def power_map(channel: Tensor, spacing: float) -> Tensor:
    """`[delays, angles]` power of an `[M, N]` channel, under Hann windows that keep the sidelobes down."""
    M, N = channel.shape
    beams = Panel(1, M).steering(ANGLES_DEG.deg2rad(), torch.zeros_like(ANGLES_DEG)).conj() * _window(M)
    taps = phasor(1e-6 * spacing * DELAYS_US[:, None] * torch.arange(N)) * _window(N)
    return (taps @ channel.T @ beams.T).abs().square()


def _window(size: int) -> Tensor:
    return torch.hann_window(size + 2, periodic=False)[1:-1]


def main(path: Path) -> None:
    """The device is the one whose gain over the mixture is the frame's median."""
    frames = simulate(SCENARIO, 1, ClusteredChannel())
    true, devices = frames.response, frames.active.nonzero(as_tuple=True)
    found = {
        style(name)[0]: load(name).on_frames(frames, blind=True).channels_of(*devices)
        for name in ("turbo_mp_mixture", "turbo_mp_spatial")
    }
    mixture, spatial = ((channel - true).abs().square().sum((1, 2)) for channel in found.values())
    device = (mixture / spatial).median(0).indices
    maps = {"True channel": power_map(true[device], SCENARIO.subcarrier_spacing)}
    for (label, channel), error in zip(found.items(), (mixture, spatial), strict=True):
        nmse = f"{decibels(float(error[device] / true[device].abs().square().sum())):.1f}"
        title = f"{label}: NMSE {nmse.replace('-', '−')} dB"
        maps[title] = power_map(channel[device], SCENARIO.subcarrier_spacing)

    figure, axes = panels(len(maps), width=3.8, height=3.6, sharey=True)
    for axis, (title, power) in zip(axes, maps.items(), strict=True):
        level = 10 * (power / maps["True channel"].max()).log10()
        image = axis.pcolormesh(ANGLES_DEG, DELAYS_US, level, vmin=-RANGE_DB, vmax=0, cmap="magma")
        axis.set(xlabel="Angle from broadside (degrees)", xticks=range(-90, 91, 30))
        axis.set_title(title, fontsize=10)
        axis.grid(False)
    axes[0].set_ylabel("Delay (µs)")
    figure.colorbar(image, ax=axes, label="Power against the true peak (dB)")
    save_figure(figure, path)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
