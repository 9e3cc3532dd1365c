"""The equation that decides the coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array
from rfem_core.equations.discretisation import Discretisation, executable
from rfem_core.fem.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.parameters import ParameterVector
from rfem_core.util.caching import cached_on_owner


class State(NamedTuple):
    """A finite element solution. `stored` is half its squared norm, and `status` is the linear solver's."""

    u: Float[Array, "m nodes"]
    energy: Array
    stored: Array
    status: Array
    # The solution for each other load, with zero Dirichlet data.
    responses: tuple[Float[Array, "m nodes"], ...] = ()
    # Unless a single mode was picked, all `modes` are there, and u is the lowest that is not rigid.
    eigenvalues: Float[Array, " count"] | None = None
    modes: Float[Array, "count m nodes"] | None = None


class Equation(ABC):
    """The one pure function behind `solve`, `adapt` and `train`: a mesh and parameters in, a `State` out."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation

    @abstractmethod
    def solve(
        self, mesh: Mesh, parameters: ParameterVector, rule: Rule, *, lifted: bool = False, adjoint: bool = False
    ) -> State:
        """The energy is differentiable in the mesh and the parameters. Only with `adjoint` are the coefficients too.

        With `lifted`, the function takes the Dirichlet data exactly; see `fem.lifting`.
        """

    @abstractmethod
    def check(self, parameters: np.ndarray) -> None:
        """Raise an `RfemError` unless the problem is well posed for these parameter values."""

    @abstractmethod
    def is_admissible(self, parameters: ParameterVector) -> Array:
        """As `check`, for a compiled program. What passes this and is ill posed makes the solve fail."""

    def counterpart(self, mesh: Mesh, parameters: ParameterVector, rule: Rule, state: State, other: State) -> State:
        """Of the solutions that a state holds, the one that stands for `other`, whose u is in the same space."""
        return state

    def solve_on_host(self, mesh: Mesh, parameters: np.ndarray, rule: Rule, lifted: bool) -> State:
        """`solve` on NumPy arrays. Raises a `SolverError` if it fails."""
        state = self._executable(rule, lifted)(mesh, parameters)
        self.discretisation.solver.raise_for(state.status, self.discretisation.form.at_label(parameters))
        return state

    @cached_on_owner
    def _executable(self, rule: Rule, lifted: bool) -> Callable[[Mesh, np.ndarray], State]:
        return executable(self.discretisation, partial(self.solve, rule=rule, lifted=lifted))
