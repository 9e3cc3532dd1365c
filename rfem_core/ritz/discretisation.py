"""The pure function behind `solve`, `adapt` and `train`: mesh and parameters in, Ritz energy out."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.assembly.base import Assembler
from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.tensor import TensorMesh
from rfem_core.problem.problem import Problem
from rfem_core.registry import entries
from rfem_core.solver.backend import Backend
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.selection import cheapest
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError

T = TypeVar("T")
MAX_DEGREE = 6


class State(NamedTuple):
    """A finite element solution. `stored` is a(u, u) / 2, and `status` is the linear solver's."""

    u: Float[Array, "m nodes"]
    energy: Array
    stored: Array
    status: Array


class Discretisation:
    """One problem on one topology, at one degree, with one backend. It keeps what has been compiled for these."""

    def __init__(self, problem: Problem, mesh: Mesh, degree: int, backend: Backend | None) -> None:
        self.problem, self.initial, self.degree, self.backend = problem, mesh, degree, backend
        suitable = [kind for kind in entries("assembler").values() if kind.supports(problem)]
        if not suitable:
            raise RfemError("No assembler is registered. Install rfem with pip, so that its entry points exist.")
        self.assembler: Assembler = suitable[-1](problem, mesh, degree)
        self.solver = LinearSolver(backend or cheapest(self.assembler.pattern), self.assembler.pattern)
        self.lifts = problem.dimension > 1 and any(condition.varies for condition in problem._conditions)
        self._kept: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, once for each key."""
        with self._lock:
            if key not in self._kept:
                if len(self._kept) >= 64:
                    del self._kept[next(iter(self._kept))]
                self._kept[key] = make()
            return self._kept[key]

    @cached_property
    def cells(self) -> int:
        mesh = self.initial
        return int(np.prod(mesh._shape)) if isinstance(mesh, TensorMesh) else sum(map(len, mesh._blocks.values()))

    @property
    def typical_error(self) -> float:
        """The squared relative error that a smooth solution would have, within an order of magnitude or two."""
        return self.cells ** (-2 * self.degree / self.problem.dimension)

    def state(
        self, mesh: Mesh, values: Float[Array, " p"], rule: Rule, lifted: bool = False, adjoint: bool = False
    ) -> State:
        """Assemble and solve.

        The energy is stationary in the unknowns, so its gradient needs no adjoint solve. Only with `adjoint`
        are the coefficients differentiable too.
        """
        assembler, named = self.assembler, self.problem._named
        held_mesh, held_values = (mesh, values) if adjoint else jax.lax.stop_gradient((mesh, values))
        system = assembler.system(held_mesh, named(held_values), rule, lifted)
        x, status = self.solver(system.values, system.rhs)

        def energies(mesh: Mesh, values: Array, free: Array) -> tuple[Array, Array]:
            p = named(values)
            stored, work = assembler.energy(mesh, p, assembler.prescribed(mesh, p) + free, rule, lifted)
            return stored - work, stored

        free = system.expand(x)
        energy, stored = (_stationary(energies) if adjoint else energies)(mesh, values, free)
        u = assembler.prescribed(mesh, named(values)) + free
        return State(u, energy, jax.lax.stop_gradient(stored), jax.lax.stop_gradient(status))

    def jit(self, function: Callable[..., T]) -> Callable[..., T]:
        """`jax.jit`, tuned to this problem, for a function that no other compiled function calls."""
        return jax.jit(
            function, compiler_options=_quadrature_options() if self.assembler.integrands(self.lifts) else None
        )

    def compiled_state(self, rule: Rule, lifted: bool) -> Callable[[Mesh, Array], State]:
        return self.kept(("state", rule, lifted), lambda: self.jit(partial(self.state, rule=rule, lifted=lifted)))

    def seconds(self, rule: Rule) -> float:
        """A rough cost of one energy and gradient. It sizes the default effort, and is the same on every machine."""
        pattern, d = self.assembler.pattern, self.problem.dimension
        width = min(
            pattern.band[0], 4 * pattern.size ** (0.5 if d == 3 else 0.35) * (self.degree if d == 3 else 1) + 64
        )
        local = ((self.degree + 1) ** d * self.problem.components) ** 2
        points = rule.size**d * (3 if self.lifts else 1) if self.assembler.integrands(self.lifts) else 0
        at_point = 2e-8 + 2e-9 * sum(cost for term, cost in self.problem._varying.items() if term.on is None)
        return pattern.size * width * (width + 100) * 3e-11 + self.cells * (4e-8 + 5e-9 * local + at_point * points)


@cache
def _quadrature_options() -> dict[str, str] | None:
    """XLA hands sums to a library that is several times slower on short axes, such as a point's coordinates."""
    options = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT"}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except Exception:  # this XLA has no such option
        return None
    return options


def _stationary(energies: Callable[..., tuple[Array, Array]]) -> Callable[..., tuple[Array, Array]]:
    """Drop the first derivative in the unknowns, which is zero. Higher derivatives still see them."""
    function = jax.custom_jvp(energies)

    @function.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        return jax.jvp(lambda mesh, values: energies(mesh, values, primals[2]), primals[:2], tangents[:2])

    return function


def discretise(problem: Problem, shape: tuple[int, ...] | None, degree: int, backend: Backend | None) -> Discretisation:
    """The discretisation with these cells along each axis of a box, or on the problem's own mesh."""
    plugins = (tuple(entries("assembler").values()), tuple(entries("backend").values()) if backend is None else ())
    return _cached(problem, shape, degree, _Same(backend), tuple(_Same(p) for kind in plugins for p in kind))


class _Same:
    """Compares by identity, since a plugin need not be hashable."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.item is self.item


@lru_cache(maxsize=24)
def _cached(problem: Problem, shape: Any, degree: int, backend: _Same, plugins: Any) -> Discretisation:
    return Discretisation(problem, problem.domain._initial_mesh(shape), degree, backend.item)


def shape_of(mesh: Mesh) -> tuple[int, ...] | None:
    return mesh._shape if isinstance(mesh, TensorMesh) else None
