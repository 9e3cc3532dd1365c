"""The check of a mesh map."""

from __future__ import annotations

import jax
import numpy as np

from rfem_core.adaptation.loss import mesh_loss
from rfem_core.arrays.types import to_host
from rfem_core.equations.choice import equation_on
from rfem_core.form.lowering.snapshots import fitted
from rfem_core.mesh.domain import Elements
from rfem_core.mesh_maps.base import MESH_MAPS, MeshMap
from rfem_core.mesh_maps.breaches import domain_breach
from rfem_core.objectives.choice import objective_for
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.solution.solve import solve
from rfem_core.testing.comparison import DERIVATIVE_TOLERANCE, central_difference, require_close, small_mesh
from rfem_core.util.errors import RfemError

MIN_QUALITY = 0.1
# The sizes of the variables whose meshes must be valid, and of those at which the gradient is taken.
SIZES = (0.0, 0.1, 3.0, 100.0)
SMALL = 0.03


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
    for size in SIZES:
        try:
            mesh = initial.at_rest().moved(to_host(compiled(size * rng.normal(size=instance.size))).positions)
        except RfemError as error:
            raise AssertionError(f"Variables of size {size:g} give an invalid mesh: {error}") from error
        except jax.errors.TracerArrayConversionError as error:
            raise AssertionError("`mesh` passes its variables to NumPy. Use jax.numpy.") from error
        if breach := domain_breach(instance, mesh):
            raise AssertionError(breach)
    start, direction = SMALL * rng.normal(size=(2, instance.size))
    energy = jax.jit(jax.value_and_grad(lambda t: solve(problem, mesh=instance.mesh(start + t * direction)).energy))
    expected = central_difference(lambda t: energy(t)[0])
    require_close(energy(0.0)[1], expected, DERIVATIVE_TOLERANCE, "The gradient of the energy")
