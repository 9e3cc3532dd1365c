"""Writes rfem_problems/data/lshape_energies.csv: the L-shape's Ritz energy at 21 x 21 Chebyshev points in log10(sigma).

NGSolve, order 9, with 18 levels of geometric refinement at every corner. Needs the `bench` extra.
"""

import functools
from pathlib import Path

import ngsolve as ng
import numpy as np
from affine_peers import lshape
from netgen.geom2d import SplineGeometry

# With these, the polynomial through the table gives the energy to about 1e-9.
CHEBYSHEV_POINTS = 21
ORDER = 9
MAX_CELL_SIZE = 0.12
REFINEMENT_LEVELS = 18
REFINEMENT_FACTOR = 0.2

RE_ENTRANT_CORNER = (0.5, 0.5)


def lshape_mesh(maxh: float, levels: int, factor: float, every_corner: bool) -> ng.Mesh:
    """Return a mesh of the L-shape, whose materials 1, 2 and 3 have the conductivities sigma1, 1 and sigma2."""
    geometry = SplineGeometry()
    corners = [(0, 0), (0.5, 0), (0.5, 0.5), (1, 0.5), (1, 1), (0.5, 1), (0, 1), (0, 0.5)]
    points = [
        geometry.AppendPoint(*corner, hpref=int(every_corner or corner == RE_ENTRANT_CORNER)) for corner in corners
    ]
    wall_materials = [1, 1, 3, 3, 3, 2, 2, 1]
    for start, end, material in zip(points, points[1:] + points[:1], wall_materials):
        geometry.Append(["line", start, end], leftdomain=material, rightdomain=0, bc="wall")
    geometry.Append(["line", points[2], points[7]], leftdomain=1, rightdomain=2, bc="interface")
    geometry.Append(["line", points[2], points[5]], leftdomain=2, rightdomain=3, bc="interface")
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=maxh))
    if levels:
        mesh.RefineHP(levels, factor)
    return mesh


def main() -> None:
    mesh = lshape_mesh(MAX_CELL_SIZE, REFINEMENT_LEVELS, REFINEMENT_FACTOR, every_corner=True)
    solver = lshape(mesh, ORDER)
    energy = functools.cache(lambda *sigmas: solver.energies(np.array([sigmas]))[0])
    angles = np.pi * np.arange(CHEBYSHEV_POINTS) / (CHEBYSHEV_POINTS - 1)
    sigmas = (10 ** -np.cos(angles)).tolist()
    lines = ["sigma1,sigma2,energy"]
    for sigma1 in sigmas:
        for sigma2 in sigmas:
            # The problem is symmetric in the two conductivities.
            low, high = sorted((sigma1, sigma2))
            lines.append(f"{sigma1!r},{sigma2!r},{energy(low, high):.12e}")
    (Path(__file__).parents[2] / "rfem_problems/data/lshape_energies.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
