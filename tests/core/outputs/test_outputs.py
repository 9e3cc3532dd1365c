"""Outputs against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import block, mesh, poisson, rotation, triangulated_square, value

import rfem_core as rfem

SQUARE = rfem.Box((0, 0.5, 1), (0, 1))
DOMAINS = {"box": SQUARE, "triangles": block((4, 3), True), "quads": block((4, 3))}
LEFT, RIGHT = {"x": (0, 0.5)}, {"x": (0.5, 1)}


def solved(problem, degree=2, **more):
    return rfem.solve(problem, 4 if isinstance(problem.domain, rfem.Box) else None, degree=degree, **more)


def dome(domain):
    """u = s - (x - 0.37)^2 - 2 (y - 0.61)^2, with k = 3."""
    return rfem.Problem(
        domain=domain,
        parameters={"s": rfem.Parameter(1, 3)},
        terms=[rfem.Diffusion(3.0), rfem.Source(18.0)],
        dirichlet={"boundary": lambda x, p: p["s"] - (x[0] - 0.37) ** 2 - 2 * (x[1] - 0.61) ** 2},
        outputs={
            "integral": rfem.Integral(value),
            "mean": rfem.Mean(lambda u, x, p: u.grad[0], region=RIGHT),
            "top": rfem.Maximum(lambda u, x, p: u.value**2),
            "rim": rfem.Maximum(value, on="xmax"),
            "point": rfem.AtPoint(lambda u, x, p: p["s"] * u.flux[1], (0.5, 1 / 3)),
            "outflow": rfem.Integral(lambda u, x, p: u.flux @ u.normal, on="boundary"),
            "reaction": rfem.BoundaryReaction("xmin"),
        },
    )


def dome_outputs(s):
    mean_square = lambda c: 1 / 3 - c + c**2  # noqa: E731
    integral = s - mean_square(0.37) - 2 * mean_square(0.61)
    return [integral, -0.76, s**2, s - 0.63**2, 12 * s * (1 / 3 - 0.61), 18, -2.22]


@pytest.mark.parametrize("name", DOMAINS)
def test_each_kind(name):
    assert list(solved(dome(DOMAINS[name])).outputs.values()) == pytest.approx(dome_outputs(2.0), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["box", "triangles"])
def test_under_jit_vmap_and_derivatives(name):
    problem, s = dome(DOMAINS[name]), np.array([1.5, 2.5])
    values, slopes = jax.jit(
        jax.vmap(lambda s: jax.jvp(lambda s: solved(problem, parameters={"s": s}).outputs, (s,), (1.0,)))
    )(s)
    for i, each in enumerate(s):
        assert [column[i] for column in values.values()] == pytest.approx(dome_outputs(each), rel=1e-7)
        expected = (np.array(dome_outputs(each + 0.1)) - dome_outputs(each - 0.1)) / 0.2
        assert [column[i] for column in slopes.values()] == pytest.approx(expected, rel=1e-7, abs=1e-9)


@pytest.mark.slow
def test_gradients_in_the_nodes_of_a_mesh_with_rollers():
    domain = block((3, 2), True, lambda x: x @ rotation(0.5))
    problem = rfem.Problem(
        domain=domain,
        terms=[
            rfem.Elasticity(1.0, 0.3),
            rfem.Pressure(lambda x, p: x[0] ** 2, on="top"),
            rfem.PointLoad((0.1, 0), at=(0.7, 0.2)),
        ],
        dirichlet={"bottom": {"normal": 0.0}, "left": 0.0},
        outputs={
            "peak": rfem.Maximum(lambda u, x, p: u.von_mises),
            "mean": rfem.Mean(lambda u, x, p: u.strain[0, 1]),
            "force": rfem.BoundaryReaction("bottom", "y"),
        },
    )

    def total(points):
        return sum(rfem.solve(problem, mesh=points).outputs.values())

    step = 1e-6 * np.random.default_rng(0).normal(size=domain.points.shape)
    difference = (total(domain.points + step) - total(domain.points - step)) / 2
    assert (jax.grad(total)(domain.points) * step).sum() == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize("name", DOMAINS)
def test_where_cells_meet_a_value_is_their_mean(name):
    """The slope is 3 / 2 on the left and 1 / 2 on the right, and the flux is the same in both."""
    terms = [rfem.Diffusion(1.0, region=LEFT), rfem.Diffusion(3.0, region=RIGHT)]
    outputs = {
        "edge": rfem.AtPoint(lambda u, x, p: u.grad[0], (0.5, 0.1)),
        "vertex": rfem.AtPoint(lambda u, x, p: u.grad[0], (0.5, 0.0)),
    }
    solution = solved(
        rfem.Problem(domain=DOMAINS[name], terms=terms, dirichlet={"xmin": 0.0, "xmax": 1.0}, outputs=outputs)
    )
    assert solution.outputs["edge"] == pytest.approx(1)
    assert solution.outputs["vertex"] == pytest.approx((1.5 + 2 * 0.5) / 3 if name == "triangles" else 1)
    flux = solution.flux([[0.2, 0.3], [0.5, 0.5], [1.0, 1.0], [2.0, 0.0]])
    assert flux[:3] == pytest.approx(np.tile([-1.5, 0], (3, 1)), abs=1e-12) and np.isnan(flux[3]).all()


@pytest.mark.parametrize(
    ("plane", "across", "thinning"), [("stress", 0.0, -0.3), ("strain", 0.3, 0.0), (None, 0.0, -0.3)]
)
def test_stress_and_strain_out_of_the_plane(plane, across, thinning):
    d = 2 if plane else 3
    problem = rfem.Problem(
        domain=rfem.Box(*[(0, 1)] * d),
        terms=[rfem.Elasticity(10.0, 0.3, plane=plane or "strain"), rfem.Pressure(-1.0, on="xmax")],
        dirichlet={f"{axis}min": {"normal": 0.0} for axis in "xyz"[:d]},
        outputs={"thinning": rfem.Mean(lambda u, x, p: 10 * u.strain[2, 2])},
    )
    solution = rfem.solve(problem, 2)
    assert solution.stress([0.3] * d)[0] == pytest.approx(np.diag([1, 0, across]), abs=1e-12)
    assert solution.von_mises([0.3] * d) == pytest.approx(np.sqrt(1 - across + across**2))
    assert solution.outputs["thinning"] == pytest.approx(thinning, abs=1e-12)


def test_a_narrow_weight_and_a_jump_are_integrated():
    outputs = {
        "gaussian": rfem.Integral(lambda u, x, p: jnp.exp(-((x - 0.41) ** 2).sum() / 0.02**2)),
        "step": rfem.Integral(lambda u, x, p: jnp.where(x[0] < 0.3, 1.0, 0.0)),
    }
    assert list(solved(poisson(SQUARE, outputs=outputs)).outputs.values()) == pytest.approx(
        [np.pi * 0.02**2, 0.3], rel=1e-4
    )


@pytest.mark.filterwarnings("ignore:The Dirichlet data .* jump")
@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from(["box", "triangles", "slanted"]), st.integers(1, 3))
def test_reactions_balance_the_loads(seed, kind, degree):
    body, traction, force = np.random.default_rng(seed).normal(size=(3, 2))
    turn = rotation(0.7 if kind == "slanted" else 0.0)
    domain = SQUARE if kind == "box" else block((3, 2), kind == "triangles", lambda x: x @ turn.T)
    left, right, bottom, top = ("xmin", "xmax", "ymin", "ymax") if kind == "box" else ("left", "right", "bottom", "top")
    pin = tuple((turn @ [1.0, 1.0]).tolist())
    held = {left: (0.0, 0.01), bottom: {"normal": 0.0}, right: {"normal": 0.02}, pin: 0.0}
    outputs = {f"{on} {axis}": rfem.BoundaryReaction(on, axis) for on in held for axis in "xy"}
    if kind == "box":
        del outputs["ymin x"], outputs["xmax y"]
    terms = [
        rfem.Elasticity(1.0, 0.3),
        rfem.Source(body),
        rfem.Neumann(traction, on=top),
        rfem.PointLoad(force, at=turn @ [0.3, 0.4]),
    ]
    reactions = solved(rfem.Problem(domain=domain, terms=terms, dirichlet=held, outputs=outputs), degree).outputs
    totals = [sum(force for name, force in reactions.items() if name.endswith(axis)) for axis in "xy"]
    assert totals == pytest.approx(-body - traction - force, abs=1e-11)


def test_the_reaction_of_one_wall_converges_fast_although_it_meets_others():
    exact = lambda x, p: jnp.exp(x[0]) * jnp.cos(x[1])  # noqa: E731
    problem = rfem.Problem(
        domain=SQUARE,
        terms=[rfem.Diffusion(1.0)],
        dirichlet={"boundary": exact},
        outputs={"in": rfem.BoundaryReaction("xmax")},
    )
    errors = [abs(rfem.solve(problem, n, degree=2).outputs["in"] - np.e * np.sin(1)) for n in (4, 8)]
    assert np.log2(errors[0] / errors[1]) > 2.8


def test_in_an_interval():
    outputs = {
        "top": rfem.Maximum(value),
        "end": rfem.Integral(lambda u, x, p: u.flux @ u.normal, on="xmax"),
        "in": rfem.BoundaryReaction("xmin"),
    }
    solution = rfem.solve(poisson(rfem.Box((0, 1)), outputs=outputs), 3, degree=2)
    assert list(solution.outputs.values()) == pytest.approx([1 / 8, 1 / 2, -1 / 2])


def test_on_mixed_cells_and_in_a_box_with_a_hole():
    outputs = {
        "area": rfem.Integral(lambda u, x, p: 1.0),
        "top": rfem.Maximum(value),
        "out": rfem.BoundaryReaction("boundary"),
    }
    box = rfem.get_problem("lshape").replace(outputs=outputs)
    found = [
        rfem.solve(box, 16, degree=3).outputs,
        rfem.solve(poisson(mesh("lshape_triangles_and_quads"), outputs=outputs), degree=3).outputs,
    ]
    for each in found:
        assert [each["area"], each["out"]] == pytest.approx([0.75, -0.75])
    assert found[0]["top"] == pytest.approx(found[1]["top"], rel=2e-3)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (rfem.Maximum(lambda u, x, p: u.von_mises), "asks for a stress, but 'problem' has no Elasticity.*flux"),
        (rfem.Mean(lambda u, x, p: u.strain[0, 0]), "asks for a strain"),
        (rfem.Mean(lambda u, x, p: u.flux), r"gives shape \(2,\), but must give a scalar"),
        (rfem.Mean(lambda u, x, p: u.values), "Did you mean 'value'"),
        (rfem.Mean(lambda u, x, p: u.grad[2]), "IndexError"),
        (rfem.Mean(lambda u, x, p: u.normal[0]), "only a boundary has"),
        (rfem.Mean(lambda x, p: 1.0), "an output u"),
        (rfem.AtPoint(value, (1.5, 0.5)), "lies outside the domain"),
        (rfem.AtPoint(value, "tip"), "no named points"),
        (rfem.BoundaryReaction("xmax"), "no Dirichlet data hold on 'xmax'.*Integral"),
        (rfem.BoundaryReaction("top"), "Unknown boundary 'top'"),
        (value, "needs a string name, and an Integral"),
    ],
)
def test_a_bad_output_is_refused_before_any_solve(output, message, monkeypatch):
    monkeypatch.setattr("rfem_core.solver.linear.LinearSolver.__call__", None)
    with pytest.raises(rfem.RfemError, match=message):
        rfem.adapt(poisson(SQUARE, "xmin", outputs={"a": output}), 4)


def test_an_unknown_output_is_named():
    problem = poisson(SQUARE, outputs={"mean": rfem.Mean(value)})
    for call in (
        lambda: rfem.adapt(problem, 4, goal="maen"),
        lambda: rfem.train(problem, 4, goal=["mean", "maen"]),
        lambda: solved(problem).outputs["maen"],
        lambda: solved(problem).estimate_error("maen"),
    ):
        with pytest.raises(rfem.RfemError, match="Unknown output 'maen'. Did you mean 'mean'"):
            call()


def test_an_output_that_is_not_finite_says_so():
    with pytest.warns(rfem.RfemWarning, match="'root' of 'problem' is nan"):
        solved(poisson(SQUARE, outputs={"root": rfem.Maximum(lambda u, x, p: jnp.sqrt(u.value - 0.01))}))


@pytest.mark.parametrize("centre", [0.51, 0.49, 0.2501])
def test_a_peak_beside_a_vertex_is_found(centre):
    problem = rfem.Problem(
        domain=triangulated_square(4),
        terms=[rfem.Diffusion(1.0)],
        dirichlet={"xmax": lambda x, p: 1 / (1 + ((x[1] - centre) / 0.3) ** 2)},
        outputs={"peak": rfem.Maximum(lambda u, x, p: u.value)},
    )
    solution = rfem.solve(problem, degree=6)
    along_wall = solution(np.column_stack([np.ones(2001), np.linspace(centre - 0.01, centre + 0.01, 2001)]))
    assert solution.outputs["peak"] == pytest.approx(along_wall.max(), abs=1e-8)


@given(st.lists(st.floats(0, 1), min_size=3, max_size=3), st.floats(1, 30), st.sampled_from([2, 3]))
def test_the_peak_of_an_oblique_ridge_is_found_anywhere_in_a_simplex(centre, steepness, d):
    centre = np.array(centre[:d]) / max(sum(centre[:d]), 1)
    height = rfem.Maximum(lambda u, x, p: 1 - ((x - centre) ** 2).sum() - steepness * (x - centre).sum() ** 2)
    simplex = rfem.make_mesh(np.vstack([np.zeros(d), np.eye(d)]), [list(range(d + 1))])
    problem = rfem.Problem(domain=simplex, terms=[rfem.Diffusion(1.0), rfem.Reaction(1.0)], outputs={"q": height})
    assert rfem.solve(problem, degree=2).outputs["q"] == pytest.approx(1, abs=1e-6)
