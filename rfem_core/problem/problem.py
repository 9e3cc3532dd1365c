"""A parametric, self-adjoint elliptic problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from rfem_core.mesh.base import Domain
from rfem_core.problem.coefficients import Point, Values, field_value
from rfem_core.problem.dirichlet import Condition, conditions
from rfem_core.problem.parameters import Parameter
from rfem_core.problem.terms import Term
from rfem_core.problem.tracing import Named, point_cost
from rfem_core.registry import get_problem
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem:
    """Find the u that takes the Dirichlet data and minimises J(u) = a(u, u) / 2 - l(u).

    - `domain`: a `Box`, or a mesh from `read_mesh` or `make_mesh`.
    - `terms`: the terms of a and l. A boundary with no condition has zero flux.
    - `dirichlet`: from boundary name to coefficient. For single components of a vector field, write
      `{"xmin": {"x": 0.0}}` or `{"xmin": (0.0, None)}`. Where two boundaries meet, the later one wins.
    - `parameters`: from name to `Parameter`.
    - `requires`: from a message to a test `f(p)` that the parameters must pass.
    - `exact_energy(p)` and `exact_solution(x, p)`: used to report errors, never to find a mesh.
      `exact_energy` may be plain Python, and may return None or NaN where it has no value.
    """

    name: str = "problem"
    domain: Domain
    terms: Sequence[Term]
    dirichlet: Mapping[Any, Any] = field(default_factory=dict)
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    requires: Mapping[str, Callable[[Values], Array]] = field(default_factory=dict)
    exact_energy: float | Callable[[Values], Any] | None = None
    exact_solution: Callable[[Point, Values], Array] | None = None
    description: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.domain, Domain):
            raise RfemError(f"`domain` must be a Box, or a mesh from read_mesh or make_mesh; got {self.domain!r}.")
        if not isinstance(self.terms, list | tuple) or not all(isinstance(t, Term) for t in self.terms):
            raise RfemError("`terms` must be a list of terms, such as [rfem.Diffusion(1.0), rfem.Source(1.0)].")
        # Compiled programs are cached by problem, so it must not change with its caller's lists.
        object.__setattr__(self, "terms", tuple(self.terms))
        for name in ("dirichlet", "parameters", "requires"):
            given = getattr(self, name) or {}
            if not isinstance(given, Mapping):
                raise RfemError(f"`{name}` must be a dict; got {given!r}.")
            object.__setattr__(self, name, dict(given))
        for name, parameter in self.parameters.items():
            if not isinstance(name, str) or not isinstance(parameter, Parameter):
                raise RfemError(f"The parameter {name!r} needs a string name and an rfem.Parameter(low, high).")
        for term in self.terms:
            self.domain._sample(term.region, term.on)
        for on in self.dirichlet:
            self.domain._sample(on=on)

    def replace(self, **changes: Any) -> Problem:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    @property
    def dimension(self) -> int:
        """The number of space dimensions."""
        return self.domain.dimension

    @cached_property
    def components(self) -> int:
        """The number of components of the solution."""
        counts = {term._components(self.dimension) for term in self.terms} - {0}
        if len(counts) > 1:
            raise RfemError(f"The terms disagree on the number of components, {sorted(counts)}; make them equal.")
        return max(counts, default=1)

    @cached_property
    def _conditions(self) -> list[Condition]:
        return conditions(self.dirichlet, self.components, self.dimension, self.parameters)

    @cached_property
    def _varying(self) -> dict[Term, int]:
        """For each term, its cost at a point; zero if it does not depend on position."""
        m, d = self.components, self.dimension
        if self.exact_solution is not None:
            point_cost(self._exact, d, self.parameters, "The exact solution")
        point_cost(
            lambda x, p: [test(p) for test in self.requires.values()], d, self.parameters, "A test in `requires`"
        )

        def cost(term: Term) -> int:
            return point_cost(
                lambda x, p: (term._blocks(x, p, m), term._loads(x, p, m)), d, self.parameters, f"The term {term!r}"
            )

        return {term: cost(term) for term in self.terms}

    @property
    def _homogeneous(self) -> bool:
        return all(condition.zero for condition in self._conditions)

    def _exact(self, x: Point, p: Values) -> Float[Array, " m"]:
        return field_value(self.exact_solution, x, p, "The exact solution", self.components)

    def _named(self, values: Float[Array, " p"]) -> Named:
        return Named((name, values[i]) for i, name in enumerate(self.parameters))

    def _admits(self, values: Float[Array, " p"]) -> Array:
        """Whether the parameters pass every test in `requires`."""
        return jnp.array([test(self._named(values)) for test in self.requires.values()], bool).all()

    def _label(self, values: Float[Array, " p"]) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.parameters, values))

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, {self.domain!r}, terms={list(self.terms)}, parameters={list(self.parameters)})"


def as_problem(problem: Problem | str) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, str):
        return get_problem(problem)
    raise RfemError(f"Give a Problem or the name of a registered one; got {problem!r}.")
