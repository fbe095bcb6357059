"""`turbo_mp_flat`: its layer against dense linear algebra, and its checkpoint against simple methods."""

import warnings

import numpy as np
import pytest
import torch
from conftest import ROOT, python, randn
from hypothesis import given
from hypothesis import strategies as st

from turbomp_nn import ModelFitWarning, Scenario, TurboMPError, load, simulate
from turbomp_nn._internal import memory
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import CellChannel, CellFreeChannel, RayleighChannel
from turbomp_nn.receivers import FlatReceiver

CELL = CellChannel(uniform_in="distance")


def flat(K, M, L, snr_db, rate, channel, frames=8, seed=0):
    return simulate(Scenario(K, M, L, 1, snr_db, rate, pilots="gaussian"), frames, channel, seed=seed)


def errors(estimate, frames):
    return int((estimate.active != frames.active).sum())


def least_errors(estimate, frames):
    """The errors at the best threshold."""
    active = frames.active.flatten()[estimate.activity_llr.flatten().argsort(descending=True)]
    return int((active.sum() - active.cumsum(0) + (~active).cumsum(0)).min())


@pytest.fixture(scope="module")
def shipped():
    return load("turbo_mp_flat")


def dense_layer(A, Y, gains, noise, rate):
    """The first untrained layer, with each device left out of Σ in turn. Y is [P, L, M], and gains [P, K]."""
    (L, K), M = A.shape, Y.shape[2]
    covariance = lambda gamma: (A * gamma) @ A.conj().T + noise * np.eye(L)  # noqa: E731
    gamma = gains * np.mean(abs(Y) ** 2) / gains.mean(0).sum()
    misfit = np.mean(
        [y.conj() * np.linalg.solve(covariance(g), y) for y, g in zip(Y, gamma, strict=True)]
    ).real
    llr = np.full(K, np.log(rate / (1 - rate)))
    for p, k in np.ndindex(gains.shape):
        b = np.linalg.solve(covariance(gamma[p] * (np.arange(K) != k)), A[:, k])
        q = np.vdot(A[:, k], b).real
        e, v, g = np.mean(abs(b.conj() @ Y[p] / q) ** 2), misfit / q, gains[p, k]
        llr[k] += M * (e / v - e / (g + v) + np.log(v / (g + v)))
    gamma = (gamma + gains * (0.5 + 0.5 * np.tanh(llr / 2))) / 2
    gain_matrices = [g[:, None] * A.conj().T @ np.linalg.inv(covariance(g)) for g in gamma]
    X = np.concatenate([G @ y for G, y in zip(gain_matrices, Y, strict=True)], 1)
    error_var = np.mean([g * (1 - np.diag(G @ A).real) for G, g in zip(gain_matrices, gamma, strict=True)], 0)
    return llr, X, error_var


@given(
    K=st.integers(3, 30),
    L=st.integers(2, 10),
    M=st.integers(1, 14),
    points=st.integers(1, 3),
    spread_db=st.sampled_from([0, 20, 60]),
)
def test_a_layer_is_dense_linear_algebra(K, L, M, points, spread_db):
    rng = np.random.default_rng([K, L, M])
    A = np.exp(2j * np.pi * rng.random((L, K)))
    gains = 10 ** (rng.uniform(0, spread_db, (points, K)) / 10)
    X = randn(points, K, M).numpy() * np.sqrt(gains * (rng.random(K) < 0.3))[..., None]
    Y = A @ X + randn(points, L, M, seed=1).numpy()
    llr, channel, error_var = dense_layer(A, Y, gains, 1.0, 0.3)

    y, per_antenna = np.concatenate(Y, 1).T[None], np.repeat(gains.T, M, 1)[None]
    estimate = FlatReceiver().eval()(
        y, A.T, 1.0, None, 0.3, device_gains=per_antenna, layers=1, diagnose=False
    )
    np.testing.assert_allclose(estimate.activity_llr[0].detach(), llr, rtol=2e-3, atol=2e-2)
    np.testing.assert_allclose(estimate.error_var[0].detach(), error_var, rtol=1e-2)
    assert (abs(estimate.channel[0, ..., 0].detach().numpy() - channel) ** 2).mean(
        1
    ).max() < 1e-3 * error_var.max()


