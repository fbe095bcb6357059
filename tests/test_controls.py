"""Accumulation, clipping, schedulers, early stopping, callbacks and loggers, and resuming with them."""

import logging
import math
import os
import signal
import warnings
from decimal import Decimal
from functools import partial

import pytest
import torch
from conftest import python, rows_of
from lightning.pytorch import Callback, callbacks
from lightning.pytorch.callbacks import EarlyStopping, EMAWeightAveraging, ModelCheckpoint
from quick_training import (
    KEYS,
    SCALED,
    TINY,
    Interrupt,
    no_pictures,  # noqa: F401
    quick,
    scaled,
)
from torch.optim import SGD, Adam
from torch.optim.lr_scheduler import OneCycleLR, ReduceLROnPlateau, StepLR

from turbomp_nn import TurboMPError
from turbomp_nn.link import TdlChannel
from turbomp_nn.training.losses import nmse
from turbomp_nn.training.plan import Batches

one_step = partial(quick, frames=4, first_depth=3, optimizer="sgd", learning_rate=1.0)


def flat(receiver):
    return torch.cat([parameter.detach().flatten() for parameter in receiver.parameters()])


def last(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)


class Rates(Callback):
    """Notes the rate of each step, and may interrupt the training."""

    def __init__(self, interrupt_at=None):
        self.seen, self.interrupt_at = [], interrupt_at

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if trainer.global_step == self.interrupt_at:
            raise KeyboardInterrupt
        self.seen.append(optimizer.param_groups[0]["lr"])


def gradient(*streams):
    """Of the mean loss over the first step's batches, by plain autograd."""
    receiver = scaled()
    for stream in streams:
        frames = Batches(TINY, TdlChannel()).training(0, stream, 4)
        receiver.eval()
        (nmse(receiver(frames.y, frames.pilots.dense()), frames) / len(streams)).backward()
    return torch.cat([parameter.grad.flatten() for parameter in receiver.parameters()])


def moved(**keys):
    receiver = scaled()
    receiver.dropout.eval()
    return flat(scaled()) - flat(one_step(receiver, **keys))


def test_accumulated_gradients_are_the_mean_over_the_batches():
    step = moved(frames=12, accumulate_grad_batches=3, gradient_clip_val=None)
    torch.testing.assert_close(step, gradient(0, 1, 2))


def test_clipping_by_norm_and_by_value():
    plain = gradient(0)
    assert plain.abs().max() > 0.02
    torch.testing.assert_close(moved(gradient_clip_val=0.02), 0.02 * plain / plain.norm())
    by_value = moved(gradient_clip_val=0.02, gradient_clip_algorithm="value")
    torch.testing.assert_close(by_value, plain.clamp(-0.02, 0.02))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [1e-3 * (0.05 + 0.95 * math.cos(math.pi * step / 12) ** 2) for step in range(6)]),
        ({"scheduler": partial(StepLR, step_size=2, gamma=0.1)}, [1e-3, 1e-3, 1e-4, 1e-4, 1e-5, 1e-5]),
        ({"scheduler": "constant", "optimizer": partial(Adam, lr=0.07)}, [0.07] * 6),
        ({"scheduler": "constant", "optimizer": lambda groups: SGD(groups, lr=0.07)}, [0.07] * 6),
        ({"scheduler": "constant", "optimizer": lambda groups: SGD(groups), "learning_rate": 0.2}, [0.2] * 6),
    ],
)
def test_the_rate_of_each_step(keys, expected):
    quick(scaled(), callbacks=(rates := Rates()), **keys)
    assert rates.seen == pytest.approx(expected)


@pytest.mark.parametrize(
    "scheduler",
    [
        partial(OneCycleLR, max_lr=0.01),
        partial(ReduceLROnPlateau, patience=1, threshold=9, threshold_mode="abs"),
    ],
)
def test_resuming_is_exact_with_accumulation_a_scheduler_and_early_stopping(scheduler, tmp_path):
    keys = {"frames": 160, "first_depth": 3, "save_every": 2, "accumulate_grad_batches": 2}
    keys |= {"scheduler": scheduler, "early_stopping": {"patience": 5, "min_delta": 9}}
    quick(scaled(), output_dir=tmp_path / "whole", callbacks=(whole := Rates()), **keys)
    assert len(whole.seen) == 12 and len(set(whole.seen)) > 2
    for step in (5, 8):
        with pytest.raises(KeyboardInterrupt):
            quick(scaled(), output_dir=tmp_path / "cut", callbacks=Rates(step), **keys)
    for expected in (whole.seen[8:], []):  # a training that has stopped early is finished
        quick(scaled(), output_dir=tmp_path / "cut", callbacks=(rest := Rates()), **keys)
        assert rest.seen == expected
    torch.testing.assert_close(
        *(last(tmp_path / run)["state_dict"] for run in ("whole", "cut")), rtol=0, atol=0
    )


