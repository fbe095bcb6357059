"""The compiled passes against plain PyTorch and dense linear algebra."""

import ctypes

import pytest
import torch
from conftest import PRACTICAL, randn
from hypothesis import given
from hypothesis import strategies as st

import turbomp_nn
from turbomp_nn import DftPilots, Scenario, make_pilots
from turbomp_nn._internal.kernels import backend, mkl, reference
from turbomp_nn._internal.kernels.layout import Sampling
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.operators.operator import DenseOperator, FftOperator


@given(
    frames=st.integers(1, 3),
    antennas=st.sampled_from([1, 3]),
    K=st.sampled_from([9, 20, 1030, 2048]),
    R=st.integers(1, 4),
)
def test_compiled_passes_equal_pytorch(frames, antennas, K, R):
    pytest.importorskip("numba")
    x, old, z, weight = (
        randn(*shape, seed=seed, dtype=torch.complex64)
        for seed, shape in enumerate([(frames, 3, R, K), (frames, 3, R, K), (frames, 3, 9), (R, 9)])
    )
    a, b = (randn(frames, antennas, R, seed=seed, dtype=torch.float32) for seed in (5, 6))
    prob = (20 * randn(frames, K, dtype=torch.float32)).sigmoid()
    sampling = Sampling(randn(K).real.argsort()[:9], weight, K, distinct=True)
    devices = prob.argsort()[:, :4]
    before = x.clone(), old.clone()
    for name, *arguments in [
        ("sampled_dft", x / K**0.5, sampling),
        ("add_adjoint", x, z, a, sampling),
        ("energy", x, a),
        ("spatial_moments", z, 0.1, 2.0),
        ("weigh", x, a, b, prob[:, : K if R % 2 else 1]),
        ("blend", old, 0.3, x, a, prob, b),
        ("pick", x, devices),
        ("blend_listed", old, torch.tensor(0.3), x, b, devices, randn(frames, 4, 3, R).cfloat()),
        ("blend", None, 0.0, x, a, prob, b),
    ]:
        found = getattr(backend.loops(), name)(*arguments)
        if found is not None or mkl.plan(K):
            expected = getattr(reference, name).__wrapped__(*arguments)
            torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
    assert torch.equal(x, before[0]) and torch.equal(old, before[1])


@pytest.mark.parametrize("name", [name for name in PRACTICAL if name.startswith(("turbo", "td_", "fd_"))])
def test_every_path_gives_the_same_estimate(name, small_frames, monkeypatch, loops_ran):
    pytest.importorskip("numba")
    receiver = turbomp_nn.load(name)

    def estimate():
        return receiver(small_frames.y, small_frames.pilots, 0.1, layers=6, diagnose=False)

    fast = estimate()
    assert fast.channel.abs().max() > 0.1
    assert loops_ran or name == "turbo_mp_lite", "no compiled loop has run"  # it is made for export
    loops_ran.clear()
    monkeypatch.setenv("TURBOMP_FUSED", "0")
    for as_on_a_gpu in (False, True):
        monkeypatch.setattr(reference, "_few_operations", lambda x, few=as_on_a_gpu: few)
        plain = estimate()
        torch.testing.assert_close(fast.channel, plain.channel, rtol=0, atol=5e-3)
        torch.testing.assert_close(fast.activity_prob, plain.activity_prob, rtol=0, atol=5e-3)
    assert not loops_ran


def assert_operator_is_dense(K, antennas=3, repeated=False, made=torch.no_grad, used=torch.no_grad):
    rows = randn(K).real.argsort()[:10].view(2, 5)
    pilots = DftPilots(rows % 4 if repeated else rows, K, randn(2, 5))
    basis, x, z = randn(5, 4), randn(6, 3, 4, K, seed=1) / K**0.5, randn(6, 3, 10, seed=2)
    size = randn(6, antennas, 4).real
    dense = DenseOperator(pilots, basis, basis)
    expected = dense.forward(x).signal, dense.step(dense.forward(x), z, size), dense.adjoint(z), x
    basis, x, z = (value.cfloat() for value in (basis, x, z))
    with made():
        operator = FftOperator(pilots, basis)
    with used():
        image = operator.forward(x)
        found = image.signal, operator.step(image, z, size.float()), operator.adjoint(z), x
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4, check_dtype=False)


@pytest.mark.parametrize("K", [10, 64, 1000, 1009, 30_011])
@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("repeated", [False, True])
def test_compiled_operator_equals_the_dense_one(K, antennas, repeated, loops_ran):
    pytest.importorskip("numba")
    assert_operator_is_dense(K, antennas, repeated)
    if mkl.plan(K) or (K == 10 and not repeated):
        assert loops_ran["sampled_dft"] and bool(loops_ran["add_adjoint"]) != repeated


