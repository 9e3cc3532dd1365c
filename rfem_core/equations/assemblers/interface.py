"""The public `Assembler`, whose default methods hand the work to rfem's own space and operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.linear import linear_systems
from rfem_core.fem.bilinear import Part
from rfem_core.fem.integrands import Integrand, energy_integrands, error_integrands
from rfem_core.fem.lifting import prescribed
from rfem_core.fem.operator import Operator
from rfem_core.fem.patch import Energy
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.fem.spaces import space_on
from rfem_core.fem.unknowns import System, Unknowns
from rfem_core.form.lowering.cache import weak_form
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box.domain import Box
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.plugins.catalogue import Catalogue
from rfem_core.problem.problem import Problem
from rfem_core.solver.pattern import Pattern


class Assembler(ABC):
    """Discretises one problem on all meshes with the topology of `mesh`.

    The constructor does the work that depends on topology, in NumPy, and may set `pattern`. The methods are
    pure JAX functions of the mesh and the parameters `p`. `rule` is the quadrature for what has no exact
    integral. `lifted` asks for the function that takes the Dirichlet data exactly, not just at the nodes.

    A subclass sets `name` and writes `supports`. What it leaves out is done by rfem's own elements; on an
    unstructured mesh, their first coefficients are the values at `mesh.points`. `Assembler.registered("tensor")`
    and `"unstructured"` are the built-in subclasses.
    """

    name: str = ""

    def __init__(self, problem: Problem, mesh: Any, degree: int) -> None:
        self.problem = problem
        self.degree = degree
        self._initial_mesh = mesh

    @staticmethod
    def registered(name: str) -> type[Assembler]:
        """The registered assembler class of this name."""
        return ASSEMBLERS.get(name)

    @classmethod
    @abstractmethod
    def supports(cls, problem: Problem) -> bool:
        """Whether this assembler can discretise the problem."""

    @cached_property
    def _standard_space(self) -> Space:
        return space_on(weak_form(self.problem), self._initial_mesh, self.degree)

    @cached_property
    def _standard_unknowns(self) -> Unknowns:
        space, form = self._standard_space, self._standard_space.form
        return space.unknowns(is_condensed=not (form.is_general or form.modes), is_symmetric=not form.is_general)

    @cached_property
    def pattern(self) -> Pattern:
        """The pattern of every matrix that `system` gives."""
        return self._standard_unknowns.pattern

    def prescribed(self, mesh: Any, p: Case) -> Float[Array, "m nodes"]:
        """The coefficients that interpolate the Dirichlet data, and are zero elsewhere."""
        space, free = self._standard_space, self.free(mesh)
        return jnp.zeros(free.shape) if space.form.is_homogeneous else jnp.asarray(prescribed(space, mesh, p, free))

    def free(self, mesh: Any) -> Bool[Array, "m nodes"]:
        """Which coefficients are unknowns, as a boolean array of shape (m, nodes)."""
        return self._standard_space.free(mesh)

    def system(self, mesh: Any, p: Case, rule: Rule, lifted: bool) -> System:
        """The system that minimises the energy: `values`, `rhs`, and `expand` from its solution to coefficients."""
        [system] = linear_systems(AssemblerOperator(self, mesh, Case(p), rule, lifted), self._standard_unknowns)
        return System(jnp.asarray(system.values), jnp.asarray(system.rhs), system.expand)

    def energy(self, mesh: Any, p: Case, u: Array, rule: Rule, lifted: bool) -> tuple[Array, Array]:
        """The stored energy a(u, u) / 2, and the work l(u)."""
        stored, work = Operator(self._standard_space, mesh, Case(p), rule, lifted=lifted).stored_and_work(u)
        return jnp.asarray(stored), jnp.asarray(work)

    def evaluate(self, mesh: Any, u: Array, points: Float[Array, "n d"]) -> Float[Array, "1+d m n"]:
        """The value and the derivatives at points; NaN outside the domain."""
        return jnp.asarray(self._standard_space.evaluate(mesh, u, points))

    def vertex_values(self, mesh: Any, u: Array) -> Float[Array, "m vertices"]:
        """The values at `mesh.points`."""
        return self._standard_space.vertex_values(mesh, u)

    def interpolate(self, mesh: Any, function: Callable[[Array], Array]) -> Float[Array, "m nodes"]:
        """The coefficients that interpolate a function from points of shape (n, d) to values of shape (m, n)."""
        return jnp.asarray(self._standard_space.interpolate(mesh, function))

    def integrands(self, lifted: bool = False) -> list[Integrand]:
        """The parts of the energy that depend on `rule`."""
        return list(energy_integrands(self._standard_space, lifted))

    def error_integrands(self) -> list[Integrand]:
        """All parts of the stored energy, for the difference from the problem's exact solution."""
        return error_integrands(self._standard_space)

    def enriched(self, mesh: Any) -> tuple[Mesh, int]:
        """A mesh and a degree whose space holds this one and removes most of its error."""
        return self._standard_space.enriched(mesh)


class TensorAssembler(Assembler):
    name = "tensor"

    @classmethod
    def supports(cls, problem: Problem) -> bool:
        return isinstance(problem.domain, Box)


class UnstructuredAssembler(Assembler):
    name = "unstructured"

    @classmethod
    def supports(cls, problem: Problem) -> bool:
        return isinstance(problem.domain, UnstructuredMesh)


ASSEMBLERS: Catalogue[type[Assembler]] = Catalogue(
    "assembler", "rfem_assemblers", lambda item: isinstance(item, type) and issubclass(item, Assembler)
)


class AssemblerOperator(Operator):
    """The operator whose energy and constraints are those of an assembler."""

    def __init__(self, assembler: Assembler, mesh: Mesh, case: Case, rule: Rule, lifted: bool) -> None:
        super().__init__(assembler._standard_space, mesh, case.parameters, rule, lifted=lifted)
        self.assembler = assembler

    def free(self) -> Array:
        return self.assembler.free(self.mesh)

    def prescribed(self) -> Array:
        return self.assembler.prescribed(self.mesh, self.case)

    def stored_and_work(self, u: Array, others: Sequence[Array] = (), part: Part = Part.NORM) -> Energy:
        stored, work = self.assembler.energy(self.mesh, self.case, u, self.rule, self.lifted)
        return Energy(ops.total([stored, *map(self.stored, others)]), work)

    def work(self, v: Array) -> Array:
        return self.stored_and_work(v).work

    def _summands(self) -> list[Operator]:
        return [self]
