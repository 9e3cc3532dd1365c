"""A derivative is right, or it is NaN and the solution says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import triangulated_square

import rfem_core as rfem

LINE, HEAT = rfem.Box(x=(0, 1)), rfem.Diffusion(1.0)
PARAMETERS = {"a": rfem.Parameter(0.2, 0.8), "k": rfem.Parameter(1, 3)}
REACTION = {"q": rfem.BoundaryReaction("xmax")}
SLOW = pytest.mark.slow


def bar(*terms, domain=LINE, outputs=REACTION, **more):
    more = {"parameters": PARAMETERS, "dirichlet": {"boundary": 0.0}, **more}
    return rfem.Problem(domain=domain, terms=terms, outputs=outputs, **more)


def output_of(problem, elements=8, degree=2):
    def output(a, k=2.0):
        solution = rfem.solve(problem, elements, degree=degree, parameters={"a": a, "k": k})
        return solution.outputs["q"], solution

    return output


def first(function):
    return lambda *arguments: function(*arguments)[0]


def step(x, p):
    return jnp.where(x[0] < p["a"], p["k"], 0.0)


def test_a_moving_jump_spoils_only_the_derivative_in_its_own_parameter():
    """The reaction is -k a^2 / 2."""
    output = output_of(bar(HEAT, rfem.Source(step)))
    with pytest.warns(rfem.RfemWarning, match=r"'a' moves a jump of Source.*Box\(x=\(0, 'a', 1\)\)"):
        (in_a, in_k), solutions = jax.jit(jax.vmap(jax.grad(output, (0, 1), has_aux=True)))(
            np.array([0.5, 0.43, 1.5]), np.full(3, 2.0)
        )
    assert np.isnan(in_a).tolist() == [True, True, False]
    assert np.asarray(in_k) == pytest.approx([-1 / 8, np.nan, -1 / 2], nan_ok=True)
    assert "do not converge" in solutions.why_nan()
    assert "'a' moves a jump" in solutions.why_nan() and "Rows: 0, 1." in solutions.why_nan()
    assert float(jax.grad(first(output), 1)(0.5, 2.0)) == pytest.approx(-1 / 8)


@SLOW
@pytest.mark.filterwarnings("ignore:.*are NaN, since")
def test_forward_mode_and_mixed_derivatives_of_a_moving_jump():
    output = first(output_of(bar(HEAT, rfem.Source(step))))
    in_a, in_k = jax.jit(jax.jacfwd(output, (0, 1)))(0.5, 2.0)
    assert np.isnan(in_a) and float(in_k) == pytest.approx(-1 / 8)
    for second in (jax.hessian, lambda f: jax.jacrev(jax.jacfwd(f))):
        assert np.isnan(jax.jit(second(lambda z: output(*z)))(np.array([0.5, 2.0]))).ravel()[:3].all()


def looped_step(x, p):
    return jax.lax.fori_loop(0, 2, lambda i, total: total + (x[0] < p["a"] / (1 + i)), 0.0)


LOAD = rfem.Source(1.0)
WARM_LENGTH = {"q": rfem.Integral(lambda u, x, p: u.value > 0.1)}
MOVING = {
    "output": lambda: bar(HEAT, rfem.Source(lambda x, p: 2 * p["a"]), outputs=WARM_LENGTH),
    "conductivity": lambda: bar(rfem.Diffusion(lambda x, p: 1 + step(x, p)), LOAD),
    "slow": lambda: bar(HEAT, rfem.Source(lambda x, p: x[0] < 0.495 + p["a"] / 100)),
    "whole numbers": lambda: bar(HEAT, rfem.Source(lambda x, p: (x[0] + p["a"]).astype(int))),
    "loop": lambda: bar(HEAT, rfem.Source(looped_step)),
    "cells": lambda: bar(HEAT, rfem.Source(lambda x, p: x[0] < 0.125), domain=rfem.Box(x=(0, "a"))),
    "disc": lambda: bar(HEAT, rfem.Source(lambda x, p: x @ x < p["a"]), domain=triangulated_square(3)),
    "wall": lambda: bar(
        HEAT, domain=triangulated_square(3), dirichlet={"xmin": 0.0, "xmax": lambda x, p: step(x[1:], p)}
    ),
}


@pytest.mark.filterwarnings("ignore:The Dirichlet data")
@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW if i else ()) for i, name in enumerate(MOVING)])
def test_every_kind_of_moving_jump_is_found(name):
    problem = MOVING[name]()
    output = output_of(problem, 8 if problem.dimension == 1 else None)
    with pytest.warns(rfem.RfemWarning, match="moves a jump"):
        slope, solution = jax.grad(jax.jit(output), has_aux=True)(0.5)
    assert np.isnan(slope) and "moves a jump" in solution.why_nan()


def test_a_jump_on_a_named_line_has_its_derivatives():
    output = first(output_of(bar(HEAT, rfem.Source(step), domain=rfem.Box(x=(0, "a", 1)))))
    slope, curvature = jax.jit(lambda a: (jax.grad(output)(a), jax.hessian(output)(a)))(0.43)
    assert (float(slope), float(curvature)) == pytest.approx((-2 * 0.43, -2))


@SLOW
def test_a_moving_kink_has_a_first_derivative_and_no_second():
    """For the source (a - x)+, the reaction is -a^3 / 6."""
    ramp = rfem.Source(lambda x, p: jnp.interp(p["a"] - x[0], np.array([0.0, 1.0]), np.array([0.0, 1.0])))
    output = first(output_of(bar(HEAT, ramp)))
    assert float(jax.jit(jax.grad(output))(0.43)) == pytest.approx(-(0.43**2) / 2, rel=1e-3)
    with pytest.warns(rfem.RfemWarning, match="Second derivatives are NaN.*moves a kink"):
        assert np.isnan(jax.jit(jax.hessian(output))(0.43))


@SLOW
def test_a_peak_on_a_moving_kink_has_no_derivative_and_one_beside_it_has():
    """u = x (1 - x) / 2. The peak of u - |x - a| is at a; that of a |u| is a / 8."""

    def slope(function):
        problem = bar(HEAT, rfem.Source(1.0), outputs={"q": rfem.Maximum(function)})
        return jax.jit(jax.grad(output_of(problem), has_aux=True))(0.43)

    with pytest.warns(rfem.RfemWarning, match="lies on a kink"):
        on_kink, solution = slope(lambda u, x, p: u.value - abs(x[0] - p["a"]))
    assert np.isnan(on_kink) and "lies on a kink" in solution.why_nan()
    assert float(slope(lambda u, x, p: p["a"] * abs(u.value))[0]) == pytest.approx(1 / 8)


@SLOW
def test_nodes_that_move_past_a_jump():
    def slope(position, lines):
        problem = bar(HEAT, rfem.Source(lambda x, p: x[0] < position), domain=rfem.Box(x=lines))
        return jax.jit(jax.grad(lambda x: rfem.solve(problem, mesh=x).energy))(np.linspace(0, 1, 5))

    assert np.isfinite(slope(0.5, (0, 0.5, 1))).all()
    with pytest.warns(rfem.RfemWarning, match="the mesh moves a jump"):
        assert np.isnan(slope(0.4, (0, 1))[1:-1]).all()


def test_a_value_of_nan_has_a_slope_of_nan_and_spoils_no_other():
    problem = bar(HEAT, rfem.Source(lambda x, p: p["k"]), requires={"a must be small": lambda p: p["a"] < 0.9})

    def values(z):
        solution = rfem.solve(problem, 4, parameters={"a": z[0], "k": z[1]})
        return solution([0.5, 1.5]), solution

    slopes, solutions = jax.jit(jax.vmap(jax.jacrev(values, has_aux=True)))(np.array([[0.5, 2.0], [1.0, 2.0]]))
    assert np.asarray(slopes[0, 0]) == pytest.approx([0, 1 / 8])
    assert np.isnan(slopes[0, 1]).all() and np.isnan(slopes[1]).all()
    assert "not well posed" in solutions.why_nan() and solutions.why_nan().endswith("Rows: 1.")
    assert not rfem.solve(problem, 4).why_nan()


@SLOW
def test_second_derivatives_with_a_load_and_probes_on_nodes():
    """On (0, L), a unit load at 1/2 gives u(x) = min(x, 1/2) - x / (2 L)."""
    problem = bar(
        HEAT,
        rfem.PointLoad(1.0, at=0.5),
        domain=rfem.Box(x=(0, "k")),
        outputs={"q": rfem.AtPoint(lambda u, x, p: u.value, 0.75)},
    )

    def values(length):
        output, solution = output_of(problem)(0.5, length)
        return jnp.append(solution([0.25, 0.75]), output)

    x = np.array([0.25, 0.75, 0.75])
    value, slope, curvature = jax.jit(lambda t: (values(t), jax.jacrev(values)(t), jax.hessian(values)(t)))(2.0)
    assert np.asarray(value) == pytest.approx(np.minimum(x, 0.5) - x / 4, rel=1e-12)
    assert np.asarray(slope) == pytest.approx(x / 8)
    assert np.asarray(curvature) == pytest.approx(-x / 8)


@pytest.mark.parametrize("a", [0.43, pytest.param(0.5, marks=SLOW)])
def test_the_second_derivative_of_a_peak_that_moves(a):
    """u = x (2 a - x) has its peak a^2 at x = a, inside a cell or on a node."""
    data = {"boundary": lambda x, p: x[0] * (2 * p["a"] - x[0])}
    problem = bar(HEAT, rfem.Source(2.0), outputs={"q": rfem.Maximum(lambda u, x, p: u.value)}, dirichlet=data)
    assert float(jax.jit(jax.hessian(first(output_of(problem, 4))))(a)) == pytest.approx(2, rel=1e-4)


@SLOW
def test_the_second_derivative_of_a_peak_in_a_triangle():
    """u = 2 a (x + y) - (x^2 + x y + y^2) has the peak 4 a^2 / 3."""
    data = {"boundary": lambda x, p: 2 * p["a"] * x.sum() - x @ x - x.prod()}
    outputs = {"q": rfem.Maximum(lambda u, x, p: u.value)}
    problem = bar(HEAT, rfem.Source(4.0), domain=triangulated_square(2), outputs=outputs, dirichlet=data)
    assert float(jax.jit(jax.hessian(first(output_of(problem, None))))(0.43)) == pytest.approx(8 / 3, rel=1e-4)


@SLOW
def test_a_quadrature_error_far_below_that_of_the_mesh_passes():
    image = jnp.asarray(np.random.default_rng(0).uniform(1, 2, (32, 32)))
    k = rfem.Diffusion(lambda x, p: p["k"] * jax.scipy.ndimage.map_coordinates(image, list(31 * x), 1, "nearest"))
    problem = bar(k, LOAD, domain=rfem.Box((0, 1), (0, 1)))
    with pytest.warns(rfem.RfemWarning, match="do not converge"):
        energy = rfem.solve(problem, 16, degree=2).energy
    value, slope = jax.jit(jax.value_and_grad(lambda k: rfem.solve(problem, 16, degree=2, parameters={"k": k}).energy))(
        2.0
    )
    assert (float(value), float(slope)) == pytest.approx((energy, -energy / 2), rel=1e-4)


@SLOW
@pytest.mark.parametrize(("height", "width"), [(1e-3, 1e-4), (1.0, 1e-2)])
def test_a_smooth_step_that_the_rule_resolves_only_in_value(height, width):
    """The reaction is a constant less height a^2, to within the width."""
    output = output_of(bar(HEAT, rfem.Source(lambda x, p: 1 - height * jnp.tanh((x[0] - p["a"]) / width))))
    curvature, solution = jax.jit(jax.hessian(output, has_aux=True))(0.41)
    if width < 1e-3:
        assert np.isnan(curvature) and "too narrow for the cells" in solution.why_nan()
    else:
        assert float(curvature) == pytest.approx(-2 * height) and not solution.why_nan()
