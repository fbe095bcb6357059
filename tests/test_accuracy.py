"""The shipped receivers at full size, on few frames. docs/results.md has the long runs."""

from functools import cache

import pytest
import torch
from conftest import randn

from turbomp_nn import Scenario, load, make_pilots, simulate
from turbomp_nn.baselines.oracle import lmmse
from turbomp_nn.evaluation.metrics import decibels, nmse_db, squared_error
from turbomp_nn.evaluation.state_evolution import state_evolution
from turbomp_nn.link import ChannelModel, Draw, SampleChannel, TdlChannel, make_generator
from turbomp_nn.link.seeding import complex_normal
from turbomp_nn.receivers import TurboMPNN
from turbomp_nn.receivers.fitted import fit_mixture, fit_subspace
from turbomp_nn.unfolding import safeguards

MIXED = TdlChannel("C", [30, 1000], [0, 2], [-10, 10])


@cache
def frames_at(count=16, channel=None, **setting):
    return simulate(Scenario(**setting), count, channel, seed=21)


def level(name, frames, **options):
    return nmse_db(load(name).on_frames(frames, **options), frames)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("correlated", [False, True])
def test_lmmse_is_the_dense_conditional_mean(own, correlated):
    D, M, T, N = 3, 2, 2, 4
    pilots, roots, y = randn(D, T, N), randn(D if own else 1, N, 2, seed=1), randn(M, N * T, seed=2)
    covariance, antennas = (
        roots @ roots.mH,
        torch.tensor([[1, 0.6], [0.6, 1]] if correlated else [[1, 0], [0, 1.0]]),
    )
    prior = torch.kron(antennas.to(y), torch.block_diag(*covariance.expand(D, N, N)))
    A = torch.kron(
        torch.eye(M).to(y),
        torch.einsum("dtn,ni->ntdi", pilots, torch.eye(N).to(y)).reshape(N * T, -1).contiguous(),
    )
    dense = (
        prior @ A.mH @ torch.linalg.solve(A @ prior @ A.mH + 0.2 * torch.eye(len(A)).double(), y.flatten())
    )
    found = lmmse(y, pilots, covariance, 0.2, antennas if correlated else None)
    torch.testing.assert_close(found, dense.view(M, D, N).transpose(0, 1), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("turbo_mp_nn", -19.0),
        ("turbo_mp_em", -18.3),
        ("td_gturbo_mmv", -14.2),
        ("td_vector_amp", -14.2),
        ("td_gturbo_mmv_flat", -12.1),
        ("td_vector_amp_flat", -12.1),
        ("fd_gmmv_amp", -0.5),
        ("covariance_ml", -27.3),
        ("oracle", -27.5),
    ],
)
def test_reference_setting(name, limit):
    frames = frames_at(32)
    estimate = load(name).on_frames(frames)
    assert nmse_db(estimate, frames) < limit
    # Declaring nobody active would be wrong on 5% of the devices.
    assert (estimate.active != frames.active).float().mean() < (0.03 if name == "fd_gmmv_amp" else 1e-3)


@pytest.mark.parametrize(
    ("setting", "limit"), [({"snr_db": -10}, -8.8), ({"T": 5}, -14.3), ({"T": 2}, -2), ({"snr_db": 40}, -20)]
)
def test_one_training_serves_other_settings(setting, limit):
    assert level("turbo_mp_nn", frames_at(32, **setting)) < limit


def test_safeguards_are_what_keeps_short_pilots_stable():
    frames = frames_at(T=3)
    bare = load("turbo_mp_nn", damping=1.0, residual_rule=False)
    assert nmse_db(bare.on_frames(frames), frames) > level("turbo_mp_nn", frames) + 2


@pytest.mark.parametrize("name", ["turbo_mp_subspace", "turbo_mp_mixture"])
def test_abstention_keeps_fitted_noise_out(name):
    frames = frames_at(8)
    wrong = make_pilots("dft", 1000, 8, 72, seed=5)
    found = [
        load(name, abstain=abstain)(frames.y, wrong, 0.1, diagnose=False).active.sum()
        for abstain in (True, False)
    ]
    assert 5 * found[0] < found[1]


def test_the_crowding_term_keeps_a_few_strong_devices_stable(monkeypatch):
    frames = frames_at(8, activity_rate=0.002, snr_db=30, T=2)
    assert level("turbo_mp_subspace", frames, layers=12) < -40
    monkeypatch.setattr(safeguards, "residual_noise", lambda power, colour, explained: power - explained)
    assert level("turbo_mp_subspace", frames, layers=12) > -30


def test_training_beats_the_papers_start_values():
    frames = frames_at(32)
    untrained = nmse_db(TurboMPNN().requires_grad_(False).on_frames(frames), frames)
    assert level("turbo_mp_nn", frames) < untrained - 0.2


def test_printed_noise_update_raises_false_alarms():
    frames = frames_at(snr_db=-15)
    rules = ("residual", "printed", "full")
    pe = {
        r: (load("turbo_mp_em", noise_update=r).on_frames(frames).active != frames.active).float().mean()
        for r in rules
    }
    assert max(pe["residual"], pe["full"]) < 3e-3 < pe["printed"]