def test_early_stopping_waits_for_the_full_depth():
    stopping = EarlyStopping("val/nmse_db", patience=1, min_delta=9)
    quick(scaled(), frames=48, save_every=1, callbacks=[rates := Rates(), stopping])
    assert len(rates.seen) == 4 + 4 + 2


def test_a_plateau_counts_only_at_the_full_depth():
    scheduler = partial(ReduceLROnPlateau, factor=0.5, patience=0, threshold=9, threshold_mode="abs")
    quick(scaled(), frames=48, save_every=1, scheduler=scheduler, callbacks=(rates := Rates()))
    assert rates.seen == pytest.approx([1e-3] * 10 + [5e-4, 2.5e-4])


@pytest.mark.parametrize("monitor", ["train/loss", "train/learning_rate", "theta/basis_bias"])
def test_a_value_of_the_steps_can_be_monitored_after_resuming(monitor, tmp_path):
    keys = {"frames": 48, "layers": 2, "save_every": 3, "output_dir": tmp_path}
    keys["early_stopping"] = {"monitor": monitor, "patience": 5}
    with pytest.raises(KeyboardInterrupt):
        quick(scaled(), callbacks=Interrupt(7), **keys)
    quick(scaled(), **keys)
    assert last(tmp_path)["global_step"] == 12


def test_a_training_that_a_timer_paused_ends_like_an_uninterrupted_one(tmp_path):
    keys = {"frames": 32, "layers": 1, "save_every": 2, "accumulate_grad_batches": 2}
    whole = quick(scaled(), **keys)
    for step in (1, 2, 3):
        quick(scaled(), output_dir=tmp_path, callbacks=callbacks.Timer({"microseconds": 1}), **keys)
        assert last(tmp_path)["global_step"] == step
    assert torch.equal(flat(quick(scaled(), output_dir=tmp_path, **keys)), flat(whole))


def test_the_same_command_continues_after_its_timer(command):
    timer = "callbacks={_target_:lightning.pytorch.callbacks.Timer,duration:{microseconds:1}}"
    run = partial(command, "train", *KEYS, SCALED, "frames=8", "layers=1", timer)
    assert "The Timer ran out after 1 of 2 steps" in run().out
    assert "Resuming from step 1" in run().out
    assert "Already finished" in run().out


@pytest.mark.parametrize(
    ("callback", "cure"),
    [
        (callbacks.GradientAccumulationScheduler({0: 4}), "accumulate_grad_batches"),
        (callbacks.BatchSizeFinder(), "batch_size"),
        (callbacks.LearningRateFinder(), "learning_rate"),
        (callbacks.StochasticWeightAveraging(0.1), "EMAWeightAveraging"),
        (callbacks.BackboneFinetuning(), "freeze"),
        (callbacks.ModelPruning("l1_unstructured"), "Prune"),
        (callbacks.ThroughputMonitor(lambda batch: 4), "validation loop"),
        (callbacks.Timer("00:01:00:00", interval="epoch"), "one epoch"),
        (ModelCheckpoint(every_n_epochs=2), "one epoch"),
        (EarlyStopping("val/pe", check_on_train_epoch_end=True), "one epoch"),
        (ModelCheckpoint(monitor="val_loss"), "val/nmse_db"),
    ],
)
def test_a_callback_that_cannot_work_is_refused_by_name(callback, cure):
    with pytest.raises(TurboMPError, match=f"{type(callback).__name__} cannot work.*{cure}"):
        quick(scaled(), callbacks=callback)


def test_lightnings_other_callbacks_leave_the_result_alone(tmp_path):
    others = [callbacks.ModelSummary(), callbacks.TQDMProgressBar(), callbacks.LambdaCallback()]
    others += [callbacks.OnExceptionCheckpoint(tmp_path)]
    assert torch.equal(flat(quick(scaled(), callbacks=others)), flat(quick(scaled())))


def test_lightnings_own_callbacks_see_the_validation(tmp_path):
    keeper = ModelCheckpoint(tmp_path, monitor="val/pe", save_top_k=2)
    raw = flat(quick(scaled()))
    averaged = flat(quick(scaled(), callbacks=[keeper, EMAWeightAveraging(decay=0.9)]))
    assert len(list(tmp_path.glob("*.ckpt"))) == 2
    assert 0 < (averaged - flat(scaled())).norm() < 0.8 * (raw - flat(scaled())).norm()


