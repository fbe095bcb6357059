"""The compiled kernels never break a call that plain PyTorch would serve."""

import os
import sys

import pytest
import torch
from conftest import python, randn
from torch.autograd import forward_ad

import turbomp_nn
from turbomp_nn._internal.kernels import backend, reference

X, WEIGHT = randn(2, 3, 4, 50, dtype=torch.complex64), randn(2, 1, 4, dtype=torch.float32)
ENERGY = (WEIGHT[..., None] * X.abs() ** 2).sum((1, 2))
ENERGY_SCRIPT = """
import torch
from turbomp_nn._internal.kernels import backend, reference
with torch.no_grad():
    print(reference.energy(torch.ones(1, 2, 3, 1, dtype=torch.complex64), torch.ones(1, 1, 3)).item())
print(backend.loops() is not None)
"""


def test_a_numba_that_does_not_import_is_reported_and_left_out(tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('no LLVM here')")
    result = python(
        "-c", f"import sys; sys.path.insert(0, {str(tmp_path)!r})" + ENERGY_SCRIPT, TURBOMP_FUSED="1"
    )
    assert result.stdout.split() == ["6.0", "False"] and "no LLVM here" in result.stderr


def test_the_loops_compile_with_nowhere_to_cache_and_say_so():
    pytest.importorskip("numba")
    nowhere = "import numba.core.caching as c; c.CacheImpl._locator_classes = []"
    result = python("-c", nowhere + ENERGY_SCRIPT, TURBOMP_FUSED="1")
    assert result.stdout.split() == ["6.0", "True"], result.stderr
    assert result.stderr.count("Compiling") == 1 and "NUMBA_CACHE_DIR" in result.stderr


@torch.no_grad()
def test_a_failing_loop_is_given_up_but_not_for_the_callers_fault(monkeypatch, caplog):
    pytest.importorskip("numba")
    monkeypatch.setattr(backend, "_loops", [backend.loops()])
    monkeypatch.setattr(backend, "_give_up", backend._give_up.for_users)  # other tests fail when a loop does
    with pytest.raises(RuntimeError):
        reference.energy(X, WEIGHT[..., :3])
    assert backend.loops()
    monkeypatch.setattr(backend.loops(), "run", lambda *_: os.read(-1, 1))
    torch.testing.assert_close(reference.energy(X, WEIGHT), ENERGY)
    assert backend.loops() is None and "kernels are off" in caplog.text


THREADS_AND_FORKS = """
import multiprocessing, os, time
from concurrent.futures import ThreadPoolExecutor
import torch, turbomp_nn
from turbomp_nn._internal.kernels import backend

torch.set_num_threads(2)
receiver, frames = turbomp_nn.load("turbo_mp_subspace"), turbomp_nn.simulate(turbomp_nn.Scenario(), 4)

# With a hook, the threads share each loop. Without, each takes frames of its own.
hooked = turbomp_nn.load("turbo_mp_subspace")
hooked.layer.register_forward_hook(lambda *_: None)

def found(_):
    estimates = hooked.on_frames(frames, layers=4), receiver.on_frames(frames)
    return [count for estimate in estimates for count in estimate.active.sum(1).tolist()]

expected = [found(0)] * 3
assert min(expected[0]) > 20
before = set(os.listdir("/proc/self/task"))
with ThreadPoolExecutor(3) as pool:
    assert list(pool.map(found, range(3))) == expected
# A thread that is still ending holds a lock of MKL's allocator, and a child would wait for it for ever.
deadline = time.monotonic() + 10
while set(os.listdir("/proc/self/task")) - before and time.monotonic() < deadline:
    time.sleep(0.01)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(found, range(3)).get(100) == expected
assert found(0) == expected[0] and backend.loops()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_several_threads_and_a_fork():
    pytest.importorskip("numba")
    # Numba's work queue aborts the process if two threads enter it.
    result = python("-c", THREADS_AND_FORKS, NUMBA_THREADING_LAYER="workqueue", TURBOMP_FUSED="1")
    assert result.returncode == 0, result.stderr


@torch.no_grad()
def test_transforms_see_every_operation():
    def energy(x):
        return reference.energy(x, WEIGHT)

    torch.testing.assert_close(torch.func.vmap(energy)(torch.stack([X, 2 * X]))[1], 4 * ENERGY)
    with forward_ad.dual_level():
        torch.testing.assert_close(
            forward_ad.unpack_dual(energy(forward_ad.make_dual(X, X))).tangent, 2 * ENERGY
        )
    torch.testing.assert_close(torch.compile(energy, backend="eager", fullgraph=True)(X), ENERGY)


@pytest.mark.parametrize("name", ["turbo_mp_subspace", "turbo_mp_mixture"])
def test_forward_and_reverse_derivatives_of_a_frozen_receiver_agree(name, small_frames):
    receiver, y = turbomp_nn.load(name), small_frames.y[:1]

    def power(y):
        return (
            torch.view_as_real(receiver(y, small_frames.pilots, layers=2, diagnose=False).channel)
            .square()
            .sum()
        )

    _, slope = torch.func.jvp(power, (y,), (y,))
    assert slope == pytest.approx((torch.func.grad(power)(y).conj() * y).real.sum().item(), rel=1e-2)
    assert slope == pytest.approx(2 * power(y).item(), rel=1e-2)  # the power is quadratic in the scale of y
