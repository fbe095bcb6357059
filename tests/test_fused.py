"""The compiled passes against plain PyTorch and dense linear algebra."""

import ctypes
import platform
from importlib.util import find_spec

import pytest
import torch
from conftest import PRACTICAL, randn
from hypothesis import given
from hypothesis import strategies as st

import turbomp_nn
from turbomp_nn import DftPilots, make_pilots
from turbomp_nn.kernels import backend, mkl, reference
from turbomp_nn.kernels.layout import Sampling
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
def test_every_path_gives_the_same_estimate(name, small_frames, monkeypatch):
    pytest.importorskip("numba")
    receiver, calls, run = turbomp_nn.load(name), [], backend.loops().run

    def estimate():
        return receiver(small_frames.y, small_frames.pilots, 0.1, layers=6, diagnose=False)

    monkeypatch.setattr(backend.loops(), "run", lambda *arguments: calls.append(run(*arguments)))
    grid = backend.loops().grid_posterior  # the adaptive receivers' loops need no `run`
    monkeypatch.setattr(backend.loops(), "grid_posterior", lambda *a: calls.append(None) or grid(*a))
    fast = estimate()
    assert calls and backend.loops() and fast.channel.abs().max() > 0.1
    calls.clear()
    monkeypatch.setenv("TURBOMP_FUSED", "0")
    for as_on_a_gpu in (False, True):
        monkeypatch.setattr(reference, "_few_operations", lambda x, few=as_on_a_gpu: few)
        plain = estimate()
        torch.testing.assert_close(fast.channel, plain.channel, rtol=0, atol=5e-3)
        torch.testing.assert_close(fast.activity_prob, plain.activity_prob, rtol=0, atol=5e-3)
    assert not calls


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


def test_an_operator_works_in_the_other_gradient_mode():
    assert_operator_is_dense(64, made=torch.no_grad, used=torch.enable_grad)
    assert_operator_is_dense(64, made=torch.enable_grad, used=torch.no_grad)


@pytest.mark.skipif(
    platform.system() != "Linux" or not torch.backends.mkl.is_available(), reason="needs PyTorch's MKL"
)
def test_the_loops_run_the_fft_themselves(monkeypatch):
    pytest.importorskip("numba")
    receiver, frames = turbomp_nn.load("turbo_mp_subspace"), turbomp_nn.simulate()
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
    assert backend._loops != [None] or not find_spec("numba"), "a loop has failed"


@torch.no_grad()
def test_coefficients_of_the_wrong_shape_never_reach_the_loops():
    operator = FftOperator(make_pilots("dft", 64, 2, 5), randn(5, 4, dtype=torch.complex64))
    for shape in [(1, 3, 4, 32), (1, 3, 5, 64)]:
        with pytest.raises(ValueError, match="R=4 and K=64"):
            operator.forward(randn(*shape, dtype=torch.complex64))
