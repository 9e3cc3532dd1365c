"""The multigrid backend, what a pattern tells it, and how `auto` weighs memory."""

import numpy as np
import pytest
from support import mesh, need, poisson

import rfem_core as rfem
from rfem_backends.multigrid import backend as multigrid
from rfem_core import testing
from rfem_core.equations.choice import equation_for
from rfem_core.equations.guard import first_rule
from rfem_core.solver.backend import fastest_backend

CUBE = rfem.Box((0, 1), (0, 1), (0, 1))
SLOW = pytest.mark.slow


def iterating(steps, **options):
    """The backend, made to fail if it needs more than so many steps."""
    return rfem.get_backend("multigrid", max_steps=steps, fallback=False, **options)


def solid(domain, nu=0.3, held=None):
    terms = [rfem.Elasticity(1.0, nu), rfem.Source((0.3, 0.2, -1.0))]
    return rfem.Problem(domain=domain, terms=terms, dirichlet=held or {"xmin": 0.0})


def beam(length):
    return rfem.Box((0, length), (0, 1), (0, 1))


def matrix_of(problem, elements, degree):
    equation = equation_for(problem, elements, degree, "scipy")
    operator = equation.operator(equation.initial, equation.form.defaults, first_rule(equation))
    values = equation.unknowns.assemble(operator.jacobian(), operator.free()).values
    return equation.pattern, equation.pattern.matrix(values)


def free_body(domain, **more):
    return rfem.Problem(domain=domain, terms=[rfem.Elasticity(1.0, 0.3), rfem.Mass(1.0)], modes=7, **more)


@pytest.mark.parametrize(("name", "count"), [("box", 6), ("parts/le1_order2", 3), ("lshape_triangles_and_quads", 3)])
def test_rigid_motions_store_no_energy(name, count):
    pattern, matrix = matrix_of(free_body(CUBE if name == "box" else mesh(name)), 2 if name == "box" else None, 3)
    motions = pattern.rigid_motions
    assert np.linalg.matrix_rank(motions) == count and pattern.block_size == pattern.dimension
    assert np.abs(matrix @ motions).max() < 1e-11 * np.abs(motions).max()


def sheared_square():
    """Its rollers are oblique, and it is held in one component elsewhere."""
    t = np.reshape(np.meshgrid(*[np.linspace(0, 1, 4)] * 2, indexing="ij"), (2, -1)).T
    corners = (np.arange(3)[:, None] * 4 + np.arange(3)).reshape(-1, 1) + [0, 4, 5, 1]
    edges = np.array([[0, 1], [1, 2], [2, 3]])
    boundaries = {"slope": 4 * edges, "side": edges}
    domain = rfem.make_mesh(t + t[:, :1] * [0, 0.5], corners, boundaries=boundaries)
    held = {"slope": {"normal": 0.0}, "side": {"x": 0.0}}
    return rfem.Problem(domain=domain, terms=[rfem.Elasticity(1.0, 0.3), rfem.Mass(1.0)], dirichlet=held, modes=1)


@pytest.mark.parametrize("kind", ["rollers", "periodic box"])
def test_the_coarse_space_is_that_of_degree_one(kind):
    """The Galerkin matrix P^T A P has the eigenvalues of the matrix that is assembled at degree 1."""
    periodic = free_body(rfem.Box((0, 1), (0, 2)), periodic=[("xmin", "xmax")], dirichlet={"ymin": 0.0})
    problem, elements = (sheared_square(), None) if kind == "rollers" else (periodic, 3)
    (pattern, matrix), (linear_pattern, linear) = (matrix_of(problem, elements, degree) for degree in (3, 1))
    prolongation, unknowns = pattern.coarse_space
    coarse = (prolongation.T @ matrix @ prolongation).toarray()
    assert np.linalg.eigvalsh(coarse) == pytest.approx(np.linalg.eigvalsh(linear.toarray()), rel=1e-2)
    assert prolongation[unknowns].toarray() == pytest.approx(np.eye(len(unknowns)))
    assert linear_pattern.coarse_space is None and pattern.block_size == (1 if kind == "rollers" else 2)


@SLOW
def test_conformance_in_3d_with_algebraic_levels():
    testing.check_backend(iterating(500, coarsest=10), 3)


