"""One energy-and-gradient step on a Gmsh mesh of the L-shape, against scikit-fem's assembly and solve."""

from pathlib import Path

import skfem
from skfem.models.poisson import laplace, unit_load
from skfem_peer import skfem_solve
from steps import GradientStep
from timing import duration, peak_megabytes, seconds, table

import rfem_core as rfem


def row(name, refinements):
    coarse = rfem.read_mesh(Path(__file__).parents[2] / "tests" / "data" / "meshes" / name)
    mesh = skfem.MeshTri(coarse.points.T.copy(), coarse.cells.T.copy()).refined(refinements)
    held, domain = mesh.boundary_nodes(), rfem.make_mesh(mesh.p.T, mesh.t.T)
    problem = rfem.Problem(domain=domain, terms=[rfem.Diffusion(1.0), rfem.Source(1.0)], dirichlet={"boundary": 0.0})
    step = GradientStep(problem, domain, "auto")
    step()
    peak = peak_megabytes()

    ours, theirs = seconds(step, skfem_solve(mesh, laplace, unit_load, held), budget=2.0)
    return (
        f"{len(domain.points):,}",
        step.equation.solver.name,
        duration(ours),
        duration(theirs),
        f"{theirs / ours:.1f} ×",
        f"{peak:.0f} MB",
    )


if __name__ == "__main__":
    cases = [("lshape.msh", 1), ("lshape_fine.msh", 1), ("lshape_fine.msh", 4)]
    table(["nodes", "backend", "rfem", "scikit-fem", "ratio", "peak memory"], (row(*case) for case in cases))
