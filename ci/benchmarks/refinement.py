"""`tolerance=` on unstructured meshes: its unknowns against NGSolve's adaptive loop, and how its cost grows.

Usage: refinement.py [unknowns] [scaling] [CASE]...
"""

import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import ngsolve as ng
import numpy as np
from first_answer import ON_MESH
from netgen import meshing
from timing import table

import rfem_core as rfem

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import nist
from support import LSHAPE_ENERGY, mesh, poisson, triangulated_square

# Flux recovery sees only the jumps between cells, which carry the error at an odd degree.
DEGREE = 3
BULK = 0.5
KELLOGG_CONTRAST = 161.4476387975881


class Case(NamedTuple):
    problem: rfem.Problem
    tolerance: float
    # For NGSolve: the exact solution, or else None for a unit source with u = 0 on the boundary.
    exact: object = None
    conductivity: object = 1.0


def square(low):
    unit = triangulated_square(4)
    return rfem.make_mesh(low + (1 - low) * unit.points, unit.cells)


def kellogg():
    tau, rho, sigma, pi = 0.1, np.pi / 4, -14.92256510455152, np.pi
    heights = np.cos(tau * np.array([pi / 2 - sigma, rho, sigma, pi / 2 - rho]))
    phases = [pi / 2 - rho, pi - sigma, pi + rho, 3 * pi / 2 + sigma]
    angle = pi + ng.atan2(-ng.y, -ng.x)
    first, second, third, fourth = (height * ng.cos(tau * (angle - at)) for height, at in zip(heights, phases))
    mu = ng.IfPos(angle - pi, ng.IfPos(ng.x, fourth, third), ng.IfPos(ng.x, first, second))
    exact = (ng.x**2 + ng.y**2) ** (tau / 2) * mu
    return Case(nist.kellogg().replace(domain=square(-1)), 3e-2, exact, ng.IfPos(ng.x * ng.y, KELLOGG_CONTRAST, 1))


def front():
    exact = ng.atan(1000 * (ng.sqrt((ng.x + 0.05) ** 2 + (ng.y + 0.05) ** 2) - 0.7))
    return Case(nist.front(1000).replace(domain=square(0)), 5e-2, exact)


def peak():
    exact = ng.exp(-1e5 * ((ng.x - 0.51) ** 2 + (ng.y - 0.117) ** 2))
    return Case(nist.peak(1e5, (0.51, 0.117)).replace(domain=square(0)), 3e-3, exact)


CASES = {
    "L-shape": lambda: Case(poisson(mesh("lshape"), exact_energy=LSHAPE_ENERGY), 5e-4),
    "Kellogg": kellogg,
    "front": front,
    "peak": peak,
    "Fichera": lambda: Case(poisson(mesh("fichera")), 3e-2),
}


def netgen_mesh(part):
    d = part.dimension
    result = meshing.Mesh(dim=d)
    result.AddPoints(np.pad(part.points, ((0, 0), (0, 3 - d))))
    result.AddElements(d, result.AddRegion("body", d), part.cells.astype(np.int32))
    result.AddElements(d - 1, result.AddRegion("wall", d - 1), part.boundary_faces("boundary").astype(np.int32))
    return ng.Mesh(result)


def recovered_flux(solution, k, degree):
    """By local means; but across a jump in k those mislead, so there by a weighted projection."""
    flux = ng.GridFunction(ng.HDiv(solution.space.mesh, order=max(degree - 1, 1)))
    if isinstance(k, float):
        flux.Set(k * ng.grad(solution))
    else:
        sigma, tau = flux.space.TnT()
        mass = ng.BilinearForm(sigma * tau / k * ng.dx, symmetric=True).Assemble()
        load = ng.LinearForm(ng.grad(solution) * tau * ng.dx).Assemble()
        flux.vec.data = mass.mat.Inverse(inverse="sparsecholesky") * load.vec
    return flux