CONTRAST = rfem.Problem(
    domain=rfem.Box((0, 0.4, 0.6, 1), (0, 0.4, 0.6, 1), (0, 1)),
    terms=[rfem.Diffusion(1.0), rfem.Diffusion(1e8, region={"x": (0.4, 0.6), "y": (0.4, 0.6)}), rfem.Source(1.0)],
    dirichlet={"xmin": 0.0},
)
SYMMETRIC = {"xmin": {"x": 0.0}, "ymin": {"y": 0.0}, "zmin": {"z": 0.0}}
QUICKLY_SOLVED = {
    "tetrahedra": (lambda: poisson(mesh("fichera")), None, 3, {}, 40),
    "slender": (lambda: solid(beam(100)), (100, 1, 1), 2, {}, 80),
    "contrast": (lambda: CONTRAST, 5, 2, {}, 40),
    "algebraic": (lambda: solid(CUBE, held=SYMMETRIC), 10, 1, {"coarsest": 30}, 40),
    "both": (lambda: solid(beam(10)), (30, 3, 3), 2, {"coarsest": 100}, 80),
}


@pytest.mark.parametrize("name", QUICKLY_SOLVED)
def test_it_needs_few_steps(name):
    problem, elements, degree, options, steps = QUICKLY_SOLVED[name]
    backends = (iterating(steps, **options), "banded")
    found, direct = (rfem.solve(problem(), elements, degree=degree, backend=b) for b in backends)
    assert found.values == pytest.approx(direct.values, abs=1e-6 * np.abs(direct.values).max())


GRADED = [np.linspace(0, 1, 5), np.linspace(0, 1, 9) ** 5, np.linspace(0, 1, 9) ** 5]


@pytest.mark.parametrize(
    ("nu", "axes"), [(0.49999, [np.linspace(0, 1, 5)] * 3), (0.3, GRADED)], ids=["rubber", "graded"]
)
def test_a_direct_solver_takes_over_where_it_stalls(nu, axes):
    def solved(backend):
        return rfem.solve(solid(CUBE, nu), mesh=axes, degree=2, backend=backend)

    with pytest.raises(rfem.SolverError, match="'multigrid'.*after 150 steps, and `fallback` is off.*squarer cells"):
        solved(iterating(multigrid.LEAST_STEPS))
    assert solved("multigrid").energy == pytest.approx(solved("scipy").energy, rel=1e-9)


def test_modes_of_a_free_body():
    found, dense = (rfem.solve(free_body(beam(3)), (3, 1, 1), degree=2, backend=b) for b in ("multigrid", "auto"))
    assert found.eigenvalues == pytest.approx(dense.eigenvalues, rel=1e-8)


def test_the_users_random_numbers_are_left_alone():
    before = np.random.get_state()[1:3]
    rfem.solve(solid(CUBE), 4, backend=iterating(100, coarsest=10))
    assert all(map(np.array_equal, before, np.random.get_state()[1:3]))


@SLOW
def test_petsc_gets_the_rigid_motions():
    """With one vector of ones in their place, this beam does not converge in so many steps."""
    quick = rfem.get_backend(need("petsc"), ksp_max_it=200)
    found, direct = (rfem.solve(solid(beam(20)), (40, 2, 2), degree=2, backend=b) for b in (quick, "banded"))
    assert found.energy == pytest.approx(direct.energy, rel=1e-8)


def test_auto_weighs_memory_and_what_cannot_fit_is_refused(monkeypatch):
    pattern = equation_for(solid(CUBE), 3, 1, "scipy").pattern
    assert fastest_backend(pattern).name == "banded"
    monkeypatch.setattr(type(rfem.get_backend("banded")), "bytes_needed", lambda self, pattern: 2e9)
    monkeypatch.setattr(type(rfem.get_backend("banded")), "cost", lambda self, pattern: 0.0)
    assert fastest_backend(pattern).name != "banded"
    monkeypatch.setattr("rfem_core.solver.backend.total_bytes", lambda: 1e9)
    with pytest.raises(rfem.RfemError, match="144 unknowns.*'banded' needs about 2 GB.*has 1 GB. Use backend="):
        rfem.solve(solid(CUBE), 3, backend="banded")
    monkeypatch.setattr("rfem_core.solver.backend.total_bytes", lambda: 1e3)
    with pytest.raises(rfem.RfemError, match="Use fewer elements"):
        rfem.solve(solid(CUBE), 3)


def test_a_rough_solve_from_a_near_function_corrects_it_and_its_supports():
    terms, held = [rfem.Elasticity(1.0, 0.3), rfem.Source((0.3, 0.2, -1.0))], {"xmin": 0.02, "ymin": {"normal": 0.01}}
    equation = equation_for(rfem.Problem(domain=mesh("fichera"), terms=terms, dirichlet=held), None, 2, "multigrid")
    arguments = equation.initial, equation.form.defaults, first_rule(equation)
    exact = equation.solve_on_host(*arguments).u
    noise = 1e-2 * np.abs(exact).max() * np.random.default_rng(0).normal(size=exact.shape)
    miss = np.abs(equation.solve_from(exact + noise, *arguments).u - exact).max() / np.abs(noise).max()
    assert 1e-9 < miss < 1e-2