def test_em_schedule_options_reach_the_same_estimate():
    frames = frames_at()
    other = load("turbo_mp_em", h_updates=2, theta_every=1).on_frames(frames)
    assert nmse_db(other, frames) == pytest.approx(level("turbo_mp_em", frames), abs=0.1)
    torch.testing.assert_close(other.activity_rate, frames.active.float().mean(1), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "frames", "gap"),
    [
        ("turbo_mp_subspace", {}, 0.3),
        ("turbo_mp_subspace", {"T": 2}, 0.3),
        ("turbo_mp_subspace", {"snr_db": -15}, 0.3),
        ("turbo_mp_subspace", {"snr_db": 30}, 0.3),
        ("turbo_mp_subspace", {"T": 14, "count": 4}, 0.5),
        ("turbo_mp_subspace", {"T": 20, "count": 2}, 0.5),
        ("turbo_mp_subspace", {"pilots": "gaussian", "count": 2}, 0.5),
        ("turbo_mp_subspace", {"pilots": "qpsk", "count": 2}, 0.5),
        ("turbo_mp_subspace", {"pilots": "hadamard", "K": 300, "T": 3, "count": 4}, 0.5),
        ("turbo_mp_subspace", {"pilots": "zadoff_chu", "K": 300, "T": 3, "count": 4}, 0.5),
        ("turbo_mp_mixture", {}, 0.8),
        ("turbo_mp_mixture", {"channel": MIXED}, 1.5),
        ("turbo_mp_mixture", {"channel": MIXED, "T": 4}, 2.5),
    ],
    ids=lambda value: (
        " ".join(f"{k}={v}"[:18] for k, v in value.items()) if isinstance(value, dict) else None
    ),
)
def test_learned_receivers_stay_near_the_oracle_told_or_not(name, frames, gap):
    frames = frames_at(**frames)
    told, oracle = level(name, frames), level("oracle", frames)
    assert oracle - 0.05 < told < oracle + gap
    assert level(name, frames, blind=True) < told + 0.3


def test_subspace_needs_eight_layers():
    assert level("turbo_mp_subspace", frames_at(), layers=8) < level("oracle", frames_at()) + 0.5


@pytest.mark.parametrize(("name", "channel"), [("turbo_mp_subspace", None), ("turbo_mp_mixture", MIXED)])
def test_self_calibration_and_predicted_error(name, channel):
    frames = frames_at(channel=channel)
    estimate = load(name).on_frames(frames, blind=True)
    assert abs(decibels(8 * 72 * estimate.error_var.sum() / squared_error(estimate, frames).sum())) < 1
    assert estimate.noise_var.median().item() == pytest.approx(0.1, rel=0.25)
    assert estimate.channel_gain.mean().item() == pytest.approx(1, rel=0.2)
    assert estimate.activity_rate.mean().item() == pytest.approx(
        frames.active.float().mean().item(), rel=0.05
    )


def test_rank_follows_the_data_and_the_snr():
    def rank(spread, snr_db):
        return fit_subspace(TdlChannel("C", spread), draws=500, max_snr_db=snr_db).options["rank"]

    assert rank(0, 30) == 1 < rank(300, -10) < rank(300, 30) < rank(1000, 30)


def test_mixture_fit_finds_the_kinds_in_the_data():
    kinds = [
        TdlChannel("C", 0, offset).draw(n, 4, 24, 15e3, make_generator(n)).response
        for offset, n in ((0, 300), (4, 900))
    ]
    channel = SampleChannel(torch.cat(kinds)[torch.randperm(1200, generator=make_generator(0))])
    scenario = Scenario(M=4, N=24)
    prior = fit_mixture(channel, scenario, draws=2000, components=6, steps=20).priors[0]
    values = prior.log_eigenvalue.exp().sort(1).values[prior.log_weight.exp() > 0.01]
    assert values.shape[1] == 2 and (values[:, 0] < 1e-3 * values[:, 1]).all()


def test_state_evolution_copes_with_strongly_correlated_columns():
    receiver, frames = load("turbo_mp_nn"), frames_at(32)
    measured = [
        nmse_db(layer, frames) for layer in receiver.on_frames(frames, layers=3, history=True).history
    ]
    assert state_evolution(receiver, Scenario(), TdlChannel(), 3) == pytest.approx(measured, abs=1)


class OwnPrior(ChannelModel):
    def __init__(self, receiver):
        system = receiver.prepare(make_pilots("dft", 1000, 8, 72), randn(1))
        parts = zip(system.matrices, receiver.priors, strict=True)
        self.factor = torch.cat([matrix * prior.variances().sqrt() for matrix, prior in parts], 1).to(
            torch.complex64
        )

    def draw(self, devices, M, N, spacing, generator, split="test"):
        return Draw(
            complex_normal(generator, devices, M, self.factor.shape[1]) @ self.factor.T, self.factor[None]
        )


@pytest.mark.parametrize("setting", [{}, {"T": 5}, {"snr_db": -10}], ids=str)
@pytest.mark.parametrize("name", ["turbo_mp_nn", "turbo_mp_subspace", "td_gturbo_mmv"])
@pytest.mark.slow
def test_state_evolution_predicts_every_layer_on_the_receivers_own_prior(name, setting):
    receiver, scenario = load(name), Scenario(**setting)
    channel = OwnPrior(receiver)
    frames = simulate(scenario, 64, channel, seed=21)
    measured = [
        nmse_db(layer, frames) for layer in receiver.on_frames(frames, layers=12, history=True).history
    ]
    assert state_evolution(receiver, scenario, channel, 12) == pytest.approx(measured, abs=0.5)
