"""The adaptive receiver's settings and exchangeable parts."""

from dataclasses import fields

import pytest
import torch
from conftest import channel_keys

import turbomp_nn
from turbomp_nn import Scenario, TurboMPError, load, save, simulate
from turbomp_nn.evaluation.metrics import nmse_db, squared_error
from turbomp_nn.link import ClusteredChannel, TdlChannel
from turbomp_nn.receivers.adaptive import AdaptiveSettings, ChannelPrior, GridSearch, NoiseEstimator
from turbomp_nn.receivers.adaptive.settings import TRAINABLE, marked

CELL = Scenario(K=200, M=4, T=4, activity_rate=0.04)
NAME = "turbo_mp_adaptive"


@pytest.fixture(scope="module")
def frames():
    return simulate(CELL, 2, TdlChannel(**channel_keys("uplink")), seed=3)


def test_every_trainable_setting_gets_a_gradient():
    # Each acts in some frame: a jammer, an interferer, offsets beyond the range, and an overload.
    keys = {"frequency_offset_hz": [-2000, 2000], "doppler_hz": 300, "interference_db": 25}
    channels = TdlChannel(**keys), TdlChannel(**keys, jammed_subcarriers=2)
    settings = {"least_noise_share": 0.95, "least_variance_share": 0.9, "damping_threshold": 0.01}
    settings |= {"least_damping_factor": 0.7, "rescan_share": 0.01}
    receiver = load(NAME, trainable=marked(TRAINABLE), settings=settings).requires_grad_(True)
    for channel in channels:
        frames = simulate(CELL, 1, channel, seed=3)
        estimate = receiver(frames.y, frames.pilots, channel_gain=1.0, layers=10, diagnose=False)
        squared_error(estimate, frames).sum().backward()
    gradients = {name: float(factor.grad) for name, factor in receiver.log_factors.items()}
    assert [name for name, value in gradients.items() if not abs(value) > 0] == []


def test_a_trained_setting_is_saved_and_takes_effect(frames, tmp_path):
    receiver = load(NAME, trainable="variance_inflation", settings={"hysteresis": 2})
    others = [name for name, _ in receiver.named_parameters() if "log_factors" not in name]
    keys = {"frames": 3, "batch_size": 1, "layers": 3, "first_depth": 3, "validation_frames": 1}
    low = Scenario(K=100, M=2, T=4, snr_db=-10)
    turbomp_nn.train(receiver, low, freeze=others, learning_rate=0.2, progress=False, **keys)
    save(receiver, tmp_path / "own.ckpt")
    trained = load(tmp_path / "own.ckpt")
    value = trained.theta()["variance_inflation"]
    assert abs(value - 0.4) > 0.02 and trained.settings.hysteresis == 2
    by_hand = load(NAME, settings=AdaptiveSettings(hysteresis=2, variance_inflation=value))
    torch.testing.assert_close(
        trained.on_frames(frames).channel, by_hand.on_frames(frames).channel, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"settings": {"hysteresys": 2}}, "Did you mean 'hysteresis'"),
        ({"settings": {"rescan_share": 2}}, r"rescan_share must be a finite number in \(0, 1\]"),
        ({"settings": {"levels": 2.5}}, "whole number"),
        ({"settings": 3}, "must map names to values"),
        ({"trainable": ["hysteresis"]}, "has no gradient"),
        ({"search": print}, "like GridSearch"),
    ],
)
def test_bad_settings_name_their_cause(options, cause):
    with pytest.raises(TurboMPError, match=cause):
        load(NAME, **options)


def test_the_defaults_pass_their_own_checks():
    defaults = {field.name: field.default for field in fields(AdaptiveSettings)}
    assert "settings" not in load(NAME, settings=defaults).options


class OnlyEvenDevices(GridSearch):
    def forward(self, *arguments):
        score, offset, delay = super().forward(*arguments)
        return score - 1e9 * (torch.arange(score.shape[1]) % 2), offset, delay


class Pessimist(NoiseEstimator):
    def forward(self, *arguments):
        noise = super().forward(*arguments)
        return noise._replace(variance=noise.variance + 1)


class NoOffsets(ChannelPrior):
    def forward(self, *arguments):
        posterior, state = super().forward(*arguments)
        return posterior, state._replace(offset=0 * state.offset)


def test_each_part_can_be_exchanged(frames):
    usual = load(NAME).on_frames(frames)
    assert (
        usual.active[:, 1::2].any()
        and not load(NAME, search=OnlyEvenDevices()).on_frames(frames).active[:, 1::2].any()
    )
    assert (
        nmse_db(load(NAME, noise_estimator=Pessimist()).on_frames(frames), frames)
        > nmse_db(usual, frames) + 3
    )
    assert (
        usual.frequency_offset.any()
        and not load(NAME, prior=NoOffsets()).on_frames(frames).frequency_offset.any()
    )


def test_a_few_strong_devices_along_one_direction_are_not_whitened_away():
    scenario = Scenario(K=200, M=16, T=4, snr_db=30, activity_rate=0.015)
    frames = simulate(scenario, 6, ClusteredChannel(line_of_sight_share=1), seed=5)
    off = {"unwhitened_power": False, "noisy_axes_weight": 0}
    usual, without = (nmse_db(load(NAME, settings=s).on_frames(frames), frames) for s in ({}, off))
    assert usual < -44 and without > usual + 10
