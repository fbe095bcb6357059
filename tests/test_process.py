"""A call of the library leaves the user's process as it found it, and works in any of its threads."""

import os
import sys
import threading
from collections import namedtuple
from dataclasses import dataclass

import pytest
import torch
from conftest import SHIPPED, python

from turbomp_nn import load
from turbomp_nn._internal import threads, tracing
from turbomp_nn._internal.nested import map_tensors

pytestmark = pytest.mark.filterwarnings("ignore::turbomp_nn.ModelFitWarning")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads what only Linux tells")


def run(script, *arguments, **environment):
    done = python("-c", script, *arguments, **{"OMP_NUM_THREADS": "2"} | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


UNCHANGED = """
import importlib.util, logging, os, random, signal, sys, threading, warnings
import numpy as np, torch, turbomp_nn
import scipy.linalg, scipy.special  # these start threads and add a warning filter, whoever imports them

if importlib.util.find_spec("numba"):
    from numba.core import event
    listeners = lambda: len(event._registered["numba:compile"])
else:
    listeners = int

def state():
    return {
        "environment": dict(os.environ), "folder": os.getcwd(), "path": list(sys.path),
        # Python makes a dummy record for a thread of PyTorch's own in which a message is logged.
        "Python threads": [t for t in threading.enumerate() if not isinstance(t, threading._DummyThread)],
        "all threads": len(os.listdir("/proc/self/task")),
        "cores": os.sched_getaffinity(0), "thread count": torch.get_num_threads(),
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "warning filters": list(warnings.filters),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "PyTorch's random stream": torch.get_rng_state().tolist(),
        "other random streams": (np.random.get_state()[1].tolist(), random.getstate()),
        "PyTorch": (torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_float32_matmul_precision()),
        "subnormal numbers": (torch.tensor(1e-40) * 1).item(), "NumPy errors": np.geterr(),
        "Numba listeners": listeners(), "import hooks": list(sys.meta_path),
    }

warnings.simplefilter("ignore", turbomp_nn.ModelFitWarning)
torch.ones(10**6).sum()  # starts PyTorch's own threads
before = state()
for name in sys.argv[1:]:
    T, N = (32, 1) if name == "turbo_mp_flat" else (2, 72)
    frames = turbomp_nn.simulate(turbomp_nn.Scenario(K=600, M=4, T=T, N=N, activity_rate=0.01), 4)
    turbomp_nn.load(name).on_frames(frames, diagnose=True)
    changed = [key for key, value in state().items() if value != before[key]]
    assert not changed, f"{name} changed {changed}"
"""


@on_linux
@pytest.mark.slow
def test_loading_and_calling_a_receiver_changes_no_setting_of_the_process():
    run(UNCHANGED, *SHIPPED)


LATE_THREAD = """
import os, sys, threading, torch, turbomp_nn
from turbomp_nn._internal import threads

receiver, frames = turbomp_nn.load("turbo_mp_nn"), turbomp_nn.simulate(turbomp_nn.Scenario(M=4), 32)
meeting = threading.Barrier(2, timeout=60)

def cores(_):
    meeting.wait()
    return os.sched_getaffinity(0)

def late():
    threading.main_thread().join()
    print(receiver.on_frames(frames, layers=1).active.any().item())

print(len(set().union(*threads.each(cores, [0, 1]))))
threading.Thread(target=late).start()
"""


@on_linux
@pytest.mark.slow
def test_bound_threads_get_their_own_cores_and_a_thread_may_outlive_the_script():
    if len(os.sched_getaffinity(0)) < 2 or not threads.side_by_side():
        pytest.skip("needs two cores and OpenMP")
    cores, found = run(LATE_THREAD, OMP_PROC_BIND="close", TURBOMP_FUSED="0").split()
    assert int(cores) >= 2 and found == "True"


@pytest.fixture(params=["OpenMP", "Python threads", "no new thread"])
def two_threads(request, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    if request.param != "OpenMP":
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    if request.param == "no new thread":
        monkeypatch.setattr(threading.Thread, "start", refuse)


def test_each_task_of_a_loop_runs_once(two_threads):
    ranges = []
    threads.run(lambda first, last, mark: ranges.append((first, last, mark)), 7, 10**9, "x")
    assert sorted(ranges) == [(0, 3, "x"), (3, 7, "x")]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("failing", [0, 1])
def test_an_exception_in_any_thread_reaches_the_caller(two_threads, error, failing):
    def loop(first, last):
        if first == failing:
            raise error

    with pytest.raises(error):
        threads.run(loop, 2, 10**9)


def test_results_keep_their_order_and_the_thread_count_returns():
    if not threads.side_by_side():
        pytest.skip("needs OpenMP")
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        found = list(threads.each(lambda n: (n, torch.get_num_threads(), torch.is_grad_enabled()), range(19)))
        assert found == [(n, 1, False) for n in range(19)] and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


class Without:
    """A module that lacks one name, also in its submodules."""

    def __init__(self, module, missing):
        self._module, self._missing = module, missing

    def __getattr__(self, name):
        if name == self._missing:
            raise AttributeError(name)
        value = getattr(self._module, name)
        return Without(value, self._missing) if isinstance(value, type(torch)) else value


@pytest.mark.parametrize(
    "missing",
    ["_C", "_dynamo", "_are_functorch_transforms_active", "_current_level", "_len_torch_function_stack"],
)
@pytest.mark.parametrize("name", ["turbo_mp_nn", "turbo_mp_subspace", "turbo_mp_adaptive"])
def test_inference_works_without_a_private_name_of_pytorch(name, missing, small_frames, monkeypatch, caplog):
    receiver, y, pilots = load(name), small_frames.y[:1], small_frames.pilots.dense()
    expected = receiver(y, pilots, 0.1)
    tracing._report.cache_clear()
    for module in ("torch", "forward_ad"):
        monkeypatch.setattr(tracing, module, Without(getattr(tracing, module), missing))
    found = receiver(y, pilots, 0.1)
    assert torch.equal(found.active, expected.active) and caplog.text.count(f"({missing})") == 1
    assert (found.channel - expected.channel).norm() < 0.02 * expected.channel.norm()


def test_every_tensor_of_a_nested_record_is_mapped():
    @dataclass
    class Record:
        value: object

    Pair = namedtuple("Pair", "left right")

    def nested(x):
        return Pair([x, None], {"key": Record((x, "text"))})

    assert map_tensors(torch.add, nested(torch.tensor(1)), nested(torch.tensor(2))) == nested(torch.tensor(3))
