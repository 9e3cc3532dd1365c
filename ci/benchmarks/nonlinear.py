"""Nonlinear solves against NGSolve's Newton method, and steps of `adapt` and `train` against linear ones."""

import sys
import tempfile
import time
from pathlib import Path

import ngsolve as ng
import numpy as np
from netgen import meshing
from steps import training_block
from timing import ROOT, duration, keep_to_one_core, seconds, table

sys.path.append(str(ROOT / "tests"))

import nonlinear_parts as problems
import solid_peers
from parts import mesh_bracket

import rfem_core as rfem
from rfem_core.adaptation.search import LocalSearch

MESHES = ROOT / "tests/data/meshes"


def refined(path, times):
    mesh = rfem.read_mesh(path)
    for _ in range(times):
        mesh = mesh.refined()
    return mesh


def in_netgen(mesh, boundaries):
    """The same straight cells in 2D."""
    result = meshing.Mesh(dim=2)
    result.AddPoints(np.pad(np.asarray(mesh.points), [(0, 0), (0, 1)]))
    result.AddElements(2, result.AddRegion("all", 2), np.asarray(mesh.cells, np.int32))
    for name in boundaries:
        result.AddElements(1, result.AddRegion(name, 1), np.asarray(mesh.boundary_faces(name), np.int32))
    return ng.Mesh(result)


def p_laplace(times=2, degree=2):
    mesh = refined(MESHES / "lshape_fine.msh", times)
    problem = problems.p_laplace()[0].replace(domain=mesh)
    peer_mesh = in_netgen(mesh, ["boundary"])

    def peer():  # its tangent vanishes at zero, so it starts from Poisson's equation
        space = ng.H1(peer_mesh, order=degree, dirichlet="boundary")
        (u, v), solution = space.TnT(), ng.GridFunction(space)
        poisson = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble().mat
        load = ng.LinearForm(-10 * v * ng.dx).Assemble().vec
        solution.vec.data = poisson.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load
        form = ng.BilinearForm(space, symmetric=True)
        form += ng.Variation(((ng.grad(u) * ng.grad(u) + 1e-40) ** 1.5 / 3 + 10 * u).Compile() * ng.dx)
        ng.solvers.Newton(form, solution, inverse="sparsecholesky", printing=False, maxerr=1e-8)
        return form.Energy(solution.vec)

    return "p-Laplace", lambda: rfem.solve(problem, degree=degree), lambda solution: solution.energy, peer


def cook(times=3, degree=3):
    mesh = refined(MESHES / "parts/cook.msh", times)
    problem, peer_mesh = problems.cook(mesh)[0], in_netgen(mesh, ["clamp", "load"])

    def peer():  # the whole load at once, with its line search
        space = ng.VectorH1(peer_mesh, order=degree, dirichlet="clamp")
        u, solution, mu = space.TrialFunction(), ng.GridFunction(space), 0.4225
        deformation, bulk = ng.Id(2) + ng.Grad(u), 2 * mu * 1.3 / 1.2
        volume, trace = ng.Det(deformation), ng.InnerProduct(deformation, deformation) + 1
        energy = mu / 2 * (volume ** (-2 / 3) * trace - 3) + bulk / 4 * (volume**2 - 1 - 2 * ng.log(volume))
        form = ng.BilinearForm(space, symmetric=True, condense=True)
        form += ng.Variation(energy.Compile() * ng.dx)
        form += ng.Variation(-share * u[1] / 16 * ng.ds("load"))
        for step in np.arange(1, LOAD_STEPS + 1):
            share.Set(step / LOAD_STEPS)
            ng.solvers.Newton(
                form, solution, inverse="sparsecholesky", printing=False, maxerr=1e-8 if step == LOAD_STEPS else 1e-1
            )
        return solution(peer_mesh(48, 52))[1]

    share = ng.Parameter(1.0)
    return "Cook", lambda: rfem.solve(problem, degree=degree), lambda solution: solution.outputs["tip"], peer


LOAD_STEPS = 3  # the fewest with which NGSolve's Newton method does not invert a cell of Cook's membrane


