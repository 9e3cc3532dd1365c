"""Eigenvalues and modes, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import block, mesh, need, value

import rfem_core as rfem
from rfem_core.solver import eigen

LSHAPE = np.array([38.558895, 60.789008, 8 * np.pi**2])
MEMBRANE = [rfem.Diffusion(1.0), rfem.Mass(1.0)]


def drum(domain, modes, **more):
    return rfem.Problem(domain=domain, modes=modes, **{"terms": MEMBRANE, "dirichlet": {"boundary": 0.0}, **more})


def of_box(sides, count, first=1):
    waves = np.array(list(itertools.product(range(first, 9), repeat=len(sides))))
    return np.sort(((np.pi * waves / sides) ** 2).sum(1))[:count]


RECTANGLE = drum(rfem.Box((0, "a"), (0, 1)), 4, parameters={"a": rfem.Parameter(0.7, 1.3)})


@pytest.mark.parametrize("backend", ["auto", "scipy", "banded", "petsc", "mumps", "jax"])
def test_no_copy_of_a_repeated_eigenvalue_is_skipped(backend):
    solution = rfem.solve(
        drum(rfem.Box(*[(0, 1)] * 3), 11), 3, degree=3, backend=backend if backend == "auto" else need(backend)
    )
    errors = solution.eigenvalues / of_box(np.ones(3), 11) - 1
    assert (errors > 0).all() and errors.max() < 0.02


def test_a_mode_that_lanczos_misses_is_found(monkeypatch):
    plain = eigen.eigsh

    def forgetful(operator, count, *arguments, **options):
        found, x = plain(operator, count + (count > 1), *arguments, **options)
        kept = np.delete(np.argsort(found), 1) if count > 1 else [0]
        return found[kept], x[:, kept]

    monkeypatch.setattr(eigen, "eigsh", forgetful)
    stiffness = np.array([1.0, 2, 2, *range(3, 40)])
    assert 1 / eigen._by_arpack(sparse.eye_array(40, format="csr"), lambda b: b / stiffness, 3)[0] == pytest.approx(
        [1, 2, 2]
    )


@settings(max_examples=10)
@given(st.floats(0.3, 3), st.integers(1, 3))
def test_eigenvalues_are_upper_bounds_and_their_estimates_hold(a, degree):
    solution = rfem.solve(RECTANGLE, 6, degree=degree, parameters={"a": a})
    errors = solution.eigenvalues / of_box(np.array([a, 1]), 4) - 1
    assert (errors > 0).all()
    assert [solution.estimate_error(f"eigenvalue_{i}") for i in range(4)] == pytest.approx(1.25 * errors, rel=0.05)
    assert solution.estimate_error() == pytest.approx(np.sqrt(errors.max()), rel=0.05)


@pytest.mark.parametrize("domain", [rfem.Box((0, 1), (0, 1)), block((5, 5), True)])
def test_modes_are_normalised_and_have_outputs_and_estimates_of_their_own(domain):
    outputs = {
        "mass": rfem.Integral(lambda u, x, p: 3 * u.value**2),
        "peak": rfem.Maximum(value),
        "force": rfem.BoundaryReaction("boundary"),
    }
    problem = drum(domain, 2, terms=[rfem.Diffusion(2.0), rfem.Mass(3.0)], outputs=outputs)
    solution = rfem.solve(problem, 5 if isinstance(domain, rfem.Box) else None, degree=3)
    first, second = solution.mode(0), solution.mode(-1)
    assert solution.outputs == first.outputs and second.outputs["mass"] == pytest.approx(1)
    assert first.outputs["peak"] == pytest.approx(2 / np.sqrt(3), rel=2e-3)
    assert first.outputs["force"] == pytest.approx(-32 / np.sqrt(3), rel=1e-4)
    # The second is one of two, so the richer space has any mix of both.
    error = np.sqrt(solution.eigenvalues[1] / (10 / 3 * np.pi**2) - 1)
    assert second.estimate_error() == pytest.approx(error, rel=0.05)
    with pytest.raises(rfem.RfemError, match="index of a mode"):
        solution.mode(2)


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_a_free_beam_has_three_rigid_modes(backend):
    """And then that of Euler and Bernoulli, which shear and rotary inertia lower a little."""
    terms = [rfem.Elasticity(210e9, 0.3, plane="stress"), rfem.Mass(7850.0)]
    beam = drum(rfem.Box((0, 1), (0, 0.005)), 4, terms=terms, dirichlet={})
    solution = rfem.solve(beam, (8, 1), degree=4, backend=backend)
    assert list(solution.eigenvalues[:3]) == [0, 0, 0] and solution.mode(0).estimate_error() == 0
    assert solution.eigenvalues[3] == pytest.approx(4.730040745**4 * 210e9 * 0.005**2 / 12 / 7850, rel=1e-3)
    assert solution.estimate_error() < 0.01


def test_masses_in_a_region_and_at_an_end():
    """With no mass of its own, a bar is a spring. Periodic ends make a ring."""
    tip = drum(rfem.Box(x=(0, 2)), 1, terms=[rfem.Diffusion(3.0), rfem.Mass(5.0, on="xmax")], dirichlet={"xmin": 0.0})
    assert rfem.solve(tip, 4, degree=2).eigenvalues == pytest.approx([0.3])
    half = tip.replace(terms=[rfem.Diffusion(1.0), rfem.Mass(1.0, region={"x": (1, 2)})], domain=rfem.Box(x=(0, 1, 2)))
    assert rfem.solve(half, 6, degree=4).eigenvalues == pytest.approx([0.8603335890**2])  # k tan k = 1
    ring = drum(rfem.Box(x=(0, 1)), 3, dirichlet={}, periodic=[("xmin", "xmax")])
    assert rfem.solve(ring, 8, degree=5).eigenvalues == pytest.approx([0, 4 * np.pi**2, 4 * np.pi**2])


@pytest.mark.slow
def test_derivatives_of_eigenvalues_where_they_cross_and_of_a_mode():
    problem = RECTANGLE.replace(modes=3, outputs={"mean": rfem.Mean(value)})

    def results(a):
        solution = rfem.solve(problem, 4, degree=4, parameters={"a": a})
        return jnp.array([solution.eigenvalues[1:].sum(), solution.outputs["mean"]])

    def exact(a):
        return jnp.array([5 * np.pi**2 * (1 + 1 / a**2), 8 / np.pi**2 / jnp.sqrt(a)])

    for derivative, a in ((jax.jacrev, 1.0), (jax.hessian, 1.2)):
        assert np.asarray(jax.jit(derivative(results))(a)) == pytest.approx(np.asarray(derivative(exact)(a)), rel=1e-4)


@pytest.mark.slow
def test_the_lshape_gains_a_factor_of_eight():
    problem = drum(rfem.get_problem("lshape").domain, 3)
    uniform, best = (run(problem, 16, degree=2).eigenvalues / LSHAPE - 1 for run in (rfem.solve, rfem.adapt))
    assert (best > 0).all() and best[0] < uniform[0] / 8


@pytest.mark.slow
@pytest.mark.parametrize(("goal", "tolerance"), [(0, 1e-4), ("eigenvalues", 1e-3), (None, 2e-2)])
def test_refinement_meets_a_tolerance(goal, tolerance):
    errors = rfem.adapt(drum(mesh("lshape"), 3), goal=goal, tolerance=tolerance).eigenvalues / LSHAPE - 1
    assert 0 < (errors[0] if goal == 0 else errors.max()) < (tolerance if goal is not None else tolerance**2)


@pytest.mark.slow
def test_training_passes_through_a_crossing(tmp_path):
    problem = RECTANGLE.replace(modes=2)
    model = rfem.train(problem, 5, steps=80, samples=24, goal=1)
    model.save(tmp_path / "drum.rfem")
    sides = np.array([0.7, 0.9, 1.0, 1.1, 1.3])
    sweep = rfem.load(tmp_path / "drum.rfem", problem).solve_many({"a": sides}, estimate=True)
    exact = np.array([of_box(np.array([a, 1]), 2) for a in sides])
    uniform = np.array([rfem.solve(problem, 5, parameters={"a": a}).eigenvalues for a in sides])
    assert (sweep.eigenvalues > exact).all() and (sweep.eigenvalues < uniform)[:, 1].all()
    assert sweep.output_errors["eigenvalue_1"] == pytest.approx(1.25 * (sweep.eigenvalues / exact - 1)[:, 1], rel=0.05)
    with pytest.raises(rfem.RfemError, match="modes"):
        rfem.load(tmp_path / "drum.rfem", RECTANGLE)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"modes": None}, "Give it modes="),
        ({"modes": 0}, "modes"),
        ({"modes": 9}, "only 3 unknowns"),
        ({"terms": MEMBRANE[:1]}, "needs a Mass"),
        ({"terms": [*MEMBRANE, rfem.Source(1.0)]}, "no loads"),
        ({"terms": [*MEMBRANE, rfem.Advection(1.0)]}, "symmetric"),
        ({"terms": [rfem.Diffusion(1.0), rfem.Mass(-1.0)]}, "density"),
        ({"terms": [rfem.Diffusion(1.0), rfem.Mass(0.0)]}, "mass"),
        ({"dirichlet": {"xmin": 1.0}}, "at rest"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(rfem.RfemError, match=message):
        rfem.solve(drum(rfem.Box(x=(0, 1)), 2).replace(**changes), 4)


@pytest.mark.parametrize(("dirichlet", "index", "root"), [({"xmin": 0.0}, 0, 1.875104069), ({}, 3, 4.730040745)])
def test_a_slender_beam_has_an_estimate(dirichlet, index, root):
    terms = [rfem.Elasticity(210e9, 0.3, plane="stress"), rfem.Mass(7850.0)]
    solution = rfem.solve(drum(rfem.Box((0, 1), (0, 0.004)), 4, terms=terms, dirichlet=dirichlet), (20, 2), degree=3)
    assert solution.eigenvalues[index] == pytest.approx(root**4 * 210e9 * 0.004**2 / 12 / 7850, rel=5e-3)
    assert solution.estimate_error(index) < 5e-3


def test_few_masses_on_a_large_mesh_and_signs_that_stay():
    tip = drum(rfem.Box(x=(0, 2)), 1, terms=[rfem.Diffusion(3.0), rfem.Mass(5.0, on="xmax")], dirichlet={"xmin": 0.0})
    assert rfem.solve(tip, 300).eigenvalues == pytest.approx([0.3])
    string = drum(rfem.Box(x=(0, 1)), 3)
    middles = [rfem.solve(string, n, degree=3).mode(2)([0.5])[0] for n in (7, 8, 9, 100)]
    assert middles == pytest.approx([-np.sqrt(2)] * 4, rel=1e-2)


def test_the_strain_energy_of_a_rigid_mode_is_zero_with_no_warning():
    problem = rfem.Problem(
        domain=rfem.Box((0, 2), (0, 1)),
        terms=[rfem.Elasticity(1.0, 0.3), rfem.Mass(1.0)],
        modes=4,
        outputs={"energy": rfem.Integral(lambda u, x, p: (u.stress * u.strain).sum() / 2)},
    )
    solution = rfem.solve(problem, 4, degree=2)
    assert [solution.mode(i).outputs["energy"] for i in range(4)] == pytest.approx(solution.eigenvalues / 2)
