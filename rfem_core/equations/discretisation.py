"""One problem on one topology, at one degree, with one backend."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from rfem_core.arrays import compiler
from rfem_core.arrays.types import to_host
from rfem_core.fem.assembler import ASSEMBLERS, Assembler, check_capable
from rfem_core.form.lowering.snapshots import weak_form
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector
from rfem_core.problem.problem import Problem
from rfem_core.solver.backend import Backend
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.selection import BACKENDS, cheapest
from rfem_core.util.caching import ByIdentity
from rfem_core.util.errors import RfemError

Result = TypeVar("Result")

MAX_DEGREE = 6
# So many discretisations keep their numbering, their analysis and their compiled programs.
DISCRETISATIONS_KEPT = 24


@dataclass(frozen=True, eq=False)
class Discretisation:
    problem: Problem
    form: WeakForm
    # The mesh before any node has moved, in the shape of the default parameters.
    initial: Mesh
    degree: int
    # The backend that was asked for; None for `auto`.
    backend: Backend | None
    assembler: Assembler
    solver: LinearSolver

    def initial_at(self, parameters: ParameterVector) -> Mesh:
        return self.form.placed(self.initial, parameters)

    @property
    def typical_error(self) -> float:
        """The squared relative error that a smooth solution would have, within an order of magnitude or two."""
        return self.initial.cell_count ** (-2 * self.degree / self.form.dimension)

    @property
    def depends_on_rule(self) -> bool:
        """Whether some part of what the optimisers minimise has no exact integral."""
        return bool(self.assembler.integrands(self.form.needs_lifting))


def discretise(problem: Problem, topology: Hashable, degree: int, backend: Backend | None) -> Discretisation:
    # What is registered decides the assembler and what `auto` picks, so it is part of the key.
    plugins = [*ASSEMBLERS.entries().values(), *(BACKENDS.entries().values() if backend is None else ())]
    return _discretise(problem, topology, degree, ByIdentity(backend), tuple(map(ByIdentity, plugins)))


@lru_cache(maxsize=DISCRETISATIONS_KEPT)
def _discretise(
    problem: Problem, topology: Hashable, degree: int, backend: ByIdentity, plugins: object
) -> Discretisation:
    form = weak_form(problem)
    initial = form.domain.mesh_of(topology)
    suitable = [kind for kind in ASSEMBLERS.entries().values() if kind.supports(problem)]
    if not suitable:
        raise RfemError("No assembler is registered. Install rfem with pip, so that its entry points exist.")
    assembler = suitable[-1](problem, initial, degree)
    check_capable(assembler)
    solver = LinearSolver(backend.item or cheapest(assembler.pattern), assembler.pattern)
    return Discretisation(problem, form, initial, degree, backend.item, assembler, solver)


def compiled(discretisation: Discretisation, function: Callable[..., Any], is_sweep: bool = False) -> Any:
    """A whole program for this discretisation alone, as training and sweeps use."""
    older_generator = discretisation.form.dimension > 1 and not is_sweep
    return compiler.jit(function, discretisation.depends_on_rule, older_generator)


def executable(discretisation: Discretisation, function: Callable[..., Result]) -> Callable[..., Result]:
    """A function of NumPy arrays that calls the assembler. It is compiled only if that is a plugin's."""
    runnable = function if compiler.runs_on_host(discretisation.assembler) else compiled(discretisation, function)

    def run(*arguments: Any) -> Result:
        with np.errstate(all="ignore"):  # a failure shows as a status or as NaN, as it does in JAX
            return to_host(runnable(*arguments))

    return run
