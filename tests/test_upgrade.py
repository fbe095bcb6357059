"""Job directories that release 0.1 wrote are continued, shown and reported by their original commands."""

import json
import runpy
import shutil

import numpy as np
import pytest
import scipy.io
import torch
from conftest import RELEASED, ROOT, TRAINABLE, rows_of

from turbomp_nn import load, save
from turbomp_nn._internal.atomic import digest
from turbomp_nn.cli import app, arguments, evaluate, report
from turbomp_nn.evaluation import monte_carlo
from turbomp_nn.evaluation.plots.figures import save_figure
from turbomp_nn.link import TdlChannel
from turbomp_nn.training.identity import Identity

COMMANDS = {name: line.split() for name, line in json.loads((RELEASED / "commands.json").read_text()).items()}
TINY = ["K=60", "M=2", "T=2", "N=24", "progress=false"]


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("TURBOMP_FUSED", "0")
    for module in (evaluate, report):  # drawn, but not rendered
        monkeypatch.setattr(module, "save_figure", lambda *arguments: None)


def contents(folder):
    kept = (path for path in folder.rglob("*") if path.suffix in (".json", ".ckpt", ".csv"))
    return {path: path.read_bytes() for path in kept}


def edit(path, change):
    record = json.loads(path.read_text())
    change(record)
    path.write_text(json.dumps(record))


@pytest.mark.parametrize("kind", TRAINABLE)
def test_a_finished_training_stays_finished(command, tmp_path, kind):
    before = contents(tmp_path / kind)
    assert "Already finished" in command("train", *COMMANDS[kind]).out
    assert "seed: 0 there, 1 now" in command.refusal("train", *COMMANDS[kind], "seed=1")
    assert contents(tmp_path / kind) == before
    assert (
        f"{float(rows_of(tmp_path / kind / 'results.csv')[0]['nmse_db']):.2f}" in command("report", kind).out
    )


def test_trainings_without_a_detection_error_are_drawn(command, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "save_figure", save_figure)
    for kind in TRAINABLE[:2]:
        shutil.copytree(tmp_path / kind, tmp_path / "both" / kind)
    assert "report_pe_vs_receiver.png" in command("report", "both").out
    assert [float(row["pe"]) > 0 for row in rows_of(tmp_path / "both/report.csv")] == [True, False]


def test_a_killed_training_ends_like_the_uninterrupted_one(command, tmp_path):
    assert "unfinished" in command.refusal("report", "killed")
    assert "Resuming from step 6" in command("train", *COMMANDS["killed"]).out
    resumed, whole = (load(f"{run}/checkpoints/last.ckpt") for run in ("killed", "turbo_mp_subspace"))
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=2e-3, rtol=0)
    command("report", "killed")


def test_a_finished_sweep_is_shown_and_reported_as_it_is(command, tmp_path, monkeypatch):
    before = contents(tmp_path / "sweep")
    tables = sorted(tmp_path.glob("sweep/*/results.csv"))
    levels = [float(row["nmse_db"]) for table in tables for row in rows_of(table)]
    monkeypatch.delattr(monte_carlo, "simulate")
    printed = command("evaluate", *COMMANDS["sweep"]).out
    assert printed.count("Already finished by release 0.1.0") == 2 and f"{levels[0]:.2f}" in printed
    assert contents(tmp_path / "sweep") == before
    tables[0].unlink()
    command("evaluate", *COMMANDS["sweep"])
    assert [float(row["nmse_db"]) for row in rows_of(tables[0])] == pytest.approx(levels[:2])
    command("report", "sweep")
    assert [float(row["nmse_db"]) for row in rows_of(tmp_path / "sweep/report.csv")] == pytest.approx(levels)


def test_an_unfinished_evaluation_is_measured_anew_and_reported_beside_the_old(command, tmp_path):
    folder = next(tmp_path.glob("sweep/*snr_db=0*"))
    edit(folder / "job.json", lambda record: record.update(state="running"))
    (folder / "tallies.json").unlink()
    points, table = contents(folder / "points"), rows_of(folder / "results.csv")
    assert "measured anew" in command("evaluate", *COMMANDS["sweep"]).out
    assert rows_of(folder / "results-0.1.0.csv") == table
    assert points.items() < contents(folder / "points").items()
    command("report", "sweep")
    assert [row["frames"] for row in rows_of(tmp_path / "sweep/report.csv")] == ["4"] * 4


def as_if_from_an_earlier_release(folder):
    def age(record):
        for point in record["points"]:
            point["identity"]["release"] = "0.1.0"
            del point["identity"]["scenario"]["pilots"], point["labels"]["pilots"]

    edit(folder / "job.json", lambda record: record.pop("release"))
    edit(folder / evaluate.TALLIES_FILE, age)