def test_all_of_them_by_config(command, tmp_path):
    keys = [*KEYS, SCALED, "first_depth=3", "save_every=1", "accumulate_grad_batches=2", "output_dir=run"]
    keys += ["optimizer={_target_:torch.optim.Adam,lr:0.07}", "early_stopping={patience:2,min_delta:9}"]
    keys += ["scheduler={_target_:torch.optim.lr_scheduler.ExponentialLR,gamma:0.5}"]
    keys += ["+callbacks.rates._target_=lightning.pytorch.callbacks.LearningRateMonitor"]
    loggers = "loggers=[csv,{_target_:lightning.pytorch.loggers.CSVLogger,name:second}]"
    output = command("train", *keys, loggers)
    assert "Stopped early, after 3 of 6 steps" in output.out and "Nothing reads" not in output.err
    for name in ("csv", "second"):
        rows = rows_of(tmp_path / f"run/{name}/version_0/metrics.csv")
        rates = [float(row["lr-Adam/theta"]) for row in rows if row["lr-Adam/theta"]]
        assert rates[::2] == pytest.approx([0.07, 0.035, 0.0175]) and any(row["val/nmse_db"] for row in rows)
    assert "Already finished" in command("train", *keys).out
    assert "only one of the two" in command.refusal("train", *keys, "learning_rate.theta=0.1", "output_dir=b")


class Unsavable(Callback):
    def state_dict(self):
        return {"price": Decimal(3)}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"optimizer": partial(Adam, lr=0.1), "learning_rate": 0.01}, "only one of the two"),
        (
            {"optimizer": partial(Adam, lr=0.1), "freeze": "*", "learn_pilots": "power"},
            "learning_rate.pilots",
        ),
        ({"optimizer": partial(Adam, betaz=1)}, "betaz"),
        ({"optimizer": Adam([torch.zeros(1)])}, "builds the optimiser itself"),
        ({"scheduler": StepLR}, "step_size"),
        ({"scheduler": "cosin"}, "cosine"),
        ({"accumulate_grad_batches": 0}, "accumulate_grad_batches"),
        ({"gradient_clip_val": -1}, "gradient_clip_val"),
        ({"early_stopping": True}, "number of validations"),
        ({"early_stopping": {"monitor": "val_loss"}}, "val/nmse_db"),
        ({"callbacks": [Rates]}, "an object of"),
        ({"callbacks": Unsavable()}, "cannot hold a decimal.Decimal"),
        ({"loggers": "wandb"}, "'csv' or"),
        ({"devices": 2, "accelerator": "cpu", "loss": lambda *both: nmse(*both)}, "no lambda"),
        ({"num_nodes": 2}, "output_dir"),
        ({"num_nodes": 0}, "num_nodes"),
        ({"pilot_families": "dft"}, "must be a list"),
        ({"activity_rate_range": (0, 1)}, "activity_rate_range"),
    ],
)
def test_bad_choices_are_named(keys, cause):
    with pytest.raises(TurboMPError, match=cause):
        quick(scaled(), **keys)


def process_state():
    names = ["lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero", None]
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    settings = [dict(os.environ), list(warnings.filters), warnings.formatwarning, torch.get_num_threads()]
    return [
        [logging.getLogger(name).level for name in names],
        handlers,
        settings,
        torch.get_rng_state().tolist(),
    ]


def test_training_leaves_the_process_as_it_was(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "lightning.pytorch")
    monkeypatch.delenv("OMP_WAIT_POLICY", raising=False)
    receiver = scaled()
    before = process_state()
    quick(receiver)
    assert process_state() == before
    with pytest.raises(KeyboardInterrupt):
        quick(receiver, callbacks=Rates(1))
    assert process_state() == before


FIRST_TRAINING = """
import os, warnings, turbomp_nn as t
state = lambda: (dict(os.environ), list(warnings.filters), warnings.formatwarning)
receiver, before = t.load("turbo_mp_nn"), state()
t.train(receiver, t.Scenario(K=60, M=1, T=1), frames=1, layers=1, validation_frames=1, progress=False)
assert state() == before
"""


@pytest.mark.slow
def test_so_does_the_first_training_which_imports_lightning():
    result = python("-c", FIRST_TRAINING, TURBOMP_FUSED="0")
    assert result.returncode == 0, result.stderr