def test_training_matters_when_only_the_noise_is_known():
    frames = flat(400, 16, 32, 4, 0.06, CELL, 16)
    trained = load("turbo_mp_flat", known_gains=False).on_frames(frames)
    with torch.no_grad():
        untrained = FlatReceiver(known_gains=False).eval().on_frames(frames)
    assert least_errors(trained, frames) < 0.7 * least_errors(untrained, frames)
    assert errors(trained, frames) < 0.5 * errors(untrained, frames)


@pytest.mark.parametrize(
    ("sizes", "channel"),
    [
        ((400, 16, 32, 4, 0.05), CELL),
        ((400, 256, 32, 0, 0.24), RayleighChannel()),  # three times as many active devices as symbols
        ((200, 1, 64, 15, 0.05), RayleighChannel()),
        ((200, 16, 24, 6, 0.08), CellFreeChannel(8, 1000, shadowing_db=4, power_control=True)),
    ],
    ids=["cell", "overloaded", "one antenna", "cell-free"],
)
def test_it_is_near_the_oracle_and_knows_its_errors(shipped, sizes, channel):
    frames = flat(*sizes, channel)
    estimate = shipped.on_frames(frames)
    assert errors(estimate, frames) < 0.15 * frames.active.sum()
    assert nmse_db(estimate, frames) < nmse_db(load("oracle").on_frames(frames), frames) + 3
    measured = (estimate.channel - frames.channel).abs().square().mean()
    assert 0.5 < estimate.error_var.mean() / measured < 2
    assert estimate.activity_llr.isfinite().all()
    assert len(estimate.activity_llr[0].unique()) > 0.99 * sizes[0]


@pytest.mark.parametrize("known_gains", [True, False])
def test_the_probabilities_are_calibrated(known_gains):
    frames = flat(300, 8, 32, -3, 0.07, RayleighChannel(gain_db=[-10, 0]), 48)
    estimate = load("turbo_mp_flat", known_gains=known_gains).on_frames(frames)
    prob = estimate.activity_prob
    for low, high in ((0.03, 0.2), (0.2, 0.5), (0.5, 0.9), (0.9, 1)):
        within = (prob > low) & (prob <= high)
        assert within.sum() > 50 and abs(frames.active[within].float().mean() - prob[within].mean()) < 0.15


def test_each_piece_of_side_information_is_used_or_estimated(shipped):
    frames = flat(400, 16, 32, 4, 0.06, CELL, 24)
    run = lambda **told: shipped(frames.y, frames.pilots, diagnose=False, **told)  # noqa: E731
    told, blind = run(noise_var=frames.noise_var, device_gains=frames.device_gains), run()
    assert errors(told, frames) < 0.8 * errors(blind, frames) < 0.2 * frames.active.sum()
    assert abs(blind.activity_rate.mean() - 0.06) < 0.02
    assert run(activity_rate=0.3).activity_prob.sum() > run(activity_rate=0.01).activity_prob.sum()
    easy = flat(200, 16, 48, 10, 0.05, RayleighChannel())
    assert 0.7 < shipped(easy.y, easy.pilots).noise_var.mean() / easy.noise_var < 1.4
    with pytest.raises(TurboMPError, match="device_gains"):
        load("turbo_mp_flat", known_gains=False)(frames.y, frames.pilots, device_gains=frames.device_gains)


def test_a_mean_gain_is_refused_unless_the_devices_gains_hold_it(shipped):
    frames = flat(100, 8, 24, 10, 0.05, RayleighChannel(), 2)
    with pytest.raises(TurboMPError, match=r"channel_gain.*device_gains"):
        shipped(frames.y, frames.pilots, frames.noise_var, 1.0)
    told = shipped(frames.y, frames.pilots, frames.noise_var, 1.0, device_gains=frames.device_gains)
    assert errors(told, frames) == 0


