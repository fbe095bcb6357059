import json
import signal
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from conftest import ROOT, SMALL, SMALL_KEYS, python, rows_of
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from own_receivers import OwnDenoiser

import turbomp_nn
from turbomp_nn import load, save, simulate
from turbomp_nn._internal.record import flatten
from turbomp_nn.cli import app, train  # noqa: F401  (train registers its recipes with Hydra)
from turbomp_nn.evaluation import monte_carlo
from turbomp_nn.evaluation.monte_carlo import Trial, run_point
from turbomp_nn.evaluation.plots.curves import plot_curves
from turbomp_nn.evaluation.plots.words import STYLES
from turbomp_nn.evaluation.tally import Tally, score
from turbomp_nn.link import ChannelModel, TdlChannel
from turbomp_nn.receivers import LiteReceiver

CONFIGS = ROOT / "configs"
SLOW = ("per_vs", "fengler", "ke", "marata", "cell_free")
NOISY = [*SMALL_KEYS, "snr_db=-10", "batch_size=4"]


def presets(group):
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))


def test_summary_equals_the_definitions_on_dense_arrays():
    frames = simulate(turbomp_nn.Scenario(K=200, M=2, T=2, snr_db=-10), 10)
    estimate, tally = load("turbo_mp_nn").on_frames(frames), Tally()
    scores = score(estimate, frames)
    tally.add(scores[:, :3])
    tally.add(scores[:, 3:])
    (row,) = Tally.from_record(json.loads(json.dumps(tally.to_record()))).rows()
    decided, active = estimate.active.numpy(), frames.active.numpy()
    misses, false_alarms = (active & ~decided).sum(), (decided & ~active).sum()
    assert misses > 0 and false_alarms > 0
    assert row["nmse_db"] == pytest.approx(
        20 * np.log10(float((estimate.channel - frames.channel).norm() / frames.channel.norm())), abs=1e-3
    )
    assert row["frame_error_rate"] == pytest.approx((active != decided).any(1).mean())
    assert row["pe"] == pytest.approx((misses + false_alarms) / 2000)
    assert row["miss_per_active"] == pytest.approx(misses / active.sum())
    assert row["false_alarm_per_inactive"] == pytest.approx(false_alarms / (~active).sum())


def test_intervals_cover_the_truth_when_errors_cluster():
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        # A fifth of the frames have ten errors on average; a binomial interval would cover half the runs.
        wrong, energy = rng.poisson(10, 200) * (rng.random(200) < 0.2), rng.gamma(20, size=200)
        scores = np.zeros((1, 200, 12))
        scores[0, :, [0, 1, 2, 5, 8]] = [
            np.ones(200),
            0.01 * energy * rng.gamma(2, 0.5, 200),
            energy,
            wrong,
            np.full(200, 1000),
        ]
        tally = Tally()
        tally.add(torch.from_numpy(scores))
        (row,) = tally.rows()
        covered.append(
            [row["pe_low"] < 2e-3 < row["pe_high"], row["nmse_db_low"] < -20 < row["nmse_db_high"]]
        )
    assert np.mean(covered, 0) == pytest.approx([0.95, 0.95], abs=0.03)


def test_no_errors_give_an_upper_bound_that_is_drawn_as_one():
    (tally,) = run_point([load("turbo_mp_subspace")], SMALL, TdlChannel(), Trial(frames=10))
    (row,) = tally.rows()
    assert row["pe"] == 0 and row["pe_is_bound"]
    assert (1 - row["frame_error_rate_high"]) ** 10 == pytest.approx(0.025)
    assert row["pe_high"] == pytest.approx(0.05 * row["frame_error_rate_high"], rel=0.2)
    (arrow,) = plot_curves([row | {"receiver": "x", "T": 2}], "T", "pe").axes[0].texts
    assert arrow.xyann == (2, row["pe_high"])


def test_a_receiver_stops_at_its_error_count_and_all_see_the_same_frames():
    weak, strong = load("fd_gmmv_amp"), load("turbo_mp_subspace")
    trial = Trial(frames=30, errors=40, batch_size=4)
    tallies = run_point([weak, strong], SMALL, TdlChannel(), trial)
    first, second = (tally.rows()[0] for tally in tallies)
    assert first["frames"] < 30 == second["frames"] and tallies[0].errors >= 40
    (alone,) = run_point([strong], SMALL, TdlChannel(), trial)
    assert alone.rows() == [second]


def test_every_receiver_has_a_style_of_its_own():
    assert STYLES.keys() >= set(turbomp_nn.NAMES)
    assert all(len(set(column)) == len(STYLES) for column in zip(*STYLES.values(), strict=True))


