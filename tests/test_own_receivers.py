"""A user's receiver is trained, saved, loaded and evaluated like one of ours."""

import signal
import sys
from functools import partial

import numpy as np
import own_receivers as own
import pytest
import torch
from conftest import rows_of
from quick_training import (
    KEYS,
    SCALED,
    TINY,
    no_pictures,  # noqa: F401
    quick,
    scaled,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from turbomp_nn import Scenario, TurboMPError, load, save, simulate
from turbomp_nn._internal import memory
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import TdlChannel
from turbomp_nn.receivers import TurboMPNN
from turbomp_nn.training.losses import Loss
from turbomp_nn.training.plan import Batches

GRID = ["K=60", "M=2", "T=2", "N=24", "progress=false"]


@pytest.fixture(autouse=True)
def no_earlier_calls():
    own.CALLS.clear()


def entry(path):
    return torch.load(path, weights_only=True)["turbomp_nn"]


@pytest.mark.parametrize("name", ["Scaled", "OneShot", "on_engine"])
def test_trained_and_evaluated_through_a_target(name, command, tmp_path):
    target = f"receiver={{_target_:own_receivers.{name}}}"
    command("train", *KEYS, target, "learning_rate.theta=0.05", "output_dir=run")
    events = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    assert {"train/loss", "val/nmse_db", "val_layer/nmse_db_03"} <= set(events.Tags()["scalars"])
    command("evaluate", *GRID, target, "frames=16", "output_dir=before")
    command(
        "evaluate", *GRID, target, "frames=16", "checkpoint=run/checkpoints/best.ckpt", "output_dir=after"
    )
    (before,), (after,) = (rows_of(tmp_path / run / "results.csv") for run in ("before", "after"))
    assert after["receiver"] == name and float(after["nmse_db"]) < float(before["nmse_db"])
    assert name.replace("on_engine", "OwnPrior") in command.refusal(
        "evaluate", *GRID, "checkpoint=run/checkpoints/best.ckpt"
    )


def test_each_checkpoint_finds_its_own_target(command, tmp_path):
    save(own.OneShot(), "a.ckpt")
    save(scaled(), "b.ckpt")
    targets = "receiver=[{_target_:own_receivers.Scaled},{_target_:own_receivers.OneShot}]"
    command("evaluate", *GRID, targets, "checkpoint=[a.ckpt,b.ckpt]", "frames=2", "output_dir=out")
    assert [row["receiver"] for row in rows_of(tmp_path / "out/results.csv")] == ["Scaled", "OneShot"]
    assert own.CALLS[-1][-1] == [step.item() for step in scaled().steps]
    twins = "receiver=[{_target_:own_receivers.Scaled},{_target_:own_receivers.Scaled,name:twin}]"
    assert "fits 2 of" in command.refusal("evaluate", *GRID, twins, "checkpoint=b.ckpt")


def test_a_factory_of_one_of_ours_is_evaluated_with_its_checkpoint(command):
    target = "receiver={_target_:turbomp_nn.receivers.TurboMPNN,N:24,name:mine}"
    command("train", *KEYS, "frames=0", target, "output_dir=run")
    command("evaluate", *GRID, target, "checkpoint=run/checkpoints/best.ckpt", "frames=1", "output_dir=out")
    assert [row["receiver"] for row in rows_of("out/results.csv")] == ["mine"]
    assert type(load("run/checkpoints/best.ckpt")) is TurboMPNN


def test_a_factory_gets_the_arguments_that_it_was_trained_with(command):
    command("train", *KEYS, "frames=0", SCALED.replace("}", ",depth:2,sharpness:${M}}"), "output_dir=a")
    assert load("a/checkpoints/best.ckpt", factory=own.Scaled).sharpness == 2
    assert load("a/checkpoints/best.ckpt", factory=partial(own.Scaled, sharpness=5)).sharpness == 5
    with pytest.raises(TurboMPError, match=r"do not fit.*steps\.2"):
        load("a/checkpoints/best.ckpt", factory=lambda: own.Scaled())
    command(
        "train", *KEYS, "frames=0", SCALED.replace("}", ",squash:{_target_:torch.nn.Tanh}}"), "output_dir=b"
    )
    with pytest.raises(TurboMPError, match="could not store the argument squash"):
        load("b/checkpoints/best.ckpt", factory=own.Scaled)
    load("b/checkpoints/best.ckpt", factory=partial(own.Scaled, squash=torch.nn.Tanh()))


def test_a_subclass_is_never_loaded_as_its_base(tmp_path):
    path, frames = tmp_path / "x.ckpt", simulate(TINY, 2)
    receiver = own.Cautious(Q=3, N=24, threshold=0.2, max_layers=4).untie(2)
    save(receiver, path)
    assert entry(path)["format_version"] == 2
    with pytest.raises(TurboMPError, match=r"own_receivers\.Cautious.*factory="):
        load(path)
    with pytest.raises(TurboMPError, match="factory builds a TurboMPNN"):
        load(path, factory=TurboMPNN)
    with pytest.raises(TurboMPError, match="saved with Q=3"):
        load(path, factory=lambda: own.Cautious())
    again = load(path, factory=own.Cautious)
    assert (type(again), again.threshold, again.untied_layers) == (own.Cautious, 0.2, 2)
    torch.testing.assert_close(again.on_frames(frames).channel, receiver.on_frames(frames).channel.detach())
    save(own.Coarse(N=24), path)
    assert load(path, factory=own.Coarse).options["N"] == 24


def test_one_of_ours_with_a_part_of_the_users_needs_a_factory(tmp_path):
    receiver = load("turbo_mp_nn")
    receiver.layer.priors[0] = own.OwnPrior(1.0)
    save(receiver, tmp_path / "x.ckpt")
    with pytest.raises(TurboMPError, match=r"TurboMPNN with own_receivers\.OwnPrior"):
        load(tmp_path / "x.ckpt")


def test_a_checkpoint_causes_no_import(tmp_path, monkeypatch):
    (tmp_path / "named_by_a_file.py").write_text("class Scaled: pass")
    monkeypatch.syspath_prepend(tmp_path)
    save(scaled(), tmp_path / "x.ckpt")
    node = {"_target_": "named_by_a_file.Scaled"}
    edited = entry(tmp_path / "x.ckpt") | {
        "classes": ["named_by_a_file:Scaled"],
        "arguments": {"sharpness": node},
    }
    torch.save({"turbomp_nn": edited}, tmp_path / "x.ckpt")
    with pytest.raises(TurboMPError, match=r"named_by_a_file\.Scaled"):
        load(tmp_path / "x.ckpt")
    assert load(tmp_path / "x.ckpt", factory=own.Scaled).sharpness == node
    assert "named_by_a_file" not in sys.modules


def test_an_interrupted_training_resumes_to_the_same_parameters(tmp_path, monkeypatch):
    whole, handler, original = quick(scaled(), untied=True), signal.getsignal(signal.SIGINT), Batches.training

    def interrupted(self, step, *arguments):
        if step == 4:
            raise KeyboardInterrupt
        return original(self, step, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Batches, "training", interrupted)
        quick(scaled(), untied=True, output_dir=tmp_path)
    assert signal.getsignal(signal.SIGINT) is handler
    own.CALLS.clear()
    resumed = quick(own.Scaled(), untied=True, output_dir=tmp_path)
    assert sum(call[0] for call in own.CALLS) == 2
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    with pytest.raises(TurboMPError, match="seed: 0 there, 1 now"):
        quick(scaled(), untied=True, output_dir=tmp_path, seed=1)


def test_untied_layers_learn_one_at_a_time_and_then_together():
    quick(scaled(), untied=True, frames=48, optimizer="adamw")
    steps = [call for call in own.CALLS if call[0]]
    assert [call[3] for call in steps] == [1, 1, 2, 2] + [3] * 8
    moved = np.diff([call[4] for call in steps], axis=0) != 0
    np.testing.assert_array_equal(moved, [*np.eye(3).repeat(2, 0), *np.ones((5, 3))])


def test_one_key_unties_one_of_ours(command):
    command("train", *KEYS, "untied=true", "output_dir=run")
    receiver = load("run/checkpoints/last.ckpt")
    assert len({layer[-1].item() for layer in receiver.parameters_by_layer()}) == 3
    assert entry("run/checkpoints/last.ckpt")["format_version"] == 2


def test_batches_vary_in_antennas_on_channels_that_move():
    moving = TdlChannel(doppler_hz=100, frequency_offset_hz=(-350, 350))
    quick(scaled(), channel=moving, M_range=(1, 3), snr_db_range=(np.float32(0), 5))
    assert {call[2] for call in own.CALLS if call[0]} == {1, 2, 3}
    assert {call[2] for call in own.CALLS if not call[0]} == {2}


def test_large_frames_are_validated_one_at_a_time():
    large = Scenario(K=5000, M=8, T=1, N=2, activity_rate=0.001)
    quick(scaled(), scenario=large, frames=1, batch_size=1, layers=1, validation_frames=3)
    assert [call[1] for call in own.CALLS if not call[0]] == [1] * 6


def test_losses_match_their_formulas():
    frames = simulate(TINY, 3)
    estimate = scaled().eval()(frames.y, frames.pilots.dense(), history=True)

    def by_hand(layer):
        ratio = (layer.channel - frames.channel).abs().square().sum() / frames.channel.abs().square().sum()
        entropy = torch.nn.functional.binary_cross_entropy(layer.activity_prob, frames.active.float())
        return 2 * ratio.log() + 3 * entropy

    weights = {"nmse": 2, "activity": 3}
    torch.testing.assert_close(Loss(weights)(estimate, frames), by_hand(estimate))
    torch.testing.assert_close(
        Loss(weights, "all")(estimate, frames), sum(map(by_hand, estimate.history)) / 3
    )


def test_loss_optimiser_and_frozen_parts_by_config(command):
    def change(name, *keys):
        command("train", *KEYS, SCALED, "frames=12", *keys, f"output_dir={name}")
        start, end = (entry(f"{run}/checkpoints/last.ckpt")["weights"] for run in ("start", name))
        return {key: float(end[key] - start[key]) for key in start}

    change("start", "frames=0")
    usual = change("usual")
    assert usual["steps.0"] > 0 and abs(usual["basis_bias"]) > 1e-4
    assert change("own", "loss={_target_:own_receivers.estimate_power}")["steps.0"] < 0
    assert "loss" in rows_of("own/results.csv")[0]
    detection = change("activity", "loss={activity:2}", "loss_layers=all")
    assert detection["steps.0"] == 0 > detection["basis_bias"]
    frozen = change("frozen", "freeze=[steps.1,basis*]")
    assert frozen["steps.1"] == frozen["basis_bias"] == 0 < frozen["steps.0"]
    assert change("uphill", "optimizer={_target_:torch.optim.SGD,maximize:true}")["steps.0"] < 0


def test_fine_tuning_starts_from_the_checkpoint_at_full_depth(command, tmp_path):
    save(load("turbo_mp_subspace", damping=0.6), "given.ckpt")
    keys = [*KEYS, "N=72", "frames=8", "checkpoint=given.ckpt", "freeze=basis"]
    command("train", *keys, "recipes.turbo_mp_subspace.learning_rate=0.01", "output_dir=run")
    before, after = entry("given.ckpt"), entry("run/checkpoints/last.ckpt")
    assert after["options"] == before["options"] and after["training"]["learning_rate"]["theta"] == 0.01
    assert torch.equal(after["weights"]["basis.matrix"], before["weights"]["basis.matrix"])
    assert 0 < (after["weights"]["log_mismatch"] - before["weights"]["log_mismatch"]).abs() < 0.03
    assert EventAccumulator(str(tmp_path / "run/tensorboard")).Reload().Scalars("train/depth")[0].value == 3
    assert "not a turbo_mp_nn" in command.refusal("train", *keys, "receiver=turbo_mp_nn")
    assert "trained for N=72" in command.refusal("train", *keys, "N=24")
    own_file = ["checkpoint=run/checkpoints/last.ckpt", "output_dir=run", "overwrite=true"]
    assert "would overwrite" in command.refusal("train", *keys, *own_file)


@pytest.mark.parametrize(("constraint", "axes"), [("power", (1, 2)), ("modulus", ())])
def test_learned_pilots_keep_their_constraint_and_go_with_the_receiver(constraint, axes, command):
    command("train", *KEYS, f"learn_pilots={constraint}", "pilots=qpsk", "frames=12", "output_dir=run")
    receiver, exported = load("run/checkpoints/best.ckpt"), np.load("run/checkpoints/pilots.npy")
    np.testing.assert_allclose(receiver.own_pilots.dense(), exported, atol=1e-6)
    np.testing.assert_allclose((np.abs(exported) ** 2).mean(axes), 1, atol=1e-5)
    assert (
        1e-3
        < np.abs(exported - simulate(Scenario(K=60, T=2, N=24, pilots="qpsk")).pilots.dense().numpy()).max()
        < 0.3
    )
    assert entry("run/checkpoints/best.ckpt")["format_version"] == 2
    command("evaluate", *GRID, "checkpoint=run/checkpoints/best.ckpt", "frames=1", "output_dir=out")
    assert rows_of("out/results.csv")[0]["own_pilots"]
    frames = simulate(TINY, 2, pilots=receiver.own_pilots)
    np.save("y.npy", frames.y.numpy())
    files = ["input=y.npy", "pilots_file=run/checkpoints/pilots.npy", "output=out.npz"]
    command("detect", *files, "checkpoint=run/checkpoints/best.ckpt", "progress=false")
    assert (np.load("out.npz")["active"] == frames.active.numpy()).mean() > 0.97


def test_pilots_alone_learn_to_serve_a_frozen_receiver():
    scenario = Scenario(K=12, M=2, T=1, N=8, activity_rate=0.2, pilots="gaussian")
    receiver = own.OneShot()
    receiver.weight.data += 0.4
    before = nmse_db(receiver.on_frames(simulate(scenario, 256)), simulate(scenario, 256))
    quick(receiver, scenario=scenario, frames=1280, batch_size=32, layers=1, freeze="*", learn_pilots="power")
    frames = simulate(scenario, 256, pilots=receiver.own_pilots)
    assert receiver.weight == 0.5 and nmse_db(receiver.on_frames(frames), frames) < before - 0.3


def test_tf32_is_off_in_the_step_and_its_backward_pass():
    receiver, seen = scaled(), []
    receiver.register_forward_hook(lambda *_: seen.append(torch.get_float32_matmul_precision()))
    receiver.basis_bias.register_hook(lambda _: seen.append(torch.get_float32_matmul_precision()))
    torch.set_float32_matmul_precision("high")
    try:
        quick(receiver)
        assert set(seen) == {"highest"} and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_memory_guard_counts_the_largest_batch(command, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 3e7)
    message = command.refusal("train", *KEYS, "M_range=[1,512]")
    assert "M=512" in message and "Lower batch_size" in message


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["receiver={_target_:own_receivers.missing}"], "own_receivers.missing"),
        (["receiver={depth:2}"], "_target_"),
        (["receiver={_target_:own_receivers.Scaled,dept:2}"], "dept"),
        (["receiver={_target_:builtins.float}"], "torch.nn.Module"),
        ([SCALED, "options.damping=0.5"], "damping"),
        ([SCALED, "undamped=true"], "built on TurboMP"),
        ([SCALED, "untied=true", "layers=2"], "layers=3"),
        (["receiver={_target_:own_receivers.OneShot}", "untied=true"], "parameters_by_layer"),
        (["receiver={_target_:own_receivers.OneShot}", "loss_layers=all"], "history"),
        (["freeze=prior"], "layer.priors.0.log_variance"),
        (["freeze='*'"], "nothing to train"),
        (["loss=mse"], "nmse"),
        (["loss={nmse:0}"], "positive weight"),
        (["optimizer=adan"], "adam"),
        (["learn_pilots=yes"], "modulus"),
        (["learn_pilots=power", "T_range=[1,2]"], "T_range=null"),
        (["first_depth=4"], "exceeds"),
    ],
)
def test_bad_choices_are_named(keys, cause, command):
    assert cause in command.refusal("train", *KEYS, *keys)
