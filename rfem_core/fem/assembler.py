"""The assembler interface: all that the later stages, and plugins, see of a discretisation in space."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.compiler import host_capable, runs_on_host
from rfem_core.arrays.types import Array
from rfem_core.fem import assembly
from rfem_core.fem.integrands import Integrand, cell_energies, energy_integrands, error_integrands
from rfem_core.fem.mean import balanced
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.fem.system import System
from rfem_core.fem.tensor.space import TensorSpace
from rfem_core.fem.unstructured.space import LagrangeSpace
from rfem_core.form.lowering.snapshots import weak_form
from rfem_core.kernels.case import ParameterDict
from rfem_core.mesh.base import Mesh
from rfem_core.plugins.catalogue import Catalogue
from rfem_core.problem.problem import Problem
from rfem_core.solver.pattern import Pattern
from rfem_core.util.errors import RfemError

SPACES: tuple[type[Space], ...] = (TensorSpace, LagrangeSpace)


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
        kind = next(kind for kind in SPACES if kind.supports(self.problem))
        return kind(weak_form(self.problem), self._initial_mesh, self.degree)

    def _returned(self, array: Array) -> Array:
        """A subclass may go on in `jax.numpy`, so it gets JAX's arrays."""
        return array if runs_on_host(self) else jnp.asarray(array)

    @cached_property
    def pattern(self) -> Pattern:
        """The pattern of every matrix that `system` gives."""
        return self._standard_space.pattern

    def prescribed(self, mesh: Any, p: ParameterDict) -> Float[Array, "m nodes"]:
        """The coefficients that interpolate the Dirichlet data, and are zero elsewhere."""
        space = self._standard_space
        if space.form.is_homogeneous:
            shape = (space.form.components, space.node_count) if _is_standard(self, "free") else self.free(mesh).shape
            return self._returned(ops.namespace(mesh).zeros(shape))
        return self._returned(assembly.prescribed(space, mesh, p, self.free(mesh)))

    def free(self, mesh: Any) -> Bool[Array, "m nodes"]:
        """Which coefficients are unknowns, as a boolean array of shape (m, nodes)."""
        return self._standard_space.free(mesh)

    def system(self, mesh: Any, p: ParameterDict, rule: Rule, lifted: bool) -> System:
        """The system that minimises the energy: `values`, `rhs`, and `expand` from its solution to coefficients."""
        return _standard_systems(self, mesh, p, rule, lifted, [])[0]

    def energy(self, mesh: Any, p: ParameterDict, u: Array, rule: Rule, lifted: bool) -> tuple[Array, Array]:
        """The stored energy a(u, u) / 2, and the work l(u)."""
        stored, work = assembly.energy(self._standard_space, mesh, p, u, rule, lifted)
        return self._returned(stored), self._returned(work)

    def evaluate(self, mesh: Any, u: Array, points: Float[Array, "n d"]) -> Float[Array, "1+d m n"]:
        """The value and the derivatives at points; NaN outside the domain."""
        return self._returned(self._standard_space.evaluate(mesh, u, points))

    def vertex_values(self, mesh: Any, u: Array) -> Float[Array, "m vertices"]:
        """The values at `mesh.points`."""
        return self._standard_space.vertex_values(mesh, u)

    def interpolate(self, mesh: Any, function: Callable[[Array], Array]) -> Float[Array, "m nodes"]:
        """The coefficients that interpolate a function from points of shape (n, d) to values of shape (m, n)."""
        space = self._standard_space
        values = ops.where(space.nodes_on(mesh, None), function(space.node_positions(mesh).T), 0.0)
        return self._returned(space.interpolant(values))

    def integrands(self, lifted: bool = False) -> list[Integrand]:
        """The parts of the energy that depend on `rule`."""
        return list(energy_integrands(self._standard_space, lifted))

    def error_integrands(self) -> list[Integrand]:
        """All parts of the stored energy, for the difference from the problem's exact solution."""
        return error_integrands(self._standard_space)

    def enriched(self, mesh: Any) -> tuple[Mesh, int]:
        """A mesh and a degree whose space holds this one and removes most of its error."""
        return self._standard_space.enriched(mesh)


def _is_standard(assembler: Assembler, method: str) -> bool:
    return getattr(type(assembler), method) is getattr(Assembler, method)


def _require_standard(assembler: Assembler, method: str, task: str) -> None:
    if not _is_standard(assembler, method):
        raise RfemError(
            f"The assembler {assembler.name!r} has its own `{method}`, so rfem cannot {task} with it. Let its "
            "`supports` refuse this problem."
        )


def _standard_systems(
    assembler: Assembler, mesh: Mesh, p: ParameterDict, rule: Rule, lifted: bool, other_loads: Sequence[Array]
) -> list[System]:
    space = assembler._standard_space
    loads = [load_vector(assembler, mesh, p, rule, lifted), *other_loads]
    if space.form.motions is not None:
        loads = [balanced(space, mesh, load) for load in loads]
    parts = assembly.element_blocks(space, mesh, p, rule)
    return [
        System(assembler._returned(values), assembler._returned(rhs), expand)
        for values, rhs, expand in space.systems(mesh, parts, loads, assembler.free(mesh))
    ]


def load_vector(
    assembler: Assembler, mesh: Mesh, p: ParameterDict, rule: Rule, lifted: bool
) -> Float[Array, "m nodes"]:
    """The gradient of -J at the prescribed coefficients."""
    space = assembler._standard_space
    if space.form.is_general and not space.form.is_homogeneous:
        return -residual(assembler, mesh, p, assembler.prescribed(mesh, p), rule)

    def potential(u: Array) -> Array:
        """-J(u), without the stored energy where its gradient is zero."""
        if space.form.is_homogeneous and _is_standard(assembler, "energy"):
            return assembly.work(space, mesh, p, u, rule)
        stored, work = assembler.energy(mesh, p, u, rule, lifted)
        return work if space.form.is_homogeneous else work - stored

    return ops.gradient(potential, assembler.prescribed(mesh, p), mesh, dict(p))


