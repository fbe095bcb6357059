"""Bounds, the further measures, and what the figures promise."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import RELEASED, randn, rows_of

from turbomp_nn import Estimate, Scenario, load, make_pilots, simulate
from turbomp_nn._internal.atomic import read_record
from turbomp_nn.catalog.loading import shipped_checkpoint
from turbomp_nn.catalog.registry import TRAINED
from turbomp_nn.cli.receiver_list import trained_on
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.evaluation.monte_carlo import POINT_VERSION, Trial, labelled_rows, run_point
from turbomp_nn.evaluation.plots.curves import plot_curves
from turbomp_nn.evaluation.plots.words import style
from turbomp_nn.evaluation.table import format_table, read_rows
from turbomp_nn.evaluation.tally import _AT, Tally, score
from turbomp_nn.link import SampleChannel, TdlChannel

TINY = Scenario(K=100, M=2, T=2)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(("burst", "background"), [(30, 0), (50, 0.01), (1, 0.02)])
def test_intervals_hold_when_bad_frames_are_rare(burst, background):
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        wrong = burst * (rng.random(200) < 1 / 200) + (rng.random(200) < background)
        columns = {
            "one": 1,
            "examined": 1,
            "devices": 1000,
            "active": 50,
            "wrong": wrong,
            "frame_error": wrong > 0,
        }
        x = np.zeros((200, len(_AT)))
        for name, value in columns.items():
            x[:, _AT[name]] = value
        (row,) = Tally((x.T @ x)[None]).rows()
        truths = {"pe": (burst / 200 + background) / 1000, "frame_error_rate": 1 - 0.995 * (1 - background)}
        covered.append([row[f"{key}_low"] <= truth <= row[f"{key}_high"] for key, truth in truths.items()])
    assert (np.mean(covered, 0) > 0.93).all()


def test_tallies_of_release_0_1_are_read_and_merged():
    record = read_record(next((RELEASED / "sweep").glob("*/points/*.json")), POINT_VERSION)
    old, (new,) = Tally.from_record(record), run_point([load("fd_gmmv_amp")], TINY, TdlChannel(), Trial(3))
    (before,), (after,), (merged,) = old.rows(), new.rows(), (Tally() + old + new).rows()
    (_, error, energy, *_), *_ = record["products"][0]
    assert before["nmse_db"] == pytest.approx(10 * math.log10(error / energy))
    assert before["frame_error_rate"] is None and merged["frames"] == 7
    assert merged["misses"] == before["misses"] + after["misses"]
    assert merged["frame_error_rate"] == after["frame_error_rate"] > 0


def test_each_symbol_has_a_row():
    channel, trial = TdlChannel(frequency_offset_hz=300), Trial(2, measure="symbols", predicted_symbols=3)
    (tally,) = run_point([load("turbo_mp_nn")], TINY, channel, trial)
    rows = [{"receiver": "x", "T": 2} | row for row in labelled_rows(tally, "symbols")]
    frames = simulate(TINY, 2, channel, batch=(0,))
    truth, found = frames.channel_at(range(5)), load("turbo_mp_nn").on_frames(frames).channel_at(range(5))
    expected = (
        10
        * ((found - truth).abs().square().sum((0, 1, 2, 4)) / truth.abs().square().sum((0, 1, 2, 4))).log10()
    )
    assert [row["nmse_db"] for row in rows] == pytest.approx(expected.tolist(), abs=1e-3)
    assert list(plot_curves(rows, "receiver", "nmse_db").axes[0].lines[0].get_xdata()) == [0, 1, 2, 3, 4]
    assert "symbol" in format_table(rows, ["T"]).splitlines()[0]


def test_the_offsets_error_counts_the_detected_active_devices():
    frames = simulate(TINY, 4, TdlChannel(frequency_offset_hz=[-300, 300]))
    offset = torch.full((4, 100), 1e4).index_put_((frames.active,), frames.frequency_offset + 3)
    prob, missed = torch.ones(4, 100), tuple(frames.active.nonzero()[0])
    prob[missed], offset[missed] = 0, 1e4
    for given, expected in ((offset, pytest.approx(3, abs=1e-3)), (None, None)):
        tally = Tally()
        tally.add(score(Estimate(prob, frames.channel, torch.eye(72) + 0j, frequency_offset=given), frames))
        rows = [{"receiver": "x"} | row for row in tally.rows()]
        assert rows[0]["frequency_offset_rmse_hz"] == expected
        assert ("offset error (Hz)" in format_table(rows, [])) == (given is not None)


def test_a_receiver_with_its_own_pilots_gets_the_same_channels_and_noise():
    usual, own = load("turbo_mp_nn"), load("turbo_mp_nn")
    own.own_pilots = make_pilots("qpsk", 100, 2, 72)

    def plain(y, pilots, **told):
        return usual(y, pilots, **told, diagnose=False)

    trial = Trial(np.int64(2), seed=np.int64(0))
    rows = [tally.rows()[0] for tally in run_point([usual, own, plain], TINY, TdlChannel(), trial)]
    frames = simulate(TINY, 2, pilots=own.own_pilots, batch=(0,))
    assert rows[1]["nmse_db"] == pytest.approx(nmse_db(usual.on_frames(frames), frames), abs=1e-3)
    assert rows[0]["nmse_db"] == pytest.approx(rows[2]["nmse_db"], abs=1e-3) != rows[1]["nmse_db"]
    assert rows[1]["own_pilots"] and "own_pilots" not in rows[0]
    assert json.dumps(vars(trial))


@pytest.mark.parametrize(
    ("channel", "bound"), [(TdlChannel(), True), (SampleChannel(randn(9, 2, 72)), False)]
)
def test_legends_and_tables_say_whether_the_oracle_is_a_bound(channel, bound):
    (tally,) = run_point([load("oracle")], TINY, channel, Trial(2))
    rows = [{"receiver": "oracle", "T": 2} | Tally.from_record(tally.to_record()).rows()[0]]
    (entry,) = legend(plot_curves(rows, "T", "nmse_db"))
    assert (entry == "Oracle") == bound == ("not a bound" not in format_table(rows, []))


def matched_filter(y, pilots, noise_var=None, channel_gain=None, layers=1):
    gain = torch.einsum("fmtn,ktn->fkm", y, pilots.conj()) / pilots[0].numel()
    return Estimate(gain.abs().mean(2).clamp_max(1), gain[..., None] / layers, y.new_ones(y.shape[3], 1))


def test_a_plain_function_gets_layers_and_a_warning_says_if_it_cannot():
    frames = simulate(TINY, 2, batch=(0,))
    (tally,) = run_point([matched_filter], TINY, TdlChannel(), Trial(2, layers=4))
    expected = nmse_db(matched_filter(frames.y, frames.pilots.dense(), layers=4), frames)
    assert tally.rows()[0]["nmse_db"] == pytest.approx(expected, abs=1e-3)
    with pytest.warns(UserWarning, match="layers has no effect"):
        run_point([lambda y, p, **_: matched_filter(y, p)], TINY, TdlChannel(), Trial(2, layers=4))


def test_drawn_pilots_are_sent_as_the_simulator_sends_them():
    scenario = Scenario(
        K=20, M=2, T=2, N=4, activity_rate=0.2, pilots="gaussian"
    )  # their power is not quite 1
    (tally,) = run_point([load("oracle")], scenario, TdlChannel(), Trial(4))
    frames = simulate(scenario, 4, batch=(0,))
    assert tally.rows()[0]["nmse_db"] == pytest.approx(
        nmse_db(load("oracle").on_frames(frames), frames), abs=1e-3
    )


def test_a_pilots_file_gives_the_pilots_at_any_power(command):
    pilots = make_pilots("qpsk", 40, 2, 24, seed=5).dense()
    np.save("unit.npy", pilots.numpy())
    np.save("weak.npy", pilots.numpy() / 48**0.5)
    keys = ["receiver=oracle", "M=2", "frames=4", "pilots_file=unit.npy", "output_dir=out"]
    command("evaluate", *keys, "+sweep.seed=[0]")
    command("evaluate", *keys[:3], "pilots_file=weak.npy", "output_dir=weak")
    (unit,), (weak,) = rows_of("out/results.csv"), rows_of("weak/results.csv")
    frames = simulate(Scenario(40, 2, 2, 24), 4, pilots=pilots, batch=(0,))
    expected = nmse_db(load("oracle").on_frames(frames), frames)
    assert [float(row["nmse_db"]) for row in (unit, weak)] == pytest.approx([expected] * 2, abs=0.01)
    assert (unit["pilots_file"], unit["K"]) == ("unit.npy", "40")


def test_one_evaluation_holds_a_receiver_told_and_not_told_the_gains(command):
    keys = ["K=40", "M=4", "T=16", "N=1", "pilots=qpsk", "channel=rayleigh", "frames=4", "activity_rate=0.2"]
    keys += ["receiver=[covariance_ml,{name:covariance_ml,known_gains:false}]", "output_dir=out"]
    table = command("evaluate", *keys, "channel.gain_db=[-20,0]", "+sweep.blind=[false,true]").out
    rows = read_rows(Path("out/results.csv"))
    assert [row["known_gains"] for row in rows] == [True] + [None] * 3
    assert rows[0]["nmse_db"] != rows[1]["nmse_db"] and table.count("covariance_ml (known gains)") == 1
    assert legend(plot_curves(rows[:2], "T", "nmse_db")) == ["Covariance ML, known gains", "Covariance ML"]
    (alike,) = run_point([load("covariance_ml")], TINY, TdlChannel(), Trial(1))
    assert "known_gains" not in alike.rows()[0]
    assert Path("out/results.tex").read_text().count(r"\dagger") == 2


def test_a_swept_symmetric_range_is_a_numeric_axis():
    key = "channel.frequency_offset_hz"
    rows = [{"receiver": "x", key: value, "nmse_db": -9} for value in ("[-350, 350]", 0, "[-100,100]")]
    (axis,) = plot_curves(rows, key, "nmse_db").axes
    assert list(axis.lines[0].get_xdata()) == [0, 100, 350]
    assert (axis.get_xlabel(), axis.xaxis.get_major_formatter()(100, 0)) == ("Carrier offset (Hz)", "±100")


def test_each_prediction_has_the_colour_and_name_of_its_receiver():
    names = ("turbo_mp_nn", "turbo_mp_em")
    rows = [{"receiver": name, "layer": 1, "nmse_db": -9, "state_evolution_db": -8} for name in names]
    lines = {line.get_label(): line for line in plot_curves(rows, "layer", "nmse_db").axes[0].lines}
    for label, look in map(style, names):
        assert lines[f"{label}: state evolution"].get_color() == look["color"]


@pytest.mark.parametrize("name", [name for name in TRAINED if name not in ("turbo_mp_flat", "lista")])
def test_every_shipped_receiver_says_what_it_was_trained_on(name):
    assert "TDL" in trained_on(shipped_checkpoint(name))
