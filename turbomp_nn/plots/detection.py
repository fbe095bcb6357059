"""A picture of what was found in a recording."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from turbomp_nn.plots.figures import panels


def plot_detection(arrays: dict[str, Any], base: int) -> Figure:
    """Activity in the first frame with a detection, and a few of its channels; numbers count from `base`."""
    frames, devices = arrays["detected_frame"], arrays["detected_device"]
    frame = int(frames[0]) if len(frames) else 0
    figure, (left, right) = panels(2)
    prob = arrays["activity_prob"][frame]
    left.vlines(np.arange(len(prob)) + base, 0, prob, color="#0072B2", linewidth=0.8)
    left.set(
        xlabel=f"Device, counted from {base}", ylabel="Activity probability", title=f"Frame {frame + base}"
    )
    for index in np.flatnonzero(frames == frame)[:5]:
        channel = (
            arrays["channel"][frame, devices[index]]
            if "channel" in arrays
            else arrays["detected_channel"][index]
        )
        right.plot(
            np.arange(channel.shape[1]) + base, np.abs(channel[0]), label=f"device {devices[index] + base}"
        )
    right.set(xlabel="Subcarrier", ylabel="Channel magnitude", title="First antenna")
    if len(frames):
        right.legend(fontsize=8)
    return figure
