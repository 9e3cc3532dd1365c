"""From the arguments that `solve`, `adapt` and `train` share to a checked discretisation."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import splu

from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box import Box
from rfem_core.mesh.tensor import TensorMesh
from rfem_core.mesh.topology import Topology
from rfem_core.mesh.unstructured import UnstructuredMesh
from rfem_core.problem.checks import checker
from rfem_core.problem.forms import Bilinear
from rfem_core.problem.problem import Problem, as_problem
from rfem_core.ritz.discretisation import MAX_DEGREE, Discretisation, discretise
from rfem_core.solver.selection import as_backend
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError, whole_number


def setting(
    problem: Problem | str, elements: Any, degree: Any, backend: Any, mesh: Any = None
) -> tuple[Discretisation, Mesh]:
    """The discretisation, and the given mesh or else the initial one."""
    problem, degree = as_problem(problem), whole_number("degree", degree, 1, MAX_DEGREE)
    backend = as_backend(backend)
    problem, mesh = fitted(problem, mesh)
    shape = None
    if isinstance(problem.domain, Box):
        shape = problem.domain._counts(mesh._shape if elements is None and mesh is not None else elements)
        if mesh is not None and shape != mesh._shape:
            raise RfemError(
                f"elements={elements} disagrees with the mesh, which has {mesh._shape} cells; leave it out."
            )
    else:
        problem.domain._initial_mesh(elements)
    d = discretise(problem, shape, degree, backend)
    return d, d.initial if mesh is None else mesh


def fitted(problem: Problem, mesh: Any) -> tuple[Problem, Any]:
    """The problem and the mesh, made to share one domain."""
    domain = problem.domain
    if mesh is None:
        return problem, None
    if isinstance(mesh, UnstructuredMesh):
        if mesh.dimension != problem.dimension:
            raise RfemError(f"The mesh is {mesh.dimension}D, but {problem.name!r} is {problem.dimension}D.")
        same = isinstance(domain, UnstructuredMesh) and domain.topology is mesh.topology
        return problem if same else _on_topology(problem, mesh.topology), mesh
    if isinstance(domain, UnstructuredMesh) and not isinstance(mesh, Mesh):
        return problem, domain.moved(mesh)
    if not isinstance(domain, Box):
        raise RfemError(f"A tensor mesh does not suit {problem.name!r}, whose domain is an unstructured mesh.")
    if isinstance(mesh, TensorMesh):
        return problem, mesh if mesh.box is domain else domain.mesh(mesh.axes)
    if not isinstance(mesh, list | tuple) and not hasattr(mesh, "shape"):
        raise RfemError(f"`mesh` must be a Mesh, or node positions; got {mesh!r}. For a file, use read_mesh.")
    return problem, domain.mesh([mesh] if len(mesh) and np.ndim(mesh[0]) == 0 else mesh)


@lru_cache(maxsize=16)
def _on_topology(problem: Problem, topology: Topology) -> Problem:
    return problem.replace(domain=UnstructuredMesh(topology, topology.points))


def check(d: Discretisation, values: Array) -> None:
    """Raise an `RfemError` unless the problem is well posed for these parameter values."""
    problem = d.problem
    checker(problem).check(values)
    if not any(isinstance(term, Bilinear) for term in problem.terms) or not d.assembler.pattern.size:
        return
    # A general form may be negative at points and still coercive, so only the matrix can tell.
    assemble = d.kept(
        "matrix",
        lambda: jax.jit(lambda mesh, v: d.assembler.system(mesh, problem._named(v), Rule(d.degree + 2), False).values),
    )
    matrix = d.assembler.pattern.matrix(np.asarray(assemble(d.initial, values))).tocsc()
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        definite = (factors.U.diagonal()[factors.perm_c] > 1e-11 * np.abs(matrix.diagonal())).all()
    except RuntimeError:
        definite = False
    if not definite:
        raise RfemError(
            f"The bilinear form of {problem.name!r} is not "
            f"coercive{' at ' * bool(len(values))}{problem._label(values)}: "
            "its matrix is not positive definite, so the Ritz energy has no minimum. Weaken its negative terms, "
            "or add a support."
        )