@pytest.mark.parametrize("name", ["train", "evaluate"])
def test_every_config_composes(name):
    overrides = [f"{group}={preset}" for group in ("channel", "launcher") for preset in presets(group)]
    overrides += [f"receiver=turbo_mp_{kind}" for kind in ("subspace", "mixture")]
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        assert compose("detect").receiver is None
        for override in overrides:
            settings = OmegaConf.to_container(compose(name, [override]), resolve=True)
            assert app.make_scenario(settings) == turbomp_nn.Scenario()
            if "sionna" in settings["channel"]["_target_"] and not find_spec("sionna"):
                continue
            assert override == "channel=file" or isinstance(app.make_channel(settings), ChannelModel)
        for experiment in presets("experiment") if name == "evaluate" else ():
            paper = compose(name, [f"experiment={experiment}", "budget=paper"])
            assert paper.frames >= 5000 and paper.errors == (1000 if "pe_vs" in experiment else None)


@pytest.mark.parametrize(
    "experiment",
    [pytest.param(name, marks=[pytest.mark.slow] * name.startswith(SLOW)) for name in presets("experiment")],
)
def test_every_experiment_writes_its_table_and_figures(experiment, command, tmp_path):
    if experiment == "generalisation" or "per_vs" in experiment:
        pytest.importorskip("sionna.phy")
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        settings = OmegaConf.to_container(compose("evaluate", [f"experiment={experiment}"]), resolve=True)
    # The ends of the last swept key and one value of each other, at a small size.
    sweep = flatten(settings["sweep"])
    keys = [f"sweep.{key}={[values[-1]]}" for key, values in list(sweep.items())[:-1] if key != "M"]
    keys += [f"sweep.{key}={[values[0], values[-1]]}" for key, values in list(sweep.items())[-1:]]
    last = next(reversed(sweep), None)
    small = {"K": 100, "M": 2, "T": 2, "activity_rate": 0.1, "frames": 2}
    if settings["N"] == 1:  # M is a multiple of the access points
        small |= {"K": 40, "M": 20, "T": 20}
    keys += [f"{key}={value}" for key, value in small.items() if key != last]
    names = [name for name in settings["receiver"] or [] if isinstance(name, str)]
    command("evaluate", f"experiment={experiment}", *keys, "output_dir=out")
    rows = rows_of(tmp_path / "out/results.csv")
    assert (tmp_path / "out/results.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out/results.tex").exists() == (experiment != "channel_model")
    assert (tmp_path / "out/results.pdf").read_bytes().startswith(b"%PDF")
    if experiment == "channel_model":
        assert float(rows[0]["block_wise_error_db"]) < float(rows[0]["eight_tap_error_db"])
    else:
        assert set(names) <= {row["receiver"] for row in rows}
        assert min(float(row["nmse_db"]) for row in rows if row["nmse_db"]) < -1
        assert len({row[last] for row in rows}) == 2 if last else len(rows) > 20
    if experiment == "nmse_vs_iteration":
        assert sum(bool(row["state_evolution_db"]) for row in rows if row["receiver"] == "turbo_mp_nn") == 20


def test_checkpoint_and_baselines(command, tmp_path):
    save(load("turbo_mp_nn", Q=2), tmp_path / "my model.ckpt")
    keys = [
        *SMALL_KEYS,
        "frames=5",
        "checkpoint=my model.ckpt",
        "baseline=[td_gturbo_mmv,oracle]",
        "output_dir=out",
    ]
    assert "trained for Q=2, not 4" in command.refusal("evaluate", *keys)
    output = command("evaluate", *keys, "Q=2").out
    rows = rows_of(tmp_path / "out/results.csv")
    assert [row["receiver"] for row in rows] == ["turbo_mp_nn", "td_gturbo_mmv", "oracle"]
    assert [rows[0][key] for key in ("M", "T", "Q", "snr_db", "frames")] == ["4", "2", "2", "10", "5"]
    assert f"{float(rows[0]['nmse_db']):.2f}" in output
    assert OmegaConf.load(tmp_path / "out/config.yaml").frames == 5
    save(load("turbo_mp_nn", Q=2, max_layers=2), tmp_path / "my model.ckpt")
    assert "other settings" in command.refusal("evaluate", *keys, "Q=2")
    command("evaluate", *keys, "Q=2", "overwrite=true")
    assert rows_of(tmp_path / "out/results.csv")[0]["mean_layers"] == "2.0"


def test_own_sweep_config_rerun_and_replot(command, tmp_path, monkeypatch):
    (tmp_path / "conf/experiment").mkdir(parents=True)
    text = (
        "# @package _global_\nsweep:\n  channel: {antenna_correlation: [0, 0.9]}\n  seed: [1, 2]\nframes: 2\n"
    )
    (tmp_path / "conf/experiment/mine.yaml").write_text(text)
    keys = ["--config-dir", tmp_path / "conf", "experiment=mine", *SMALL_KEYS, "output_dir=out"]
    command("evaluate", *keys)
    results, picture = ((tmp_path / "out" / name).read_bytes() for name in ("results.csv", "results.png"))
    assert len({row["nmse_db"] for row in rows_of(tmp_path / "out/results.csv")}) == 4
    monkeypatch.delattr(monte_carlo, "simulate")
    command("evaluate", *keys)
    command("evaluate", *keys, "replot=true", "plot.y=pe")
    assert (tmp_path / "out/results.csv").read_bytes() == results
    assert (tmp_path / "out/results.png").read_bytes() != picture
    assert "other settings" in command.refusal("evaluate", *keys, "snr_db=0")
    (tmp_path / "out/results.csv").write_text('receiver,nmse_db\nx,"-19,5"\n')
    assert "'-19,5', which is not a plain number" in command.refusal("evaluate", *keys, "replot=true")
    (tmp_path / "out/results.csv").write_text("My title\nreceiver,nmse_db\nx,-19.5\n")
    assert "a later one 2" in command.refusal("evaluate", *keys, "replot=true")


