"""The checks of the plugins that work on a mesh with moved nodes: mesh maps and assemblers."""

from __future__ import annotations

import jax
import numpy as np

from rfem_core.adaptation.loss import mesh_loss
from rfem_core.arrays.types import Array, to_host
from rfem_core.equations.assemblers.adapter import PluginEquation, PluginSpace
from rfem_core.equations.assemblers.interface import ASSEMBLERS, Assembler, TensorAssembler, UnstructuredAssembler
from rfem_core.equations.base import Equation
from rfem_core.equations.choice import equation_on
from rfem_core.equations.linear import LinearEquation
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.spaces import space_on
from rfem_core.form.lowering.cache import fitted, weak_form
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Elements
from rfem_core.mesh_maps.base import MESH_MAPS, MeshMap, map_class
from rfem_core.mesh_maps.nodes import domain_breach
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.parameters import as_case
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.solution.solve import solve
from rfem_core.testing.comparison import require_close, require_derivative, small_mesh
from rfem_core.util.errors import RfemError

MIN_QUALITY = 0.1
VALID_SIZES = (0.0, 0.1, 3.0, 100.0)  # variables of each size must give a valid mesh
SMALL = 0.03  # the size of the variables at which a gradient is taken
AGREEMENT = 1e-7  # two ways to the same number may differ by this much
QUADRATURE_AGREEMENT = 1e-4  # the same, if each has its own quadrature
EXTRA_POINTS = 3  # the rule of the checks has so many points more than the degree
MORE_POINTS = 5  # the rule that tests it has so many more again


def check_mesh_map(mesh_map: type[MeshMap] | str, problem: Problem | str = "lshape", elements: Elements = 7) -> None:
    """Check that a mesh map gives valid meshes of the domain for small and wild variables, and the right gradient.

    `elements` is ignored for a problem with its own mesh.
    """
    problem = as_problem(problem)
    kind = MESH_MAPS.get(mesh_map) if isinstance(mesh_map, str) else mesh_map
    if not kind.supports(problem):
        raise RfemError(f"The mesh map {kind.name!r} does not support {problem.name!r}. Pass a `problem` that it does.")
    initial = small_mesh(problem, None)
    if initial.elements is not None:
        initial = small_mesh(problem, elements)
    objective = objective_for(equation_on(fitted(problem, initial)[0], initial, 1, "auto"))
    instance = mesh_loss(objective, "adapt", mesh_map, None, MIN_QUALITY).mesh_map
    rng = np.random.default_rng(0)
    compiled = jax.jit(instance.mesh)
    for size in VALID_SIZES:
        try:
            mesh = initial.at_rest().moved(to_host(compiled(size * rng.normal(size=instance.size))).positions)
        except RfemError as error:
            raise AssertionError(f"Variables of size {size:g} give an invalid mesh: {error}") from error
        except jax.errors.TracerArrayConversionError as error:
            raise AssertionError("`mesh` passes its variables to NumPy. Use jax.numpy.") from error
        if breach := domain_breach(instance, mesh):
            raise AssertionError(breach)
    start, direction = SMALL * rng.normal(size=(2, instance.size))
    what = "The gradient of the energy"
    require_derivative(lambda t: solve(problem, mesh=instance.mesh(start + t * direction)).energy, what)


def check_assembler(assembler: type[Assembler] | str, problem: Problem | str, elements: Elements = None) -> None:
    """Check that the methods of an assembler agree with each other, at degrees 1 and 2, on a mesh with moved nodes.

    Its system must minimise its energy, and that must have the right gradient in the nodes. It must reproduce linear
    functions and give them the energy that rfem's own elements do, heed `lifted`, declare its quadrature in
    `integrands`, and lower the energy in its enriched space.
    """
    kind = ASSEMBLERS.get(assembler) if isinstance(assembler, str) else assembler
    problem = as_problem(problem)
    if not kind.supports(problem):
        raise AssertionError(f"The assembler {kind.name!r} does not support {problem.name!r}.")
    for degree in (1, 2):
        trial = _AssemblerTrial(kind, problem, small_mesh(problem, elements), degree)
        trial.check_minimum()
        trial.check_gradient()
        trial.check_linear_functions()
        trial.check_linear_energy()
        trial.check_lift()
        trial.check_quadrature()
        trial.check_enrichment()


def _equation(assembler: Assembler) -> Equation:
    """Return the equation of this assembler, whichever is registered."""
    return PluginEquation(PluginSpace(assembler), None)