def ngsolve_loop(case, degree):
    """From the same first mesh, with flux recovery and bulk marking. It yields the unknowns and the solution."""
    grid, k = netgen_mesh(case.problem.domain), case.conductivity
    is_manufactured = case.exact is not None and isinstance(k, float)
    source = -sum(case.exact.Diff(x).Diff(x) for x in (ng.x, ng.y)) if is_manufactured else float(case.exact is None)
    while True:
        space = ng.H1(grid, order=degree, dirichlet="wall")
        u, v = space.TnT()
        a = ng.BilinearForm(k * ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble()
        f = ng.LinearForm(ng.CF(source).Compile() * v * ng.dx(bonus_intorder=20 * is_manufactured)).Assemble()
        solution = ng.GridFunction(space)
        if case.exact is not None:
            solution.Set(case.exact, ng.BND, bonus_intorder=10)
        inverse = a.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        solution.vec.data += inverse * (f.vec - a.mat * solution.vec)
        yield sum(space.FreeDofs()), solution
        gap = ng.Norm(k * ng.grad(solution) - recovered_flux(solution, k, degree)) ** 2 / k
        squares = np.array(ng.Integrate(gap, grid, element_wise=True, order=2 * degree))
        order = np.argsort(-squares)
        marked = np.zeros(len(squares), bool)
        marked[order[: np.searchsorted(np.cumsum(squares[order]), BULK * squares.sum()) + 1]] = True
        (grid.ngmesh.Elements2D() if grid.dim == 2 else grid.ngmesh.Elements3D()).NumPy()["refine"] = marked
        grid.Refine()


def energy_of(solution):
    return -ng.Integrate(solution, solution.space.mesh) / 2


def error_of(case, solution, energy):
    """In the energy norm, relative."""
    grid, k, u = solution.space.mesh, case.conductivity, case.exact
    if u is None:
        return np.sqrt(1 - energy_of(solution) / energy)
    gradient, own = ng.CF((u.Diff(ng.x), u.Diff(ng.y))).Compile(), ng.grad(solution)
    if isinstance(k, float):
        error, norm = (ng.Integrate(g * g, grid, order=20) for g in (gradient - own, gradient))
    else:
        # No rule resolves Kellogg's singularity. As u has no source, a(u, v) is an integral over the boundary.
        outwards = ng.IfPos(ng.x**2 - ng.y**2, gradient[0] * ng.x, gradient[1] * ng.y)
        norm, mixed = (ng.Integrate(k * outwards * v, grid, ng.BND, order=20) for v in (u, solution))
        error = norm - 2 * mixed + ng.Integrate(k * own * own, grid)
    return np.sqrt(error / norm)


def unknowns_row(name):
    """NGSolve's unknowns are interpolated to our error, between its last two meshes."""
    case = CASES[name]()
    best = rfem.adapt(case.problem, tolerance=case.tolerance, degree=DEGREE)
    energy, error = case.problem.exact_energy, best.relative_error
    if error is None:
        energy = next(energy_of(solution) for dofs, solution in ngsolve_loop(case, 4) if dofs > 40_000)
        error = np.sqrt(1 - best.energy / energy)
    steps = []
    for dofs, solution in ngsolve_loop(case, DEGREE):
        steps.append((error_of(case, solution, energy), dofs))
        if steps[-1][0] <= error:
            break
    theirs = np.exp(np.interp(np.log(error), *np.log(steps[:-3:-1]).T))
    return name, f"{error:.2e}", best.dofs, round(theirs), f"{best.dofs / theirs:.2f}"


def scaling_row(tolerance):
    program = f"""{ON_MESH}
import time, timing
started = time.perf_counter()
best = rfem.adapt(problem, tolerance={tolerance}, degree=1, max_dofs=10**6)
spent = time.perf_counter() - started
print(f"{{best.relative_error:.2e}}|{{best.dofs}}|{{spent:.1f}} s|{{timing.peak_megabytes():.0f}} MB")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=Path(__file__).parent)
    assert done.returncode == 0, done.stderr
    return tolerance, *done.stdout.strip().split("|")


if __name__ == "__main__":
    ng.ngsglobals.msg_level = 0
    parts = sys.argv[1:] or ["unknowns", "scaling"]
    if names := [name for name in CASES if name in parts or "unknowns" in parts]:
        table(["problem", "error", "rfem", "NGSolve", "ratio"], map(unknowns_row, names))
    if "scaling" in parts:
        table(["tolerance", "error", "unknowns", "time", "peak memory"], map(scaling_row, [3e-2, 1e-2, 3.6e-3]))
