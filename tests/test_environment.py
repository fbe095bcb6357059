"""Receivers under the settings and limits that users' processes have."""

import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import PRACTICAL
from hypothesis import given
from hypothesis import strategies as st

from turbomp_nn import DftPilots, Scenario, TurboMPError, load, simulate
from turbomp_nn._internal import memory
from turbomp_nn._internal.precision import full_precision
from turbomp_nn.errors import construct
from turbomp_nn.link.pilots import as_tensor

pytestmark = pytest.mark.filterwarnings("ignore::turbomp_nn.ModelFitWarning")
JOB = "/slurm/job_7"


@pytest.mark.parametrize(
    ("files", "variables", "limit"),
    [
        ({"memory.max": "2000000"}, {}, 2e6),
        (
            {"self": f"0::{JOB}/step", f"{JOB}/memory.max": "2000000", f"{JOB}/step/memory.max": "max"},
            {},
            2e6,
        ),
        ({"self": "4:memory:/docker/hidden", "memory/memory.limit_in_bytes": "3000000"}, {}, 3e6),
        (
            {"self": f"5:cpu:/\n4:hugetlb,memory:{JOB}\n0::/", f"memory{JOB}/memory.limit_in_bytes": "4000"},
            {},
            4e3,
        ),
        ({"self": "0::/mine", "other/memory.max": "1"}, {"SLURM_MEM_PER_NODE": "0"}, 8e9),
        ({}, {"SLURM_MEM_PER_NODE": "100"}, 100 * 2**20),
        ({}, {"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "4"}, 400 * 2**20),
    ],
)
def test_capacity_is_the_tightest_limit(files, variables, limit, monkeypatch):
    tree = {Path("/sys/fs/cgroup", name.lstrip("/")): text for name, text in files.items()}
    tree[Path("/proc/self/cgroup")] = files.get("self")

    def read(path, **_):
        if tree.get(path) is None:
            raise FileNotFoundError(path)
        return tree[path] + "\n"

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", read)
        patch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(total=8e9))
        patch.setattr(memory.os, "environ", variables)
        found = memory.capacity.__wrapped__(torch.device("cpu"))
    assert found == limit


def test_the_guard_counts_the_graph_only_with_gradients(small_frames, monkeypatch):
    receiver = load("turbo_mp_subspace").requires_grad_(True)
    monkeypatch.setattr(receiver, "graph_size", lambda pilots, M, layers: layers * 10**12)
    with torch.no_grad():
        receiver.on_frames(small_frames, layers=2)
    with pytest.raises(TurboMPError, match="gradients through 2 layers, would need about 64,000"):
        receiver.on_frames(small_frames, layers=2)


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate"), TurboMPError),
        (RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"), torch.OutOfMemoryError),
        (RuntimeError("something else"), None),
    ],
)
def test_out_of_memory_on_a_gpu_gets_the_outermost_cure(error, kind, small_frames, monkeypatch):
    def fail(*_):
        raise error

    receiver = load("turbo_mp_nn")
    monkeypatch.setattr(receiver, "infer", fail)
    with pytest.raises(kind or RuntimeError, match="fewer frames" if kind else "something else"):
        receiver.on_frames(small_frames)
    if kind:
        with (
            pytest.raises(kind, match="Lower batch_size"),
            memory.friendly_out_of_memory("Lower batch_size."),
        ):
            receiver.on_frames(small_frames)


def test_mps_is_refused(small_frames):
    receiver = load("turbo_mp_nn")
    receiver._buffers["anchor"] = SimpleNamespace(device=torch.device("mps"))
    with pytest.raises(TurboMPError, match=r"MPS.*cpu"):
        receiver.on_frames(small_frames)


def precision_settings():
    """All that a caller can read. PyTorch refuses to read the older setting once the newer disagrees."""
    try:
        older = torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.allow_tf32
    except RuntimeError:
        older = None
    backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul] if NEWER else []
    return older, [backend.fp32_precision for backend in backends]


NEWER = hasattr(torch.backends, "fp32_precision")
WAYS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
}
if NEWER:
    WAYS["per backend"] = lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32")
    WAYS["inherited"] = lambda: setattr(torch.backends, "fp32_precision", "tf32")


@pytest.fixture(params=WAYS)
def reduced_precision(request):
    WAYS[request.param]()
    yield precision_settings()
    torch.set_float32_matmul_precision("highest")
    for backend in [torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul] * NEWER:
        backend.fp32_precision = "none"


def test_tf32_is_off_inside_a_receiver_and_back_afterwards(reduced_precision, small_frames, monkeypatch):
    def look(*_):
        raise KeyError(precision_settings())

    receiver = load("turbo_mp_nn")
    monkeypatch.setattr(receiver, "infer", look)
    with pytest.raises(KeyError) as inside:
        receiver.on_frames(small_frames)
    assert inside.value.args[0] == (("highest", False), ["ieee", "ieee"] * NEWER) != reduced_precision
    assert precision_settings() == reduced_precision


