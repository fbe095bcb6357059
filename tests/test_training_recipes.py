"""A receiver carries its recipe, its fit and its rate groups, and a subclass or a variant inherits them."""

import inspect
import warnings
from dataclasses import fields
from functools import partial

import numpy as np
import own_receivers as own
import pytest
import torch
import yaml
from conftest import ROOT, rows_of
from quick_training import KEYS, TINY, Interrupt, no_pictures, quick, scaled  # noqa: F401

from turbomp_nn import Scenario, TurboMPError, load, make_pilots, save, train
from turbomp_nn.catalog.registry import TRAINED, constructor
from turbomp_nn.interface.recipe import Recipe
from turbomp_nn.link import TdlChannel, simulate
from turbomp_nn.receivers import LiteReceiver, SubspaceReceiver, TurboMPNN
from turbomp_nn.training.plan import Batches

SHORT = [*KEYS, "frames=2", "batch_size=1", "layers=2", "validation_frames=1", "fit.steps=1", "fit.draws=50"]
one_step = partial(quick, frames=1, batch_size=1, layers=2, first_depth=2, validation_frames=1)


def contents(folder):
    return torch.load(f"{folder}/checkpoints/last.ckpt", weights_only=True)


def weights(folder):
    return contents(folder)["turbomp_nn"]["weights"]


def rates(folder):
    groups = contents(folder)["optimizer_states"][0]["param_groups"]
    return {group["name"]: group["initial_lr"] for group in groups}


def test_the_command_and_python_have_the_keys_of_the_recipe():
    keys = {field.name for field in fields(Recipe)}
    assert keys <= yaml.safe_load((ROOT / "configs/train.yaml").read_text()).keys()
    assert keys <= inspect.signature(train).parameters.keys()


@pytest.mark.parametrize("name", TRAINED)
def test_an_empty_subclass_ends_with_the_weights_of_its_parent(name, command, monkeypatch):
    monkeypatch.setattr(own, "Same", type("Same", (constructor(name),), {"__module__": own.__name__}), False)
    keys = [*SHORT, "N=1", "T=12"] if name in ("turbo_mp_flat", "lista") else SHORT
    command("train", *keys, f"receiver={name}", "output_dir=parent")
    command("train", *keys, "receiver={_target_:own_receivers.Same}", "output_dir=child")
    torch.testing.assert_close(weights("child"), weights("parent"), rtol=0, atol=0)
    assert rates("child") == rates("parent")
    assert type(load("child/checkpoints/best.ckpt", factory=own.Same)) is own.Same


def test_a_factory_and_python_train_as_the_command_does(command):
    keys = [*SHORT, "fit.rank=5"]
    command("train", *keys, "receiver=turbo_mp_lite", "output_dir=named")
    command("train", *keys, "receiver={_target_:own_receivers.lite_variant}", "output_dir=made")
    torch.testing.assert_close(weights("made"), weights("named"), rtol=0, atol=0)

    command("train", *keys, "receiver=turbo_mp_subspace", "output_dir=static")
    receiver = SubspaceReceiver(24, 5, damped_layers=0, **SubspaceReceiver.recipe.options)
    quick(receiver, frames=2, batch_size=1, layers=2, validation_frames=1, fit={"draws": 50}, output_dir="py")
    torch.testing.assert_close(weights("py"), weights("static"), rtol=0, atol=0)
    assert rates("py") == rates("static")


def test_a_size_that_the_subclass_sets_is_kept(command):
    command("train", *SHORT, "receiver={_target_:own_receivers.Coarse}", "output_dir=run")
    options = load("run/checkpoints/best.ckpt", factory=own.Coarse).options
    assert (options["Q"], options["N"]) == (2, 24) and rates("run")["theta"] == 0.03


def test_the_fit_never_replaces_weights_that_were_loaded():
    fit = partial(quick, frames=0, fit={"draws": 50})
    fitted = fit(SubspaceReceiver(24, 4))
    assert fitted.basis.matrix.all(1).any()
    copy = SubspaceReceiver(24, 4)
    copy.load_state_dict(fitted.state_dict())
    for receiver in (copy, fitted):
        before = receiver.basis.matrix.clone()
        with pytest.warns(match="does not read fit.draws"):
            assert torch.equal(fit(receiver, seed=1).basis.matrix, before)


