import json
import shutil
import signal

import numpy as np
import pytest
import torch
from conftest import RELEASED, TINY_TRAINING, TRAINABLE, python, rows_of
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from turbomp_nn import Scenario, load
from turbomp_nn.evaluation.metrics import channel_energy, decibels, squared_error
from turbomp_nn.link import TdlChannel, make_generator
from turbomp_nn.training.plan import Batches, Plan


def weights(path):
    return torch.load(path, weights_only=True)["turbomp_nn"]["weights"]


@given(st.integers(1, 3000), st.integers(1, 8), st.integers(1, 12), st.integers(1, 60), st.integers(1, 3))
def test_plan_visits_every_depth_equally_in_whole_rounds(frames, batch_size, layers, save_every, ranks):
    plan = Plan(frames, batch_size, layers, save_every, ranks)
    depths = [plan.depth(step) for step in range(plan.steps)]
    assert depths == np.repeat(np.arange(1, layers + 1), plan.steps_per_depth).tolist()
    assert plan.steps * batch_size * ranks >= frames
    assert plan.steps_per_round <= save_every and plan.steps_per_depth % plan.steps_per_round == 0


def test_each_step_and_rank_has_its_own_frames():
    batches = Batches(Scenario(K=50, M=1, N=8), TdlChannel(), T_range=(2, 4), snr_db_range=(0, 20))
    drawn = [batches.training(step, rank, 1) for step in range(10) for rank in range(2)]
    assert len({frames.y.flatten()[0].item() for frames in drawn}) == 20
    assert {frames.scenario.T for frames in drawn} == {2, 3, 4}
    assert torch.equal(batches.training(0, 1, 1).y, drawn[1].y)


def test_batches_draw_their_load_and_their_pilot_family():
    draws = {"activity_rate_range": (0, 0.2), "pilot_families": ["dft", "hadamard"]}
    batches = Batches(Scenario(K=50, M=1, T=1, N=8), TdlChannel(), **draws)
    drawn = [batches.training(step, 0, 1) for step in range(60)]
    loads = [int(frames.active.sum()) for frames in drawn]
    assert min(loads) == 0 and max(loads) >= 10 and np.mean(loads) == pytest.approx(5, abs=1.2)
    real = [bool(frames.pilots.dense().imag.abs().max() < 1e-6) for frames in drawn]
    assert real == [frames.scenario.pilots == "hadamard" for frames in drawn] and 15 < sum(real) < 45
    assert batches.validation()[0].scenario == batches.scenario


def test_training_learns_and_tensorboard_shows_it(command, tmp_path):
    # ϑ_C starts at a tenth of what this delay spread has.
    keys = [
        "K=200",
        "M=4",
        "T=4",
        "channel.delay_spread_ns=1200",
        "layers=4",
        "frames=320",
        "validation_frames=8",
    ]
    output = command("train", *keys, "learning_rate.theta=0.1", "output_dir=run")
    assert "Validation after 4 layers" in output.out
    events = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    names = {
        "train/loss",
        "val/pe",
        "val_layer/nmse_db_04",
        "theta/theta_h",
        "theta/mismatch",
        "theta/activity_rate",
    }
    assert names <= set(events.Tags()["scalars"])
    assert {"val/nmse_vs_layer", "val/channel"} == set(events.Tags()["images"])
    assert sorted({event.value for event in events.Scalars("train/depth")}) == [1, 2, 3, 4]
    assert events.Scalars("theta/theta_c")[-1].value > 3e-3
    curve = [event.value for event in events.Scalars("val/nmse_db")]
    assert curve[-1] < curve[0] - 0.5
    hparams = events.PluginTagToContent("hparams")
    experiment = metadata.parse_experiment_plugin_data(hparams[metadata.EXPERIMENT_TAG])
    assert {metric.name.tag for metric in experiment.metric_infos} == {"val/nmse_db", "val/pe"}
    assert (
        metadata.parse_session_start_info_plugin_data(hparams[metadata.SESSION_START_INFO_TAG])
        .hparams["M"]
        .number_value
        == 4
    )
    assert float(rows_of(tmp_path / "run/results.csv")[0]["nmse_db"]) == pytest.approx(min(curve[1:]))
    assert load(tmp_path / "run/checkpoints/last.ckpt").theta()["theta_c"] > 3e-3


def test_a_finished_run_is_skipped_and_other_settings_are_refused(command, tmp_path):
    command("train", *TINY_TRAINING, "output_dir=run")
    last = tmp_path / "run/checkpoints/last.ckpt"
    before = last.read_bytes()
    assert "Already finished" in command("train", *TINY_TRAINING, "output_dir=run").out
    assert "snr_db: 10 there, 0 now" in command.refusal("train", *TINY_TRAINING, "snr_db=0", "output_dir=run")
    assert last.read_bytes() == before
    command("train", *TINY_TRAINING, "snr_db=0", "output_dir=run", "overwrite=true")
    assert last.read_bytes() != before


def test_training_on_a_channel_file(command, tmp_path):
    samples = TdlChannel("A", 100).draw(300, 2, 24, 15e3, make_generator(0)).response
    np.save(tmp_path / "Kanäle 1.npy", 1e-6 * samples.numpy())
    keys = [
        *TINY_TRAINING,
        "receiver=turbo_mp_subspace",
        "channel=file",
        "channel.path=Kanäle 1.npy",
        "output_dir=run",
    ]
    command("train", *keys)
    assert float(rows_of(tmp_path / "run/results.csv")[0]["nmse_db"]) < -15
    np.save(tmp_path / "Kanäle 1.npy", samples[1:].numpy())
    assert "channel_file" in command.refusal("train", *keys)


