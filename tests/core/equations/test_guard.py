"""No false energies: the optimiser must not profit from quadrature or from interpolated Dirichlet data."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import gradient_error, mesh, triangulated_square, uniform_mesh

import rfem_core as rfem

EXACT = rfem.get_problem("sigmoid-1d")
PLAIN = EXACT.replace(
    terms=[
        rfem.Diffusion(1.0),
        rfem.Source(
            lambda x, p: 2 * p["alpha"] ** 3 * (x[0] - p["s"]) / (1 + (p["alpha"] * (x[0] - p["s"])) ** 2) ** 2
        ),
        EXACT.terms[2],
    ]
)


@pytest.mark.parametrize("alpha", [50, pytest.param(500, marks=pytest.mark.slow)])
def test_the_papers_trap(alpha):
    parameters = {"alpha": alpha, "s": 0.5}
    plain, exact = (rfem.adapt(problem, 10, parameters=parameters) for problem in (PLAIN, EXACT))
    assert plain.energy > float(EXACT.exact_energy(parameters))
    assert plain.energy == pytest.approx(rfem.solve(EXACT, mesh=plain.mesh, parameters=parameters).energy, rel=1e-9)
    assert plain.relative_error < 1.02 * exact.relative_error


@pytest.mark.slow
def test_training_is_guarded_too():
    model = rfem.train(PLAIN, 10, steps=400, samples=256)
    test = model.samples["test"]
    energies = model.solve_many(test).energy
    for i in range(0, len(energies), 8):
        parameters = {name: column[i] for name, column in test.items()}
        assert energies[i] == pytest.approx(
            rfem.solve(EXACT, mesh=model.mesh(parameters), parameters=parameters).energy, rel=1e-8
        )
    errors = [m.evaluate()["test"]["adapted"]["mean"] for m in (model, rfem.train(EXACT, 10, steps=400, samples=256))]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.parametrize(
    ("mirrored", "n", "best"),
    [(False, 16, 0.062996), (True, 16, 0.062996), pytest.param(True, 256, 0.004362, marks=pytest.mark.slow)],
)
def test_a_singular_source_as_a_plain_function(mirrored, n, best):
    held, loaded = ("xmax", "xmin") if mirrored else ("xmin", "xmax")
    terms = [
        rfem.Diffusion(1.0),
        rfem.Source(lambda x, p: 0.21 * (1 - x[0] if mirrored else x[0]) ** -1.3),
        rfem.Neumann(0.7, on=loaded),
    ]
    problem = rfem.Problem(domain=rfem.Box(x=(0, 1)), terms=terms, dirichlet={held: 0.0}, exact_energy=-0.49 / 0.8)
    assert 0.999 * best < rfem.adapt(problem, n).relative_error < 1.1 * best


def bump(x, p):
    peak = jnp.exp(-sum((t - c) ** 2 for t, c in zip(x, (p["cx"], p["cy"]))) / p["width"] ** 2)
    return math.prod(4 * t * (1 - t) for t in x) * (p["smooth"] * jnp.cos(p["wave"] * x[0]) + peak)


@functools.cache
def manufactured(dimension):
    return rfem.Problem(
        domain=rfem.Box(*[(0, 1)] * dimension),
        parameters={name: rfem.Parameter(0, 1) for name in ("cx", "cy", "width", "smooth", "wave")},
        terms=[rfem.Diffusion(1.0), rfem.Source(lambda x, p: -jnp.trace(jax.hessian(bump)(x, p)))],
        dirichlet={"boundary": 0.0},
        exact_solution=bump,
    )


def check_manufactured(dimension, parameters):
    """The exact energy and the errors come from the gradient of the solution, on a fine grid of our own."""
    problem = manufactured(dimension)
    slope = jax.jit(jax.vmap(jax.grad(bump), (0, None)))
    t, w = np.polynomial.legendre.leggauss(2000 if dimension == 1 else 700)
    points = np.stack(np.meshgrid(*[(t + 1) / 2] * dimension), -1).reshape(-1, dimension)
    exact = (
        -functools.reduce(np.outer, [w / 2] * dimension).ravel()
        @ (np.asarray(slope(points, parameters)) ** 2).sum(1)
        / 2
    )
    uniform, adapted = (how(problem, 10, parameters=parameters) for how in (rfem.solve, rfem.adapt))
    errors = [
        gradient_error(s, lambda *x: slope(np.column_stack(x), parameters).T, 400 if dimension == 1 else 60)
        for s in (uniform, adapted)
    ]
    assert exact < adapted.energy <= uniform.energy
    assert errors[1] <= errors[0]
    assert np.sqrt(1 - adapted.energy / exact) == pytest.approx(errors[1], rel=1e-4)
    assert adapted.relative_error == pytest.approx(errors[1], rel=1e-4)
    return errors


@pytest.mark.slow
@settings(max_examples=4)
@given(centre=st.floats(0.2, 0.8), width=st.floats(0.005, 0.3), smooth=st.floats(0, 2), wave=st.floats(0, 12))
def test_the_reported_energy_is_never_below_the_exact_one(centre, width, smooth, wave):
    check_manufactured(1, {"cx": centre, "cy": 0.0, "width": width, "smooth": smooth, "wave": wave})


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_peak_ten_times_narrower_than_a_cell(dimension):
    uniform, adapted = check_manufactured(
        dimension, {"cx": 0.43, "cy": 0.67, "width": 0.01, "smooth": 0.0, "wave": 0.0}
    )
    assert adapted < 0.3 * uniform


def wave(x, p):
    return jnp.exp(-2 * np.pi * x[1]) * jnp.sin(2 * np.pi * x[0])


def wave_gradient(x, y):
    return [2 * np.pi * np.exp(-2 * np.pi * y) * part for part in (np.cos(2 * np.pi * x), -np.sin(2 * np.pi * x))]


@pytest.mark.slow
def test_dirichlet_data_cannot_be_hidden_between_nodes():
    problem = rfem.Problem(domain=rfem.Box((0, 1), (0, 1)), terms=[rfem.Diffusion(1.0)], dirichlet={"boundary": wave})
    uniform, adapted = rfem.solve(problem, 12), rfem.adapt(problem, 12)
    error = gradient_error(adapted, wave_gradient)
    assert error < 0.8 * gradient_error(uniform, wave_gradient)
    assert adapted.estimate_error() == pytest.approx(error, rel=0.05)


@pytest.mark.slow
def test_dirichlet_data_on_triangles_and_on_several_boundaries():
    dirichlet = {"xmin": 0.0, "ymin": lambda x, p: jnp.sin(2 * np.pi * x[0]), "ymax": wave, "xmax": 0.0}
    grid = uniform_mesh(rfem.Box((0, 1), (0, 1)), 8)
    domain = rfem.make_mesh(grid.points, np.vstack([grid.cells[:, :3], grid.cells[:, [0, 2, 3]]]))
    problem = rfem.Problem(domain=domain, terms=[rfem.Diffusion(1.0)], dirichlet=dirichlet, exact_solution=wave)
    adapted = rfem.adapt(problem, steps=60)
    assert adapted.relative_error < 0.7 * rfem.solve(problem).relative_error
    assert adapted.estimate_error() == pytest.approx(adapted.relative_error, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "elements", "cure"),
    [(lambda: rfem.Box(x=(0, 1)), 8, "fixed line"), (lambda: mesh("lshape"), None, "interface")],
)
def test_a_jump_inside_cells_is_reported_with_its_cure(domain, elements, cure):
    terms = [rfem.Diffusion(lambda x, p: jnp.where(x[0] < 0.3, 1.0, 10.0)), rfem.Source(1.0)]
    problem = rfem.Problem(domain=domain(), terms=terms, dirichlet={"boundary": 0.0})
    for how in (rfem.solve, rfem.adapt):
        with pytest.warns(rfem.RfemWarning, match=f"Diffusion.*do not converge.*{cure}"):
            how(problem, elements)


def test_a_jump_on_a_fixed_line_is_exact():
    terms = [rfem.Diffusion(lambda x, p: jnp.where(x[0] < 0.3, 1.0, 10.0)), rfem.Neumann(1.0, on="xmax")]
    problem = rfem.Problem(domain=rfem.Box(x=(0, 0.3, 1)), terms=terms, dirichlet={"xmin": 0.0})
    assert rfem.solve(problem, 5).energy == pytest.approx(-(0.3 + 0.07) / 2, rel=1e-12)


@pytest.mark.parametrize(("domain", "elements"), [(rfem.Box((0, 1), (0, 1)), 6), (triangulated_square(5), None)])
def test_data_that_a_later_boundary_takes_over_have_no_say(domain, elements):
    def top(x, p):
        return jnp.sin(np.pi * x[0])

    def adapted(dirichlet):
        problem = rfem.Problem(domain=domain, terms=[rfem.Diffusion(1.0)], dirichlet={**dirichlet, "ymax": top})
        return rfem.adapt(problem, elements, steps=20)

    overlapping, apart = adapted({"boundary": 0.0}), adapted(dict.fromkeys(("xmin", "xmax", "ymin"), 0.0))
    assert overlapping([0.5, 0.5]) == pytest.approx(np.sinh(np.pi / 2) / np.sinh(np.pi), rel=0.1)
    assert overlapping.estimate_error() == pytest.approx(apart.estimate_error(), rel=0.02)
