"""What the tests share: problems, independent solvers and the command line."""

import contextlib
import functools
import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import rfem_core as rfem
from rfem_core.mesh.fitting import as_domain
from rfem_core.mesh.names import side_names

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
LSHAPE_ENERGY = -0.00668986883
RFEM = [sys.executable, "-m", "rfem_core"]


def need(backend):
    """Skip a backend that is not installed, unless the CI matrix requires it."""
    if (cure := rfem.get_backend(backend).missing()) is not None:
        (pytest.fail if os.environ.get("RFEM_REQUIRE_BACKENDS") else pytest.skip)(f"{backend} is missing: {cure}")
    return backend


@functools.cache
def mesh(name):
    return rfem.read_mesh(DATA / "meshes" / f"{name}.msh")


def uniform_mesh(box, elements):
    return as_domain(box).initial_mesh(elements)


def triangulated_square(count):
    grid = uniform_mesh(rfem.Box((0, 1), (0, 1)), count)
    return rfem.make_mesh(grid.points, np.vstack([grid.cells[:, :3], grid.cells[:, [0, 2, 3]]]))


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that JAX lowers or XLA compiles meanwhile."""
    events = []

    def listen(event, seconds, **details):
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            events.append(details.get("fun_name", event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def poisson(domain, wall="boundary", **more):
    terms = [rfem.Diffusion(1.0), rfem.Source(1.0)]
    return rfem.Problem(domain=domain, terms=terms, dirichlet={wall: 0.0}, **more)


@functools.cache
def layer_model():
    return rfem.train("boundary-layer", elements=12, steps=300, seed=1)


def run(*arguments, **options):
    return subprocess.run([*RFEM, *map(str, arguments)], capture_output=True, text=True, timeout=280, **options)


def to_skfem(mesh):
    points, cells = np.ascontiguousarray(mesh.points.T), np.ascontiguousarray(mesh.cells.T)
    if len(cells) == 8:  # scikit-fem numbers the corners of a hexahedron in its own way
        return skfem.MeshHex(points, cells[[0, 4, 3, 1, 7, 5, 2, 6]])
    kinds = {(1, 2): skfem.MeshLine1, (2, 3): skfem.MeshTri, (2, 4): skfem.MeshQuad, (3, 4): skfem.MeshTet}
    return kinds[len(points), len(cells)](points, cells)


def skfem_energy(basis, stiffness, load, held, data=None):
    x = basis.zeros() if data is None else data
    u = skfem.solve(*skfem.condense(stiffness, load, x=x, D=held))
    return u @ stiffness @ u / 2 - load @ u


def skfem_poisson(mesh, element=None, k=lambda x: 1.0, order=None):
    """The energy of -div(k grad u) = 1 with u = 0 on the boundary."""
    basis = skfem.Basis(mesh, element or mesh.elem(), intorder=order)
    stiffness = skfem.BilinearForm(lambda u, v, w: k(w.x) * dot(grad(u), grad(v))).assemble(basis)
    return skfem_energy(basis, stiffness, skfem.LinearForm(lambda v, w: v).assemble(basis), basis.get_dofs())


def gradient_error(solution, exact_gradient, order=24):
    """The relative H1 error on a tensor mesh, from `solution.gradient` and a Gauss rule of our own."""
    t, w = np.polynomial.legendre.leggauss(order)
    axes = solution.mesh.axes
    nodes = np.meshgrid(*[(a[:-1, None] + np.diff(a)[:, None] * (t + 1) / 2).ravel() for a in axes], indexing="ij")
    weights = functools.reduce(np.multiply.outer, [(np.diff(a)[:, None] * w / 2).ravel() for a in axes]).ravel()
    points = np.column_stack([x.ravel() for x in nodes])
    exact = np.column_stack(exact_gradient(*points.T))
    return np.sqrt(weights @ ((solution.gradient(points) - exact) ** 2).sum(1) / (weights @ (exact**2).sum(1)))


SIMPLICES = {
    "quad": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}


def measure(points, blocks):
    """The length, area or volume of cells with flat faces, or the number of points."""
    total = 0.0
    for kind, cells in blocks.items():
        for simplex in SIMPLICES.get(kind, [range(cells.shape[1])]):
            edges = points[cells[:, simplex[1:]]] - points[cells[:, :1]]
            total += np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum() / math.factorial(len(simplex) - 1)
    return total


def volume(mesh):
    return measure(mesh.points, mesh.topology.blocks)


def measures(mesh):
    """That of every group, keyed by name."""
    return {group.title: measure(mesh.points, group.members) for group in mesh.topology.groups}


def bar(mesh, region):
    """u at xmax, for u = 0 on xmin, a unit flux at xmax, and a conductivity of 10 in the region, else 1."""
    terms = [rfem.Diffusion(1.0), rfem.Diffusion(9.0, region=region), rfem.Neumann(1.0, on="xmax")]
    return rfem.solve(rfem.Problem(domain=mesh, terms=terms, dirichlet={"xmin": 0.0})).values.max()


def drop_energy(mesh, low="xmin", high="xmax"):
    """That of Laplace's equation, with u = 0 on one boundary and 1 on another."""
    return rfem.solve(rfem.Problem(domain=mesh, terms=[rfem.Diffusion(1.0)], dirichlet={low: 0.0, high: 1.0})).energy


def split(grid):
    """The cells of a tensor mesh, as triangles or tetrahedra."""
    return np.vstack([grid.cells[:, simplex] for simplex in SIMPLICES["quad" if grid.dimension == 2 else "hexahedron"]])


def block(counts, simplices=False, mapped=lambda x: x, **groups):
    """The unit square or cube as an unstructured mesh, after a map of its points. Its sides keep their first names,
    as `left`, `right`, `bottom`, `top`, `back` and `front`. Each other group is the nodes that pass a test."""
    grid = uniform_mesh(rfem.Box(*[(0, 1)] * len(counts)), counts)
    plain = rfem.make_mesh(grid.points, split(grid) if simplices else grid.cells)
    sides = dict(zip(["left", "right", "bottom", "top", "back", "front"], side_names(len(counts))))
    boundaries = {name: plain.boundary_faces(side) for name, side in sides.items()}
    boundaries.update({name: np.flatnonzero(test(*plain.points.T))[:, None] for name, test in groups.items()})
    return rfem.make_mesh(mapped(plain.points), plain.cells, boundaries=boundaries)


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def value(u, x, p):
    return u.value
