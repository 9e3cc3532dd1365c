"""LAPACK's banded Cholesky, with one share of a batch on each core."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from typing import NamedTuple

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
    _bands: _Bands

    def cost(self, pattern: rfem.Pattern) -> float | None:
        width = pattern.band[0] + 1
        return 2e-5 + pattern.size * width * (width + 200) * 2.5e-11 if 8 * pattern.size * width <= MAX_BYTES else None

    def for_pattern(self, pattern: rfem.Pattern) -> Banded:
        if self.cost(pattern) is None:
            raise MemoryError(
                f"the band would be past the limit of {MAX_BYTES / 1e9:g} GB; use 'mumps', 'petsc' or 'scipy'"
            )
        prepared = self.with_options()
        prepared._bands = _Bands(pattern)
        return prepared

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        lower = sparse.tril(matrix, format="coo")
        band = np.zeros(((lower.row - lower.col).max() + 1, len(rhs)))
        band[lower.row - lower.col, lower.col] = lower.data
        return solveh_banded(band, rhs, lower=True)

    def factorize_batch(self, pattern: rfem.Pattern, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        bands = self._bands
        worthwhile = len(values) * bands.length * (bands.width + 20) > 1e6
        threads = (
            min(int(self.options["threads"] or len(_cores())), int(MAX_BYTES / 8 / bands.length)) if worthwhile else 1
        )
        # Small matrices go to LAPACK several at a time, as one block-diagonal band that stays in the cache.
        step = int(np.clip(2**15 // bands.length, 1, -(-len(values) // max(threads, 1))))
        groups = [slice(start, start + step) for start in range(0, len(values), step)]
        bands.held.clear()

        def solve(rhs: np.ndarray) -> np.ndarray:
            x, waiting = rhs.copy(), iter(groups)

            def work(worker: int) -> None:
                for rows in waiting:
                    bands.solve(worker, rows.start, values[rows], x[rows])

            shared = min(threads, len(groups))
            with _one_blas_thread() if shared > 1 or 64 < bands.width < 400 else nullcontext():
                if shared > 1:
                    for task in [_worker(k % len(_cores())).submit(work, k) for k in range(shared)]:
                        task.result()
                else:
                    work(0)
            return x

        return solve


class _Layout(NamedTuple):
    """Where each value goes in the band, the unknown of each column, and the couplings that must be zero."""

    slots: np.ndarray
    unknowns: np.ndarray
    dropped: np.ndarray


class _Bands:
    """One band in LAPACK's storage for each worker, which holds that worker's latest factor."""

    def __init__(self, pattern: rfem.Pattern) -> None:
        width, position = pattern.band
        # LAPACK works in blocks only from a width of 65, which is then faster than a slightly narrower band.
        self.width = 65 if 50 <= width < 65 else width
        self.length = pattern.size * (self.width + 1)
        self.size, self.position = pattern.size, np.arange(pattern.size) if position is None else position
        self.rows, self.cols = self.position[pattern.rows], self.position[pattern.cols]
        self.layout = functools.lru_cache(max(2, min(256, 2**22 // len(self.rows))))(self._layout)
        self.buffers: dict[int, np.ndarray] = {}
        self.held: dict[int, int | None] = {}

    def _layout(self, left_out: bytes) -> _Layout:
        kept = np.empty(self.size, bool)
        kept[self.position] = ~np.frombuffer(left_out, bool)
        index, used = np.cumsum(kept) - 1, kept[self.rows] & kept[self.cols]
        rows, cols = index[self.rows], index[self.cols]
        # Entries that are left out land in a spare column, past the last.
        slots = np.where(
            used, np.minimum(rows, cols) * (self.width + 1) + np.abs(rows - cols), kept.sum() * (self.width + 1)
        )
        return _Layout(slots, np.argsort(self.position)[kept], np.flatnonzero(~used[self.size :]) + self.size)

    def _layout_of(self, entries: np.ndarray) -> _Layout:
        """Rows of the identity, which stand for the nodes in holes, need no elimination."""
        layout = self.layout((entries[: self.size] == 1.0).tobytes() if self.length > 2**13 else bytes(self.size))
        return self.layout(bytes(self.size)) if len(layout.dropped) and entries[layout.dropped].any() else layout

    def solve(self, worker: int, label: int | None, values: np.ndarray, x: np.ndarray) -> None:
        """Overwrite the right-hand sides `x`. A matrix that is not positive definite gives NaN."""
        stride = self.width + 1
        if len(self.buffers.get(worker, ())) < len(x) * self.length + stride:
            self.buffers[worker] = np.empty(len(x) * self.length + stride)
        band, layouts = self.buffers[worker], [self._layout_of(entries) for entries in values]
        ends = np.cumsum([0, *(len(layout.unknowns) for layout in layouts)]).tolist()
        if label is None or self.held.get(worker) != label:
            for layout, entries, start, end in zip(layouts, values, ends, ends[1:]):
                matrix = band[start * stride : (end + 1) * stride]
                matrix.fill(0.0)
                matrix[layout.slots] = entries
            failed = (
                _lapack("dpbtrf", ends[-1], self.width, band, stride)
                or not np.isfinite(band[: ends[-1] * stride : stride]).all()
            )
            self.held[worker] = None if failed else label
            if failed and len(x) == 1:
                x[:] = np.nan
                return
            if failed:  # one bad matrix must not spoil those beside it
                for i in range(len(x)):
                    self.solve(worker, None, values[i : i + 1], x[i : i + 1])
                return
        joined = np.concatenate([row[layout.unknowns] for row, layout in zip(x, layouts)])
        _lapack("dpbtrs", ends[-1], self.width, 1, band, stride, joined, max(ends[-1], 1))
        for row, layout, start, end in zip(x, layouts, ends, ends[1:]):
            row[layout.unknowns] = joined[start:end]


@functools.cache
def _cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


@functools.cache
def _worker(number: int) -> ThreadPoolExecutor:
    """A thread tied to its core. Left free, it is woken on the caller's, and a batch ends before it is moved."""

    def tie() -> None:
        with suppress(AttributeError, OSError):
            os.sched_setaffinity(0, {_cores()[number]})

    return ThreadPoolExecutor(1, "rfem-banded", tie)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """BLAS's own threads slow a narrow band down. The setting is global, so one solve at a time changes it."""
    with _blas_lock, _blas().limit(limits=1):
        yield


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
    pointers = [a.ctypes.data if isinstance(a, np.ndarray) else ctypes.byref(ctypes.c_int(a)) for a in arguments]
    _routine(name, len(arguments) + 2)(b"L", *pointers, ctypes.byref(info))
    return info.value