# Kills the process at the n-th call of a function; `fsync` is the middle of a save.
KILLER = """
import os, signal, sys
from turbomp_nn.cli.train import main
from turbomp_nn.training.plan import Batches

where, count = sys.argv.pop(1).split(":")
owner, name = (os, "fsync") if where == "save" else (Batches, "training")
original, calls = getattr(owner, name), []
def fatal(*args):
    calls.append(args)
    if (len(calls) if where == "save" else args[1]) == int(count):
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*args)
setattr(owner, name, fatal)
main()
"""


@pytest.mark.slow
def test_killed_training_resumes_to_the_same_parameters(command, tmp_path):
    keys = [*TINY_TRAINING, "receiver=turbo_mp_mixture"]
    command("train", *keys, "output_dir=whole")
    # Before any checkpoint, at the change from depth 1 to 2, during a save, and within a round.
    for moment in ("step:1", "step:4", "save:3", "step:9"):
        result = python("-c", KILLER, moment, *keys, "output_dir=killed", cwd=tmp_path)
        assert result.returncode == -signal.SIGKILL, result.stderr
    output = command("train", *keys, "output_dir=killed")
    assert "Resuming from step 8" in output.out and "warning" not in output.err
    for name in ("last", "best"):
        whole, killed = (weights(tmp_path / run / f"checkpoints/{name}.ckpt") for run in ("whole", "killed"))
        torch.testing.assert_close(killed, whole, rtol=0, atol=0)
    assert not list(tmp_path.rglob("*.partial"))


# Spawned ranks import this file again, so each one records what it ended with.
SPY = """
import torch
from turbomp_nn.cli.train import main
from turbomp_nn.training.module import UnfoldedTraining

def record(self):
    first = self.batches.training(0, self.global_rank, 1).y
    torch.save([self.receiver.state_dict(), self.scores, first], f"{self.receiver.kind}.{self.global_rank}")
UnfoldedTraining.on_train_end = record
if __name__ == "__main__":
    main()
"""


@pytest.mark.slow
def test_two_ranks_keep_one_theta_and_reduce_their_metrics(tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    keys = [*TINY_TRAINING, "accelerator=cpu", "devices=2", "T_range=null", "output_dir=sweep"]
    result = python("spy.py", "-m", f"receiver={','.join(TRAINABLE)}", *keys, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    validation = Batches(Scenario(K=60, M=2, T=2, N=24), TdlChannel(), validation_frames=16).validation()
    for name in TRAINABLE:
        first, second = (torch.load(tmp_path / f"{name}.{rank}") for rank in range(2))
        torch.testing.assert_close(first[0], second[0], rtol=0, atol=0)
        assert first[1] == second[1] and not torch.equal(first[2], second[2])
        (path,) = (path for path in tmp_path.glob("sweep/*/checkpoints/last.ckpt") if load(path).kind == name)
        torch.testing.assert_close(weights(path), dict(first[0]))
        error = sum(
            squared_error(load(path).on_frames(frames, layers=3), frames).sum() for frames in validation
        )
        energy = sum(channel_energy(frames).sum() for frames in validation)
        assert first[1]["nmse_db"] == pytest.approx(decibels(error / energy), abs=0.01)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("M=0", "M must be"),
        ("Q=50", "at most N/2"),
        ("activity_rate=1.5", "activity_rate"),
        ("receiver=turbo_mp_em", "trainable receiver"),
        ("channel=tdl_z", "tdl_c"),
        ("channel=file", "path"),
        ("MM=3", "MM"),
        ("T_range=[5,2]", "T_range"),
        ("+options.dampin=1", "no option"),
    ],
)
def test_bad_settings_are_named(command, override, cause):
    assert cause in command.refusal("train", override)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
@pytest.mark.parametrize("script", ["train.py", "evaluate.py"])
def test_asking_for_a_missing_gpu_exits_without_a_traceback(script, tmp_path):
    result = python(script, "accelerator=gpu", f"output_dir={tmp_path}")
    assert result.returncode == 1 and "accelerator=cpu" in result.stderr and "Traceback" not in result.stderr


def test_a_training_that_release_0_1_left_unfinished_ends_as_it_would_have(command, tmp_path):
    shutil.copytree(RELEASED / "killed", tmp_path / "killed")
    keys = json.loads((RELEASED / "commands.json").read_text())["killed"].split()
    assert "Resuming from step" in command("train", *keys).out
    resumed, whole = (
        weights(run / "checkpoints/last.ckpt")
        for run in (tmp_path / "killed", RELEASED / "turbo_mp_subspace")
    )
    torch.testing.assert_close(resumed, whole, rtol=0, atol=5e-5)
    assert (
        weights(RELEASED / "killed/checkpoints/last.ckpt")["log_mismatch"] - whole["log_mismatch"]
    ).abs() > 2e-4


def test_every_damping_that_is_trainable_is_trained(command, tmp_path):
    command("train", *TINY_TRAINING, "receiver=turbo_mp_subspace", "layers=4", "output_dir=run")
    damping = weights(tmp_path / "run/checkpoints/last.ckpt")["damping_logit"].sigmoid()
    assert len(damping) == 2 and ((damping - 0.7).abs() > 1e-4).all()