def residual(assembler: Assembler, mesh: Mesh, p: ParameterDict, u: Array, rule: Rule) -> Float[Array, "m nodes"]:
    """a(u, v) - l(v) for each basis function v: the forces of the supports."""
    if not weak_form(assembler.problem).is_minimum:
        return ops.gradient(lambda v: assembly.defect(space_of(assembler), mesh, p, u, v, rule), u, mesh, dict(p))
    return ops.gradient(lambda v: operator.sub(*assembler.energy(mesh, p, v, rule, False)), u, mesh, dict(p))


def energy_of(assembler: Assembler, mesh: Mesh, p: ParameterDict, u: Array, rule: Rule) -> Array:
    """J(u) = a(u, u) / 2 - l(u). A mode counts as if it had m(u, u) = 1."""
    form = weak_form(assembler.problem)
    if form.modes:
        return assembly.rayleigh_quotient(space_of(assembler), mesh, p, u, rule) / 2
    if form.is_general:
        return assembly.defect(space_of(assembler), mesh, p, u / 2, u, rule)
    return operator.sub(*assembler.energy(mesh, p, u, rule, False))


def systems_for(
    space: Space,
    mesh: Mesh,
    p: ParameterDict,
    rule: Rule,
    loads: Sequence[Array],
    part: assembly.Part = assembly.Part.FORM,
) -> list[System]:
    """For these loads alone."""
    return space.systems(mesh, assembly.element_blocks(space, mesh, p, rule, part), loads, space.free(mesh))


def completed(assembler: Assembler, mesh: Mesh, p: ParameterDict, homogeneous_part: Array) -> Float[Array, "m nodes"]:
    """The coefficients, from what the system's `expand` gave."""
    if not weak_form(assembler.problem).extras:
        return assembler.prescribed(mesh, p) + homogeneous_part
    return assembly.completed(assembler._standard_space, mesh, assembler.prescribed(mesh, p), homogeneous_part)


def check_capable(assembler: Assembler) -> None:
    """A plugin that builds its own system would leave out what it does not know, without a word."""
    form = weak_form(assembler.problem)
    for extra in form.extras:
        for method in ("pattern", "system", "free", "prescribed", *([] if form.is_minimum else ["energy"])):
            _require_standard(assembler, method, f"solve a problem with {extra}")


def space_of(assembler: Assembler, task: str = "read a solution") -> Space:
    """The space whose coefficients the assembler uses."""
    for method in ("evaluate", "interpolate"):
        _require_standard(assembler, method, task)
    return assembler._standard_space


def systems(
    assembler: Assembler, mesh: Mesh, p: ParameterDict, rule: Rule, lifted: bool, other_loads: Sequence[Array]
) -> list[System]:
    """The problem's own system, and with the same matrix one for each other load, of shape (m, nodes)."""
    if not other_loads:
        return [System(*assembler.system(mesh, p, rule, lifted))]
    _require_standard(assembler, "system", "solve for other loads")
    return _standard_systems(assembler, mesh, p, rule, lifted, other_loads)


def piece_count(assembler: Assembler) -> int:
    """How many parts of the energy are integrated apart; one, if a plugin does that."""
    return len(assembler._standard_space.pieces) if has_standard_energy(assembler) else 1


def has_standard_energy(assembler: Assembler) -> bool:
    return _is_standard(assembler, "energy")


def has_standard_coefficients(assembler: Assembler) -> bool:
    return _is_standard(assembler, "evaluate") and _is_standard(assembler, "interpolate")


def embedded(assembler: Assembler, mesh: Mesh, u: Array, rich: Assembler, fine: Mesh) -> Array:
    """The coefficients of u in the enriched space."""
    if has_standard_coefficients(assembler) and _is_standard(assembler, "enriched"):
        return rich._standard_space.embedded(fine, assembler._standard_space, mesh, u)
    return rich.interpolate(fine, lambda x: assembler.evaluate(mesh, u, x)[0])


def ambient_savings(assembler: Assembler, mesh: Mesh, p: ParameterDict, u: Array, level: Array, rule: Rule) -> Array:
    """See `assembly.ambient_savings`. There are none for coefficients that only a plugin can read."""
    if not has_standard_coefficients(assembler):
        return np.zeros(())
    return assembly.ambient_savings(assembler._standard_space, mesh, p, u, level, rule)


def stored_by_cell(assembler: Assembler, mesh: Mesh, p: ParameterDict, u: np.ndarray, rule: Rule) -> np.ndarray:
    """The share of each cell in a(u, u) / 2."""
    _require_standard(assembler, "energy", "share the energy out to cells")
    return cell_energies(assembler._standard_space, mesh, p, u, rule.points())


@host_capable
class TensorAssembler(Assembler):
    name = "tensor"

    @classmethod
    def supports(cls, problem: Problem) -> bool:
        return TensorSpace.supports(problem)


@host_capable
class UnstructuredAssembler(Assembler):
    name = "unstructured"

    @classmethod
    def supports(cls, problem: Problem) -> bool:
        return LagrangeSpace.supports(problem)


ASSEMBLERS: Catalogue[type[Assembler]] = Catalogue(
    "assembler", "rfem_assemblers", lambda item: isinstance(item, type) and issubclass(item, Assembler)
)
