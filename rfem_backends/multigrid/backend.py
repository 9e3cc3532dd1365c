"""Chooses the coarse spaces of a matrix, and hands it to a direct solver where the iteration is too slow."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

import rfem_core as rfem
from rfem_backends.banded.backend import Banded
from rfem_backends.multigrid.aggregation import aggregated
from rfem_backends.multigrid.cycle import Cycle, Vector, conjugate_gradients, galerkin, with_short_indices
from rfem_backends.mumps_ldl import Mumps
from rfem_backends.scipy_lu import Scipy

# Nominal seconds and bytes, by which `auto` ranks the backends.
SECONDS_PER_CALL = 3e-2
SECONDS_PER_VALUE = 1.2e-8  # in one step
TYPICAL_STEPS = 50  # the set-up included
BYTES_PER_VALUE = 60
LEAST_STEPS = 150  # it takes so many steps with a matrix, before it turns to a direct solver


class Multigrid(rfem.HostBackend):
    """Conjugate gradients, with the functions of degree 1 as the first coarse space, and algebraic multigrid below.

    `tolerance` is that of the scaled residual, and a space of at most `coarsest` unknowns is solved directly. With
    `fallback`, a direct solver takes over once the steps with one matrix have cost as much as it would. That bounds the
    time where the iteration stalls, and where one matrix has many loads.
    """

    name = "multigrid"
    options = {"tolerance": 1e-10, "max_steps": 2000, "coarsest": 10_000, "fallback": True}
    _analysis: _Analysis

    def cost(self, pattern: rfem.Pattern) -> float | None:
        """Return the nominal seconds. Below 3D a direct solver is as fast, and takes any grading."""
        return SECONDS_PER_CALL + TYPICAL_STEPS * _step_seconds(pattern) if pattern.dimension == 3 else None

    def bytes_needed(self, pattern: rfem.Pattern) -> float:
        return BYTES_PER_VALUE * len(pattern.rows)

    def for_pattern(self, pattern: rfem.Pattern) -> Multigrid:
        prepared = self.with_options()
        prepared._analysis = _Analysis(pattern)
        return prepared

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        n, upper = len(rhs), sparse.triu(matrix, 1, format="coo")
        pattern = rfem.Pattern(np.append(range(n), upper.row), np.append(range(n), upper.col), np.zeros((n, 3)))
        return _Solver(_Analysis(pattern), np.append(matrix.diagonal(), upper.data), **self.options)(rhs)

    def factorize_batch(self, pattern: rfem.Pattern, values: np.ndarray) -> Callable[..., np.ndarray]:
        analysis, options = self._analysis, self.options
        solver = functools.lru_cache(maxsize=1)(lambda index: _Solver(analysis, values[index], **options))
        return lambda rhs: np.array([solver(i)(b) if b.any() else b for i, b in enumerate(rhs)])


def _step_seconds(pattern: rfem.Pattern) -> float:
    return SECONDS_PER_VALUE * len(pattern.rows)


class _Analysis:
    """What all matrices of one pattern share."""

    def __init__(self, pattern: rfem.Pattern) -> None:
        self.pattern = pattern
        # The upper triangle, whose entries are the indices of their values.
        entries = (np.arange(len(pattern.rows), dtype=np.int32), (pattern.rows, pattern.cols))
        self._table = sparse.csr_array(entries, (pattern.size, pattern.size))
        self._coarse_space = pattern.coarse_space

    def cycle(self, values: np.ndarray, coarsest: int) -> Cycle:
        table, pattern = self._table, self.pattern
        upper = sparse.csr_array((values.take(table.data), table.indices, table.indptr), table.shape)
        prolongations, linear = [], np.arange(pattern.size)
        if self._coarse_space is not None:
            prolongations, linear = [with_short_indices(self._coarse_space.prolongation)], self._coarse_space.unknowns
        if len(linear) > coarsest or not prolongations:
            of_linear = galerkin(upper, prolongations[0]) if prolongations else upper
            target = min(coarsest, len(linear) - 1)
            prolongations += aggregated(of_linear, pattern.nodes[linear], pattern.rigid_motions[linear], target)
        return Cycle(upper, prolongations)

    @functools.cached_property
    def direct_offer(self) -> tuple[float, rfem.HostBackend | None]:
        """The nominal seconds of the fastest direct solver that fits in memory, and that solver."""
        available = [backend for backend in (Banded(), Mumps(), Scipy()) if backend.fits_in_memory(self.pattern)]
        offers = [(backend.cost(self.pattern) or math.inf, backend) for backend in available if not backend.missing()]
        return min([(math.inf, None), *offers], key=lambda offer: offer[0])

    @functools.cached_property
    def direct(self) -> rfem.HostBackend | None:
        _, backend = self.direct_offer
        return backend and backend.for_pattern(self.pattern)


class _Solver:
    """Solves with one matrix."""

    def __init__(
        self, analysis: _Analysis, values: np.ndarray, tolerance: float, max_steps: int, coarsest: int, fallback: bool
    ) -> None:
        self._analysis = analysis
        self._values = values
        self._tolerance = tolerance
        self._max_steps = max_steps
        self._has_fallback = fallback
        self._steps = 0  # for all loads together
        self._direct_solve: Callable[..., np.ndarray] | None = None
        self._cycle = analysis.cycle(values, coarsest) if (values[: analysis.pattern.size] > 0).all() else None

    def __call__(self, b: Vector) -> Vector:
        if self._direct_solve is None:
            if self._cycle is None:  # a diagonal entry shows that the matrix is not positive definite
                return np.full(len(b), np.nan)
            # The load is scaled, so that its square neither overflows nor underflows.
            scale, residual = np.abs(b).max() or 1.0, math.nan
            for x, residual in itertools.islice(conjugate_gradients(self._cycle, b / scale), self._max_steps):
                self._steps += 1
                if residual <= self._tolerance:
                    return scale * x
                if self._has_cost_a_factorisation():
                    break
            self._direct_solve = self._factorised(residual)
        return self._direct_solve(b[None].copy())[0]

    def _has_cost_a_factorisation(self) -> bool:
        if not self._has_fallback or self._steps < LEAST_STEPS:
            return False
        return self._steps * _step_seconds(self._analysis.pattern) > self._analysis.direct_offer[0]

    def _factorised(self, residual: float) -> Callable[..., np.ndarray]:
        direct = self._analysis.direct if self._has_fallback else None
        if direct is None:
            lack = "no direct solver fits in memory" if self._has_fallback else "`fallback` is off"
            raise RuntimeError(
                f"the iteration stopped at a residual of {residual:.1e} after {self._steps} steps, and {lack}. Check "
                "that the body is held. Flat cells and a Poisson ratio near 0.5 slow it down: use squarer cells, "
                "or raise the option `max_steps`."
            )
        self._cycle = None
        return direct.factorize_batch(self._analysis.pattern, self._values[None])