def test_the_memory_check_counts_the_access_points(shipped, monkeypatch):
    frames = flat(200, 40, 32, 10, 0.05, CellFreeChannel(), 2)
    monkeypatch.setattr(memory, "capacity", lambda device: 5e6)
    shipped(frames.y, frames.pilots, device_gains=frames.device_gains[..., 0], diagnose=False)
    with pytest.raises(TurboMPError, match="20 access points"):
        shipped(frames.y, frames.pilots, device_gains=frames.device_gains)


def test_the_answer_depends_on_neither_the_units_nor_the_order_of_the_devices(shipped):
    frames = flat(200, 8, 32, 10, 0.05, CELL, 2)
    y, pilots, gains = frames.y[..., 0], frames.pilots.dense()[..., 0], frames.device_gains[..., 0]
    order, amplitude = torch.arange(200).flip(0), torch.linspace(0.5, 4, 200)
    usual = shipped(y, pilots, frames.noise_var, device_gains=gains, diagnose=False)
    other_pilots, other_gains = (pilots * amplitude[:, None])[order], (1e-12 * gains / amplitude**2)[:, order]
    other = shipped(
        1e-6 * y, other_pilots, 1e-12 * frames.noise_var, device_gains=other_gains, diagnose=False
    )
    torch.testing.assert_close(other.activity_prob[:, order], usual.activity_prob, atol=1e-2, rtol=0)


def test_it_flags_what_it_cannot_resolve_and_nothing_else(shipped):
    good, crowded = flat(400, 16, 48, 4, 0.04, CELL), flat(400, 4, 24, 10, 0.3, RayleighChannel())
    with warnings.catch_warnings(action="error"):
        shipped(good.y, good.pilots, good.noise_var)
        assert not shipped(randn(4, 16, 48, 1), good.pilots, 1.0).active.any()
        assert not shipped(0 * good.y, good.pilots).active.any()
    for y, frames in ((good.y.conj(), good), (good.y.real, good), (crowded.y, crowded)):
        with pytest.warns(ModelFitWarning):
            assert shipped(y, frames.pilots, frames.noise_var).doubtful.all()


def test_it_refuses_ofdm_and_names_a_receiver_for_it(shipped, small_frames):
    with pytest.raises(TurboMPError, match="turbo_mp_adaptive"):
        shipped.on_frames(small_frames)


def test_the_command_trains_it_on_systems_of_its_own(command):
    keys = [
        "frames=8",
        "layers=2",
        "first_depth=1",
        "validation_frames=4",
        "progress=false",
        "output_dir=run",
    ]
    command("train", "receiver=turbo_mp_flat", *keys)
    receiver, frames = load("run/checkpoints/last.ckpt"), flat(60, 4, 16, 10, 0.1, CELL, 1)
    with torch.no_grad():
        untrained = FlatReceiver(layers=2).eval().on_frames(frames)
    trained = receiver.on_frames(frames)
    assert trained.layers == 2 and not torch.allclose(trained.activity_llr, untrained.activity_llr)


@pytest.mark.slow
def test_it_reads_no_value_on_the_host_between_input_and_output():
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this PyTorch cannot add a device from Python")
    code = """
import second_device, turbomp_nn
from turbomp_nn.link import CellFreeChannel
with second_device.simulated_gpu() as device:
    scenario = turbomp_nn.Scenario(60, 8, 16, 1, pilots="gaussian")
    frames = turbomp_nn.simulate(scenario, 2, CellFreeChannel(4), device=device)
    receiver = turbomp_nn.load("turbo_mp_flat").to(device)
    second_device.READS.clear()
    assert receiver.on_frames(frames).activity_llr.device == device
    assert receiver.on_frames(frames, blind=True).activity_llr.device == device
print(*second_device.READS)
"""
    done = python("-c", code, cwd=ROOT / "tests", TURBOMP_FUSED="0")
    assert done.returncode == 0, done.stderr
    assert [
        read for read in done.stdout.split() if "interface/" not in read
    ] == []  # the input's checks may read
