"""Modes: the L-shape, a cantilever beside NGSolve's, and a sweep beside scikit-fem's with ARPACK.

Usage: modes.py [lshape] [cantilever] [sweep]. It runs on one core.
"""

import itertools
import sys
from functools import partial

import ngsolve as ng
import numpy as np
import skfem
from netgen import occ
from scipy import sparse
from scipy.sparse.linalg import eigsh
from skfem.helpers import dot
from timing import duration, keep_to_one_core, seconds, table

import rfem_core as rfem

LSHAPE = rfem.get_problem("lshape")
DRUM = LSHAPE.replace(terms=[*LSHAPE.terms[:-1], rfem.Mass(1.0)], modes=3, exact_energy=None)
EIGENVALUES = np.array([38.558895, 60.789008, 8 * np.pi**2])
CASES = 128
FINALISTS = 5
# For each worst error, the elements and the degrees of rfem to try, cheapest first.
OURS = {1e-2: [(4, 4), (6, 3)], 1e-3: [(8, 5), (10, 5)]}
STEPS = 400


def lshape():
    options = {"elements": 16, "degree": 2, "parameters": {"sigma1": 1.0, "sigma2": 1.0}}
    runs = {"uniform": rfem.solve, "`adapt`": rfem.adapt, "`adapt(goal=0)`": partial(rfem.adapt, goal=0)}
    solutions = {name: run(DRUM, **options) for name, run in runs.items()}
    rows = (
        (name, own.dofs, *(f"{x:.2e}" for x in own.eigenvalues / EIGENVALUES - 1)) for name, own in solutions.items()
    )
    table(["mesh", "unknowns", "first", "second", "third"], rows)


def cantilever():
    """Steel, 1 m by 0.1 m, in plane stress."""
    young, poisson, density = 210e9, 0.3, 7850.0
    face = occ.Rectangle(1, 0.1).Face()
    face.edges.Min(occ.X).name = "clamp"
    for corner in face.edges.Min(occ.X).vertices:
        corner.hpref = 1
    mesh = ng.Mesh(occ.OCCGeometry(face, dim=2).GenerateMesh(maxh=0.04))
    mesh.RefineHP(7, factor=0.2)
    space = ng.VectorH1(mesh, order=7, dirichlet="clamp")
    u, v = space.TnT()
    shear = ng.InnerProduct(ng.Sym(ng.grad(u)), ng.Sym(ng.grad(v))) / (1 + poisson)
    forms = [young * (shear + poisson / (1 - poisson**2) * ng.div(u) * ng.div(v)), density * u * v]
    free = np.array(list(space.FreeDofs()))
    matrices = [ng.BilinearForm(form * ng.dx).Assemble().mat for form in forms]
    stiffness, mass = (sparse.csr_array(tuple(map(np.array, own.CSR())))[free][:, free] for own in matrices)
    theirs = np.sort(eigsh(stiffness, 4, mass, sigma=0, return_eigenvectors=False)) ** 0.5 / (2 * np.pi)

    terms = [rfem.Elasticity(young, poisson, plane="stress"), rfem.Mass(density)]
    beam = rfem.Problem(domain=rfem.Box((0, 1), (0, 0.1)), terms=terms, dirichlet={"xmin": 0.0}, modes=4)
    ours = rfem.adapt(beam, goal="eigenvalues", tolerance=1e-4).eigenvalues ** 0.5 / (2 * np.pi)
    rows = ((i, f"{a:.4f} Hz", f"{b:.4f} Hz", f"{b / a - 1:.1e}") for i, (a, b) in enumerate(zip(theirs, ours)))
    table(["mode", "NGSolve", "rfem", "difference"], rows)


