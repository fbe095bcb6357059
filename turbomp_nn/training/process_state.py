"""What a training changes in its process, and how that is undone."""

import ctypes
import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch

from turbomp_nn.link import make_generator

_LOGGERS = [f"lightning.{name}" for name in ("pytorch", "pytorch.utilities.rank_zero", "fabric")]
_ADVICE = (
    "does not have many workers|LeafSpec|before the epoch ended|`srun` command|in eval mode at the start"
)


def quieten() -> None:
    """Hide Lightning's warnings about choices that are deliberate here."""
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", f".*({_ADVICE}).*")


def let_children_share_cores() -> None:
    """Prepare for starting several processes that run at once on this machine.

    Their idle threads must sleep, and not spin on a core that another process needs. Under OMP_PROC_BIND,
    OpenMP has also tied this thread to one core. Each child would inherit that, and all would run there.
    """
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    bindings = [os.environ.pop(name, None) for name in ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")]
    if any(bindings) and hasattr(os, "sched_setaffinity") and (cores := _cores_of_openmp()):
        os.sched_setaffinity(0, cores)


def _cores_of_openmp() -> set[int]:
    """The cores of all of OpenMP's places, which this process was allowed when it started."""
    cores: set[int] = set()
    with suppress(OSError, AttributeError):
        openmp = ctypes.CDLL(torch._C.__file__, os.RTLD_NOLOAD)
        for place in range(openmp.omp_get_num_places()):
            numbers = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
            openmp.omp_get_place_proc_ids(place, numbers)
            cores.update(numbers)
    return cores


@contextmanager
def kept() -> Iterator[None]:
    """Restore the environment, log levels, warning filters, signal handlers, threads and cores afterwards."""
    environment, threads = dict(os.environ), torch.get_num_threads()
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    format_warning = warnings.formatwarning
    levels = {name: logging.getLogger(name).level for name in _LOGGERS}
    is_main = threading.current_thread() is threading.main_thread()  # no other thread can set a handler
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        with warnings.catch_warnings():
            yield
    finally:
        warnings.formatwarning = format_warning
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) is not handler:
                signal.signal(number, handler)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
        if cores is not None and os.sched_getaffinity(0) != cores:
            os.sched_setaffinity(0, cores)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


@contextmanager
def seeded(seed: int, *labels: object, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed the global random streams of the CPU and of this one device. Restore them at the end."""
    device, number = torch.device(device), make_generator(seed, *labels).initial_seed()
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(number)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(number)
        yield
