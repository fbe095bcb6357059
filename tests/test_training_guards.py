"""Training never silently does something else: other models, frozen parts, and steps that are not finite."""

import copy
import sys
import warnings
from functools import partial

import own_receivers as own
import pytest
import torch
from quick_training import (
    KEYS,
    no_pictures,  # noqa: F401
    quick,
    scaled,
)
from torch import nn

from turbomp_nn import Scenario, TurboMPError, load
from turbomp_nn.link import TdlChannel
from turbomp_nn.training.freezing import state_kept
from turbomp_nn.training.losses import nmse


def weighted(weight):
    return lambda estimate, frames: weight * nmse(estimate, frames)


def normalised(affine=True):
    return scaled(squash=nn.Sequential(nn.BatchNorm1d(60, affine=affine), nn.Sigmoid()))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, quick(scaled(), loss=weighted(1), output_dir=folder)


@pytest.mark.parametrize(
    ("arguments", "keys", "named"),
    [
        ({"squash": nn.Tanh()}, {}, "Sigmoid there, Tanh now"),
        ({"sharpness": 2.0}, {}, "sharpness: 1.0 there, 2.0 now"),
        ({"depth": 4}, {}, "steps"),
        ({}, {"loss": weighted(2)}, "weight: 1 there, 2 now"),
        ({}, {"channel": TdlChannel("A")}, "channel"),
        ({}, {"gradient_clip_val": 2}, "gradient_clip_val"),
    ],
)
def test_a_directory_of_another_model_is_refused(arguments, keys, named, finished):
    receiver = scaled(**arguments)
    with pytest.raises(TurboMPError, match=f"{named}.*another output_dir"):
        quick(receiver, output_dir=finished[0], **{"loss": weighted(1)} | keys)
    torch.testing.assert_close(receiver.state_dict(), scaled(**arguments).state_dict(), rtol=0, atol=0)
    assert receiver.training and receiver.basis_bias.requires_grad


def test_the_same_model_gets_its_result_and_other_start_weights_a_warning(finished):
    folder, trained = finished
    again = partial(quick, loss=weighted(1), output_dir=folder)
    with warnings.catch_warnings(action="error"):
        for receiver in (scaled(), trained):
            torch.testing.assert_close(again(receiver).state_dict(), trained.state_dict(), rtol=0, atol=0)
    with pytest.warns(UserWarning, match="Nothing is trained"):
        again(own.Scaled())


def test_other_options_and_other_code_are_refused(tmp_path):
    keys = {"scenario": Scenario(K=60, M=2, T=2), "frames": 4, "layers": 1, "output_dir": tmp_path}
    quick(load("turbo_mp_nn"), loss=lambda *both: nmse(*both), **keys)
    with pytest.raises(TurboMPError, match="Q: 4 there, 8 now"):
        quick(load("turbo_mp_nn", Q=8), loss=lambda *both: nmse(*both), **keys)
    with pytest.raises(TurboMPError, match=r"the code of loss.* has changed"):
        quick(load("turbo_mp_nn"), loss=lambda *both: nmse(*both).exp(), **keys)


def test_a_command_notices_that_the_users_module_was_edited(command, tmp_path, monkeypatch):
    source = "import own_receivers, torch\ndef make(): return own_receivers.Scaled(squash=torch.nn.{}())\n"
    monkeypatch.syspath_prepend(tmp_path)

    def train(run, activation):
        (tmp_path / "edited.py").write_text(source.format(activation))
        sys.modules.pop("edited", None)
        return run("train", *KEYS, "frames=12", "receiver={_target_:edited.make}", "output_dir=run")

    train(command, "Sigmoid")
    assert "Already finished" in train(command, "Sigmoid").out
    assert "Sigmoid there, Hardsigmoid now" in train(command.refusal, "Hardsigmoid")


@pytest.mark.parametrize("how", ["by name", "without parameters", "requires_grad", "eval"])
def test_a_frozen_batch_norm_keeps_its_statistics(how):
    receiver = normalised(affine=how != "without parameters")
    norm = receiver.squash[0]
    norm.requires_grad_(how != "requires_grad").train(how != "eval")
    quick(receiver, freeze="squash" if how in ("by name", "without parameters") else ())
    assert norm.num_batches_tracked == 0 and not norm.running_mean.any()
    assert receiver.basis_bias != -1


def test_a_receiver_comes_back_in_its_state():
    fresh = quick(normalised())
    assert fresh.squash[0].running_mean.any()
    assert not any(m.training for m in fresh.modules()) and not any(
        p.requires_grad for p in fresh.parameters()
    )
    receiver = scaled()
    receiver.basis_bias.requires_grad_(False)
    receiver.dropout.eval()
    for frozen in ("steps.0", ()):
        quick(receiver, freeze=frozen)
        assert [name for name, p in receiver.named_parameters() if not p.requires_grad] == ["basis_bias"]
        assert [name for name, module in receiver.named_modules() if not module.training] == ["dropout"]
        assert receiver.basis_bias == -1 and (receiver.steps[0] == scaled().steps[0]) == bool(frozen)


def test_a_receiver_comes_back_on_its_device():
    receiver = scaled()
    receiver.to = lambda device: vars(receiver).update(sent_to=device)
    nn.Module.to(receiver, "meta")
    with state_kept(receiver):
        receiver.to_empty(device="cpu")  # Lightning moves a model to the CPU at the end
    assert receiver.sent_to == torch.device("meta")


class Unlucky(own.Scaled):
    """In some calls of a training, its input or its gradient is not finite."""

    def __init__(self, calls, fault):
        torch.manual_seed(0)
        super().__init__(squash=nn.Sequential(nn.BatchNorm1d(60), nn.Sigmoid()))
        self.calls, self.fault, self.count = calls, fault, 0

    def forward(self, y, pilots, **options):
        self.count += self.training
        self.now = self.training and self.count in self.calls
        return super().forward(y * torch.nan if self.now and self.fault == "estimate" else y, pilots)

    def loss(self, estimate, frames):
        value = nmse(estimate, frames)
        if self.now and self.fault == "gradient":
            return value + (0 * value).abs().sqrt()
        return value / 0 if self.now and self.fault == "loss" else value


@pytest.mark.parametrize("fault", ["estimate", "loss", "gradient"])
def test_a_step_that_is_not_finite_is_skipped_and_its_cause_named(fault):
    receiver = Unlucky([2, 3], fault)
    with pytest.warns(UserWarning, match=f"Step 1 was skipped, because the (receiver's )?{fault}") as caught:
        quick(receiver, loss=receiver.loss, gradient_clip_algorithm="value")
    assert len(caught) == 1 and receiver.basis_bias != -1
    assert all(value.isfinite().all() for value in receiver.state_dict().values())


def test_a_loss_that_is_never_finite_ends_the_training_and_leaves_the_weights():
    receiver = Unlucky(range(99), "loss")
    before = copy.deepcopy(receiver.state_dict())
    with pytest.raises(TurboMPError, match="in a row, because the loss"), pytest.warns(match="skipped"):
        quick(receiver, loss=receiver.loss)
    torch.testing.assert_close(receiver.state_dict(), before, rtol=0, atol=0)


def test_a_training_that_diverges_leaves_finite_weights():
    receiver = scaled()
    with pytest.raises(TurboMPError, match="learning_rate"), warnings.catch_warnings(action="ignore"):
        quick(receiver, optimizer="sgd", learning_rate=1e38, gradient_clip_val=None)
    assert all(parameter.isfinite().all() for parameter in receiver.parameters())
