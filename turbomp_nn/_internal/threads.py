"""Run compiled loops, or whole chunks of frames, on PyTorch's own threads.

PyTorch keeps a team of OpenMP threads. Using that team starts no further threads, and follows the user's
settings: `torch.set_num_threads`, OMP_WAIT_POLICY and OMP_PROC_BIND. Where the team cannot be reached,
ordinary threads are started for the call. Numba's threading layers are not used, since each of them
fails after a fork or with several callers.
"""

import ctypes
import os
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import torch

from turbomp_nn._internal.tracing import in_mode

Item = TypeVar("Item")
Result = TypeVar("Result")

# Complex numbers per thread, below which waking the thread costs more time than it saves.
_GRAIN = 2**15
# `each` holds at most this many results per thread before it hands them over.
_RESULTS_PER_THREAD = 4
_TeamFunction = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def run(loop: Callable[..., None], tasks: int, size: int, *arguments: Any) -> None:
    """Call `loop(first, last, *arguments)` on ranges that cover `tasks` tasks with `size` numbers in all."""
    if size < 2 * _GRAIN or (threads := min(torch.get_num_threads(), tasks, size // _GRAIN)) < 2:
        return loop(0, tasks, *arguments)
    edges = [tasks * index // threads for index in range(threads + 1)]
    _parallel_map(lambda ends: loop(*ends, *arguments), list(pairwise(edges)))


def side_by_side() -> int:
    """How many calls `each` runs at once: PyTorch's thread count, or 0 if `each` cannot be used."""
    # A mode, such as a default device or a FLOP counter, holds only in the thread that entered it.
    return 0 if in_mode() or _openmp() is None else torch.get_num_threads()


def each(work: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
    """`map(work, items)` without gradients. `side_by_side()` calls run at once, each on one thread.

    This serves work whose single operations are too short for PyTorch to divide among its threads.
    """
    inference = torch.is_inference_mode_enabled()

    def alone(item: Item) -> Result:
        with _one_thread(), torch.inference_mode(inference), torch.no_grad():
            return work(item)

    step = _RESULTS_PER_THREAD * torch.get_num_threads()
    for start in range(0, len(items), step):
        yield from _parallel_map(alone, items[start : start + step])


def _parallel_map(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Each thread takes the next item until none is left. The first exception stops them, and is raised."""
    threads = torch.get_num_threads()
    if min(threads, len(items)) < 2:
        return [work(item) for item in items]
    waiting = deque(enumerate(items))
    results: dict[int, Result] = {}
    errors: list[BaseException] = []

    def take_items(_: object = None) -> None:
        try:
            while not errors:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = work(item)
        except BaseException as error:  # also Ctrl-C, which cannot pass through OpenMP's C code
            errors.append(error)

    if (openmp := _openmp()) is not None:
        # The whole team is asked for, since OpenMP ends the threads that a smaller team leaves out.
        openmp.GOMP_parallel(_TeamFunction(take_items), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1, "turbomp") as pool:
            with suppress(RuntimeError):  # the system may allow fewer threads
                for _ in items[1:threads]:
                    pool.submit(take_items)
            take_items()
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(items))]


@contextmanager
def _one_thread() -> Iterator[None]:
    """Keep this thread's operations on this thread. `torch.set_num_threads` would change the process."""
    openmp = _openmp()
    before = torch.get_num_threads()
    set_mkl_threads = getattr(openmp, "MKL_Set_Num_Threads_Local", lambda threads: 0)
    openmp.omp_set_num_threads(1)
    mkl_before = set_mkl_threads(1)
    try:
        yield
    finally:
        set_mkl_threads(mkl_before)
        openmp.omp_set_num_threads(before)


@cache
def _openmp() -> Any:
    """The OpenMP library that PyTorch has loaded, if it has GNU's interface. Otherwise None."""
    try:
        library = ctypes.CDLL(torch._C.__file__, os.RTLD_NOLOAD)
        return library if library.GOMP_parallel and library.omp_set_num_threads else None
    except (OSError, AttributeError):
        return None


def _before_fork() -> None:
    """End the idle team. A forked child has none of its threads, and would wait for them for ever.

    The parent starts a new team when it next needs one, with the same settings.
    """
    if end_team := getattr(_openmp(), "omp_pause_resource_all", None):
        end_team(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)