@pytest.mark.parametrize("Q", [1, 2, 5])
@torch.no_grad()
def test_compiled_operator_serves_columns_that_cover_only_a_sub_block(Q, loops_ran):
    pytest.importorskip("numba")
    pilots, x, z = make_pilots("dft", 64, 2, 10), randn(2, 3, Q + 1, 64), randn(2, 3, 20, seed=1)
    basis = randn(10, Q + 1) * (torch.arange(10)[:, None] * Q // 10 == torch.arange(Q + 1))  # the last is 0
    dense, fast = DenseOperator(pilots, basis, basis), FftOperator(pilots, basis.cfloat())
    found = fast.forward(x.cfloat()).signal, fast.adjoint(z.cfloat())
    expected = dense.forward(x).signal, dense.adjoint(z)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4, check_dtype=False)
    assert loops_ran["sampled_dft"] and loops_ran["add_adjoint"]


def test_an_operator_works_in_the_other_gradient_mode():
    assert_operator_is_dense(64, made=torch.no_grad, used=torch.enable_grad)
    assert_operator_is_dense(64, made=torch.enable_grad, used=torch.no_grad)


def test_the_loops_run_the_fft_themselves(monkeypatch):
    pytest.importorskip("numba")
    receiver, frames = turbomp_nn.load("turbo_mp_subspace"), turbomp_nn.simulate()
    if mkl.products() is None:
        pytest.skip("needs PyTorch's MKL")
    assert mkl.plan(frames.pilots.K) is not None
    monkeypatch.delattr(torch.fft, "fft")
    monkeypatch.delattr(torch.fft, "ifft")
    assert torch.equal(receiver.on_frames(frames).active, frames.active)


@pytest.mark.parametrize("library", [lambda: ctypes.CDLL("./no such library"), object])
def test_without_mkl_the_operator_keeps_to_torch_fft(library, monkeypatch):
    monkeypatch.setattr(mkl, "_library", library)
    monkeypatch.setattr(mkl, "plan", mkl.plan.__wrapped__)
    assert mkl.plan(64) is None
    assert_operator_is_dense(64)


@torch.no_grad()
def test_coefficients_of_the_wrong_shape_never_reach_the_loops():
    operator = FftOperator(make_pilots("dft", 64, 2, 5), randn(5, 4, dtype=torch.complex64))
    for shape in [(1, 3, 4, 32), (1, 3, 5, 64)]:
        with pytest.raises(ValueError, match="R=4 and K=64"):
            operator.forward(randn(*shape, dtype=torch.complex64))


@pytest.mark.parametrize(
    ("name", "loops"),
    [
        ("turbo_mp_nn", {"blend", "energy", "spatial_moments"}),
        ("turbo_mp_subspace", {"weigh"}),
        ("turbo_mp_mixture", {"pick", "blend_listed"}),
        ("turbo_mp_adaptive", {"grid_posterior", "scatter_by_mode", "row_products", "match_and_lag"}),
        ("turbo_mp_spatial", {"mixed_filters"}),
    ],
)
def test_the_receivers_reach_their_compiled_loops(name, loops, small_frames, loops_ran):
    pytest.importorskip("numba")
    turbomp_nn.load(name).on_frames(small_frames, layers=3)
    assert loops <= loops_ran.keys()


def test_a_plain_call_reaches_the_loops_that_need_mkl(loops_ran):
    pytest.importorskip("numba")
    if mkl.products() is None:
        pytest.skip("needs PyTorch's MKL")
    frames = turbomp_nn.simulate()
    for name in ("turbo_mp_nn", "turbo_mp_subspace"):
        turbomp_nn.load(name).on_frames(frames)
    turbomp_nn.load("turbo_mp_adaptive").on_frames(frames, layers=1)
    assert {"update_group", "converge", "spectrum_power"} <= loops_ran.keys()


@pytest.mark.parametrize(
    ("name", "options", "setting", "told"),
    [
        ("turbo_mp_nn", {}, {"K": 200, "M": 3}, (0.1, 1.0)),
        ("turbo_mp_nn", {"untied_layers": 2, "h_updates": 2}, {"K": 1100, "M": 1, "activity_rate": 0.01}, ()),
        (
            "turbo_mp_em",
            {"Q": 3, "noise_update": "full", "damping": 1.0},
            {"K": 150, "M": 2, "snr_db": 0},
            (),
        ),
    ],
)
@torch.no_grad()
def test_the_fused_update_gives_the_state_of_the_modules(name, options, setting, told, loops_ran):
    pytest.importorskip("numba")
    if mkl.products() is None:
        pytest.skip("needs PyTorch's MKL")
    receiver, frames, calls = (
        turbomp_nn.load(name, **options),
        turbomp_nn.simulate(Scenario(T=2, **setting), 3),
        [],
    )
    for layer in (receiver.layer, *receiver.later_layers):
        layer.register_forward_hook(lambda *call: calls.append(call))
    receiver(frames.y, frames.pilots, *told, layers=5, diagnose=False)
    assert loops_ran.pop("update_group") == 5 * len(receiver.schedule.order)

    def compare(found, expected):
        assert found.shape == expected.shape and (found - expected).norm() <= 1e-3 * expected.norm()

    for layer, arguments, fused in calls:
        layer.linear.register_forward_hook(lambda *_: None)  # a hook must be called, so the modules run
        map_tensors(compare, fused, layer.forward(*arguments))
    assert "update_group" not in loops_ran
