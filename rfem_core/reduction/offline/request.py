"""What `reduce` has been asked for, and the cases on which it chooses and checks a model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.form.lowering.cache import weak_form
from rfem_core.kernels.case import Case
from rfem_core.problem.parameters import Parameter, as_table, entries, from_table, value_at
from rfem_core.problem.problem import Problem
from rfem_core.solver.backend import Backend
from rfem_core.studies.sampling import checked_table
from rfem_core.studies.tables import cases_of
from rfem_core.util.errors import RfemError, whole_number

POOL_SIZE = 4096  # the cases that are drawn by default
POOL_RANGE = (64, 100_000)
MAX_CORNERS = 512  # of more corners, so many are drawn at random
CORNER_SPACING = 3  # in the pool, one case in so many is a corner, for as long as those last
# The mesh may use this share of the tolerance. Errors in the energy norm add as squares, and those of outputs do not.
MESH_SHARE_OF_ENERGY, MESH_SHARE_OF_GOAL = 0.7, 0.5


@dataclass(frozen=True)
class Request:
    """`pool` is a table of cases, in the order in which they are used. Its `corners` are spread over the first rows."""

    problem: Problem
    tolerance: float
    goal: tuple[str, ...]
    seed: int
    backend: Backend | str
    pool: Float[np.ndarray, "cases entries"]
    corners: np.ndarray

    def cases(self, rows: Any) -> Case:
        return from_table(self.problem.parameters, self.pool[rows])

    @property
    def mesh_tolerance(self) -> float:
        return self.tolerance * (MESH_SHARE_OF_GOAL if self.goal else MESH_SHARE_OF_ENERGY)

    def judged(self, errors: Float[np.ndarray, "1+outputs ..."]) -> np.ndarray:
        """Return the error that the tolerance is for, from that in the energy norm and those of all outputs."""
        is_goal = np.isin(list(weak_form(self.problem).outputs), self.goal)
        return errors[1:][is_goal].max(0) if self.goal else errors[0]

    def left_by(self, mesh_error: float) -> float:
        """Return the error that the mesh leaves to the basis and the points."""
        if self.goal:
            return self.tolerance - mesh_error
        return math.sqrt(max(self.tolerance**2 - mesh_error**2, 0.0))


def is_table(samples: object) -> bool:
    return isinstance(samples, Mapping) or hasattr(samples, "columns")


def pool_of(parameters: Mapping[str, Parameter], samples: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a table of cases, and the rows of its corners. In a user's table, those are the extremes of a column."""
    rng = np.random.default_rng(seed)
    if is_table(samples):
        table = rng.permutation(np.unique(checked_table(cases_of(parameters, samples, is_complete=True)), axis=0))
        if len(table) < POOL_RANGE[0]:
            raise RfemError(
                f"`samples` has {len(table)} distinct cases, and a reduced model needs at least {POOL_RANGE[0]}. Give "
                "more, or leave it out. To solve just these, use rfem.solve_many."
            )
        is_extreme = np.isin(np.arange(len(table)), [table.argmin(0), table.argmax(0)])
        corners, others = table[is_extreme], table[~is_extreme]
    else:
        count = POOL_SIZE if samples is None else whole_number("samples", samples, *POOL_RANGE)
        corners, others = (_table_at(parameters, each) for each in _fractions(len(entries(parameters)), count, rng))
    rows = np.minimum(np.arange(len(corners)) * (CORNER_SPACING - 1), len(others))
    return np.insert(others, rows, corners, axis=0), rows + np.arange(len(corners))


def _fractions(size: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return corners of the unit cube, the lowest and the highest first, and Sobol points."""
    from scipy.stats import qmc

    if 2**size <= MAX_CORNERS:
        others = rng.permutation(list(itertools.product((0, 1), repeat=size))[1:-1]).reshape(-1, size)
    else:
        others = rng.integers(2, size=(MAX_CORNERS, size))
    inside = qmc.Sobol(size, rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
    return np.vstack([np.zeros(size), np.ones(size), others]), inside


def _table_at(parameters: Mapping[str, Parameter], fractions: np.ndarray) -> np.ndarray:
    by_name = from_table(parameters, fractions)
    return as_table(Case({name: value_at(parameter, by_name[name]) for name, parameter in parameters.items()}))
