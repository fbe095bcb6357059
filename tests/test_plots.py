"""Pictures of awkward results, and the script that draws the manual's figures."""

import math
import re
import runpy

import pytest
import torch
from conftest import ROOT

from turbomp_nn import TurboMPError
from turbomp_nn.evaluation.plots.curves import plot_curves


@pytest.mark.parametrize("x", ["T", "receiver"])
def test_a_rate_of_zero_without_an_interval_is_left_out_and_the_legend_says_so(x):
    rows = [{"receiver": "a", "T": 2, "pe": 0.1}, {"receiver": "b", "T": 3, "pe": 0.0}]
    for shown in (rows, rows[1:]):
        figure = plot_curves(shown, x, "pe")
        figure.draw_without_rendering()
        levels = {level for line in figure.axes[0].lines for level in line.get_ydata()}
        assert {level for level in levels if not math.isnan(level)} == {row["pe"] for row in shown} - {0}
        assert figure.legends[0].texts[-1].get_text().startswith("Not drawn")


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


def test_a_bound_does_not_cover_a_measured_point():
    rows = [
        {"receiver": name, "T": 2, "pe": count / 1e5, "pe_low": 1e-6, "pe_high": 5e-4}
        | {"misses": count, "false_alarms": 0}
        for name, count in (("measured", 45), ("bounded", 1))
    ]
    figure = plot_curves(rows, "T", "pe")
    figure.draw_without_rendering()
    (axis,) = figure.axes
    assert axis.texts[0].arrow_patch.get_window_extent().x0 > axis.lines[0].get_window_extent().x1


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


def test_a_legend_of_long_entries_stays_inside_the_figure():
    trained = {"trained_on": "TDL-A/B/C/D/E at 20 to 1000 ns with timing, offsets, Doppler"}
    rows = [{"receiver": name, "T": 2, "nmse_db": -9} | trained for name in ("a", "b", "c", "d")]
    figure = plot_curves(rows, "T", "nmse_db")
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert all(figure.bbox.contains(*corner) for corner in legend.get_window_extent().corners())


def test_a_packet_error_rate_of_zero_is_drawn_as_measured():
    rows = [
        {"receiver": "oracle", "true_channel": True, "T": T, "packets": 500, "lost_packets": lost}
        | {"per": lost / 500, "per_low": lost / 1000, "per_high": 0.3}
        for T, lost in ((2, 50), (4, 0))
    ]
    figure = plot_curves(rows, "T", "per")
    assert [list(line.get_ydata()) for line in figure.axes[0].lines] == [[0.1, 0], [0.05, 0.3]]
    assert figure.axes[0].get_ylim()[0] < 0
    assert [text.get_text()[:12] for text in figure.legends[0].texts] == ["True channel", "No bar: fewe"]