def test_a_plain_module_may_have_a_recipe_a_fit_and_groups(command):
    target = "receiver={_target_:own_receivers.Complete}"
    command("train", *KEYS[:5], target, "+fit.bias=-3", "validation_frames=1", "output_dir=run")
    assert rates("run") == {"theta": 0.0, "steps": 0.5} and contents("run")["global_step"] == 3
    assert weights("run")["basis_bias"] == -3
    assert "loss" in rows_of("run/results.csv")[0]  # its loss is a function, which no config can hold
    assert "Did you mean 'steps'" in command.refusal("train", *KEYS, target, "+learning_rate.step=1")


def test_a_receivers_own_frames_give_way_to_a_scenario_or_a_channel(command):
    def sizes(start):
        own.CALLS.clear()
        start()
        return [{call[2] for call in own.CALLS if call[0] == training} for training in (True, False)]

    keys = {"validation_frames": 2, "progress": False}
    assert sizes(lambda: train(own.Complete(), **keys)) == [{1, 2, 3}, {4}]
    assert sizes(lambda: train(own.Complete(), TINY, **keys)) == [{2}, {2}]
    run = partial(command, "train", "receiver={_target_:own_receivers.Complete}", "validation_frames=1")
    assert sizes(lambda: run("output_dir=run")) == [{1, 2, 3}, {4}]
    assert "K" not in rows_of("run/results.csv")[0]
    assert sizes(lambda: run("channel.doppler_hz=0")) == [{8}, {8}]
    with pytest.raises(SystemExit, match="own_frames"):
        run("M=8", "output_dir=run")


def test_a_part_from_the_command_line_trains_resumes_and_reloads(command, monkeypatch):
    part = "+options.denoiser={_target_:own_receivers.OwnDenoiser}"
    keys, original = [*SHORT, "receiver=turbo_mp_lite", part], Batches.training

    def interrupted(self, step, *arguments):
        if step == 1:
            raise KeyboardInterrupt
        return original(self, step, *arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Batches, "training", interrupted)
        command("train", *keys, "output_dir=run")
    assert "Resuming from step 1" in command("train", *keys, "output_dir=run").out
    command("train", *SHORT, "receiver=turbo_mp_lite", "output_dir=named")
    torch.testing.assert_close(weights("run"), weights("named"), rtol=0, atol=0)
    path = "run/checkpoints/best.ckpt"
    with pytest.raises(TurboMPError, match=r"load\(path, denoiser="):
        load(path)
    assert type(load(path, denoiser=own.OwnDenoiser).denoiser) is own.OwnDenoiser
    command("train", *SHORT, f"checkpoint={path}", part, "output_dir=tuned")


def test_a_variant_reloads_with_the_factory_that_it_came_from(tmp_path):
    make = partial(own.lite_variant, N=24, layers=2)
    trained = one_step(make(), fit={"draws": 50, "steps": 1})
    save(trained, tmp_path / "x.ckpt")
    again = load(tmp_path / "x.ckpt", factory=make)
    assert again.options == trained.options != make().options
    torch.testing.assert_close(again.state_dict(), trained.state_dict(), rtol=0, atol=0)


def test_a_subclass_that_an_earlier_release_began_resumes_with_the_defaults_it_had(tmp_path):
    class Variant(LiteReceiver):
        pass

    keys = {"frames": 2, "batch_size": 1, "layers": 2, "validation_frames": 1, "output_dir": tmp_path}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        for name, value in {"recipe": None, "initial_fit": None, "learning_rate_groups": ()}.items():
            patch.setattr(Variant, name, value, False)
        quick(Variant(24, layers=2), callbacks=Interrupt(1), **keys)
    quick(Variant(24, layers=2), **keys)
    assert contents(tmp_path)["global_step"] == 2 and rates(tmp_path) == {"theta": 1e-3}


@pytest.mark.parametrize(("key", "value"), [("snr_db", 10), ("T", 4), ("activity_rate", 0.02)])
def test_a_value_that_the_recipes_range_overrides_gets_a_warning(key, value, command):
    keys = [*(k for k in SHORT if not k.startswith("T=")), "receiver={_target_:own_receivers.Ranged}"]
    assert f"set {key}_range=null" in command("train", *keys, f"{key}={value}").err
    assert f"{key}_range" not in command("train", *keys, f"{key}={value}", f"{key}_range=null").err


def test_so_it_does_in_python():
    with pytest.warns(match="M=2 sets only the validation.*M_range=") as caught:
        one_step(own.Ranged(), scenario=Scenario(K=20, M=2, N=4))
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        one_step(own.Ranged(), scenario=Scenario(K=20, M=2, N=4), M_range=(1, 2))