def test_tf32_stays_off_until_the_last_thread_leaves(reduced_precision):
    entered, release = threading.Event(), threading.Event()

    def other():
        with full_precision():
            entered.set()
            release.wait(60)

    thread = threading.Thread(target=other)
    with full_precision():
        thread.start()
        entered.wait(60)
    meanwhile = precision_settings()
    release.set()
    thread.join()
    assert meanwhile[0] == ("highest", False) and precision_settings() == reduced_precision


@pytest.mark.parametrize("number", [lambda x: np.array(x)[()], np.array, torch.tensor])
def test_numpy_scalars_count_as_numbers(number, small_frames):
    def run(n):
        receiver = load("turbo_mp_em", Q=n(3), damping=n(0.5), residual_rule=n(True))
        keywords = {"layers": n(3), "threshold": n(0.25), "subcarrier_spacing": n(15e3)}
        pilots = DftPilots(small_frames.pilots.rows, n(200))
        return receiver(small_frames.y, pilots, n(0.125), n(1), symbol_duration=n(1e-4), **keywords)

    plain, other = run(lambda x: x), run(number)
    assert torch.equal(plain.channel, other.channel) and type(other.threshold) is float


def test_any_strides(small_frames):
    receiver, y, pilots = load("turbo_mp_subspace"), small_frames.y, small_frames.pilots.dense()
    expected = receiver(y, pilots, 0.1, layers=3).channel

    def views(x):
        yield x.permute(*range(x.ndim)[::-1]).contiguous().permute(*range(x.ndim)[::-1])
        yield x.repeat_interleave(2, -1)[..., 1::2]
        yield x.conj().resolve_conj().conj()
        yield x.flip(0, -1).numpy()[::-1, ..., ::-1]
        yield np.broadcast_to(x.numpy(), (2, *x.shape))[1]

    for view, sent in zip(views(y), views(pilots), strict=True):
        noise = torch.tensor(0.1).expand(4)
        torch.testing.assert_close(receiver(view, sent, noise, layers=3).channel, expected, rtol=0, atol=1e-4)


@given(
    shape=st.lists(st.integers(1, 3), max_size=4), data=st.data(), dtype=st.sampled_from(["c8", ">c16", "f4"])
)
def test_any_numpy_view_becomes_a_tensor(shape, data, dtype):
    records = np.zeros(shape, [("flag", "u1"), ("value", dtype)])  # its field has odd strides and addresses
    records["value"] = np.arange(records.size).reshape(shape)
    for array in (records["value"], records["value"].copy()):
        steps = [data.draw(st.sampled_from([1, -1, 2, -2])) for _ in shape]
        view = array[(..., *(slice(None, None, step) for step in steps))]
        assert as_tensor("y", view).tolist() == view.tolist()


def test_every_array_argument_may_be_flipped_over_an_axis_of_length_one():
    frames, receiver = simulate(Scenario(K=80, M=1, T=1, N=24)), load("turbo_mp_em")
    y, pilots = np.flip(frames.y.numpy(), (0, 1, 2)), np.flip(frames.pilots.dense().numpy(), 1)
    expected = receiver(frames.y, frames.pilots, 0.1, layers=3)
    found = receiver(y, pilots, np.flip([0.1]), layers=3)
    torch.testing.assert_close(found.channel_at(np.flip([0])), expected.channel_at([0]), rtol=0, atol=1e-4)
    assert DftPilots(np.flip(frames.pilots.rows.numpy(), 0), 80).rows.equal(frames.pilots.rows)


@pytest.mark.parametrize("name", PRACTICAL)
def test_a_float64_default_changes_no_answer(name):
    frames, early = simulate(Scenario(K=150, M=2, T=2)), load(name)
    expected = early(frames.y, frames.pilots.dense(), 0.1, layers=3).channel
    torch.set_default_dtype(torch.float64)
    try:
        found = [r(frames.y, frames.pilots.dense() * 1j, 0.1, layers=3).channel for r in (early, load(name))]
    finally:
        torch.set_default_dtype(torch.float32)
    for channel in found:
        torch.testing.assert_close(1j * channel.to(expected), expected, rtol=0, atol=5e-3)


def test_options_are_checked_against_the_signature():
    def factory(size, *, depth=1):
        return len(size, nonsense=depth)

    with pytest.raises(TurboMPError, match="mine has no option 'dept'"):
        construct("mine", factory, {"size": 1, "dept": 2})
    with pytest.raises(TurboMPError, match=r"mine is missing .*'size'"):
        construct("mine", factory, {"depth": 2})
    with pytest.raises(TypeError, match="keyword argument"):  # the factory's own fault is not the user's
        construct("mine", factory, {"size": 1})
