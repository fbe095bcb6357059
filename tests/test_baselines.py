"""The baselines on one carrier, against their textbook forms, their optimality conditions and theory."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from turbomp_nn import Scenario, TurboMPError, load, make_pilots, save, simulate
from turbomp_nn.baselines.group_lasso import Lista
from turbomp_nn.evaluation.metrics import nmse_db, squared_error
from turbomp_nn.interface.residual import by_chance
from turbomp_nn.link import BeamSparseChannel, CellChannel, CellFreeChannel, RayleighChannel

pytestmark = pytest.mark.filterwarnings("ignore::turbomp_nn.ModelFitWarning")
FLAT = Scenario(120, 8, 24, 1, 5, 0.1, pilots="random_phase", fixed_count=True)


def matrices(frames):
    """A `[L, K]` and Y `[frames, L, M]`."""
    return frames.pilots.dense()[..., 0].T.numpy().astype(complex), frames.y[..., 0].mT.numpy()


def errors(estimate, frames):
    return int((estimate.active != frames.active).sum())


def test_mmv_amp_agrees_with_its_state_evolution():
    s, layers = Scenario(1000, 4, 250, 1, -5, 0.1, pilots="gaussian", fixed_count=True), 6
    frames = simulate(s, 12, RayleighChannel(gain_db=[-15, 0]))
    estimate = load("mmv_amp", damping=1.0).on_frames(frames, layers=layers, history=True)

    rng = np.random.default_rng(0)
    gain = 10 ** rng.uniform(-1.5, 0, (100_000, 1))
    gain /= gain.mean()
    x, w = (rng.standard_normal((2, len(gain), 2 * s.M)) / np.sqrt(2)).view(complex)
    x, error = x * np.sqrt(gain) * (np.arange(len(gain)) % 10 == 0)[:, None], s.activity_rate
    for layer in estimate.history:
        tau = (s.noise_var + s.K * error) / s.T
        u, shrink = x + np.sqrt(tau) * w, gain / (gain + tau)
        llr = (shrink * abs(u) ** 2 / tau - np.log1p(gain / tau)).sum(1, keepdims=True) - np.log(9)
        error = np.mean(abs(shrink * u / (1 + np.exp(-llr)) - x) ** 2)
        assert nmse_db(layer, frames) == pytest.approx(10 * np.log10(error / s.activity_rate), abs=0.5)


@pytest.mark.parametrize(
    ("L", "stored"),
    [
        pytest.param(44, 0.29, marks=pytest.mark.slow),
        (50, 0.0527),
        pytest.param(60, 0.00542, marks=pytest.mark.slow),
    ],
)
def test_gmmv_amp_reaches_the_mse_that_its_authors_stored(L, stored):
    s = Scenario(500, 16, L, 1, 30, 0.1, pilots="gaussian", fixed_count=True, total_snr=True)
    frames = simulate(s, 12, BeamSparseChannel())
    # Their devices have a mean gain of 11, and their MSE is a mean over all K devices.
    theirs = 10 * np.log10(stored / (11 * s.activity_rate))
    assert nmse_db(load("fd_gmmv_amp").on_frames(frames, blind=True), frames) == pytest.approx(
        theirs, abs=1.5
    )


def test_covariance_ml_ranks_like_plain_coordinate_descent():
    frames = simulate(replace(FLAT, M=32, activity_rate=0.25), 1, RayleighChannel())
    (A, (Y,)), gamma = matrices(frames), np.zeros(FLAT.K)
    for k in np.tile(np.arange(FLAT.K), 15):
        b = np.linalg.solve((A * gamma) @ A.conj().T + frames.noise_var * np.eye(FLAT.T), A[:, k])
        s, q = np.vdot(A[:, k], b).real, np.mean(abs(b.conj() @ Y) ** 2)
        gamma[k] = np.clip(gamma[k] + (q - s) / s**2, 0, 1)
    expected = []
    for k, a in enumerate(A.T):
        others = (A * np.where(np.arange(FLAT.K) == k, 0, gamma)) @ A.conj().T + frames.noise_var * np.eye(
            FLAT.T
        )
        costs = [
            len(Y.T) * np.linalg.slogdet(S)[1] + np.vdot(Y, np.linalg.solve(S, Y)).real
            for S in (others, others + np.outer(a, a.conj()))
        ]
        expected.append(costs[0] - costs[1])
    offset = load("covariance_ml").on_frames(frames, layers=15).activity_llr[0].numpy() - expected
    assert np.ptp(offset) < 0.2 and np.log(1 / 3) - 0.1 < offset.mean() < 0.1


@pytest.mark.parametrize(
    ("name", "options"), [("covariance_ml", {}), ("covariance_ml", {"known_gains": False}), ("mmv_amp", {})]
)
def test_weak_devices_are_found_beside_ones_50_db_stronger(name, options):
    frames = simulate(replace(FLAT, T=32), 8, CellChannel(distance_m=[40, 1000], uniform_in="distance"))
    estimate = load(name, **options).on_frames(frames)
    assert errors(estimate, frames) <= 2 < 20 < errors(load("fd_gmmv_amp").on_frames(frames), frames)
    assert nmse_db(estimate, frames) < nmse_db(load("oracle").on_frames(frames), frames) + 1.5


@pytest.mark.parametrize("name", ["covariance_ml", "mmv_amp"])
def test_the_gains_at_each_access_point_are_used(name):
    channel = CellFreeChannel(8, side_m=1000, shadowing_db=4, power_control=True)
    frames = simulate(replace(FLAT, M=16, T=12, snr_db=8), 8, channel)
    told, pooled = (
        load(name).on_frames(frames, device_gains=gains)
        for gains in (frames.device_gains, frames.device_gains.mean(2))
    )
    assert 3 * errors(told, frames) < errors(pooled, frames)
    assert nmse_db(told, frames) < nmse_db(load("oracle").on_frames(frames), frames) + 1


def test_somp_is_the_textbook_algorithm():
    frames = simulate(replace(FLAT, snr_db=-3), 3, RayleighChannel())
    (A, Ys), estimate = matrices(frames), load("somp").on_frames(frames)
    for Y, active, channel in zip(Ys, estimate.active, estimate.channel[..., 0], strict=True):
        chosen, residual = [], Y
        for _ in range(12):
            chosen.append(np.linalg.norm(A.conj().T @ residual, axis=1).argmax())
            X = np.linalg.lstsq(A[:, chosen], Y, rcond=None)[0]
            residual = Y - A[:, chosen] @ X
        assert active.nonzero()[:, 0].tolist() == sorted(chosen)
        np.testing.assert_allclose(channel[chosen], X, atol=1e-3)


def test_somp_stops_at_the_noise_without_the_activity_rate():
    frames = simulate(replace(FLAT, T=40, snr_db=15, fixed_count=False), 6, RayleighChannel())
    assert errors(load("somp")(frames.y, frames.pilots, frames.noise_var), frames) <= 3


def test_the_group_lasso_meets_the_conditions_for_its_minimum():
    frames = simulate(FLAT, 2, RayleighChannel(gain_db=[0, 20]))
    (A, Y), estimate = matrices(frames), load("group_lasso", penalty=0.8).on_frames(frames)
    X, used = estimate.channel[..., 0].numpy(), estimate.active.numpy()
    rho = 0.8 * np.sqrt(FLAT.T * FLAT.M * frames.noise_var * by_chance(FLAT.M, np.log(100 * FLAT.K)))
    gradient = A.conj().T @ (Y - A @ X) / rho
    directions = X[used] / np.linalg.norm(X[used], axis=1, keepdims=True)
    np.testing.assert_allclose(gradient[used], directions, atol=0.02)
    assert np.linalg.norm(gradient[~used], axis=1).max() < 1.02


@pytest.mark.parametrize("name", ["covariance_ml", "mmv_amp", "fd_gmmv_amp", "somp", "group_lasso", "oracle"])
def test_the_statistic_agrees_with_the_decision_and_ranks_the_others(name):
    frames = simulate(FLAT, 2, RayleighChannel())
    estimate = load(name).on_frames(frames)
    llr = estimate.activity_llr
    assert llr.isfinite().all() and torch.equal(llr > 0, estimate.active)
    assert name == "oracle" or len(llr.unique()) > 0.95 * llr.numel()


@pytest.mark.slow
def test_lista_learns_and_keeps_to_its_pilots(tmp_path):
    receiver = Lista(FLAT.K, FLAT.T, 1, FLAT.pilots, layers=6)
    optimizer = torch.optim.Adam(receiver.parameters(), 0.05)
    test = simulate(FLAT, 16, RayleighChannel())
    before = nmse_db(receiver.on_frames(test), test)
    for step in range(40):
        frames = simulate(FLAT, 8, RayleighChannel(), receiver.own_pilots, split="train", batch=(step,))
        optimizer.zero_grad()
        squared_error(receiver.on_frames(frames), frames).sum().backward()
        optimizer.step()
    save(receiver, tmp_path / "lista.ckpt")
    loaded = load(tmp_path / "lista.ckpt")
    assert nmse_db(loaded.on_frames(test), test) < before - 1
    with pytest.raises(TurboMPError, match="other pilots"):
        loaded(test.y, make_pilots(FLAT.pilots, FLAT.K, FLAT.T, 1, seed=1))
    with pytest.raises(TurboMPError, match="turbomp-train receiver=lista"):
        load("lista")


@pytest.mark.parametrize("name", ["td_gturbo_mmv", "td_vector_amp_flat"])
def test_a_time_domain_baseline_names_one_that_serves_one_carrier(name):
    with pytest.raises(TurboMPError, match="mmv_amp"):
        load(name).on_frames(simulate(FLAT, 1, RayleighChannel()))
