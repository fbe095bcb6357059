"""The interface that all receivers share."""

import warnings

import numpy as np
import pytest
import torch
from conftest import PRACTICAL, SMALL, TRAINABLE, randn
from torch.func import functional_call

import turbomp_nn
from turbomp_nn import ModelFitWarning, Scenario, TurboMPError, load, make_pilots, simulate
from turbomp_nn.evaluation.metrics import nmse_db, squared_error
from turbomp_nn.link import TdlChannel
from turbomp_nn.operators import BlockLinearBasis
from turbomp_nn.receivers import TurboMPEM, TurboMPNN
from turbomp_nn.receivers.fitted import fit_mixture, fit_subspace

TURBO = [*TRAINABLE, "turbo_mp_em"]
quietly = pytest.mark.filterwarnings("ignore::turbomp_nn.ModelFitWarning")


@quietly
@pytest.mark.parametrize("name", PRACTICAL)
def test_arrays_give_what_tensors_and_pilot_objects_give(name, small_frames):
    receiver, y = load(name), small_frames.y
    compact = receiver(y, small_frames.pilots, noise_var=0.1, channel_gain=1.0)
    dense = receiver(
        y.numpy().astype(">c16"), np.asfortranarray(small_frames.pilots.dense()), 0.1, np.ones(4)
    )
    assert isinstance(receiver, torch.nn.Module) and not receiver.training
    assert dense.channel.numpy().shape == (4, 200, 4, 72)
    assert dense.active.dtype == torch.bool and dense.activity_prob.shape == (4, 200)
    torch.testing.assert_close(dense.channel, compact.channel, rtol=0, atol=5e-3)
    torch.testing.assert_close(dense.detected().channel, dense.channel[dense.active])


@quietly
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("name", PRACTICAL)
def test_scaling_y_scales_the_estimate_and_changes_no_decision(name, scale, small_frames):
    receiver, y, pilots = load(name), small_frames.y, small_frames.pilots
    for told in ((), (0.1, 1.0)):
        plain, scaled = receiver(y, pilots, *told), receiver(scale * y, pilots, *(scale**2 * v for v in told))
        assert torch.equal(plain.active, scaled.active)
        torch.testing.assert_close(scaled.channel / scale, plain.channel, rtol=0, atol=5e-3)


@quietly
@pytest.mark.parametrize("name", PRACTICAL)
def test_a_frames_estimate_does_not_depend_on_its_neighbours(name, small_frames):
    receiver, y = load(name), small_frames.y
    together, alone = (receiver(part, small_frames.pilots, 0.1, 1.0, 0.05) for part in (y, y[2:3]))
    torch.testing.assert_close(together.channel[2:3], alone.channel, rtol=0, atol=5e-3)


def test_chunks_are_put_back_in_order(small_frames, monkeypatch):
    receiver = load("turbo_mp_nn")
    whole = receiver.on_frames(small_frames, layers=3, history=True)
    monkeypatch.setattr(receiver, "chunk_size", lambda *_: 3)
    pieces = receiver.on_frames(small_frames, layers=3, history=True)
    for a, b in zip((whole, *whole.history), (pieces, *pieces.history), strict=True):
        torch.testing.assert_close(a.channel, b.channel, rtol=0, atol=1e-4)
    torch.testing.assert_close(whole.history[1].channel, receiver.on_frames(small_frames, layers=2).channel)


def test_outputs_of_the_papers_network(small_frames):
    receiver = load("turbo_mp_nn")
    estimate = receiver.on_frames(small_frames)
    E1, E2 = (matrix.to(torch.complex64) for matrix in BlockLinearBasis(4)(72))
    torch.testing.assert_close(estimate.channel, estimate.H @ E1.T + estimate.C @ E2.T)
    assert sum(parameter.numel() for parameter in receiver.parameters()) == 4
    assert receiver.on_frames(small_frames, threshold=0.0).active.all()
    assert load("turbo_mp_nn", threshold=0.0).on_frames(small_frames).active.all()
    assert estimate.converged.all() and not receiver.on_frames(small_frames, layers=2).converged.any()


