"""Writes lshape_energies.csv: the L-shape's Ritz energy at 21 x 21 Chebyshev points in log10(sigma).

NGSolve, order 9, with 18 levels of geometric refinement at every corner. Needs the `bench` extra.
"""

import functools
from pathlib import Path

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry


def lshape_mesh(maxh: float, levels: int, factor: float, every_corner: bool) -> ng.Mesh:
    """Materials 1, 2 and 3 have the conductivities sigma1, 1 and sigma2."""
    geometry = SplineGeometry()
    corners = [(0, 0), (0.5, 0), (0.5, 0.5), (1, 0.5), (1, 1), (0.5, 1), (0, 1), (0, 0.5)]
    points = [geometry.AppendPoint(*c, hpref=int(every_corner or c == (0.5, 0.5))) for c in corners]
    for i, material in enumerate([1, 1, 3, 3, 3, 2, 2, 1]):
        geometry.Append(["line", points[i], points[(i + 1) % 8]], leftdomain=material, rightdomain=0, bc="wall")
    geometry.Append(["line", points[2], points[7]], leftdomain=1, rightdomain=2, bc="interface")
    geometry.Append(["line", points[2], points[5]], leftdomain=2, rightdomain=3, bc="interface")
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=maxh))
    if levels:
        mesh.RefineHP(levels, factor)
    return mesh


class Solver:
    """Assembles, factorises and solves for each pair of conductivities."""

    def __init__(self, mesh: ng.Mesh, order: int, condense: bool = False) -> None:
        self.space, self.condense = ng.H1(mesh, order=order, dirichlet="wall"), condense
        u, v = self.space.TnT()
        self.sigma = ng.Parameter(1.0), ng.Parameter(1.0)
        k = ng.CoefficientFunction([self.sigma[0], 1.0, self.sigma[1]])
        self.stiffness = ng.BilinearForm(k * ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True, condense=condense)
        self.load = ng.LinearForm(v * ng.dx).Assemble().vec
        self.u = self.load.CreateVector()

    def energy(self, sigma1: float, sigma2: float) -> float:
        self.sigma[0].Set(sigma1)
        self.sigma[1].Set(sigma2)
        a = self.stiffness.Assemble()
        inverse = a.mat.Inverse(self.space.FreeDofs(self.condense), inverse="sparsecholesky")
        if self.condense:
            self.u.data = inverse * (self.load + a.harmonic_extension_trans * self.load)
            self.u.data += a.harmonic_extension * self.u + a.inner_solve * self.load
        else:
            self.u.data = inverse * self.load
        return -ng.InnerProduct(self.load, self.u) / 2


if __name__ == "__main__":
    # The problem is symmetric in the two conductivities.
    energy = functools.cache(Solver(lshape_mesh(0.12, 18, 0.2, True), 9, condense=True).energy)
    sigmas = (10 ** -np.cos(np.pi * np.arange(21) / 20)).tolist()
    rows = [f"{a!r},{b!r},{energy(*sorted((a, b))):.12e}" for a in sigmas for b in sigmas]
    Path(__file__).with_name("lshape_energies.csv").write_text("\n".join(["sigma1,sigma2,energy", *rows, ""]))
