"""Parameters as the lines of a box, and maps that keep its axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import poisson, value

import rfem_core as rfem

WIDTH = {"width": rfem.Parameter(0.2, 0.8)}


def wall():
    """Its resistance is width / 10 + 1 - width."""
    return rfem.Problem(
        domain=rfem.Box(x=(0, "width", 1), y=(0, 1)),
        parameters=WIDTH,
        terms=[rfem.Diffusion(1.0), rfem.Diffusion(9.0, region={"x": (0, "width")})],
        dirichlet={"xmin": 0.0, "xmax": 1.0},
        outputs={"flow": rfem.BoundaryReaction("xmax"), "probe": rfem.AtPoint(value, (0.5, 0.5))},
    )


WALL = wall()


@given(st.floats(0.01, 0.99))
def test_a_wall_of_two_layers(width):
    solution = rfem.solve(WALL, 4, parameters={"width": width})
    flow = 1 / (1 - 0.9 * width)
    assert width in solution.mesh.axes[0]
    assert solution.outputs["flow"] == pytest.approx(flow)
    assert solution.outputs["probe"] == pytest.approx(flow * (0.5 - 0.9 * min(width, 0.5)))


@pytest.mark.slow
def test_derivatives_in_a_line_are_exact_and_crossed_lines_give_nan():
    def outputs(width):
        return rfem.solve(WALL, 4, parameters={"width": width}).outputs

    slopes = jax.vmap(jax.jacfwd(outputs))(jnp.array([0.3, 1.2]))
    assert slopes["flow"][0] == pytest.approx(0.9 / 0.73**2)
    assert slopes["probe"][0] == pytest.approx(-0.45 / 0.73**2)
    assert np.isnan(slopes["flow"][1])


def notched(a, b, **more):
    box = rfem.Box((0, b), (0, 1), holes=[{"x": (a, b), "y": (0, 0.5)}])
    source = rfem.Source(lambda x, p: jnp.exp(x[0]))
    return rfem.Problem(domain=box, terms=[rfem.Diffusion(1.0), source], dirichlet={"boundary": 0.0}, **more)


def test_a_hole_and_an_end_move_as_if_the_box_were_built_there():
    family = notched("a", "b", parameters={"a": rfem.Parameter(0.2, 0.8), "b": rfem.Parameter(1, 3)})
    best = rfem.adapt(family, 6, degree=2, parameters={"a": 0.3, "b": 2.5})
    built = rfem.solve(notched(0.3, 2.5), mesh=best.mesh.axes, degree=2)
    assert best.energy == pytest.approx(built.energy, rel=1e-9)
    assert best.estimate_error() == pytest.approx(built.estimate_error(), rel=1e-6)
    assert best.estimate_error() < 1.1 * rfem.adapt(notched(0.3, 2.5), 6, degree=2).estimate_error()
    assert np.isnan(best([[0.4, 0.25], [2.6, 0.75]])).all()
    assert best([[2.4, 0.75]]) == pytest.approx(built([[2.4, 0.75]]))
    assert rfem.solve(family, mesh=best.mesh.refined(), degree=2, parameters=best.parameters).energy < best.energy


@pytest.mark.parametrize(
    "shape",
    [lambda x, p: 1 + p["size"] * x, lambda x, p: 1 + p["size"] * x**2, {"xmax": lambda x, p: p["size"]}],
    ids=["affine", "quadratic", "end"],
)
def test_an_interval_of_any_length(shape):
    problem = poisson(rfem.Box((0, 1)), parameters={"size": rfem.Parameter(1, 4)}, shape=shape)
    assert rfem.solve(problem, 5, degree=2, parameters={"size": 3}).energy == pytest.approx(-(3**3) / 24)


def test_a_scaled_box_keeps_its_axes_and_its_separable_load():
    load = rfem.Separable((lambda t, p: jnp.sin(np.pi * t / p["size"]),) * 2)
    problem = rfem.Problem(
        domain=rfem.Box((0, 1), (0, 1)),
        parameters={"size": rfem.Parameter(1, 4)},
        shape=lambda x, p: p["size"] * x,
        terms=[rfem.Diffusion(1.0), rfem.Source(load)],
        dirichlet={"boundary": 0.0},
    )
    solution = rfem.solve(problem, 4, degree=5, parameters={"size": 3})
    assert solution.mesh.axes[1][-1] == 3
    assert solution.energy == pytest.approx(-(3**4) / (16 * np.pi**2), rel=1e-8)


def test_coefficients_are_checked_in_the_moved_domain():
    problem = rfem.Problem(
        domain=rfem.Box((0, "end")),
        parameters={"end": rfem.Parameter(0.5, 1.5)},
        terms=[rfem.Diffusion(lambda x, p: 2 - x[0]), rfem.Source(lambda x, p: jnp.sqrt(p["end"] - x[0]))],
        dirichlet={"xmin": 0.0},
    )
    assert np.isfinite(rfem.solve(problem, 4, parameters={"end": 0.6}).energy)
    with pytest.raises(rfem.RfemError, match=r"Diffusion.* fails at x = \(2"):
        rfem.solve(problem, 4, parameters={"end": 2.05})


def test_a_tube_is_on_the_axis_only_where_its_shape_puts_it():
    def tube(shape):
        return rfem.Problem(
            domain=rfem.Box((0, 1), (0, 1)),
            parameters={"bore": rfem.Parameter(0.5, 1.5)},
            shape=shape,
            axisymmetric=True,
            terms=[rfem.Elasticity(1.0, 0.3), rfem.Pressure(1.0, on="xmin")],
            dirichlet={("ymin", "ymax"): {"normal": 0.0}},
        )

    problem = tube(lambda x, p: (p["bore"] + x[0], x[1]))
    solution = rfem.solve(problem, (8, 1), degree=6, parameters={"bore": 0.5})
    assert solution.stress([0.5, 0.5])[0, 2, 2] == pytest.approx((1.5**2 + 0.5**2) / (1.5**2 - 0.5**2), rel=1e-4)
    with pytest.raises(rfem.RfemError, match="onto the axis"):
        rfem.solve(problem, 2, parameters={"bore": 0.0})


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: poisson(rfem.Box((0, "widht", 1)), parameters=WIDTH), "Unknown parameter 'widht'"),
        (lambda: poisson(rfem.Box((0, "width", 0.4)), parameters=WIDTH), r"\(0.0, 0.5, 0.4\) at the defaults"),
        (lambda: rfem.Box((0, "width")).mesh([[0, 1]]), "problem.domain"),
        (lambda: rfem.solve(WALL, 4, parameters={"width": 1.0}), "inside out.* along x meet or cross"),
        (lambda: WALL.replace(terms=[rfem.Diffusion(1.0, region={"x": (0, 0.5)})]), "moves with 'width'"),
        (lambda: WALL.replace(terms=[rfem.Diffusion(1.0, region={"y": (0, "width")})]), "no line of the Box along y"),
        (lambda: poisson(rfem.Box((0, 0.5, 1), holes=[{"x": ("width", 1)}]), parameters=WIDTH), "does not move with"),
        (lambda: rfem.solve(WALL.replace(shape={"ymax": lambda x, p: x}), 4), "Keep one of the two"),
        (
            lambda: rfem.solve(WALL.replace(shape=lambda x, p: x * p["width"] * 2), 4, parameters={"width": 0.2}),
            "outside",
        ),
        (lambda: rfem.solve(WALL, 4).mesh.moved([[0, 0.5, 1], [0, 1]]), "shape of one case"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(rfem.RfemError, match=message):
        build()