@pytest.mark.parametrize(
    ("key", "advice"), [("lr", "learning_rate"), ("precision", "float32"), ("frame", "'frames'")]
)
def test_a_key_of_another_trainer_gets_a_true_answer(key, advice, command):
    with pytest.raises(TurboMPError, match=advice):
        quick(scaled(), **{key: 16})
    assert advice.strip("'") in command.refusal("train", f"{key}=16")


def test_given_pilots_are_trained_on_at_the_stated_snr_and_remembered(command):
    pilots, seen = 0.1 * make_pilots("qpsk", 30, 2, 8).dense(), []

    def loss(estimate, frames):
        seen.append((frames.pilots.dense(), frames.noise_var))
        return own.estimate_power(estimate, frames)

    keys = {"loss": loss, "scenario": None, "output_dir": "py", "M_range": None, "snr_db_range": None}
    one_step(own.Ranged(), pilots=pilots.numpy(), **keys)
    for used, noise_var in seen:
        torch.testing.assert_close(used, pilots)
        assert noise_var == pytest.approx(0.01 / 10)
    with pytest.raises(TurboMPError, match="pilots_content"):
        one_step(own.Ranged(), pilots=-pilots, **keys)
    with pytest.raises(TurboMPError, match="K=30 T=2 N=8"):
        one_step(own.Ranged(), pilots=pilots)

    np.save("book.npy", pilots.numpy())
    command("train", *SHORT[4:], "receiver=turbo_mp_subspace", "pilots_file=book.npy", "output_dir=run")
    for folder, factory in (("py", own.Ranged), ("run", None)):
        remembered = load(f"{folder}/checkpoints/best.ckpt", factory=factory).own_pilots
        torch.testing.assert_close(remembered.dense(), pilots)


def test_validation_uses_the_validation_split_and_training_the_training_split():
    asked = []

    class Watched(TdlChannel):
        def links(self, count, M, N, spacing, generator, split="test", *more):
            asked.append(split)
            return super().links(count, M, N, spacing, generator, split, *more)

    one_step(scaled(), channel=Watched())
    assert asked == ["validation", "train", "validation"]


def test_the_depth_grows_from_first_depth_to_layers():
    own.CALLS.clear()
    quick(scaled(depth=4), frames=6, batch_size=1, layers=4, first_depth=2)
    assert [call[3] for call in own.CALLS if call[0]] == [2, 2, 3, 3, 4, 4]


@pytest.mark.parametrize(("undamped", "damping"), [(True, 1.0), (False, 0.5)])
def test_undamped_turns_the_damping_off_in_the_steps_only(undamped, damping):
    seen, receiver = [], TurboMPNN(N=24, damping=0.5)

    def loss(estimate, frames):
        same = TurboMPNN(N=24, damping=damping if torch.is_grad_enabled() else 0.5)
        torch.testing.assert_close(estimate.channel, same.on_frames(frames, layers=3).channel)
        seen.append(torch.is_grad_enabled())
        return own.estimate_power(estimate, frames)

    one_step(receiver, layers=3, first_depth=3, undamped=undamped, loss=loss, learning_rate=0, batch_size=4)
    assert seen == [False, True, False] and receiver.schedule.damping == 0.5


def test_hardware_gpu_scales_the_recipe_of_any_receiver(command):
    keys = [*KEYS[:5], "validation_frames=1", "receiver={_target_:own_receivers.Ranged}", "layers=1"]
    command("train", *keys, "hardware=gpu", "output_dir=run")
    settings = contents("run")["turbomp_nn"]["training"]
    assert (settings["batch_size"], settings["frames"], rates("run")["theta"]) == (32, 32, 0.01)


def test_the_loss_on_llrs_is_the_cross_entropy_and_does_not_saturate():
    from turbomp_nn.training.losses import activity, activity_llr

    frames = simulate(TINY, 3)
    estimate = scaled().eval()(frames.y, frames.pilots.dense())
    with pytest.raises(TurboMPError, match="loss=activity"):
        activity_llr(estimate, frames)
    estimate.activity_llr = estimate.activity_prob.logit()
    torch.testing.assert_close(activity_llr(estimate, frames), activity(estimate, frames))
    estimate.activity_llr = 200 - 400 * frames.active.float()
    assert activity_llr(estimate, frames) == pytest.approx(200)
