"""Worker threads on cores of their own, and a way to keep BLAS's own threads out of their way."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

# The number of BLAS threads is global, so one solve at a time changes it.
_blas_lock = threading.Lock()


@functools.cache
def cores() -> list[int]:
    """Return the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def run_on_workers(work: Callable[[int], None], count: int) -> None:
    """Call `work(0)` to `work(count - 1)` in parallel, and wait for them. Call it within `one_blas_thread`."""
    threads = min(count, len(cores()))
    tasks = [_thread(worker % threads, threads).submit(work, worker) for worker in range(count)]
    for task in tasks:
        task.result()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block."""
    with _blas_lock:
        libraries = _blas_libraries()
        is_limited = all(library.num_threads == 1 for library in libraries.lib_controllers)
        with nullcontext() if is_limited else libraries.limit(limits=1):
            yield


@functools.cache
def _thread(index: int, count: int) -> ThreadPoolExecutor:
    """Return one of `count` threads, each bound to its share of the cores.

    Within its share the system can move it away from other jobs. An unbound thread is woken on the caller's core, and a
    batch ends before it is moved.
    """

    def set_up() -> None:
        with suppress(AttributeError, OSError):
            os.sched_setaffinity(0, cores()[index::count])
        _blas_libraries().limit(limits=1)  # MKL and OpenMP keep their limit for each thread

    return ThreadPoolExecutor(max_workers=1, thread_name_prefix="rfem-banded", initializer=set_up)


@functools.cache
def _blas_libraries() -> ThreadpoolController:
    """Return the loaded BLAS libraries. Finding them is slow, so it waits for a solve that needs them."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