def hot_bracket(folder, degree=2):
    path = mesh_bracket(Path(folder) / "bracket.msh", 4)
    problem, peer_mesh = problems.hot_bracket(rfem.read_mesh(path)), solid_peers.read(path)
    kelvins, conductivities = problems.KELVINS, problems.CONDUCTIVITIES

    def peer():
        space = ng.H1(peer_mesh, order=degree, dirichlet="pin|bolt.")
        (u, v), solution = space.TnT(), ng.GridFunction(space)
        slopes = np.diff(np.diff(conductivities) / np.diff(kelvins), prepend=0)
        k = conductivities[0] + sum(float(s) * ng.IfPos(u - t, u - t, 0) for t, s in zip(kelvins.tolist(), slopes))
        form = ng.BilinearForm(space)
        form += (k * ng.grad(u) * ng.grad(v)).Compile() * ng.dx
        form += (0.8 * 5.670374419e-14 * (u**4 - 300.0**4) * v).Compile() * ng.ds("fillet")
        solution.Set(peer_mesh.BoundaryCF({"pin": 1400, "bolt.": 320}), ng.BND)
        ng.solvers.Newton(form, solution, inverse="umfpack", printing=False, maxerr=1e-5)
        fillet = ng.ds("fillet")
        return ng.Integrate(solution * fillet, peer_mesh) / ng.Integrate(ng.CF(1) * fillet, peer_mesh)

    return "k(T) and radiation in 3D", lambda: rfem.solve(problem, degree=degree), lambda s: s.outputs["fillet"], peer


def solve_row(name, solve, result_of, peer):
    solution = solve()
    ours, theirs = seconds(solve, peer, least=2)
    gap = abs(result_of(solution) / peer() - 1)
    return name, f"{solution.dofs:,}", f"{gap:.0e}", duration(ours), duration(theirs), f"{ours / theirs:.2f}"


def adapt_step(problem, elements, degree):
    """The mean time of a gradient in one `adapt`, after a first one has traced all functions."""
    point, times = LocalSearch._point, []

    def timed(*arguments, **keywords):
        started = time.perf_counter()
        result = point(*arguments, **keywords)
        times.append(time.perf_counter() - started)
        return result

    rfem.adapt(problem, elements, degree=degree, steps=2, progress=False)
    LocalSearch._point = timed
    rfem.adapt(problem, elements, degree=degree, progress=False)
    LocalSearch._point = point
    return np.mean(times)


def linear_twin(problem):
    """The problem with a varying linear term in place of each nonlinear one, so that both need quadrature."""

    def twin(term):
        if isinstance(term, rfem.Radiation):
            return rfem.Robin(lambda x, p: 30 + x[0], term.ambient, on=term.on)
        return rfem.Reaction(lambda x, p: 1 + x[0]) if isinstance(term, rfem.Energy) else term

    terms = list(map(twin, problem.terms))
    if not any(isinstance(term, rfem.Diffusion) for term in terms):
        terms = [rfem.Diffusion(lambda x, p: 1 + x[0]), rfem.Source(-10.0)]
    return problem.replace(terms=terms)


def step_rows():
    for problem, elements in [(problems.p_laplace()[0], 16), (problems.grepl(), 12), (problems.radiator(), 8)]:
        pair = problem, linear_twin(problem)
        nonlinear, linear = (adapt_step(each, elements, 2) for each in pair)
        yield problem.name, "adapt", duration(nonlinear), duration(linear), f"{nonlinear / linear:.1f}"
        if problem.parameters:
            blocks = [training_block(each, elements, 2) for each in pair]
            nonlinear, linear = np.divide(seconds(*(block for block, _ in blocks)), [samples for _, samples in blocks])
            yield problem.name, "train", duration(nonlinear), duration(linear), f"{nonlinear / linear:.1f}"


def moved_rows():
    problem, exact = problems.p_laplace()[0], problems.P_LAPLACE_ENERGY
    for elements in (8, 16):
        solutions = rfem.solve(problem, elements, degree=2), rfem.adapt(problem, elements, degree=2, progress=False)
        uniform, moved = (np.sqrt(1 - solution.energy / exact) for solution in solutions)
        yield elements, f"{uniform:.4f}", f"{moved:.4f}", f"{moved / uniform:.2f}"


if __name__ == "__main__":
    keep_to_one_core()
    chosen = sys.argv[1:] or ["solves", "steps", "moved"]
    if "solves" in chosen:
        with tempfile.TemporaryDirectory() as folder:
            rows = (solve_row(*each) for each in (p_laplace(), cook(), hot_bracket(folder)))
            table(["problem", "unknowns", "results differ by", "rfem", "NGSolve", "ratio"], rows)
    if "steps" in chosen:
        table(["problem", "step of", "nonlinear", "linear", "ratio"], step_rows())
    if "moved" in chosen:
        table(["cells along an axis", "uniform", "moved", "ratio"], moved_rows())