def test_bare_iteration_is_the_papers_algorithm():
    """Algorithm 1 with dense matrices and probabilities, and the factor 1/Q restored."""
    K, M, T, N, Q, rate, theta = 40, 2, 3, 8, 2, 0.1, (1.0, 1e-3)
    frames = simulate(Scenario(K, M, T, N, activity_rate=rate), seed=4)
    Y, pilots = frames.y[0].mT.flatten(1).T.to(torch.complex128), frames.pilots.dense().to(torch.complex128)
    A = [torch.einsum("ktn,nq->ntkq", pilots, E.to(Y)).reshape(N * T, K * Q) for E in BlockLinearBasis(Q)(N)]
    noise = 0.1 + 0.01 * (Y.abs().square().mean() - 0.1)
    x, v = [Y.new_zeros(K * Q, M)] * 2, [torch.full((M,), rate * t).double() for t in theta]
    odds, post = [torch.ones(K).double()] * 2, [None, None]
    for _, g in [(layer, g) for layer in range(3) for g in (0, 1)]:
        S = noise + sum(a.abs().square().sum(1, keepdim=True) * w for a, w in zip(A, v, strict=True))
        x_post = x[g] + v[g] * (A[g].mH @ ((Y - A[0] @ x[0] - A[1] @ x[1]) / S))
        v_post = v[g] - v[g] ** 2 * (A[g].abs().square().sum(1, keepdim=True) / S).sum(0) / (K * Q)
        v_ext = 1 / (1 / v_post - 1 / v[g])
        x_ext = (v_ext * (x_post / v_post - x[g] / v[g])).view(K, Q, M)
        wide = v_ext + theta[g]
        odds[g] = (v_ext / wide * (x_ext.abs().square() * (1 / v_ext - 1 / wide)).exp()).prod(2).prod(1)
        p = (1 / (1 + (1 - rate) / (rate * odds[0] * odds[1])))[:, None, None]
        mu = theta[g] / wide * x_ext
        post[g] = p * mu
        v_post = (p * (mu.abs().square() + theta[g] * v_ext / wide) - post[g].abs().square()).mean((0, 1))
        v[g] = 1 / (1 / v_post - 1 / v_ext)
        x[g] = (v[g] * (post[g] / v_post - x_ext / v_ext)).view(K * Q, M)
    bare = TurboMPNN(Q, N, damping=1.0, residual_rule=False).double().on_frames(frames, layers=3)
    torch.testing.assert_close(bare.H[0], post[0].mT, rtol=1e-3, atol=1e-4)
    torch.testing.assert_close(bare.C[0], post[1].mT, rtol=1e-3, atol=1e-5)
    torch.testing.assert_close(bare.activity_prob[0], p[:, 0, 0], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("family", ["dft", "qpsk"])
@pytest.mark.parametrize("kind", ["nn", "subspace", "mixture"])
def test_gradients_match_finite_differences(kind, family):
    scenario = Scenario(
        K=12, M=2, T=2, N=6, activity_rate=0.2, snr_db=3, subcarrier_spacing=1e5, pilots=family
    )
    frames, fit = simulate(scenario, seed=2), {"draws": 200, "rank": 2, "damped_layers": 2}
    receiver = {
        "nn": lambda: TurboMPNN(2, 6, 1e5),
        "subspace": lambda: fit_subspace(TdlChannel(), scenario, **fit),
        "mixture": lambda: fit_mixture(TdlChannel(), scenario, components=2, steps=2, screen=False, **fit),
    }[kind]().double()
    names, values = zip(*((n, p) for n, p in receiver.named_parameters() if p.numel()), strict=True)

    def loss(*parameters):
        arguments, options = (frames.y, frames.pilots, 0.5), {"layers": 3, "diagnose": False}
        estimate = functional_call(receiver, dict(zip(names, parameters, strict=True)), arguments, options)
        return squared_error(estimate, frames)

    assert torch.autograd.gradcheck(loss, values, atol=1e-5)


@quietly
@pytest.mark.parametrize("told", [(), (0.1,), (0.1, 1.0), (0.0, 1.0)])
@pytest.mark.parametrize("name", PRACTICAL)
def test_empty_frames_give_finite_answers(name, told):
    y = torch.cat([torch.zeros(1, 4, 2, 72), 0.1**0.5 * randn(2, 4, 2, 72, dtype=torch.complex64)])
    receiver, pilots = load(name), make_pilots("dft", 200, 2, 72)
    estimate = receiver(y, pilots, *told)
    assert estimate.channel.isfinite().all() and estimate.activity_prob.isfinite().all()
    # In a blind likelihood fit, noise passes for a few devices.
    allowed = 20 if (name, told) == ("covariance_ml", ()) else 1
    if name in ("somp", "group_lasso") and told[:1] == (0.0,):  # told of no noise, they fit it with devices
        allowed = 400
    assert not estimate.active[0].any() and estimate.active.sum() <= allowed
    if name in TRAINABLE:
        estimate = receiver.requires_grad_(True)(y, pilots, *told, layers=12)
        (torch.view_as_real(estimate.channel).square().sum() + estimate.activity_prob.sum()).backward()
        gradients = [p.grad for p in receiver.parameters() if p.grad is not None]
        assert gradients and all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize(("family", "T"), [("dft", 2), ("dft", 4), ("qpsk", 2)])
@pytest.mark.parametrize("name", [*TURBO, "td_gturbo_mmv", "td_vector_amp", "fd_gmmv_amp"])
def test_layers_run_on_another_device_without_reading_values(name, family, T):
    # Meta tensors have no values, so a stray CPU tensor or a host synchronisation raises.
    receiver, pilots = load(name).to("meta").requires_grad_(True), make_pilots(family, 200, T, 72)
    y = torch.empty(2, 4, T, 72, dtype=torch.complex64, device="meta", requires_grad=True)
    for told in ((), (0.1, 1.0)):
        estimate = receiver(y, pilots, *told, layers=4)
        assert estimate.channel.is_meta and estimate.active.is_meta
    torch.view_as_real(estimate.channel).sum().backward()
    assert y.grad.is_meta


@pytest.mark.parametrize("name", TURBO)
def test_pilot_amplitudes_and_unused_elements_are_accounted_for(name):
    frames = simulate(Scenario(K=100, M=4, T=3, pilots="qpsk"), 3, seed=3)
    used = torch.arange(3 * 72).view(3, 72) % 5 > 0
    pilots = 30 * frames.pilots.dense() * used * torch.linspace(0.8, 1.25, 100)[:, None, None]
    y = torch.einsum("ktn,fkmn->fmtn", pilots, frames.channel) + 9 * randn(3, 4, 3, 72, dtype=torch.complex64)
    estimate = load(name)(y.where(used, 1e4), pilots)
    assert torch.equal(estimate.active, frames.active)
    assert nmse_db(estimate, frames) < -18


@pytest.mark.parametrize("name", ["turbo_mp_em", "turbo_mp_nn"])
def test_uneven_sub_blocks(name):
    frames = simulate(Scenario(K=300, M=4, T=4, N=70), 4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert nmse_db(load(name).on_frames(frames), frames) < -18.5
    assert ["N=70" in str(warning.message) for warning in caught] == [True] * (name == "turbo_mp_nn")


@pytest.mark.parametrize("told", [(), (0.1, 1.0)])
@pytest.mark.parametrize("name", TURBO)
def test_data_that_do_not_fit_are_called_doubtful(name, told):
    frames, receiver = simulate(Scenario(K=500, T=4), 2, seed=6), load(name)
    with warnings.catch_warnings(action="error"):
        assert not receiver(frames.y, frames.pilots, *told).doubtful.any()
    overloaded = simulate(Scenario(K=500, T=4, activity_rate=0.8), 2, pilots=frames.pilots)
    cases = [
        (frames.y.conj(), frames.pilots, "conjugated"),
        (frames.y.mT.reshape(frames.y.shape), frames.pilots, "transposed"),
        (frames.y, make_pilots("dft", 500, 4, 72, seed=99), "wrong pilots"),
    ]
    if told:  # 400 devices add up to white Gaussian noise, so only their power can show them
        cases.append((overloaded.y, frames.pilots, "overloaded"))
    for y, pilots, cause in cases:
        with pytest.warns(ModelFitWarning, match=cause):
            assert receiver(y, pilots, *told).doubtful.all()


Y, PILOTS = np.ones((2, 4, 2, 72), complex), make_pilots("dft", SMALL.K, 2, 72)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda r: r(Y[0], PILOTS), r"y\[None\]"),
        (lambda r: r(Y[:0], PILOTS), "none of them 0"),
        (lambda r: r(Y.swapaxes(2, 3), PILOTS), "T=72 and N=2"),
        (lambda r: r(Y * [[[[1]]], [[[np.nan]]]], PILOTS), "NaN or Inf, first in frame 1"),
        (lambda r: r(Y.astype(str), PILOTS), "numeric"),
        (lambda r: r(Y, PILOTS.dense() / 0), "pilots holds NaN"),
        (lambda r: r(Y, PILOTS, noise_var=-1), "noise_var"),
        (lambda r: r(Y, PILOTS, noise_var=[1, 2, 3]), "each of the 2 frames"),
        (lambda r: r(Y, PILOTS, channel_gain=0), "channel_gain"),
        (lambda r: r(Y, PILOTS, activity_rate=1.5), "activity_rate"),
        (lambda r: r(Y, PILOTS, threshold=2), "threshold"),
        (lambda r: r.half()(Y, PILOTS), "Half precision"),
        (
            lambda r: r(Y, PILOTS, subcarrier_spacing=3e4),
            "turbomp-train receiver=turbo_mp_subspace N=72 subc.*=30000",
        ),
        (
            lambda r: r(Y[..., :48], make_pilots("dft", 99, 2, 48)),
            "turbomp-train receiver=turbo_mp_subspace N=48",
        ),
        (lambda r: r(Y, turbomp_nn.DftPilots(PILOTS.rows, 10**10)), r"would need about [\d,.]+ GB"),
        (lambda r: r(Y, PILOTS, diagnose=False).H, "block-wise"),
        (lambda r: TurboMPEM(Q=40)(Y, PILOTS), "at most N/2"),
        (lambda r: load("oracle")(Y, PILOTS), "true active set"),
        (lambda r: load("turbo_mp_nnn"), "Did you mean 'turbo_mp_nn'"),
        (lambda r: load("turbo_mp_em", dampin=1), "no option 'dampin'"),
        (lambda r: load("turbo_mp_nn", Q=5), "turbomp-train Q=5"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(TurboMPError, match=cause):
        call(load("turbo_mp_subspace"))
