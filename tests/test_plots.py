"""Pictures of awkward results, and the script that draws the manual's figures."""

import math
import re
import runpy

import numpy as np
import pytest
import torch
from conftest import ROOT

from turbomp_nn import TurboMPError
from turbomp_nn.evaluation.plots.curves import plot_curves


def rate_row(name, at, count, key="pe"):
    low = count / 4e5
    return {"receiver": name, "snr_db": at, key: count / 1e5, f"{key}_low": low, f"{key}_high": 0.03}


@pytest.mark.parametrize("key", ["pe", "per", "equal_error_rate"])
def test_measured_rates_stand_where_they_are_and_only_a_zero_is_a_bound(key):
    counts = {"good": (60, 1, 0), "bad": (2000, 19, 0)}
    rows = [rate_row(name, 5 * i, n, key) for name in counts for i, n in enumerate(counts[name])]
    figure = plot_curves(rows, "snr_db", key)
    figure.draw_without_rendering()
    (axis,) = figure.axes
    for name, bars in zip(counts, axis.containers, strict=True):
        (line,) = (line for line in axis.lines if line.get_label() == name)
        first, second, _ = counts[name]
        np.testing.assert_equal(line.get_xydata(), [[0, first / 1e5], [5, second / 1e5], [10, math.nan]])
        expected = [[[0, first / 4e5], [0, 0.03]], [[5, second / 4e5], [5, 0.03]]]
        np.testing.assert_allclose(bars.lines[2][0].get_segments(), expected)
    assert [arrow.xyann for arrow in axis.texts] == [(10, 0.03)] * 2 and axis.get_yscale() == "log"
    for arrow in axis.texts:  # it is not moved aside, and it ends below every measured value
        box, (x, lowest) = arrow.arrow_patch.get_window_extent(), axis.transData.transform((10, 1e-5))
        assert (box.x0 + box.x1) / 2 == pytest.approx(x, abs=1) and box.y0 < lowest
    assert not figure.legends[0].get_window_extent().overlaps(axis.get_tightbbox())


@pytest.mark.parametrize(("x", "y", "value"), [("T", "pe", 0.0), ("receiver", "nmse_db", math.nan)])
def test_a_point_that_cannot_be_drawn_is_named(x, y, value):
    rows = [{"receiver": "a", "T": 2, y: 0.1}, {"receiver": "b", "T": 3, y: value}]
    for shown in (rows, rows[1:]):
        with pytest.warns(UserWarning, match="1 point.* of b"):
            plot_curves(shown, x, y).draw_without_rendering()


def test_a_roc_has_one_bound_at_each_end_and_a_perfect_one_has_one_in_the_corner():
    x, y = "false_alarm_per_inactive", "miss_per_active"
    curves = {"a": [(1, 0), (0.3, 0), (0.1, 0.01), (0, 0.2), (0, 1)], "b": [(1, 0), (0, 0), (0, 1)]}
    rows = [
        {"receiver": name, x: alarm, y: miss, f"{x}_high": alarm + 0.05, f"{y}_high": miss + 0.07}
        for name in curves
        for alarm, miss in curves[name]
    ]
    (axis,) = plot_curves(rows, x, y).axes
    assert [arrow.xyann for arrow in axis.texts] == [(0.05, 0.2), (0.3, 0.07), (0.05, 0.07)]


def test_a_plane_wave_peaks_at_its_angle_and_delay():
    script = runpy.run_path(str(ROOT / "scripts/angle_delay.py"))
    turns = 0.5 * math.sin(math.radians(30)) * torch.arange(16)[:, None] - 15e3 * 2e-6 * torch.arange(72)
    power = script["power_map"](torch.exp(2j * math.pi * turns), 15e3)
    delay, angle = torch.unravel_index(power.argmax(), power.shape)
    assert (script["ANGLES_DEG"][angle], script["DELAYS_US"][delay]) == pytest.approx((30, 2), abs=0.01)


def test_every_figure_and_table_of_the_results_has_its_command():
    page, script = ((ROOT / name).read_text("utf-8") for name in ("docs/results.md", "scripts/figures.sh"))
    runs = set(re.findall(r"^(?:figure|table) (\w+)", script, re.MULTILINE))
    images = dict(map(reversed, re.findall(r"!\[([^]]*)\]\(figures/(\w+)\.png\)", page)))
    assert all(images.values())
    assert images.keys() == {*re.findall(r"^figure (\w+)", script, re.MULTILINE), "angle_delay"}
    assert not [name for name in runs if f"`{name}`" not in page]


def test_the_distance_from_the_oracle_is_taken_at_the_same_setting():
    rows = [
        {"receiver": name, "M": M, "T": T, "nmse_db": -M * T + excess * (M + T)}
        for name, excess in (("x", 1), ("oracle", 0))
        for M in (4, 8)
        for T in (2, 3)
    ]
    axes = plot_curves(rows, "T", "above_oracle_db", ["M"]).axes
    assert [list(axis.lines[0].get_ydata()) for axis in axes] == [[6, 7], [10, 11]]
    with pytest.raises(TurboMPError, match="baseline=oracle"):
        plot_curves(rows[:4], "T", "above_oracle_db", ["M"])


def test_on_one_carrier_the_pilot_symbols_are_the_pilot_length():
    for N, label in ((1, "Pilot length L"), (72, "Pilot symbols T")):
        (axis,) = plot_curves([{"receiver": "a", "T": 8, "N": N, "nmse_db": -9}], "T", "nmse_db").axes
        assert axis.get_xlabel() == label