KILLER = """
import os, signal, sys
from turbomp_nn.cli.evaluate import main
from turbomp_nn._internal.record import flatten
from turbomp_nn.evaluation import monte_carlo

monte_carlo._SAVE_SECONDS = 0
count, calls = int(sys.argv.pop(1)), []
def fsync(descriptor):
    calls.append(descriptor)
    if len(calls) == count:
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
main()
"""


def test_killed_evaluation_resumes_to_the_same_counts(command, tmp_path):
    keys = [*NOISY, "frames=22", "baseline=turbo_mp_em", "+sweep.seed=[0,1]"]
    command("evaluate", *keys, "output_dir=whole")
    for count in (6, 15):  # between two receivers' saves, then within the second point
        assert (
            python("-c", KILLER, count, *keys, "output_dir=killed", cwd=tmp_path).returncode
            == -signal.SIGKILL
        )
    assert len(rows_of(tmp_path / "killed/results.csv")) == 2
    command("evaluate", *keys, "output_dir=killed")
    killed, whole = (rows_of(tmp_path / run / "results.csv") for run in ("killed", "whole"))
    for resumed, row in zip(killed, whole, strict=True):
        assert all(resumed[key] == row[key] for key in ("receiver", "frames", "misses", "false_alarms"))
        assert float(resumed["nmse_db"]) == pytest.approx(float(row["nmse_db"]), abs=1e-4)


def test_merged_shards_equal_the_unsplit_run(command, tmp_path):
    command("evaluate", *NOISY, "frames=26", "output_dir=whole")
    command("evaluate", "-m", *NOISY, "frames=26", "shards=3", "shard=0,2", "output_dir=split")
    assert "shards [1] of 3 are missing" in command.refusal("report", "split")
    command("evaluate", "-m", *NOISY, "frames=26", "shards=3", "shard=range(3)", "output_dir=split")
    command("report", "split")
    (whole,), (merged,) = rows_of(tmp_path / "whole/results.csv"), rows_of(tmp_path / "split/report.csv")
    assert int(whole["misses"]) > 0
    assert all(merged[key] == whole[key] for key in ("frames", "misses", "false_alarms", "pe", "pe_high"))
    assert float(merged["nmse_db"]) == pytest.approx(float(whole["nmse_db"]), abs=1e-9)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("baseline=td_gturbo", "Did you mean 'td_gturbo_mmv'"),
        ("checkpoint=none.ckpt", "no checkpoint file"),
        ("experiment=nope", "nmse_vs_snr"),
        ("frames=0", "frames must be"),
        ("budget=huge", "quick, paper"),
        ("+sweep.snr=[1,2]", "snr_db"),
        ("+sweep.M=[4,0]", "M must be"),
        ("shards=2 errors=10", "errors=null"),
        ("receiver=turbo_mp_mixture N=48", "turbomp-train receiver=turbo_mp_mixture N=48"),
        ("+receiver._target_=no.such.Class", "PYTHONPATH"),
        ("K=1000000000", "GB of memory"),
        ("replot=true", "without replot"),
        ("plot.size=colum", "Did you mean 'column'"),
        ("plot.size=[89,60]", "inches"),
        ("plot.ylim=3", "[low, high]"),
        (r"plot.xlabel='$\nosuch$'", "cannot typeset"),
        ("packets.rounds=3", "measure=packets"),
        ("baseline={name:td_gturbo}", "Did you mean 'td_gturbo_mmv'"),
    ],
)
def test_bad_settings_are_named(command, overrides, cause):
    assert cause in command.refusal("evaluate", *overrides.split())


def test_a_checkpoint_with_a_users_part_is_refused_with_a_key_that_works(command):
    receiver = LiteReceiver(layers=2, denoiser=OwnDenoiser)
    receiver.factory_arguments = {"denoiser": OwnDenoiser}  # as turbomp-train leaves it
    save(receiver, "own.ckpt")
    keys = ["checkpoint=own.ckpt", "K=100", "M=2", "T=4", "frames=1"]
    with pytest.raises(SystemExit, match="Name it again") as refusal:
        command("evaluate", *keys, "+options.turbo_mp_lite.denoiser={_target_:own_receivers.OwnDenoiser}")
    advice = str(refusal.value).split("'")[1].replace("…", "own_receivers.OwnDenoiser")
    assert "LiteReceiver" in command("evaluate", *keys, advice).out
