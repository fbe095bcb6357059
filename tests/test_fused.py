"""The compiled loops give the answers of plain PyTorch and of dense linear algebra."""

import ctypes

import pytest
import torch
from conftest import TRAINABLE, randn
from hypothesis import given, settings
from hypothesis import strategies as st

import turbomp_nn
from turbomp_nn import DftPilots, Scenario, make_pilots
from turbomp_nn._internal.kernels import mkl
from turbomp_nn._internal.nested import map_tensors
from turbomp_nn.operators import BlockLinearBasis
from turbomp_nn.operators.operator import DenseOperator, FftOperator
from turbomp_nn.priors import BernoulliGaussian
from turbomp_nn.unfolding import Schedule, TurboMP


@settings(max_examples=15)
@given(
    frames=st.integers(1, 3),
    M=st.sampled_from([1, 3]),
    K=st.sampled_from([9, 40, 1030, 2048]),
    Q=st.integers(1, 4),
    variance_per=st.sampled_from(["column", "antenna"]),
)
@torch.no_grad()
def test_single_precision_follows_double_precision_at_any_size(frames, M, K, Q, variance_per):
    """The compiled loops serve only single precision, so the second call is plain PyTorch."""
    drawn = turbomp_nn.simulate(Scenario(K=K, M=M, T=2, N=16, activity_rate=3 / K), frames)
    priors = [BernoulliGaussian(1.0), BernoulliGaussian(0.01)]
    receiver, before = TurboMP(BlockLinearBasis(Q), priors, Schedule((0, 1), variance_per)), drawn.y.clone()
    single, double = (receiver.to(dtype).on_frames(drawn, layers=3) for dtype in (torch.float, torch.double))
    for field in ("channel", "activity_llr", "error_var", "noise_var"):
        found, expected = getattr(single, field), getattr(double, field)
        assert (found - expected).norm() <= 2e-3 * expected.norm() + 1e-6, field
    assert torch.equal(drawn.y, before)


@pytest.mark.parametrize("name", [*TRAINABLE, "turbo_mp_em", "td_gturbo_mmv", "td_vector_amp"])
def test_every_path_gives_the_same_estimate(name, small_frames, monkeypatch, loops_ran):
    pytest.importorskip("numba")
    receiver = turbomp_nn.load(name)

    def estimate():
        return receiver(small_frames.y, small_frames.pilots, 0.1, layers=6, diagnose=False)

    fast = estimate()
    assert fast.channel.abs().max() > 0.1
    assert loops_ran or not mkl.products(), "the test would compare plain PyTorch with itself"
    loops_ran.clear()
    monkeypatch.setenv("TURBOMP_FUSED", "0")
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
def test_compiled_operator_equals_the_dense_one(K, antennas, repeated):
    assert_operator_is_dense(K, antennas, repeated)


@pytest.mark.parametrize("Q", [1, 2, 5])
@torch.no_grad()
def test_compiled_operator_serves_columns_that_cover_only_a_sub_block(Q):
    pilots, x, z = make_pilots("dft", 64, 2, 10), randn(2, 3, Q + 1, 64), randn(2, 3, 20, seed=1)
    basis = randn(10, Q + 1) * (torch.arange(10)[:, None] * Q // 10 == torch.arange(Q + 1))  # the last is 0
    dense, fast = DenseOperator(pilots, basis, basis), FftOperator(pilots, basis.cfloat())
    found = fast.forward(x.cfloat()).signal, fast.adjoint(z.cfloat())
    expected = dense.forward(x).signal, dense.adjoint(z)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4, check_dtype=False)


def test_an_operator_works_in_the_other_gradient_mode():
    assert_operator_is_dense(64, made=torch.no_grad, used=torch.enable_grad)
    assert_operator_is_dense(64, made=torch.enable_grad, used=torch.no_grad)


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
    assert len(calls) == 5 and loops_ran

    def compare(found, expected):
        assert found.shape == expected.shape and (found - expected).norm() <= 1e-3 * expected.norm()

    for layer, arguments, fused in calls:
        seen = []
        with layer.linear.register_forward_hook(lambda *call, seen=seen: seen.append(call)):
            map_tensors(compare, fused, layer.forward(*arguments))
        assert seen, "with a hook, the modules must run one by one"
