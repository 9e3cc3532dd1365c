"""What a skilled user of NGSolve would write for the fin, whose matrix is affine in the five parameters."""

import ngsolve as ng
import numpy as np
from netgen.occ import Glue, MoveTo, OCCGeometry, X, Y

# Each level of refinement at the re-entrant corners shrinks the cells there by this factor.
GRADING = 0.2
ng.SetNumThreads(1)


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
    mesh = ng.Mesh(OCCGeometry(shape, dim=2).GenerateMesh(maxh=maxh))
    if levels:
        mesh.RefineHP(levels, factor=GRADING)
    return mesh


class AffineFin:
    """The six matrices are assembled and condensed once, and the ordering is kept.

    A cell has one material, and its inner unknowns vanish on the boundary, so the condensed matrix is affine too.
    """

    def __init__(self, mesh, order):
        space = ng.H1(mesh, order=order)
        u, v = space.TnT()
        weights = [ng.Parameter(1.0) for _ in range(5)]
        k = mesh.MaterialCF({f"fin{number}": weight for number, weight in enumerate(weights[:4], 1)}, default=1)
        form = ng.BilinearForm(
            k * ng.grad(u) * ng.grad(v) * ng.dx + weights[4] * u * v * ng.ds("outside"), symmetric=True, condense=True
        )
        probes = 1 + np.vstack([np.zeros(5), np.eye(5)])
        entries = []
        for probe in probes:
            for weight, number in zip(weights, probe):
                weight.Set(number)
            entries.append(form.Assemble().mat.AsVector().FV().NumPy().copy())
        self.parts = np.linalg.solve(np.column_stack([np.ones(6), probes]), entries)
        self.form, self.entries = form, form.mat.AsVector().FV().NumPy()
        self.inverse = form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
        self.load = ng.LinearForm(v * ng.ds("root")).Assemble().vec
        self.u = self.load.CreateVector()
        self.dofs = sum(space.FreeDofs())

    def roots(self, cases):
        """The mean temperature of the root, which is half a unit long."""
        results = np.empty(len(cases))
        for i, weights in enumerate(np.column_stack([np.ones(len(cases)), cases])):
            np.dot(weights, self.parts, out=self.entries)
            self.inverse.Update()
            self.inverse.Mult(self.load, self.u)
            results[i] = 2 * self.load.InnerProduct(self.u)
        return results
