"""Threads that sleep while they wait, and that a fork leaves usable.

The compiled loops are serial and release the GIL, and a pool of Python threads shares them out. Numba's own
threading layers are never started: each of them fails after a fork, or under several callers, or both.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

# Complex numbers per thread, below which waking the thread costs more than it saves.
_GRAIN = 2**16


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "turbomp")


def run(loop: Callable[..., None], tasks: int, size: int, *arguments: Any) -> None:
    """`loop(first, last, *arguments)` over `tasks` tasks on `size` numbers, with PyTorch's thread count."""
    if size < 2 * _GRAIN or (threads := min(torch.get_num_threads(), tasks, size // _GRAIN)) < 2:
        return loop(0, tasks, *arguments)
    edges = [tasks * index // threads for index in range(threads + 1)]
    others = [_pool().submit(loop, edges[i], edges[i + 1], *arguments) for i in range(1, threads)]
    try:
        loop(0, edges[1], *arguments)
    finally:
        wait(others)
    for other in others:
        other.result()


def side_by_side() -> int:
    """How many calls `each` runs at once: PyTorch's thread count, or 0 if it cannot run here."""
    # A mode holds for the calling thread alone.
    modes = torch._C._len_torch_dispatch_stack() + torch._C._len_torch_function_stack()
    return 0 if modes or _gnu_openmp() is None else torch.get_num_threads()


def each(work: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
    """`map(work, items)` without gradients, `side_by_side()` at a time and each on one core.

    A shortlist's operations are too short for PyTorch to share out one by one.
    """
    threads, inference = side_by_side(), torch.is_inference_mode_enabled()

    def alone(item: Item) -> Result:
        with _one_thread(), torch.inference_mode(inference), torch.no_grad():
            return work(item)

    if min(threads, len(items)) < 2:
        yield from map(alone, items)
        return
    with ThreadPoolExecutor(threads, "turbomp-frames") as pool:
        yield from pool.map(alone, items)


@contextmanager
def _one_thread() -> Iterator[None]:
    """For this thread alone. `torch.set_num_threads` would reach the whole process."""
    openmp, before = _gnu_openmp(), torch.get_num_threads()
    mkl = getattr(openmp, "MKL_Set_Num_Threads_Local", lambda threads: 0)
    openmp.omp_set_num_threads(1)
    mkl_before = mkl(1)
    try:
        yield
    finally:
        mkl(mkl_before)
        openmp.omp_set_num_threads(before)


@cache
def _gnu_openmp() -> Any:
    """The GNU OpenMP that PyTorch has loaded, or None."""
    try:
        library = ctypes.CDLL(torch._C.__file__, os.RTLD_NOLOAD)
        # Intel's and LLVM's runtimes imitate its interface, but not its way of waiting.
        return None if hasattr(library, "kmp_get_blocktime") or not library.GOMP_parallel else library
    except (OSError, AttributeError):
        return None


def share_cores() -> None:
    """Keep PyTorch's idle threads from spinning on cores that another process needs."""
    if torch.get_num_threads() > 1:
        _park_a_team()


@cache
def _park_a_team() -> None:
    """GNU OpenMP spins for milliseconds after each operation, unless it has more threads than cores.

    It reads OMP_WAIT_POLICY only when PyTorch is imported, which may be long past. So a second team of
    threads is started and left asleep, to tip that count. A user who has set a policy keeps it.
    """
    openmp = _gnu_openmp()
    if openmp is None or {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & os.environ.keys():
        return
    threads, cores = torch.get_num_threads(), openmp.omp_get_num_procs()
    if 2 * threads < cores:  # there is room for another process like this one
        return
    started, team = threading.Event(), max(2, cores - threads + 2)

    def park() -> None:
        try:
            openmp.GOMP_parallel(openmp.omp_get_thread_num, None, team, 0)
        finally:
            started.set()
        threading.Event().wait()

    try:
        threading.Thread(target=park, name="turbomp-parked", daemon=True).start()
    except RuntimeError:  # no more threads are allowed
        return
    started.wait()


def _before_fork() -> None:
    """A child would wait for ever on the parent's OpenMP team. The parent starts a new one when needed."""
    if pause := getattr(_gnu_openmp(), "omp_pause_resource_all", None):
        pause(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_pool.cache_clear)