def test_an_old_evaluation_does_not_pass_for_one_of_a_changed_checkpoint(command, tmp_path):
    keys = [*TINY, "frames=2", "checkpoint=turbo_mp_nn/checkpoints/best.ckpt", "output_dir=run"]
    command("evaluate", *keys)
    as_if_from_an_earlier_release(tmp_path / "run")
    assert "Already finished" in command("evaluate", *keys).out
    path = tmp_path / "turbo_mp_nn/checkpoints/best.ckpt"
    save(load(path, max_layers=2), path)
    assert "another checkpoint" in command.refusal("evaluate", *keys)


def test_a_finished_experiment_outlives_a_change_of_its_shipped_definition(command, tmp_path):
    keys = [*TINY, "experiment=nmse_vs_snr", "receiver=oracle", "baseline=null", "frames=1", "snr_db=0"]
    command("evaluate", *keys, "output_dir=run")
    edit(tmp_path / "run/job.json", lambda record: record["identity"].update(batch_size=3))
    assert "batch_size: 3 there" in command.refusal("evaluate", *keys, "output_dir=run")
    as_if_from_an_earlier_release(tmp_path / "run")
    assert "Already finished" in command("evaluate", *keys, "output_dir=run").out
    assert "other settings" in command.refusal("evaluate", *keys, "seed=1", "output_dir=run")
    assert "other settings" in command.refusal("evaluate", "--config-dir", ".", *keys, "output_dir=run")


def test_shards_from_before_and_after_an_upgrade_are_merged(command, tmp_path):
    keys = ["-m", *TINY, "receiver=oracle", "frames=4", "batch_size=2", "shards=2", "output_dir=split"]
    command("evaluate", *keys, "shard=0")
    as_if_from_an_earlier_release(next(tmp_path.glob("split/*shard=0*")))
    command("evaluate", *keys, "shard=0,1")
    assert "counted together" in command("report", "split").err
    assert [row["frames"] for row in rows_of(tmp_path / "split/report.csv")] == ["4"]


def test_a_younger_key_matches_at_its_default_alone(command, tmp_path, monkeypatch):
    configs = shutil.copytree(ROOT / "configs", tmp_path / "configs")
    for name, line in (("train", "young: ${layers}"), ("channel/tdl_c", "wind: 0")):
        with (configs / f"{name}.yaml").open("a") as file:
            file.write(f"\n{line}\n")
    (configs / "channel/windy.yaml").write_text((configs / "channel/tdl_c.yaml").read_text()[:-2] + "9\n")
    for module in (app, arguments):
        monkeypatch.setattr(module, "shipped", lambda folder: configs)
    monkeypatch.setattr("turbomp_nn.cli.app.instantiate", lambda what, node: TdlChannel())
    keys, before = COMMANDS["turbo_mp_nn"], digest(tmp_path / "turbo_mp_nn/job.json")
    assert "Already finished" in command("train", *keys).out
    assert "Already finished" in command("train", *keys, "young=3", "channel.wind=0").out
    for change, named in (
        ("young=10", "young: 3"),
        ("channel=windy", "wind: 0"),
        ("+mine=0", "mine: not set"),
    ):
        assert f"{named} there" in command.refusal("train", *keys, change)
    assert digest(tmp_path / "turbo_mp_nn/job.json") == before


@pytest.mark.parametrize(("name", "read"), [("detected.npz", np.load), ("detected.mat", scipy.io.loadmat)])
def test_detection_writes_every_released_variable_again(command, name, read):
    command("detect", *COMMANDS[name])
    old, new = read(RELEASED / name), read(name)
    for variable in (key for key in old if not key.startswith("__")):
        assert (new[variable].shape, new[variable].dtype) == (old[variable].shape, old[variable].dtype)
        if variable != "doubtful":  # later releases know more symptoms
            np.testing.assert_allclose(1.0 * new[variable], 1.0 * old[variable], atol=2e-2, err_msg=variable)


def test_the_source_of_a_loss_counts_but_not_its_comments_or_its_place(tmp_path):
    def identity(name, text):
        (tmp_path / name).write_text(text)
        return Identity(receiver, {"loss": runpy.run_path(str(tmp_path / name))["loss"]})

    receiver, source = (
        load("turbo_mp_nn"),
        "def loss(estimate, frames):\n    return estimate.channel.norm()\n",
    )
    save(receiver, "a.ckpt")
    contents = torch.load("a.ckpt")
    identity("first.py", source).save(contents)
    assert identity("moved.py", f"import math\n\n{source[:-1]}  # why\n").difference(contents) is None
    edited = identity("edited.py", source.replace("norm()", "norm(1)"))
    assert edited.difference(contents) == "the code of loss has changed"