class Peer:
    """A mesh that is graded towards the corner. Its matrices are assembled once, and each run starts from a mode."""

    def __init__(self, refinements, levels, element):
        axis = np.linspace(0, 1, 3)
        mesh = skfem.MeshTri.init_tensor(axis, axis)
        mesh = mesh.remove_elements(mesh.elements_satisfying(lambda x: (x[0] > 0.5) & (x[1] < 0.5))).refined(
            refinements
        )
        for _ in range(levels):
            mesh = mesh.refined(np.flatnonzero((mesh.p[:, mesh.t] == 0.5).all(0).any(0)))
        basis = skfem.Basis(mesh, element())
        free = basis.complement_dofs(basis.get_dofs())

        def matrix(form):
            return skfem.BilinearForm(form).assemble(basis)[free][:, free].tocsc()

        regions = [lambda x: (x[0] < 0.5) & (x[1] > 0.5), lambda x: x[1] < 0.5, lambda x: x[0] > 0.5]
        self.parts = [matrix(lambda u, v, w, inside=inside: inside(w.x) * dot(u.grad, v.grad)) for inside in regions]
        self.mass, self.dofs = matrix(lambda u, v, w: u * v), len(free)

    def eigenvalues(self, cases, tolerance=1e-3):
        """With a tolerance of 1e-2, ARPACK skips a mode."""
        start, results = np.ones(self.dofs), []
        for first, second in cases:
            stiffness = self.parts[0] + first * self.parts[1] + second * self.parts[2]
            found, modes = eigsh(stiffness, 3, self.mass, sigma=0, v0=start, ncv=8, tol=tolerance)
            start = modes.sum(1)
            results.append(np.sort(found))
        return np.array(results)


def sweep():
    cases = 10 ** np.random.default_rng(0).uniform(-1, 1, (CASES, 2))
    exact = Peer(3, 18, skfem.ElementTriP4).eigenvalues(cases, 1e-10)

    def worst(eigenvalues):
        return np.abs(eigenvalues / exact[: len(eigenvalues)] - 1).max()

    def swept(model):
        return model.solve_many(dict(zip(DRUM.parameters, cases.T))).eigenvalues

    elements = (skfem.ElementTriP2, skfem.ElementTriP3, skfem.ElementTriP4)
    peers = {
        f"degree {element.maxdeg}, {refinements} refinements, {levels} levels": Peer(refinements, levels, element)
        for refinements, levels, element in itertools.product(range(3), range(0, 9), elements)
    }

    def trained(goal):
        for count, degree in OURS[goal]:
            model = rfem.train(DRUM, count, degree=degree, steps=STEPS, batch_size=4)
            if worst(swept(model)) <= goal:
                return model
        raise AssertionError(f"No model meets {goal}")

    def rows(goal):
        runs = {label: peer.eigenvalues for label, peer in peers.items() if peer.dofs > 8}
        by_size = sorted(runs, key=lambda label: peers[label].dofs)
        good = (label for label in by_size if all(worst(runs[label](some)) <= goal for some in (cases[:16], cases)))
        finalists = list(itertools.islice(good, FINALISTS))
        label = finalists[np.argmin(seconds(*(partial(runs[label], cases[:20]) for label in finalists)))]
        model = trained(goal)
        functions = [partial(runs[label], cases), partial(swept, model)]
        times = np.array(seconds(*functions, least=7)) / CASES
        methods = [
            (f"scikit-fem: {label}", peers[label].dofs),
            (f"rfem: N = {model.elements[0]}, degree {model.degree}", model.solve().dofs),
        ]
        for (method, dofs), function, spent in zip(methods, functions, times):
            yield f"{goal:.0e}", method, dofs, f"{worst(function()):.1e}", duration(spent), f"{times[0] / spent:.1f} ×"

    table(
        ["goal", "method", "unknowns", "worst error", "one case", "speed"], (row for goal in OURS for row in rows(goal))
    )


if __name__ == "__main__":
    keep_to_one_core()
    ng.ngsglobals.msg_level = 0
    for name in sys.argv[1:] or ["lshape", "cantilever", "sweep"]:
        globals()[name]()