class _AssemblerTrial:
    def __init__(self, kind: type[Assembler], problem: Problem, initial: Mesh, degree: int) -> None:
        self.assembler = kind(problem, initial, degree)
        self.equation = _equation(self.assembler)
        built_in = next(kind for kind in (TensorAssembler, UnstructuredAssembler) if kind.supports(problem))
        self.standard = built_in(problem, initial, degree)
        self.standard_equation = LinearEquation(space_on(weak_form(problem), initial, degree), None)
        self.rng = np.random.default_rng(0)
        self.rule = Rule(degree + EXTRA_POINTS)
        self.case = as_case(problem.parameters)
        self.mesh_map = map_class(problem, "adapt", None, None)(problem, initial, MIN_QUALITY)
        self.variables = SMALL * self.rng.normal(size=self.mesh_map.size)
        self.mesh = to_host(self.mesh_map.mesh(self.variables))
        self.state = self.equation.solve_on_host(self.mesh, self.case, self.rule)
        self.at_degree = f"at degree {degree}"

    def _parts(self, assembler: Assembler, u: Array, rule: Rule) -> tuple[Array, Array]:
        return assembler.energy(jax.device_put(self.mesh), jax.device_put(self.case), u, rule, False)

    def _energy(self, u: Array, rule: Rule) -> Array:
        stored, work = self._parts(self.assembler, u, rule)
        return stored - work

    def check_minimum(self) -> None:
        gradient = jax.jit(jax.grad(lambda u: self._energy(u, self.rule)))
        is_free = np.asarray(self.assembler.free(self.mesh))
        at_solution = np.abs(gradient(self.state.u))[is_free].max(initial=0)
        at_data = np.abs(gradient(np.where(is_free, 0.0, self.state.u)))[is_free].max(initial=0)
        if not at_solution <= AGREEMENT * at_data:
            raise AssertionError(
                f"The solution of `system` does not minimise `energy` {self.at_degree}: it leaves "
                f"{at_solution / at_data:.1e} of the gradient."
            )

    def check_gradient(self) -> None:
        direction = SMALL * self.rng.normal(size=self.mesh_map.size)

        def energy(t: Array) -> Array:
            mesh = self.mesh_map.mesh(self.variables + t * direction)
            return self.equation.solve(mesh, jax.device_put(self.case), self.rule).energy

        require_derivative(energy, f"The gradient of the energy in the nodes {self.at_degree}")

    def check_linear_functions(self) -> None:
        form = self.equation.form
        slopes = self.rng.normal(size=(form.components, form.dimension))
        points = form.domain.sample().points
        u = jax.jit(lambda mesh: self.assembler.interpolate(mesh, lambda x: slopes @ x.T))(self.mesh)
        derivatives = np.asarray(jax.jit(self.assembler.evaluate)(self.mesh, u, points))
        what = f"of an interpolated linear function {self.at_degree}"
        require_close(derivatives[0], slopes @ points.T, AGREEMENT, f"The values {what}")
        require_close(derivatives[1:], slopes.T[..., None], AGREEMENT, f"The derivatives {what}")
        at_vertices = self.assembler.vertex_values(self.mesh, np.asarray(u))
        require_close(at_vertices, slopes @ self.mesh.points.T, AGREEMENT, f"The vertex values {what}")

    def check_linear_energy(self) -> None:
        """Compare the energy of a linear function with rfem's own, since every space holds that function."""
        form = self.equation.form
        slopes = self.rng.normal(size=(form.components, form.dimension))

        def parts(assembler: Assembler) -> tuple[Array, Array]:
            u = assembler.interpolate(jax.device_put(self.mesh), lambda x: 1 + slopes @ x.T)
            return self._parts(assembler, u, self.rule)

        found, expected = jax.jit(lambda: (parts(self.assembler), parts(self.standard)))()
        for name, plugin, standard in zip(("stored energy", "work"), found, expected):
            require_close(plugin, standard, QUADRATURE_AGREEMENT, f"The {name} of a linear function {self.at_degree}")

    def check_lift(self) -> None:
        if not self.equation.form.needs_lifting:
            return
        plain, lifted = (
            self.standard_equation.solve_on_host(self.mesh, self.case, self.rule, lifted=flag) for flag in (False, True)
        )
        if np.abs(lifted.energy - plain.energy) <= QUADRATURE_AGREEMENT * plain.stored:
            return
        plugin = self.equation.solve_on_host(self.mesh, self.case, self.rule, lifted=True)
        if np.abs(plugin.energy - self.state.energy) <= AGREEMENT * plain.stored:
            raise AssertionError(
                f"The assembler ignores `lifted` {self.at_degree}, so `adapt` would hide the Dirichlet data between "
                "the nodes. Where `lifted` is true, leave `system` and `energy` to `super()`."
            )

    def check_quadrature(self) -> None:
        if not self.assembler.integrands():
            longer = jax.jit(lambda u: self._energy(u, Rule(self.rule.size + MORE_POINTS)))(self.state.u)
            what = f"With no `integrands`, the energy by a longer rule {self.at_degree}"
            require_close(longer, self.state.energy, AGREEMENT, what)

    def check_enrichment(self) -> None:
        form = self.equation.form
        fine, degree = to_host(jax.jit(self.assembler.enriched)(self.mesh))
        rich = _equation(type(self.assembler)(self.assembler.problem, form.domain.mesh_of(fine.topology), int(degree)))
        better = rich.solve_on_host(fine, self.case, Rule(int(degree) + EXTRA_POINTS))
        highest = self.state.energy + AGREEMENT * np.abs(self.state.stored)
        if not form.needs_lifting and not better.energy <= highest:
            raise AssertionError(f"The enriched space has a higher energy than the one {self.at_degree}.")
