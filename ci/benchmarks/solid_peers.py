"""What a skilled user of NGSolve would write for the bracket, on the very cells that rfem reads."""

import time

import gmsh
import ngsolve as ng
import numpy as np
from netgen import meshing
from ngsolve.krylovspace import CGSolver
from parts import BOLTS, DENSITY, POISSON, TRACTION, YOUNG

ng.SetNumThreads(1)
ng.ngsglobals.msg_level = 0

MU, LAMBDA = YOUNG / 2 / (1 + POISSON), YOUNG * POISSON / (1 + POISSON) / (1 - 2 * POISSON)
# Gmsh's number for each kind of cell, and its nodes in Netgen's order.
TETRAHEDRON, TRIANGLE = (11, [0, 2, 1, 3, 6, 4, 7, 5, 8, 9]), (9, [0, 1, 2, 4, 5, 3])


def read(path):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(path))
    tags, points, _ = gmsh.model.mesh.getNodes()
    mesh = meshing.Mesh(dim=3)
    mesh.AddPoints(points.reshape(-1, 3)[np.argsort(tags)])
    for dimension, group in gmsh.model.getPhysicalGroups():
        kind, order = TETRAHEDRON if dimension == 3 else TRIANGLE
        region = mesh.AddRegion(gmsh.model.getPhysicalName(dimension, group), dimension)
        for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, group):
            cells = np.searchsorted(np.sort(tags), gmsh.model.mesh.getElementsByType(kind, entity)[1])
            mesh.AddElements(dimension, region, cells.reshape(-1, len(order))[:, order].astype(np.int32, order="C"))
    gmsh.finalize()
    return ng.Mesh(mesh)


def stress(u):
    strain = ng.Sym(ng.Grad(u))
    return 2 * MU * strain + LAMBDA * ng.Trace(strain) * ng.Id(3)


def stiffness(mesh, order, factor=1.0, **options):
    space = ng.VectorH1(mesh, order=order, dirichlet="|".join(BOLTS))
    u, v = space.TnT()
    form = ng.BilinearForm(space, symmetric=True, **options)
    form += (factor * ng.InnerProduct(stress(u), ng.Grad(v))).Compile() * ng.dx
    return space, form


def solved(mesh, order, method):
    """Assemble and solve, by "cholesky" or by "bddc"."""
    space, form = stiffness(mesh, order, condense=order > 3)
    load = ng.LinearForm(TRACTION * space.TestFunction()[0] * ng.ds("pin")).Assemble()
    if method == "bddc":
        preconditioner = ng.Preconditioner(form, "bddc", inverse="sparsecholesky")
        inverse = CGSolver(form.Assemble().mat, preconditioner, tol=1e-8, maxiter=1000)
    else:
        inverse = form.Assemble().mat.Inverse(space.FreeDofs(form.condense), inverse="sparsecholesky")
    u = ng.GridFunction(space)
    u.vec.data = inverse * load.vec
    if form.condense:  # no load acts inside a cell
        u.vec.data += form.harmonic_extension * u.vec
    return u


def peak(u):
    """The largest von Mises stress on the fillet, at a lattice of points on each face."""
    mesh, sigma = u.space.mesh, stress(u)
    deviator = sigma - ng.Trace(sigma) / 3 * ng.Id(3)
    lattice = [(i / 6, j / 6) for i in range(7) for j in range(7 - i)]
    points = mesh.MapToAllElements(ng.IntegrationRule(lattice, [1] * len(lattice)), mesh.Boundaries("fillet"))
    return ng.BoundaryFromVolumeCF(ng.sqrt(1.5 * ng.InnerProduct(deviator, deviator)))(points).max()


def solve(path, order, method):
    mesh = read(path)
    started = time.perf_counter()
    u = solved(mesh, order, method)
    seconds = time.perf_counter() - started
    return seconds, f"peak {peak(u):.1f}, {u.space.FreeDofs().NumSet():,} unknowns"


def modes(path):
    """Lanczos's method on the sparse Cholesky factors, through SciPy's ARPACK."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    mesh = read(path)
    started = time.perf_counter()
    space, form = stiffness(mesh, 2)
    u, v = space.TnT()
    mass = ng.BilinearForm(DENSITY * u * v * ng.dx, symmetric=True).Assemble().mat
    inverse = form.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    given, result = mass.CreateColVector(), mass.CreateColVector()

    def operator(matrix):
        def apply(x):
            given.FV().NumPy()[:] = x
            result.data = matrix * given
            return result.FV().NumPy().copy()

        return LinearOperator(mass.shape, apply, dtype=float)

    eigenvalues = eigsh(operator(mass), 6, operator(mass), 0.0, OPinv=operator(inverse), tol=1e-8)[0]
    return time.perf_counter() - started, f"{np.sqrt(eigenvalues.max()) / (2 * np.pi):.1f} Hz"


def assembly(path, varies):
    """The seconds to assemble again, with the pattern known."""
    _, form = stiffness(read(path), 2, 1 + ng.x * ng.y / 4800 if varies else 1.0)
    form.Assemble()
    started = time.perf_counter()
    form.Assemble()
    return time.perf_counter() - started, ""
