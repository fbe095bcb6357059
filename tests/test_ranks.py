"""Training on two processes, however they are started."""

import os
import socket
import subprocess
import sys

import pytest
from conftest import ROOT, TINY_TRAINING, python, rows_of

from turbomp_nn import load

KEYS = [*TINY_TRAINING, "frames=16", "layers=2", "validation_frames=2", "devices=2", "accelerator=cpu"]
PATH = os.pathsep.join([str(ROOT), str(ROOT / "tests")])


@pytest.mark.slow
def test_under_joblib_with_a_users_receiver_and_loss(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    own = ["receiver={_target_:own_receivers.Scaled,depth:2}", "loss={_target_:own_receivers.estimate_power}"]
    keys = ["-m", "launcher=joblib", *KEYS, *own, "untied=true", "output_dir=sweep"]
    result = python(ROOT / "train.py", *keys, cwd=tmp_path, PYTHONPATH=PATH)
    assert result.returncode == 0 and "LeafSpec" not in result.stderr, result.stderr
    assert rows_of(next(tmp_path.glob("sweep/*/results.csv")))[0]["receiver"] == "Scaled"


@pytest.mark.slow
def test_as_two_tasks_of_a_slurm_step_with_learned_pilots(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    step = {"JOB_ID": 1, "NTASKS": 2, "STEP_NUM_TASKS": 2, "NODEID": 0, "NODELIST": "127.0.0.1"}
    tasks = []
    for rank in range(2):
        slurm = {
            f"SLURM_{key}": str(value) for key, value in (step | {"PROCID": rank, "LOCALID": rank}).items()
        }
        own = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "TURBOMP_FUSED": "0"}
        arguments = [sys.executable, ROOT / "train.py", *KEYS, "learn_pilots=modulus", "output_dir=run"]
        tasks.append(subprocess.Popen(arguments, cwd=tmp_path, env=os.environ | slurm | own))
    try:
        assert [task.wait(300) for task in tasks] == [0, 0]
    finally:
        for task in tasks:
            task.kill()
    assert load(tmp_path / "run/checkpoints/last.ckpt").own_pilots.kind == "general"


def test_a_step_with_another_number_of_tasks_is_refused(command, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "3")
    assert "srun -N 1 -n 2" in command.refusal("train", *KEYS)
