"""LAPACK's banded Cholesky, with one share of a batch on each core."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cython_lapack, solveh_banded
from threadpoolctl import ThreadpoolController

import rfem_core as rfem

MAX_BYTES = 2.5e9
_blas_lock = threading.Lock()


class Banded(rfem.HostBackend):
    """Banded Cholesky from LAPACK: the fastest for small and medium meshes. `threads` share out a batch."""

    name = "banded"
    options = {"threads": None}

    def cost(self, pattern: rfem.Pattern) -> float | None:
        width = pattern.band[0] + 1
        return (
            2e-5 + pattern.size * width * (width + 200) * 2.5e-11
            if 8 * pattern.size * width <= MAX_BYTES
            else None
        )

    def for_pattern(self, pattern: rfem.Pattern) -> Banded:
        if self.cost(pattern) is None:
            raise MemoryError(
                f"the band would be past the limit of {MAX_BYTES / 1e9:g} GB; use 'mumps', 'petsc' or 'scipy'"
            )
        prepared = self.with_options()
        width, position = pattern.band
        index = np.arange(pattern.size) if position is None else position
        ends = index[pattern.rows], index[pattern.cols]
        prepared._slots = np.minimum(*ends) * (width + 1) + np.abs(ends[0] - ends[1])
        prepared._bands = {}
        return prepared

    _slots: np.ndarray
    _bands: dict[int, np.ndarray]

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        lower = sparse.tril(matrix, format="coo")
        band = np.zeros(((lower.row - lower.col).max() + 1, len(rhs)))
        band[lower.row - lower.col, lower.col] = lower.data
        return solveh_banded(band, rhs, lower=True)

    def factorize_batch(
        self, pattern: rfem.Pattern, values: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        n, (width, position) = pattern.size, pattern.band
        # Small matrices go to LAPACK several at a time, as one block-diagonal band that stays in the cache.
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = int(self.options["threads"] or cores) if len(values) * n * (width + 20) * width > 1e6 else 1
        group = int(np.clip(2**15 // (n * (width + 1)), 1, -(-len(values) // threads)))
        starts = range(0, len(values), group)
        threads = min(threads, len(starts), max(1, int(MAX_BYTES // (8 * n * (width + 1)))))
        factored: dict[int, int] = {}

        def solve_group(start: int, count: int, slot: int, x: np.ndarray) -> None:
            if slot not in self._bands or self._bands[slot].size < count * n * (width + 1):
                self._bands[slot] = np.empty((count, n * (width + 1)))
            band, rows = self._bands[slot][:count], slice(start, start + count)
            if factored.get(slot) != start or count < min(group, len(values) - start):
                band.fill(0.0)
                for matrix, entries in zip(band, values[rows]):
                    matrix[self._slots] = entries
                factored[slot] = start
                if _lapack("dpbtrf", count * n, width, band, width + 1):
                    factored[slot] = -1
                    if count == 1:
                        x[rows] = np.nan
                    for single in range(start, start + count) if count > 1 else ():
                        solve_group(single, 1, slot, x)
                        factored[slot] = -1
                    return
            _lapack("dpbtrs", count * n, width, 1, band, width + 1, x[rows], count * n)

        def solve(rhs: np.ndarray) -> np.ndarray:
            x = np.empty(rhs.shape)
            x[:, slice(None) if position is None else position] = rhs

            def share(slot: int) -> None:
                for start in starts[slot::threads]:
                    solve_group(start, min(group, len(values) - start), slot, x)

            with _one_blas_thread(threads > 1 or width < 400):
                others = [_pool().submit(share, slot) for slot in range(1, threads)]
                share(0)
                for other in others:
                    other.result()
            return x if position is None else x[:, position]

        return solve


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "rfem-banded")


@functools.cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def _one_blas_thread(wanted: bool) -> Iterator[None]:
    """BLAS's own threads slow a narrow band down. The setting is global, so one solve at a time changes it."""
    with _blas_lock:
        before = [(library, library.num_threads) for library in _blas()] if wanted else []
        for library, _ in before:
            library.set_num_threads(1)
        try:
            yield
        finally:
            for library, count in before:
                library.set_num_threads(count)


@functools.cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    """SciPy's own wrappers hold the interpreter lock; its C entry points, called through ctypes, do not."""
    capsule = cython_lapack.__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address(capsule, label(capsule)))


def _lapack(name: str, *arguments: int | np.ndarray) -> int:
    """Call a routine on the lower triangle, and return its `info`."""
    info = ctypes.c_int()
    pointers = [
        a.ctypes.data if isinstance(a, np.ndarray) else ctypes.byref(ctypes.c_int(a)) for a in arguments
    ]
    _routine(name, len(arguments) + 2)(b"L", *pointers, ctypes.byref(info))
    return info.value
