"""Chooses the coarse spaces of a matrix, and hands it to a direct solver where the iteration is too slow."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

import rfem_core as rfem
from rfem_backends.multifrontal.host import Cholesky, nominal_seconds
from rfem_backends.multigrid.aggregation import Level, aggregated
from rfem_backends.multigrid.cycle import Cycle, Vector, conjugate_gradients, with_short_indices
from rfem_backends.patterns import PatternBackend, pattern_and_values

# Nominal seconds and bytes, by which `auto` ranks the backends.
SECONDS_PER_CALL = 3e-2
SECONDS_PER_VALUE = 5e-9  # in one step
TYPICAL_STEPS = 45
SET_UP_STEPS = 30  # the set-up takes as long as so many
BYTES_PER_VALUE = 60
LEAST_STEPS = 150  # it takes so many steps with a matrix, before it turns to a direct solver


class Multigrid(PatternBackend):
    """Conjugate gradients, with the functions of degree 1 as the first coarse space, and algebraic multigrid below.

    `tolerance` is that of the scaled residual, and a space of at most `coarsest` unknowns is solved directly. With
    `fallback`, a direct solver takes over once the steps with one matrix have cost as much as it would. That bounds the
    time where the iteration stalls, and where one matrix has many loads.
    """

    name = "multigrid"
    options = {"tolerance": 1e-10, "max_steps": 2000, "coarsest": 10_000, "fallback": True}
    iterative = True
    _analysis: _Analysis

    def cost(self, pattern: rfem.Pattern) -> float | None:
        """Return the nominal seconds. Below 3D a direct solver is as fast, and takes any grading."""
        steps = SET_UP_STEPS + TYPICAL_STEPS * pattern.load_count
        return SECONDS_PER_CALL + steps * _step_seconds(pattern) if pattern.dimension == 3 else None

    def bytes_needed(self, pattern: rfem.Pattern) -> float:
        return BYTES_PER_VALUE * len(pattern.rows)

    def for_pattern(self, pattern: rfem.Pattern) -> Multigrid:
        prepared = self.with_options()
        prepared._analysis = _Analysis(pattern)
        return prepared

    def solver(self, values: np.ndarray) -> Callable[..., np.ndarray]:
        return _Solver(self._analysis, values, **self.options)


def _step_seconds(pattern: rfem.Pattern) -> float:
    return SECONDS_PER_VALUE * len(pattern.rows)


class _Analysis:
    """What all matrices of one pattern share."""

    def __init__(self, pattern: rfem.Pattern) -> None:
        self.pattern = pattern
        self._level = Level(pattern.nodes, pattern.points, pattern.rigid_motions)
        self._coarse_space = pattern.coarse_space

    def cycle(self, values: np.ndarray, coarsest: int) -> Cycle:
        pattern = self.pattern
        upper = sparse.csr_array((values, (pattern.rows, pattern.cols)), (pattern.size, pattern.size))
        upper.eliminate_zeros()  # such as those in the holes of a box
        if self._coarse_space is None:
            return _cycle(upper, *aggregated(upper, self._level), coarsest)
        prolongation, linear = self._coarse_space
        return _cycle(upper, prolongation, Level(*(array[linear] for array in self._level)), coarsest)

    @functools.cached_property
    def direct(self) -> Cholesky:
        return Cholesky().for_pattern(self.pattern)


def _cycle(upper: sparse.csr_array, prolongation: sparse.csr_array, coarse: Level, coarsest: int) -> Cycle:
    def coarse_solver(matrix: sparse.csr_array) -> Callable[[Vector], Vector]:
        if len(coarse.nodes) > coarsest and coarse.nodes[-1] > coarse.nodes[0]:
            return _cycle(matrix, *aggregated(matrix, coarse), coarsest).twice
        pattern, values = pattern_and_values(matrix, coarse.points, coarse.nodes)
        return Cholesky().for_pattern(pattern).solver(values)

    return Cycle(upper, with_short_indices(prolongation), coarse_solver)


class _Solver:
    """Solves with one matrix."""

    def __init__(
        self, analysis: _Analysis, values: np.ndarray, tolerance: float, max_steps: int, coarsest: int, fallback: bool
    ) -> None:
        self._analysis = analysis
        self._values = values
        self._tolerance = tolerance
        self._max_steps = max_steps
        self._lack = None if fallback else "`fallback` is off"
        if fallback and not Cholesky().fits_in_memory(analysis.pattern):
            self._lack = "no direct solver fits in memory"
        self._steps = 0  # for all loads together
        self._direct_solve: Callable[[Vector], Vector] | None = None
        self._cycle = analysis.cycle(values, coarsest) if (values[: analysis.pattern.size] > 0).all() else None

    def __call__(self, b: Vector, tolerance: float = 0.0) -> Vector:
        if self._direct_solve is None:
            if self._cycle is None:  # a diagonal entry shows that the matrix is not positive definite
                return np.full(len(b), np.nan)
            # The load is scaled, so that its square neither overflows nor underflows.
            scale, residual = np.abs(b).max() or 1.0, math.nan
            for x, residual in itertools.islice(conjugate_gradients(self._cycle, b / scale), self._max_steps):
                self._steps += 1
                if residual <= max(tolerance, self._tolerance):
                    return scale * x
                if self._has_cost_a_factorisation():
                    break
            self._direct_solve = self._factorised(residual)
        return self._direct_solve(b)

    def _has_cost_a_factorisation(self) -> bool:
        pattern = self._analysis.pattern
        if self._lack or self._steps < LEAST_STEPS:
            return False
        return self._steps * _step_seconds(pattern) > nominal_seconds(pattern)

    def _factorised(self, residual: float) -> Callable[[Vector], Vector]:
        if self._lack:
            raise RuntimeError(
                f"the iteration stopped at a residual of {residual:.1e} after {self._steps} steps, and {self._lack}. "
                "Check that the body is held. Flat cells and a Poisson ratio near 0.5 slow it down: use squarer cells, "
                "or raise the option `max_steps`."
            )
        self._cycle = None
        return self._analysis.direct.solver(self._values)
