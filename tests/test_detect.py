"""`turbomp-detect`: its receiver, its keys, and where its results go."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch

from turbomp_nn import Estimate, Scenario, load, save, simulate
from turbomp_nn.cli import detect
from turbomp_nn.link import RayleighChannel
from turbomp_nn.receivers import TurboMPEM

FILES = ["input=in.npz", "output=out.npz", "progress=false"]
QUICK = [*FILES, "receiver=turbo_mp_em"]
OWN = "receiver={_target_:test_detect.%s}"


@pytest.fixture(autouse=True)
def capture(tmp_path, monkeypatch):
    monkeypatch.setenv("TURBOMP_FUSED", "0")
    frames = simulate(Scenario(K=150, M=4, T=2), 3, seed=8)
    arrays = {"y": frames.y.numpy(), "pilots": frames.pilots.dense().numpy()}
    np.savez(tmp_path / "in.npz", **arrays)
    return arrays


class Turning(Estimate):
    """A channel that is s times as large at symbol s."""

    def channel_at(self, symbols):
        return self.channel[..., None, :] * torch.as_tensor(symbols)[:, None].float()

    def channels_of(self, frame, device, symbols=None):
        return (self.channel if symbols is None else self.channel_at(symbols))[frame, device]


class Telling(TurboMPEM):
    """Reports what it was told about the grid and the array as its offsets and delays."""

    def __init__(self, array=(1,)):
        super().__init__()
        self.antennas = float(np.prod(array))

    def infer(self, problem, layers, history):
        estimate = super().infer(problem, layers, history)
        ones = torch.ones_like(estimate.activity_prob)
        told = {"frequency_offset": self.antennas * ones, "mean_delay": (problem.symbol_duration or 0) * ones}
        return Turning(**vars(replace(estimate, **told)))


def matched_filter():
    def receive(y, pilots, noise_var=None, channel_gain=None):
        channel = torch.einsum("fmtn,ktn->fkmn", y, pilots.conj()) / pilots.shape[1]
        return Estimate(torch.ones(channel.shape[:2]), channel, torch.eye(y.shape[3], dtype=y.dtype))

    return receive


def test_channels_at_symbols_are_dense_while_they_fit(command):
    keys = [*FILES, OWN % "Telling", "symbols=[2,9.5]", "chunk_frames=2"]
    command("detect", *keys)
    dense = dict(np.load("out.npz"))
    assert dense["symbols"].tolist() == [2, 9.5] and dense["channel_at"].shape == (3, 150, 4, 2, 72)
    np.testing.assert_allclose(dense["channel_at"][:, :, :, 1], 9.5 * dense["channel"], rtol=1e-6)
    assert "`detected_channel_at`" in command("detect", *keys, "max_dense_mb=3", "output=out.mat").out
    sparse = scipy.io.loadmat("out.mat")
    assert "channel" in sparse and "channel_at" not in sparse and sparse["symbols"].tolist() == [[2], [9.5]]
    np.testing.assert_array_equal(sparse["detected_channel_at"], dense["channel_at"][dense["active"]])
    assert "symbols must be" in command.refusal("detect", *QUICK, "symbols=[a]")


def test_the_grid_and_the_array_reach_the_receiver_and_its_findings_the_file(command, capture):
    np.savez("in.npz", **capture, Symbol_Duration=0.25)
    for keys, duration in (([], 0.25), (["symbol_duration=0.5"], 0.5)):
        command("detect", *FILES, OWN % "Telling", "array=[2,3]", *keys)
        result = np.load("out.npz")
        np.testing.assert_array_equal(result["mean_delay"], np.full((3, 150), duration))
        np.testing.assert_array_equal(result["frequency_offset"], np.full((3, 150), 6))
    command("detect", *QUICK)
    assert {"frequency_offset", "mean_delay", "symbols", "channel_at"}.isdisjoint(np.load("out.npz"))
    assert "receiver=turbo_mp_spatial" in command.refusal("detect", *FILES, "array=[2,2]")
    assert "no option 'array'" in command.refusal("detect", *QUICK, "array=[2,2]")


def test_the_symbols_times_reach_the_receiver(command):
    assert "symbol_times must be 2 rising" in command.refusal("detect", *QUICK, "symbol_times=[0,1e-4,3e-4]")


def test_subcarriers_in_fft_order(command, capture):
    command("detect", *QUICK)
    rising = np.load("out.npz")["channel"]
    np.savez("in.npz", **{name: np.fft.ifftshift(array, -1) for name, array in capture.items()})
    command("detect", *QUICK, "subcarrier_order=fft")
    np.testing.assert_allclose(np.load("out.npz")["channel"], np.fft.ifftshift(rising, -1), atol=1e-3)
    assert "rising, fft" in command.refusal("detect", *QUICK, "subcarrier_order=falling")


@pytest.mark.parametrize("receiver", ["receiver=turbo_mp_em", OWN % "matched_filter"])
@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_a_real_signal_is_flagged_once(command, capture, receiver, dtype):
    np.savez("in.npz", y=capture["y"].real.astype(dtype), pilots=capture["pilots"])
    printed = command("detect", *FILES, receiver, "chunk_frames=1").err
    assert printed.count("warning:") == printed.count("real-valued") == 1
    assert np.load("out.npz")["doubtful"].tolist() == [True] * 3


def test_options_of_the_earlier_default_select_it(command, monkeypatch, capture):
    assert f"Receiver: {detect.DEFAULT_RECEIVER}." in command("detect", *FILES, "threshold=0.4").out
    monkeypatch.setattr(detect, "DEFAULT_RECEIVER", "turbo_mp_em")
    assert "Receiver: turbo_mp_em." in command("detect", *FILES, "+options.max_layers=3").out
    printed = command("detect", *FILES, "+options.screen=false", "+options.max_layers=3").out
    assert "so turbo_mp_mixture runs instead" in printed
    expected = load("turbo_mp_mixture", screen=False, max_layers=3)(**capture, diagnose=False)
    np.testing.assert_allclose(np.load("out.npz")["channel"], expected.channel, atol=1e-4)
    assert "no option 'screen'" in command.refusal("detect", *QUICK, "+options.screen=false")
    assert "turbo_mp_em has no option 'scren'" in command.refusal("detect", *FILES, "+options.scren=false")
    assert "damping must be" in command.refusal(
        "detect", *FILES, "+options.screen=true", "+options.damping=7"
    )


def test_a_receiver_of_ones_own_gets_its_weights_and_threshold(command, capture):
    trained = Telling().requires_grad_(False)
    for parameter in trained.parameters():
        parameter += 3
    save(trained, "mine.ckpt")
    command("detect", *FILES, OWN % "Telling", "checkpoint=mine.ckpt", "threshold=0")
    result = np.load("out.npz")
    np.testing.assert_allclose(result["channel"], trained(**capture, diagnose=False).channel, atol=1e-4)
    assert abs(result["channel"] - Telling()(**capture).channel.detach().numpy()).max() > 0.003
    assert result["active"].all()
    assert "_target_" in command.refusal("detect", *FILES, "checkpoint=mine.ckpt")


@pytest.mark.parametrize(
    ("keys", "pattern"),
    [
        (["output=o/out.npz"], "o/*/out.npz"),
        (["output=out_${threshold}.npz"], "out_*.npz"),
        (["output=out_${Q}.npz", "Q=4"], "*/out_4.npz"),
        (["output=out.npz", "hydra.sweep.dir=here"], "here/*/out.npz"),
    ],
)
def test_each_job_of_a_sweep_keeps_its_result(command, tmp_path, keys, pattern):
    command("detect", "-m", "input=in.npz", "receiver=turbo_mp_em", "threshold=0,0.5", *keys)
    assert sorted(np.load(path)["active"].all() for path in tmp_path.glob(pattern)) == [False, True]


def test_a_single_job_writes_where_it_is_told(command, tmp_path):
    command("detect", "-m", *QUICK)
    command("detect", *QUICK, "hydra.run.dir=there", "figure=a.svg")
    assert all((tmp_path / name).exists() for name in ("out.npz", "there/out.npz", "there/a.svg"))


@pytest.fixture
def flat(command):
    cell = Scenario(K=100, M=8, T=30, N=1, snr_db=0, activity_rate=0.1, pilots="gaussian")
    frames = simulate(cell, 4, RayleighChannel(gain_db=[-10, 10]), seed=3)
    arrays = {"y": frames.y[..., 0], "pilots": frames.pilots.dense()[..., 0], "active": frames.active}
    np.savez("in.npz", **arrays, noise_var=frames.noise_var)
    return frames


def test_one_carrier_gets_the_flat_receiver_and_the_file_its_llrs(command, flat):
    printed = command("detect", *FILES).out
    assert "so turbo_mp_flat runs" in printed and "K=100, M=8, T=30, N=1" in printed
    expected = load("turbo_mp_flat")(flat.y, flat.pilots, flat.noise_var).activity_llr
    np.testing.assert_allclose(np.load("out.npz")["activity_llr"], expected, rtol=1e-2, atol=1e-2)
    assert "turbo_mp_flat" not in command("detect", *FILES, OWN % "matched_filter").out


def echoing_gains():
    def receive(y, pilots, device_gains):
        return replace(matched_filter()(y, pilots), activity_llr=device_gains.mean(2))

    return receive


@pytest.mark.parametrize("shape", [(150,), (150, 1), (3, 150), (3, 150, 4)])
def test_device_gains_come_from_a_variable_or_from_the_key(command, capture, shape):
    gains, keys = np.random.default_rng(0).random(shape), [*FILES, OWN % "echoing_gains", "chunk_frames=2"]
    expected = np.broadcast_to(gains.reshape(-1, 150, (*shape, 1, 1)[2]).mean(2), (3, 150))
    np.savez("in.npz", **capture, device_gains=gains)
    np.save("gains.npy", 2 * gains)
    for factor, key in ((1, []), (2, ["device_gains=gains.npy"])):
        assert "Given: device_gains" in command("detect", *keys, *key).out
        np.testing.assert_allclose(np.load("out.npz")["activity_llr"], factor * expected, rtol=1e-5)


def test_device_gains_that_cannot_be_used_are_named(command, capture):
    np.savez("in.npz", **capture, device_gains=np.ones(150))
    assert "device_gains is not used" in command("detect", *QUICK).err
    assert "cannot use device_gains" in command.refusal("detect", *QUICK, f"device_gains={[1] * 150}")
    assert "K=150" in command.refusal("detect", *FILES, OWN % "echoing_gains", "device_gains=[1,2]")


def test_a_recording_without_any_detection_gets_a_hint_about_the_axes(command, capture):
    assert "y_axes" not in command("detect", *QUICK).out
    np.savez("in.npz", y=0 * capture["y"], pilots=capture["pilots"])
    assert "y_axes and pilots_axes" in command("detect", *QUICK, "noise_var=1").out
