"""A picture of what was found in a recording."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from turbomp_nn.evaluation.plots.figures import panels


class PowerTrace(NamedTuple):
    """A recording's mean `power` in the intervals between `edges`, and its frames. Times are in s."""

    edges: Any
    power: Any
    frame_start: Any
    frame_duration: float


def plot_detection(arrays: dict[str, Any], base: int, trace: PowerTrace | None = None) -> Figure:
    """The activity and some channels of the first frame with a detection. Numbers count from `base`.

    With a `trace`, a first panel shows the power over time and the frames.
    """
    has_frames = len(arrays["activity_prob"]) > 0
    figure, axes = panels(2 * has_frames + (trace is not None))
    if trace is not None:
        _draw_power(axes[0], trace)
    if has_frames:
        _draw_frame(axes[-2], axes[-1], arrays, base)
    return figure


def _draw_power(axis: Any, trace: PowerTrace) -> None:
    scale, unit = (1.0, "s") if trace.edges[-1] >= 1 else (1e3, "ms")
    level = 10 * np.log10(np.where(trace.power > 0, trace.power, np.nan))
    axis.stairs(level, scale * trace.edges, baseline=None, color="#0072B2", linewidth=0.8, zorder=3)
    spans = [(scale * start, scale * trace.frame_duration) for start in trace.frame_start]
    style = {"facecolor": "#FBE3BF", "edgecolor": "#E69F00", "linewidth": 0.5, "zorder": 0}
    axis.broken_barh(spans, (0, 1), transform=axis.get_xaxis_transform(), **style)
    axis.grid(False, axis="x")
    axis.set(xlabel=f"Time ({unit})", ylabel="Power per sample (dB)", title=f"Frames (shaded): {len(spans)}")


def _draw_frame(left: Any, right: Any, arrays: dict[str, Any], base: int) -> None:
    frames, devices = arrays["detected_frame"], arrays["detected_device"]
    frame = int(frames[0]) if len(frames) else 0
    prob = arrays["activity_prob"][frame]
    left.vlines(np.arange(len(prob)) + base, 0, prob, color="#0072B2", linewidth=0.8)
    left.set(xlabel=f"Device, counted from {base}", ylabel="Activity probability")
    left.set_title(f"Frame {frame + base}")
    dense = arrays.get("channel")
    for index in np.flatnonzero(frames == frame)[:5]:
        channel = arrays["detected_channel"][index] if dense is None else dense[frame, devices[index]]
        label = f"device {devices[index] + base}"
        # Dots, since one carrier gives no line.
        right.plot(np.arange(len(channel[0])) + base, abs(channel[0]), ".-", markersize=3, label=label)
    right.set(xlabel="Subcarrier", ylabel="Channel magnitude", title="First antenna")
    if len(frames):
        right.legend(fontsize=8)
