"""The shortlist: its operators against dense algebra, and its answers against the layers on all devices."""

import pytest
import torch
from conftest import randn
from hypothesis import given
from hypothesis import strategies as st

from turbomp_nn import DftPilots, Scenario, TurboMPError, load, make_pilots, simulate
from turbomp_nn._internal.kernels import mkl
from turbomp_nn.baselines.oracle import lmmse
from turbomp_nn.evaluation.metrics import nmse_db
from turbomp_nn.link import TdlChannel
from turbomp_nn.link.pilot_families import FAMILIES
from turbomp_nn.operators.candidates import correlate, matched_power, superpose
from turbomp_nn.receivers import SubspaceReceiver

LEARNED = ["turbo_mp_subspace", "turbo_mp_mixture"]


@given(D=st.integers(1, 5), T=st.integers(1, 4), Q=st.integers(1, 3), M=st.integers(1, 3))
def test_listed_operator_is_the_sum_over_devices_and_has_its_adjoint(D, T, Q, M):
    pilots, channels, grid = randn(2, 6, D, T), randn(2, 6, D, Q, M, seed=1), randn(2, 6, T, M, seed=2)
    time = randn(T, Q).real
    grid_of_channels = superpose(pilots, channels, time)
    torch.testing.assert_close(
        grid_of_channels, torch.einsum("fndt,tq,fndqm->fntm", pilots, time.to(pilots), channels)
    )
    torch.testing.assert_close(
        (grid.conj() * grid_of_channels).sum(), (correlate(pilots, grid, time).conj() * channels).sum()
    )


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=["compiled", "plain"])
@given(family=st.sampled_from(sorted(FAMILIES)), K=st.sampled_from([7, 64, 300]), T=st.integers(1, 5))
def test_scan_is_the_dense_matched_filter(dtype, family, K, T):
    pilots, grid, waves = make_pilots(family, K, T, 6), randn(2, 6, T, 3), randn(5, 6, seed=1)
    outputs = torch.einsum("ktn,rn,fntm->frkm", pilots.dense().to(grid).conj(), waves.conj(), grid)
    found = matched_power(pilots, grid.to(dtype), waves.to(dtype)) * pilots.amplitude.square()
    torch.testing.assert_close(found, outputs.abs().square().sum(3), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("family", ["dft", "qpsk", "gaussian"])
def test_it_settles_at_the_lmmse_estimate_of_the_active_devices(family):
    frames = simulate(Scenario(K=400, M=4, T=4, pilots=family), seed=3)
    receiver = load("turbo_mp_subspace", shortlist=True, tolerance=1e-9, max_layers=200)
    estimate = receiver.on_frames(frames)
    root = receiver.basis(72)[0] * receiver.priors[0].variances().sqrt()
    pilots = frames.pilots.select(frames.active[0].nonzero()[:, 0])
    exact = lmmse(frames.y[0].mT.flatten(1), pilots, (root @ root.mH)[None], estimate.noise_var[0])
    assert torch.equal(estimate.active, frames.active)
    assert (estimate.detected().channel - exact).norm() < 0.05 * (exact - frames.response).norm()


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("setting", [{}, {"T": 4, "snr_db": 0}, {"T": 14}], ids=str)
@pytest.mark.parametrize("name", LEARNED)
def test_it_is_as_good_as_the_layers_on_all_devices(name, setting, blind):
    frames = simulate(Scenario(**setting), 4, seed=8)
    short, full = (load(name, shortlist=wanted).on_frames(frames, blind) for wanted in (True, False))
    assert (short.activity_prob == 0).sum() > 0.9 * short.activity_prob.numel()
    assert (short.active != frames.active).sum() <= (full.active != frames.active).sum() + 1 < 8
    assert nmse_db(short, frames) == pytest.approx(nmse_db(full, frames), abs=0.05)
    torch.testing.assert_close(short.error_var.sum(), full.error_var.sum(), rtol=0.15, atol=0)


@pytest.mark.parametrize("told", [(), (0.1,), (0.1, 1.0, 0.05)])
@pytest.mark.parametrize("family", ["dft", "qpsk", "holes"])
@pytest.mark.parametrize("name", LEARNED)
def test_compiled_frame_equals_the_plain_layers(name, family, told, monkeypatch, loops_ran):
    pytest.importorskip("numba")
    if mkl.products() is None:
        pytest.skip("the compiled loop needs MKL")
    if family == "holes":
        pilots = DftPilots(
            make_pilots("dft", 300, 5, 72).rows, 300, (randn(5, 72).real > -1) * randn(5, 72).sgn()
        )
    else:
        pilots = make_pilots(family, 300, 5, 72)
    frames = simulate(Scenario(K=300, M=3, T=5), 3, TdlChannel(gain_db=[-6, 6]), pilots)
    y, receiver = torch.cat([frames.y, 0 * frames.y[:1]]), load(name, shortlist=True)
    fast = receiver(y, pilots, *told, diagnose=False)
    assert loops_ran and fast.linear_step == "amp"
    monkeypatch.setenv("TURBOMP_FUSED", "0")
    plain = receiver(y, pilots, *told, diagnose=False)
    assert torch.equal(fast.layers, plain.layers) and fast.active.sum() > 30
    for field in ("channel", "activity_prob", "error_var", "noise_var", "channel_gain", "activity_rate"):
        torch.testing.assert_close(
            getattr(fast, field), getattr(plain, field), rtol=2e-3, atol=1e-3, msg=field
        )
    torch.testing.assert_close(fast.activity_llr[:3], plain.activity_llr[:3], rtol=5e-3, atol=0.1)


def test_a_later_scan_finds_the_devices_that_strong_ones_hid():
    frames = simulate(Scenario(snr_db=25), 2, TdlChannel(gain_db=[-15, 15]), seed=2)
    history = load("turbo_mp_mixture", shortlist=True).on_frames(frames, layers=30, history=True).history
    never_listed = frames.active & (history[0].activity_prob == 0)
    assert never_listed.sum() > 10 and history[-1].active[frames.active].all()


@pytest.mark.parametrize("layers", [None, 4], ids=["plain call", "layers"])
@pytest.mark.parametrize("name", LEARNED)
def test_it_abstains_in_a_frame_that_it_cannot_explain(name, layers):
    """Under the wrong pilots nobody can be found. Without abstention, some candidates get a probability."""
    y, pilots = simulate(Scenario(K=300, M=8, T=8), 2).y, make_pilots("qpsk", 300, 8, 72)
    careful, bold = (
        load(name, shortlist=True, abstain=on, tolerance=0, max_layers=4)(
            y, pilots, 0.1, layers=layers, diagnose=False
        )
        for on in (True, False)
    )
    assert careful.linear_step == "amp" and not careful.activity_prob.any() and not careful.channel.any()
    assert bold.activity_prob.any() and torch.equal(careful.activity_llr, bold.activity_llr)


def test_it_is_chosen_only_where_it_pays_and_nobody_watches():
    class Empty(SubspaceReceiver):
        pass

    class OwnLayer(SubspaceReceiver):
        def advance(self, *arguments):
            return super().advance(*arguments)

    def step(receiver, K=1000, pilots="dft", **options):
        frames = simulate(Scenario(K=K, M=2, T=2, activity_rate=5 / K, pilots=pilots))
        return receiver.on_frames(frames, **options).linear_step

    def like_shipped(cls):
        own = cls(**receiver.options).requires_grad_(False)
        own.load_state_dict(receiver.state_dict())
        return own

    receiver = load("turbo_mp_subspace")
    assert step(receiver) == step(receiver, 100, "qpsk") == step(like_shipped(Empty)) == "amp"
    assert step(receiver, 200) == step(receiver, layers=3) == step(like_shipped(OwnLayer)) == "turbo"
    assert step(load("turbo_mp_nn")) == step(load("turbo_mp_subspace", damping=0.5)) == "turbo"
    receiver.layer.register_forward_hook(lambda *_: None)
    assert step(receiver) == "turbo"
    with pytest.raises(TurboMPError, match="shortlist=True cannot be combined with damping"):
        load("turbo_mp_subspace", shortlist=True, damping=0.5)


@pytest.mark.parametrize("name", LEARNED)
def test_frames_that_do_not_suit_it_get_the_layers_on_all_devices(name):
    clear, noisy = (simulate(Scenario(snr_db=snr_db), seed=4) for snr_db in (10, -22))
    y = torch.cat([noisy.y, clear.y, noisy.y])
    auto, full = (load(name, shortlist=wanted)(y, clear.pilots, diagnose=False) for wanted in (None, False))
    torch.testing.assert_close(auto.channel[::2], full.channel[::2], rtol=0, atol=1e-4)
    assert (auto.linear_step, full.linear_step) == ("amp+turbo", "turbo")
    assert torch.equal(auto.active[1], clear.active[0]) and not torch.equal(auto.channel[1], full.channel[1])


@pytest.mark.parametrize("name", LEARNED)
def test_a_frame_that_does_not_converge_is_done_again(name, small_frames):
    short, full = (load(name, shortlist=w, max_layers=3).on_frames(small_frames) for w in (True, False))
    # On several threads, the two calls round differently by 1e-5. Without the repeat, they differ by 0.1.
    torch.testing.assert_close(short.channel, full.channel, atol=1e-4, rtol=0)
    assert short.linear_step == "turbo"
