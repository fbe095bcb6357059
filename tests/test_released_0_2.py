"""Checkpoints, job directories and results that release 0.2 wrote open, resume and report whole."""

import json
import shutil

import numpy as np
import own_receivers as own
import pytest
import scipy.io
import torch
from conftest import ROOT, rows_of
from quick_training import no_pictures, quick, scaled  # noqa: F401

from turbomp_nn import TurboMPError, load, save
from turbomp_nn.training.freezing import freeze, renamed_parameters

RELEASED = ROOT / "tests/released/0.2"
COMMANDS = {name: line.split() for name, line in json.loads((RELEASED / "commands.json").read_text()).items()}
TRAININGS = ["turbo_mp_adaptive", "turbo_mp_spatial", "own", "untied"]


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TURBOMP_FUSED", "0")
    for module in ("evaluate", "report"):  # drawn, but not rendered
        monkeypatch.setattr(f"turbomp_nn.cli.{module}.save_figure", lambda *arguments: None)


def unchanged(folder):
    paths = [path for path in (RELEASED / folder).rglob("*") if path.is_file()]
    return all(path.read_bytes() == path.relative_to(RELEASED).read_bytes() for path in paths)


def entry(path):
    return torch.load(path, weights_only=True)["turbomp_nn"]


@pytest.mark.parametrize("name", TRAININGS)
def test_checkpoints_open_whole_and_give_the_released_answers(name):
    path, frames = f"{name}/checkpoints/best.ckpt", np.load("frames.npz")
    receiver = load(path, factory=own.Scaled if name == "own" else None)
    renamed, weights = renamed_parameters(receiver), receiver.state_dict()
    assert all(torch.equal(weights[renamed.get(k, k)], value) for k, value in entry(path)["weights"].items())
    quiet = {} if name == "own" else {"diagnose": False}
    channel = receiver(torch.tensor(frames["y"]), torch.tensor(frames["pilots"]), layers=5, **quiet).channel
    expected = np.load("channels_after_5_layers.npz")[name]
    # The adaptive receiver is an algorithm with few weights, and a release may improve it.
    limit = 1e-2 if name == "turbo_mp_adaptive" else 1e-5
    assert np.sum(np.abs(channel.numpy() - expected) ** 2) < limit * np.sum(np.abs(expected) ** 2)


@pytest.mark.parametrize("name", TRAININGS)
def test_a_finished_training_stays_finished(command, name):
    assert "Already finished" in command("train", *COMMANDS[name]).out
    assert "accumulate_grad_batches" in command.refusal("train", *COMMANDS[name], "accumulate_grad_batches=2")
    assert unchanged(name)
    assert f"{float(rows_of(f'{name}/results.csv')[0]['nmse_db']):.2f}" in command("report", name).out


def test_a_killed_training_ends_like_the_uninterrupted_one(command):
    assert "unfinished" in command.refusal("report", "killed")
    assert "Resuming from step 6" in command("train", *COMMANDS["killed"]).out
    resumed, whole = (entry(f"{run}/checkpoints/last.ckpt") for run in ("killed", "untied"))
    for part in ("weights", "pilots"):
        torch.testing.assert_close(resumed[part], whole[part], atol=2e-3, rtol=0)


def test_the_adaptive_receiver_resumes_although_weights_were_renamed(command, tmp_path):
    path = tmp_path / "turbo_mp_adaptive/checkpoints/last.ckpt"
    contents = torch.load(path, weights_only=True)
    contents["global_step"] -= 2
    progress = contents["loops"]["fit_loop"]["epoch_loop.automatic_optimization.optim_progress"]
    progress["optimizer"]["step"]["total"]["completed"] -= 2
    contents["loops"]["fit_loop"]["epoch_loop.batch_progress"]["is_last_batch"] = False
    for count in ("ready", "started", "processed", "completed"):
        contents["loops"]["fit_loop"]["epoch_loop.batch_progress"]["current"][count] -= 2
    torch.save(contents, path)
    record = tmp_path / "turbo_mp_adaptive/job.json"
    record.write_text(record.read_text().replace('"finished"', '"running"'))
    assert "Resuming from step 10" in command("train", *COMMANDS["turbo_mp_adaptive"]).out
    assert entry(path)["format_version"] == 3


def test_freeze_takes_a_released_name_and_a_new_file_is_marked_as_new():
    receiver = load("turbo_mp_adaptive/checkpoints/best.ckpt")
    freeze(receiver, "*.log_trust")
    (fixed,) = (name for name, parameter in receiver.named_parameters() if not parameter.requires_grad)
    assert fixed.endswith(".log_sample_count")
    save(receiver, "new.ckpt")
    assert entry("new.ckpt")["format_version"] == 3


@pytest.mark.parametrize("folder", ["python", "python_killed"])
def test_a_training_from_python_is_recognised(folder):
    keys = {"frames": 48, "save_every": 2, "validation_frames": 8, "loss": own.estimate_power}
    with pytest.raises(TurboMPError, match="names of the weights"):
        quick(scaled(depth=4), output_dir=folder, **keys)
    weights = quick(scaled(), output_dir=folder, **keys).state_dict()
    torch.testing.assert_close(dict(weights), entry(RELEASED / "python/checkpoints/best.ckpt")["weights"])


def test_a_finished_sweep_is_shown_and_reported_with_all_its_columns(command, tmp_path):
    assert command("evaluate", *COMMANDS["sweep"]).out.count("Already finished by release 0.2.0") == 2
    assert unchanged("sweep")
    command("report", "sweep")
    rows = [row for table in sorted(tmp_path.glob("sweep/*/results.csv")) for row in rows_of(table)]
    for old, new in zip(rows, rows_of("sweep/report.csv"), strict=True):
        assert {key: new[key] for key, value in old.items() if value} == {k: v for k, v in old.items() if v}


@pytest.mark.parametrize(("name", "read"), [("detected.npz", np.load), ("detected.mat", scipy.io.loadmat)])
def test_detection_writes_every_released_variable_again(command, name, read):
    command("detect", *COMMANDS[name])
    old, new = read(RELEASED / name), read(name)
    for variable in (key for key in old if not key.startswith("__")):
        assert new[variable].dtype.kind == old[variable].dtype.kind, variable
        if not variable.startswith("doubt"):  # later releases know more symptoms
            assert new[variable].shape == old[variable].shape, variable
    np.testing.assert_array_equal(new["active"], old["active"])
    assert np.linalg.norm(new["channel"] - old["channel"]) < 0.1 * np.linalg.norm(old["channel"])
