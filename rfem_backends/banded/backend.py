"""Cuts a batch of matrices into chunks, and has worker threads solve them with `cholesky` or `lu`."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, solve_banded, solveh_banded

import rfem_core as rfem
from rfem_backends.banded.cholesky import BLOCKED_BANDWIDTH, CholeskyLayouts, CholeskyWorkspace
from rfem_backends.banded.lu import LuFactors, LuLayout
from rfem_backends.banded.workers import cores, one_blas_thread, run_on_workers

# The bands of all workers together stay within this. A larger system is for a sparse solver.
MAX_BYTES = 2.5e9
BYTES_PER_NUMBER = 8

# Nominal seconds, by which `auto` ranks the backends.
SECONDS_PER_CALL = 2e-5
SECONDS_PER_FLOP = 2.5e-11
ROW_OVERHEAD = 200  # the fixed cost of a row, in units of bandwidth

# A batch of at most this many operations does not repay waking the workers.
MAX_SERIAL_FLOPS = 1e6
SERIAL_ROW_OVERHEAD = 20  # the fixed cost of a row in that count, in units of bandwidth
# Small matrices go to LAPACK several at a time, as one band of up to this many numbers, which stays in the cache.
MAX_CHUNK_LENGTH = 2**15
# BLAS's own threads slow a band down that is worked in blocks but is narrower than this.
THREADED_BLAS_BANDWIDTH = 400


class Banded(rfem.HostBackend):
    """Banded Cholesky and LU from LAPACK: the fastest for small and medium meshes. `threads` share out a batch."""

    name = "banded"
    general = True
    options = {"threads": None}
    _layouts: CholeskyLayouts | LuLayout
    _workspaces: list[CholeskyWorkspace]

    def cost(self, pattern: rfem.Pattern) -> float | None:
        """Return the nominal seconds. A band of n columns and w diagonals holds n w numbers, and takes n w^2 flops."""
        if self.bytes_needed(pattern) > MAX_BYTES:
            return None
        length, diagonals = self.bytes_needed(pattern) / BYTES_PER_NUMBER, pattern.band[0] + 1
        return SECONDS_PER_CALL + length * (diagonals + ROW_OVERHEAD) * SECONDS_PER_FLOP

    def bytes_needed(self, pattern: rfem.Pattern) -> float:
        return BYTES_PER_NUMBER * pattern.size * (pattern.band[0] + 1) * (3 if pattern.general else 1)

    def for_pattern(self, pattern: rfem.Pattern) -> Banded:
        if self.cost(pattern) is None:
            raise MemoryError(
                f"the band would be past the limit of {MAX_BYTES / 1e9:g} GB; use 'mumps', 'petsc', 'scipy' or 'auto'"
            )
        prepared = self.with_options()
        prepared._layouts = LuLayout(pattern) if pattern.general else CholeskyLayouts(pattern)
        prepared._workspaces = []
        return prepared

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        entries = matrix.tocoo()
        diagonal = entries.row - entries.col
        bandwidth = np.abs(diagonal).max()
        band = np.zeros((2 * bandwidth + 1, len(rhs)))
        band[bandwidth + diagonal, entries.col] = entries.data
        if (matrix != matrix.T).nnz == 0:
            with suppress(LinAlgError):
                return solveh_banded(band[bandwidth:], rhs, lower=True)
        return solve_banded((bandwidth, bandwidth), band, rhs)

    def factorize_batch(self, pattern: rfem.Pattern, values: np.ndarray) -> Callable[..., np.ndarray]:
        """Return the batch's solver. It factorises each chunk as it solves it, since a worker holds one factor."""
        if isinstance(self._layouts, LuLayout):
            return self._lu_solver(self._layouts, values)
        solve = self._cholesky_solver(values)
        return lambda rhs: solve(rhs[:, None])[:, 0]

    def solve_batch(self, pattern: rfem.Pattern, values: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        return self._cholesky_solver(values)(rhs)

    def _lu_solver(self, layout: LuLayout, values: np.ndarray) -> Callable[..., np.ndarray]:
        """Return a solver for general matrices. An adjoint follows, so it keeps the factors if they all fit."""
        max_workers = self._max_workers(len(values))
        chunks = self._chunks(len(values), max_workers)
        keeps_factors = len(values) * layout.length * BYTES_PER_NUMBER <= MAX_BYTES
        kept: dict[int, LuFactors] = {}

        def solve(rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
            x, queue = np.empty(rhs.shape), iter(chunks)

            def work(worker: int) -> None:
                for chunk in queue:
                    factors = kept.get(chunk.start) or LuFactors(layout, values[chunk])
                    x[chunk] = factors.solve(rhs[chunk], transposed)
                    if keeps_factors:
                        kept[chunk.start] = factors

            self._run(work, min(max_workers, len(chunks)))
            return x

        return solve

    def _cholesky_solver(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a solver for definite matrices, and right-hand sides of shape (batch, loads, n)."""
        assert isinstance(self._layouts, CholeskyLayouts)
        max_workers = self._max_workers(len(values))
        chunks = self._chunks(len(values), max_workers)
        workers = min(max_workers, len(chunks))
        while len(self._workspaces) < workers:
            self._workspaces.append(CholeskyWorkspace(self._layouts))
        for workspace in self._workspaces:
            workspace.forget_factor()

        def solve(rhs: np.ndarray) -> np.ndarray:
            x = rhs.copy()
            queue = iter(chunks)  # shared: each worker takes the next chunk when it is free

            def work(worker: int) -> None:
                for chunk in queue:
                    self._workspaces[worker].solve(values[chunk], x[chunk], chunk)

            self._run(work, workers)
            return x

        return solve

    def _max_workers(self, batch_size: int) -> int:
        layouts = self._layouts
        flops = batch_size * layouts.length * (layouts.bandwidth + SERIAL_ROW_OVERHEAD)
        if flops <= MAX_SERIAL_FLOPS:
            return 1
        requested = int(self.options["threads"] or len(cores()))
        bands_in_memory = int(MAX_BYTES / BYTES_PER_NUMBER / layouts.length)
        return max(1, min(requested, bands_in_memory))

    def _chunks(self, batch_size: int, workers: int) -> list[slice]:
        matrices_in_cache = max(1, MAX_CHUNK_LENGTH // self._layouts.length)
        matrices_per_worker = math.ceil(batch_size / workers)
        chunk_size = min(matrices_in_cache, matrices_per_worker)
        return [slice(start, start + chunk_size) for start in range(0, batch_size, chunk_size)]

    def _run(self, work: Callable[[int], None], workers: int) -> None:
        if workers > 1:
            with one_blas_thread():
                run_on_workers(work, workers)
        elif BLOCKED_BANDWIDTH <= self._layouts.bandwidth < THREADED_BLAS_BANDWIDTH:
            with one_blas_thread():
                work(0)
        else:
            work(0)
