"""Training on two processes, however they are started."""

import os
import socket
import subprocess
import sys

import pytest
import torch
from conftest import ROOT, TINY_TRAINING, python, rows_of
from quick_training import no_pictures, quick, scaled  # noqa: F401

from turbomp_nn import load

KEYS = [*TINY_TRAINING, "frames=16", "layers=2", "validation_frames=2", "devices=2", "accelerator=cpu"]
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "TURBOMP_FUSED": "0"}
PATH = os.pathsep.join([str(ROOT), str(ROOT / "tests")])


@pytest.mark.slow
def test_under_joblib_with_a_users_receiver_and_loss(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    own = ["receiver={_target_:own_receivers.Scaled,depth:2}", "loss={_target_:own_receivers.estimate_power}"]
    keys = ["-m", "launcher=joblib", *KEYS, *own, "untied=true", "output_dir=sweep"]
    result = python(ROOT / "train.py", *keys, cwd=tmp_path, PYTHONPATH=PATH)
    assert result.returncode == 0 and "LeafSpec" not in result.stderr, result.stderr
    assert rows_of(next(tmp_path.glob("sweep/*/results.csv")))[0]["receiver"] == "Scaled"


def together(folder, keys, environments):
    """Run one process for each environment, all on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = os.environ | LOOPBACK | {"MASTER_PORT": str(probe.getsockname()[1])}
    arguments = [sys.executable, ROOT / "train.py", *keys]
    tasks = [subprocess.Popen(arguments, cwd=folder, env=shared | own) for own in environments]
    try:
        assert [task.wait(300) for task in tasks] == [0] * len(tasks)
    finally:
        for task in tasks:
            task.kill()


def slurm(**variables):
    usual = {"JOB_ID": 1, "NTASKS": 2, "STEP_NUM_TASKS": 2, "NODEID": 0, "NODELIST": "127.0.0.1"}
    return {f"SLURM_{key}": str(value) for key, value in (usual | variables).items()}


def torchrun(rank):
    sizes = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "1", "LOCAL_RANK": "0"}
    return sizes | {"TORCHELASTIC_RUN_ID": "1", "RANK": str(rank), "GROUP_RANK": str(rank)}


@pytest.mark.slow
def test_as_two_tasks_of_a_slurm_step_with_learned_pilots(tmp_path):
    tasks = [slurm(PROCID=rank, LOCALID=rank) for rank in range(2)]
    together(tmp_path, [*KEYS, "learn_pilots=modulus", "output_dir=run"], tasks)
    assert load(tmp_path / "run/checkpoints/last.ckpt").own_pilots.kind == "general"


@pytest.mark.slow
@pytest.mark.parametrize(
    "node",
    [
        lambda rank: {"NODE_RANK": str(rank)},
        lambda rank: slurm(STEP_NUM_NODES=2, NODEID=rank, PROCID=rank, LOCALID=0),
        torchrun,
    ],
    ids=["by hand", "slurm", "torchrun"],
)
def test_two_nodes_train_like_one_that_accumulates_two_batches(node, command, tmp_path):
    keys = [*KEYS, "devices=1", "frames=32"]
    together(tmp_path, [*keys, "num_nodes=2", "output_dir=two"], [node(0), node(1)])
    command("train", *keys, "accumulate_grad_batches=2", "output_dir=one")
    one, two = (load(f"{run}/checkpoints/last.ckpt").state_dict() for run in ("one", "two"))
    torch.testing.assert_close(one, two, rtol=0, atol=1e-5)
    writers = {path.name.split(".")[-2] for path in tmp_path.glob("two/tensorboard/events.*")}  # process ids
    assert len(writers) == 1


NOTEBOOK = """
import sys, torch
sys.ps1 = ">>> "
import turbomp_nn as t
torch.set_num_threads(2)
torch.ones(2**20).exp()  # starts the OpenMP threads, which a fork does not copy
keys = {"scenario": t.Scenario(K=60, M=2, T=2), "frames": 16, "layers": 2, "validation_frames": 2}
two = t.train(t.load("turbo_mp_nn"), devices=2, accelerator="cpu", **keys)
one = t.train(t.load("turbo_mp_nn"), accumulate_grad_batches=2, accelerator="cpu", **keys)
torch.testing.assert_close(one.state_dict(), two.state_dict(), rtol=0, atol=1e-5)
assert two.theta() != t.load("turbo_mp_nn").theta()
"""


@pytest.mark.slow
def test_two_devices_in_a_notebook():
    result = python("-c", NOTEBOOK, **LOOPBACK)
    assert result.returncode == 0, result.stderr


def test_in_the_shell_of_srun_the_command_starts_its_own_ranks(monkeypatch):
    from turbomp_nn.training.ranks import placement

    for name, value in slurm(PROCID=0, PTY_PORT=1).items():
        monkeypatch.setenv(name, value)
    assert placement(2, 1)[0] == "ddp_spawn"
    monkeypatch.setenv("SLURM_TASK_PID", str(os.getpid()))  # srun --pty has started the command itself
    assert placement(2, 1)[0] == "ddp"


@pytest.mark.parametrize(
    ("environment", "key", "cure"),
    [
        (slurm(STEP_NUM_TASKS=3), "devices=2", "srun -N 1 -n 2"),
        (slurm(), "num_nodes=2", "srun -N 2 -n 4 --ntasks-per-node 2"),
        (slurm(PROCID=1, PTY_PORT=1), "devices=2", "unset SLURM_PTY_PORT"),
        (torchrun(0), "devices=2", "--nnodes 1 --nproc-per-node 2"),
        ({}, "num_nodes=2", "NODE_RANK"),
    ],
)
def test_a_start_that_would_wait_for_ever_is_refused(environment, key, cure, command, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert cure in command.refusal("train", *KEYS, key)


def test_a_slurm_task_that_trains_alone_writes_to_tensorboard(tmp_path, monkeypatch):
    from lightning.pytorch.utilities import rank_zero_only

    monkeypatch.setenv("SLURM_PROCID", "3")
    monkeypatch.setattr(rank_zero_only, "rank", 3)  # Lightning reads the variable when it is imported
    quick(scaled(), output_dir=tmp_path)
    assert list(tmp_path.glob("tensorboard/events.*")) and rank_zero_only.rank == 3


CHILDREN = """
import os, subprocess
allowed = os.sched_getaffinity(0)
from turbomp_nn.training import process_state
bound = os.sched_getaffinity(0)
assert len(bound) < len(allowed), "OpenMP has tied this thread to one place"
with process_state.kept():
    process_state.let_children_share_cores()
    assert os.sched_getaffinity(0) == allowed
    assert subprocess.getoutput("echo $OMP_PROC_BIND$OMP_WAIT_POLICY") == "PASSIVE"
assert os.sched_getaffinity(0) == bound and os.environ["OMP_PROC_BIND"] == "close"
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_ranks_and_jobs_do_not_inherit_a_binding_to_one_core(monkeypatch):
    monkeypatch.delenv("OMP_WAIT_POLICY", raising=False)
    result = python("-c", CHILDREN, OMP_PROC_BIND="close")
    assert result.returncode == 0, result.stderr
