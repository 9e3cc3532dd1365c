"""What a skilled user would write for a family whose matrix is A0 + sum_i p_i A_i: `lshape`, `fin`, `thermal-block`."""

import copy
import itertools

import ngsolve as ng
import numpy as np
from netgen.occ import Glue, MoveTo, OCCGeometry, X, Y
from scipy import sparse

# Each level of refinement at the singular corners shrinks the cells there by this factor.
GRADING = 0.2
ROWS_AT_ONCE = 512  # of a reduced basis, so that their matrices stay in the cache
ng.SetNumThreads(1)


def with_one(rows):
    return np.column_stack([np.ones(len(rows)), rows])


class Affine:
    """NGSolve on one mesh. The parts are assembled and condensed once, and the ordering is kept.

    Each cell has one material, and its inner unknowns vanish on the boundary. So the condensed matrix is affine too,
    and the energy that is condensed away is affine in the reciprocals. The `weights` are NGSolve's parameters.
    """

    def __init__(self, space, integrand, load, weights, condense=True):
        form, load = ng.BilinearForm(integrand, symmetric=True, condense=condense), ng.LinearForm(load).Assemble().vec
        probes = 1 + np.eye(1 + len(weights))[:, 1:]
        entries, inner_work = [], []
        for probe in probes:
            for weight, number in zip(weights, probe):
                weight.Set(number)
            entries.append(form.Assemble().mat.AsVector().FV().NumPy().copy())
            inner_work.append(load.InnerProduct((form.inner_solve * load).Evaluate()) if condense else 0.0)
        self.load = (load + form.harmonic_extension_trans * load).Evaluate() if condense else load
        self.parts = np.linalg.solve(with_one(probes), entries)
        self.inner_work = np.linalg.solve(with_one(1 / probes), inner_work)
        self.matrix, self.entries = form.mat, form.mat.AsVector().FV().NumPy()
        self.inverse = form.mat.Inverse(space.FreeDofs(condense), inverse="sparsecholesky")
        self.u, self.dofs = load.CreateVector(), sum(space.FreeDofs())

    def energies(self, rows):
        """J = -l(u) / 2 for each row of parameters. The last solution stays in `u`."""
        work = np.empty(len(rows))
        for i, weights in enumerate(with_one(rows)):
            np.dot(weights, self.parts, out=self.entries)
            self.inverse.Update()
            self.inverse.Mult(self.load, self.u)
            work[i] = self.load.InnerProduct(self.u)
        return -(work + with_one(1 / rows) @ self.inner_work) / 2

    def part(self, index):
        """As a SciPy matrix. NGSolve may store one triangle only."""
        _, columns, starts = (np.array(array) for array in self.matrix.CSR())
        lower = sparse.tril(sparse.csr_array((self.parts[index], columns, starts), self.matrix.shape))
        return lower + sparse.triu(lower.T, 1)


class ReducedBasis:
    """Galerkin's method on the leading singular vectors, in the energy norm, of snapshots of `truth`."""

    def __init__(self, truth, rows):
        snapshots = np.transpose(
            [(-truth.energies(row[None])) ** -0.5 * truth.u.FV().NumPy() for row in np.array(rows)]
        )
        parts = [truth.part(index) for index in range(len(truth.parts))]
        values, vectors = np.linalg.eigh(snapshots.T @ (sum(parts) @ snapshots))
        kept = np.flatnonzero(values > 1e-14 * values[-1])[::-1]
        basis = snapshots @ (vectors[:, kept] / np.sqrt(values[kept]))
        self.parts = np.array([basis.T @ (part @ basis) for part in parts])
        self.load, self.inner_work = basis.T @ truth.load.FV().NumPy(), truth.inner_work

    def first(self, size):
        """The basis of only its first functions."""
        smaller = copy.copy(self)
        smaller.parts, smaller.load = self.parts[:, :size, :size].copy(), self.load[:size]
        return smaller

    def energies(self, rows):
        chunks = np.split(with_one(rows), range(ROWS_AT_ONCE, len(rows), ROWS_AT_ONCE))
        u = np.vstack([np.linalg.solve(np.tensordot(chunk, self.parts, 1), self.load) for chunk in chunks])
        return -(u @ self.load + with_one(1 / rows) @ self.inner_work) / 2


def lshape(mesh, order, condense=True):
    space, sigmas = ng.H1(mesh, order=order, dirichlet="wall"), [ng.Parameter(1.0) for _ in range(2)]
    (u, v), k = space.TnT(), ng.CF([sigmas[0], 1.0, sigmas[1]])
    return Affine(space, k * ng.grad(u) * ng.grad(v) * ng.dx, v * ng.dx, sigmas, condense)


def graded(shape, maxh, levels):
    mesh = ng.Mesh(OCCGeometry(shape, dim=2).GenerateMesh(maxh=maxh))
    if levels:
        mesh.RefineHP(levels, factor=GRADING)
    return mesh


def fin_mesh(maxh, levels):
    post = MoveTo(0, 0).Rectangle(0.5, 4).Face()
    post.faces.name = "post"
    post.edges.name = "outside"
    post.edges.Min(X).name = "symmetry"
    post.edges.Min(Y).name = "root"
    fins = [MoveTo(0.5, number - 0.25).Rectangle(2.5, 0.25).Face() for number in range(1, 5)]
    for number, fin in enumerate(fins, 1):
        fin.faces.name = f"fin{number}"
        fin.edges.name = "outside"
    shape = Glue([post, *fins])
    for edge in shape.edges:
        if np.isclose(edge.center[0], 0.5) and edge.center[1] % 1 > 0.75:
            edge.name = "joint"
    for vertex in shape.vertices:
        vertex.hpref = int(np.isclose(vertex.p[0], 0.5) and vertex.p[1] > 0)
    return graded(shape, maxh, levels)


def fin(mesh, order):
    space, weights = ng.H1(mesh, order=order), [ng.Parameter(1.0) for _ in range(5)]
    u, v = space.TnT()
    k = mesh.MaterialCF({f"fin{number}": weight for number, weight in enumerate(weights[:4], 1)}, default=1)
    integrand = k * ng.grad(u) * ng.grad(v) * ng.dx + weights[4] * u * v * ng.ds("outside")
    return Affine(space, integrand, v * ng.ds("root"), weights)


def fin_roots(solver, rows):
    """The mean temperature of the root. That is half a unit long, and takes a unit flux."""
    return -4 * solver.energies(rows)


def thermal_block(maxh, levels, order):
    blocks = [MoveTo(i / 3, j / 3).Rectangle(1 / 3, 1 / 3).Face() for j, i in itertools.product(range(3), repeat=2)]
    for number, block in enumerate(blocks):
        block.faces.name = f"k{number}"
    shape = Glue(blocks)
    for edge in shape.edges:
        edge.name = "wall" if np.isclose(max(abs(edge.center[i] - 0.5) for i in range(2)), 0.5) else "joint"
    for vertex in shape.vertices:
        vertex.hpref = int(all(0.1 < vertex.p[i] < 0.9 for i in range(2)))
    mesh = graded(shape, maxh, levels)
    space, weights = ng.H1(mesh, order=order, dirichlet="wall"), [ng.Parameter(1.0) for _ in blocks]
    (u, v), k = space.TnT(), mesh.MaterialCF({f"k{number}": weight for number, weight in enumerate(weights)})
    return Affine(space, k * ng.grad(u) * ng.grad(v) * ng.dx, v * ng.dx, weights)
