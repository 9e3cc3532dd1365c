"""The assembler interface."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float

from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.problem.coefficients import Values
from rfem_core.problem.problem import Problem
from rfem_core.registry import look_up
from rfem_core.solver.pattern import Pattern
from rfem_core.util.arrays import Array


class System(NamedTuple):
    """A linear system. The coefficients are `assembler.prescribed(mesh, p) + expand(solution)`."""

    values: Float[Array, " k"]
    rhs: Float[Array, " n"]
    expand: Callable[[Float[Array, " n"]], Float[Array, "m nodes"]]


class Integrand(NamedTuple):
    """Part of the energy, as an integral over one unit cube for each of `cells`, for the quadrature guard.

    `density(mesh, p, u, cells, xi)` gives the stored energy and the work at scattered points.
    """

    label: str
    dimension: int
    cells: Callable[[Any], Array]
    density: Callable[..., tuple[Array, Array]]


class Assembler(ABC):
    """Discretises one problem on all meshes with the topology of `mesh`.

    The constructor does the work that depends on topology, in NumPy, and sets `pattern`. The methods are
    pure JAX functions of the mesh and the parameters `p`. `rule` is the quadrature for what has no exact
    integral. `lifted` asks for the function that takes the Dirichlet data exactly, not just at the nodes.

    To change one part of the assembly, derive from a built-in: `Assembler.registered("tensor")` or `"unstructured"`.
    """

    name: str = ""
    pattern: Pattern

    def __init__(self, problem: Problem, mesh: Any, degree: int) -> None:
        self.problem, self.degree = problem, degree

    @staticmethod
    def registered(name: str) -> type[Assembler]:
        """The registered assembler class of this name."""
        return look_up("assembler", name)

    @classmethod
    @abstractmethod
    def supports(cls, problem: Problem) -> bool:
        """Whether this assembler can discretise the problem."""

    @abstractmethod
    def prescribed(self, mesh: Any, p: Values) -> Float[Array, "m nodes"]:
        """The coefficients that interpolate the Dirichlet data, and are zero elsewhere."""

    @abstractmethod
    def free(self, mesh: Any) -> Array:
        """Which coefficients are unknowns, as a boolean array of shape (m, nodes)."""

    @abstractmethod
    def system(self, mesh: Any, p: Values, rule: Rule, lifted: bool) -> System:
        """The system that minimises the energy: `values`, `rhs`, and `expand` from its solution to coefficients."""

    @abstractmethod
    def energy(self, mesh: Any, p: Values, u: Array, rule: Rule, lifted: bool) -> tuple[Array, Array]:
        """The stored energy a(u, u) / 2, and the work l(u)."""

    @abstractmethod
    def evaluate(self, mesh: Any, u: Array, points: Float[Array, "n d"]) -> Float[Array, "1+d m n"]:
        """The value and the derivatives at points; NaN outside the domain."""

    @abstractmethod
    def vertex_values(self, mesh: Any, u: Array) -> Float[Array, "m vertices"]:
        """The values at `mesh.points`."""

    @abstractmethod
    def interpolate(self, mesh: Any, function: Callable[[Array], Array]) -> Float[Array, "m nodes"]:
        """The coefficients that interpolate a function from points of shape (n, d) to values of shape (m, n)."""

    @abstractmethod
    def integrands(self, lifted: bool = False) -> list[Integrand]:
        """The parts of the energy that depend on `rule`."""

    @abstractmethod
    def error_integrands(self) -> list[Integrand]:
        """All parts of the stored energy, for the difference from the problem's exact solution."""

    @abstractmethod
    def enriched(self, mesh: Any) -> tuple[Mesh, int]:
        """A mesh and a degree whose space holds this one and removes most of its error."""
