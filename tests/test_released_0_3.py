"""Checkpoints, job directories and results that release 0.3 wrote open, resume and report whole."""

import json
import shutil

import numpy as np
import pytest
import torch
from conftest import ROOT, rows_of
from quick_training import no_pictures  # noqa: F401

from turbomp_nn import load

RELEASED = ROOT / "tests/released/0.3"
COMMANDS = {name: line.split() for name, line in json.loads((RELEASED / "commands.json").read_text()).items()}
TRAININGS = ["turbo_mp_lite", "turbo_mp_adaptive", "shortlist"]
# Each key names a training, a pilot family, and the linear step that ran.
ANSWERS = dict(np.load(RELEASED / "channels.npz"))


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TURBOMP_FUSED", "0")


def unchanged(folder):
    paths = [path for path in (RELEASED / folder).rglob("*") if path.is_file()]
    return all(path.read_bytes() == path.relative_to(RELEASED).read_bytes() for path in paths)


def error_db(new, old):
    return 10 * np.log10(np.sum(np.abs(new - old) ** 2) / np.sum(np.abs(old) ** 2) + 1e-30)


@pytest.mark.parametrize("case", ANSWERS)
def test_checkpoints_give_the_released_answers(case):
    (name, family, step), frames = case.split("/"), np.load("frames.npz")
    receiver = load(f"{name}/checkpoints/best.ckpt")
    estimate = receiver(frames[f"y_{family}"], frames[f"pilots_{family}"], diagnose=False)
    assert estimate.linear_step == step and np.abs(ANSWERS[case]).max() > 0.5
    assert error_db(estimate.channel_at([0, 3]).numpy(), ANSWERS[case]) < -50


@pytest.mark.parametrize("name", TRAININGS)
def test_a_finished_training_stays_finished(command, name):
    assert "Already finished" in command("train", *COMMANDS[name]).out
    assert "seed" in command.refusal("train", *COMMANDS[name], "seed=1")
    assert unchanged(name)


def test_a_killed_training_of_lite_ends_like_the_uninterrupted_one(command):
    assert "Resuming from step 6" in command("train", *COMMANDS["killed"]).out
    resumed, whole = (load(f"{job}/checkpoints/last.ckpt") for job in ("killed", "turbo_mp_lite"))
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=2e-3, rtol=0)


def test_a_finished_packet_sweep_is_shown_and_reported_with_all_its_columns(command, tmp_path):
    pytest.importorskip("sionna")
    assert command("evaluate", *COMMANDS["sweep"]).out.count("Already finished by release 0.3.0") == 2
    assert unchanged("sweep")
    command("report", "sweep")
    rows = [row for table in sorted(tmp_path.glob("sweep/*/results.csv")) for row in rows_of(table)]
    for old, new in zip(rows, rows_of("sweep/report.csv"), strict=True):
        assert {key: new[key] for key, value in old.items() if value} == {k: v for k, v in old.items() if v}


def test_a_recording_gives_the_released_result_and_annotations(command, tmp_path):
    pytest.importorskip("sionna")
    command("detect", *COMMANDS["recording"])
    old, new = np.load(RELEASED / "found.npz"), np.load("found.npz")
    for variable in old:
        assert new[variable].dtype.kind == old[variable].dtype.kind, variable
    for variable in ("active", "frame_start", "payload", "payload_frame", "payload_device"):
        np.testing.assert_array_equal(new[variable], old[variable], err_msg=variable)
    assert error_db(new["channel"], old["channel"]) < -50
    before, now = (json.loads((at / "found.sigmf-meta").read_text()) for at in (RELEASED, tmp_path))
    for earlier, later in zip(before["annotations"], now["annotations"], strict=True):
        assert later.keys() >= earlier.keys() and later["core:sample_start"] == earlier["core:sample_start"]
