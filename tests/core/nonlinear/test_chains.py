"""One problem's solution as a coefficient of another, and strains that cause no stress."""

import jax
import jax.numpy as jnp
import meshio
import nonlinear_parts as parts
import numpy as np
import pytest
from support import block, value

import rfem_core as rfem

LINE, HELD = rfem.Box((0, 1)), {"boundary": 0.0}
YOUNG, POISSON, STRAIN = 200.0, 0.3, 1e-3
TUBE, CASE = parts.hot_tube(), {"rise": 120.0, "h": 800.0}


def isotropic_matrix():
    lame, shear = YOUNG * POISSON / (1 + POISSON) / (1 - 2 * POISSON), YOUNG / 2 / (1 + POISSON)
    is_normal = np.arange(6) < 3
    return lame * np.outer(is_normal, is_normal) + shear * np.diag(1.0 + is_normal)


@pytest.mark.parametrize("is_anisotropic", [False, True])
@pytest.mark.parametrize(
    ("dimension", "plane", "axisymmetric", "expected"),
    [
        (2, "stress", False, [0, 1, 0]),
        (2, "strain", False, [0, 1 / (1 - POISSON), 1 / (1 - POISSON)]),
        (2, None, True, [0, 1, 0]),
        (3, None, False, [0, 1, 0]),
    ],
)
def test_a_heated_body_between_two_walls(dimension, plane, axisymmetric, expected, is_anisotropic):
    """`expected` are the normal stresses over -E alpha dT. Plane strain holds the third direction too."""
    options = {"strain": STRAIN} | ({"plane": plane} if plane else {})
    material = (
        rfem.AnisotropicElasticity(isotropic_matrix(), **options)
        if is_anisotropic
        else rfem.Elasticity(YOUNG, POISSON, **options)
    )
    held = {("ymin", "ymax"): {"y": 0.0}} | ({} if axisymmetric else {"xmin": {"x": 0.0}})
    held |= {"zmin": {"z": 0.0}} if dimension == 3 else {}
    outputs = {
        "along": rfem.Mean(lambda u, x, p: u.stress[1, 1]),
        "von Mises": rfem.Maximum(lambda u, x, p: u.von_mises),
        "force": rfem.BoundaryReaction("ymax", "y"),
    }
    box = rfem.Box(*[(1, 2)] * dimension)
    problem = rfem.Problem(domain=box, axisymmetric=axisymmetric, terms=[material], dirichlet=held, outputs=outputs)
    stresses = -YOUNG * STRAIN * np.array(expected)
    von_mises, area = np.linalg.norm(stresses - np.roll(stresses, 1)) / 2**0.5, 3 * np.pi if axisymmetric else 1
    assert dict(rfem.solve(problem, 2, degree=2).outputs) == pytest.approx(
        {"along": stresses[1], "von Mises": von_mises, "force": area * stresses[1]}, rel=1e-9
    )


def test_a_free_body_follows_a_matrix_of_strains_without_stress():
    strain = np.array([[1.0, 2, 0], [2, -1, 0], [0, 0, 3]]) / 1e3
    problem = rfem.Problem(
        domain=rfem.Box((0, 1), (0, 1)),
        terms=[rfem.Elasticity(YOUNG, POISSON, plane="stress", strain=strain)],
        dirichlet={"xmin": lambda x, p: strain[:2, :2] @ x},
        outputs={"peak": rfem.Maximum(lambda u, x, p: u.von_mises)},
    )
    solution = rfem.solve(problem, 3)
    np.testing.assert_allclose(solution([[1.0, 1.0]])[0], strain[:2, :2].sum(1), rtol=1e-9)
    assert solution.outputs["peak"] < 1e-7


@pytest.mark.parametrize("domain", [None, rfem.Box(x=parts.TUBE_RADII, y=(0.01, 0.04))], ids=["same", "own"])
def test_the_hot_tube_meets_a_tolerance_on_the_same_mesh_or_its_own(domain):
    best = rfem.adapt(parts.hot_tube(domain), goal="hoop", tolerance=1e-3, parameters=CASE)
    assert best.outputs["hoop"] == pytest.approx(parts.tube_hoop_stress(CASE), rel=1e-3)


@pytest.mark.parametrize("derivative", [jax.grad, lambda f: jax.jit(jax.jacfwd(f))], ids=["reverse", "forward"])
def test_a_gradient_goes_through_the_chain(derivative):
    def hoop(h):
        return rfem.solve(TUBE, (8, 1), degree=4, parameters=CASE | {"h": h}).outputs["hoop"]

    high, low = (parts.tube_hoop_stress(CASE | {"h": h}) for h in (800.1, 799.9))
    assert derivative(hoop)(800.0) == pytest.approx((high - low) / 0.2, rel=1e-4)


def test_the_estimate_counts_the_error_of_the_field():
    """The second problem copies the field, which it does exactly. So all of its error is the first one's."""
    first = rfem.Problem(domain=LINE, terms=[rfem.Diffusion(1.0), rfem.Source(2.0)], dirichlet=HELD)
    terms = [rfem.Diffusion(1e-12), rfem.Reaction(1.0), rfem.Source(lambda x, p: p["T"])]
    copy = rfem.Problem(domain=LINE, fields={"T": first}, terms=terms, outputs={"mean": rfem.Mean(value)})
    solution = rfem.solve(copy, 4)
    error = abs(6 * solution.outputs["mean"] - 1)
    assert error == pytest.approx(1 / 16, rel=1e-6)
    assert error <= solution.estimate_error("mean") < 2 * error


def test_a_chain_of_three_whose_first_is_nonlinear():
    """T = sqrt(1 + 3 x) - 1. The second solution has the slope 1 + T, and the third its value at the end."""
    first = parts.kirchhoff()[0]
    terms = [rfem.Diffusion(lambda x, p: 1 / (1 + p["T"])), rfem.Neumann(1.0, on="xmax")]
    second = rfem.Problem(domain=LINE, fields={"T": first}, terms=terms, dirichlet={"xmin": 0.0})
    third = rfem.Problem(
        domain=LINE, fields={"w": second}, terms=[rfem.Diffusion(1.0)], dirichlet={"xmax": lambda x, p: p["w"]}
    )
    assert rfem.solve(third, 8, degree=4)([[0.3]])[0] == pytest.approx(14 / 9, rel=1e-8)


def test_a_field_is_drawn_and_saved_by_its_name(tmp_path):
    solution = rfem.solve(TUBE, (4, 1), degree=2, parameters=CASE)
    solution.save(tmp_path / "tube.vtu")
    saved = meshio.read(tmp_path / "tube.vtu")
    expected = rfem.solve(TUBE.fields["T"], (4, 1), degree=2, parameters=CASE)(saved.points[:, :2])
    np.testing.assert_allclose(saved.point_data["T"], expected, rtol=1e-9)
    ax = solution.plot(field="T")
    assert [*ax.images, *ax.collections][0].get_clim() == pytest.approx((expected.min(), 293 + CASE["rise"]))


def heat(domain=LINE, **more):
    return rfem.Problem(domain=domain, terms=[rfem.Diffusion(1.0), rfem.Source(1.0)], dirichlet=HELD, **more)


def reader(source, **more):
    terms = [rfem.Diffusion(1.0), rfem.Source(lambda x, p: p["T"])]
    return rfem.Problem(domain=LINE, fields={"T": source}, terms=terms, dirichlet=HELD, **more)


def test_a_feature_of_a_field_between_the_nodes_warns():
    spot = [rfem.Diffusion(1.0), rfem.Reaction(1e6), rfem.Source(1e8, region={"x": (0.31, 0.32)})]
    source = rfem.Problem(domain=rfem.Box((0, 0.3, 0.31, 0.32, 0.33, 1)), terms=spot)
    with pytest.warns(rfem.RfemWarning, match="too coarse for the field 'T'"):
        rfem.solve(reader(source), 2, degree=2)
    family = reader(source, parameters={"a": rfem.Parameter(1, 2)})
    with pytest.warns(rfem.RfemWarning, match="too coarse for the field 'T'"):
        rfem.solve_many(family, {"a": np.linspace(1, 2, 300)}, elements=2, degree=2, progress=False)


@pytest.mark.slow
def test_nodes_move_over_a_field_on_quadrilaterals():
    """The field is x, and the solution x (1 - x^2) / 6."""
    source = rfem.Problem(domain=block((3, 2)), terms=[rfem.Diffusion(1.0)], dirichlet={"left": 0.0, "right": 1.0})
    given = {"dirichlet": {("xmin", "xmax"): 0.0}, "outputs": {"mean": rfem.Mean(value)}}
    problem = reader(heat()).replace(domain=rfem.Box((0, 1), (0, 1)), fields={"T": source}, **given)
    assert rfem.adapt(problem, (4, 1), degree=2, goal="mean").outputs["mean"] == pytest.approx(1 / 24, rel=1e-6)


def test_a_goal_on_a_side_may_read_a_field():
    tube = TUBE.replace(outputs={"axial": rfem.Mean(lambda u, x, p: u.stress[1, 1], on="xmax")})
    accurate = rfem.solve(tube, (8, 1), degree=5, parameters=CASE).outputs["axial"]
    best = rfem.adapt(tube, 4, degree=2, goal="axial", parameters=CASE)
    assert best.outputs["axial"] == pytest.approx(accurate, rel=1e-2)


def test_a_shape_that_only_one_problem_has_warns():
    with pytest.warns(rfem.RfemWarning, match="same domain but not the same `shape`"):
        rfem.solve(reader(heat(shape=lambda x, p: 2 * x)), 4)


@pytest.mark.parametrize(
    ("first", "second", "mover"),
    [
        (lambda x, p: jnp.where(x[0] < p["a"], 1.0, 0.0), lambda x, p: p["T"], "the parameter 'a'"),
        (lambda x, p: p["a"], lambda x, p: jnp.where(p["T"] > 0.03, 1.0, 0.0), "the solution"),
    ],
    ids=["in the field", "by the field"],
)
@pytest.mark.filterwarnings("ignore:.*quadrature")
def test_a_jump_that_moves_anywhere_in_a_chain_has_no_derivative(first, second, mover):
    source = heat(parameters={"a": rfem.Parameter(0.4, 0.6)}).replace(terms=[rfem.Diffusion(1.0), rfem.Source(first)])
    chain = reader(source).replace(terms=[rfem.Diffusion(1.0), rfem.Source(second)])

    def energy(a):
        solution = rfem.solve(chain, 7, degree=2, parameters={"a": a})
        return solution.energy, solution

    with pytest.warns(rfem.RfemWarning, match="moves a jump"):
        slope, solution = jax.grad(energy, has_aux=True)(0.52)
    assert np.isnan(slope) and f"{mover} moves a jump" in solution.why_nan()


def loop():
    second = reader(first := heat())
    first.fields["back"] = second
    return second


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        (loop, "form a loop"),
        (lambda: reader(heat(rfem.Box((0, 0.5)))), "does not cover"),
        (lambda: reader(heat(rfem.Box((0, 1), (0, 1)))), "differ in their dimension"),
        (lambda: reader(heat(parameters={"a": rfem.Parameter(0, 1)}), parameters={"a": rfem.Parameter(0, 2)}), "same"),
        (lambda: reader(heat(), parameters={"T": rfem.Parameter(0, 1)}), "both a field and a parameter"),
        (lambda: reader(rfem.solve(heat(), 2)), "the Problem that it is the solution of"),
    ],
)
def test_a_bad_chain_names_its_cause(chain, message):
    with pytest.raises(rfem.RfemError, match=message):
        rfem.solve(chain(), 4)


def test_a_failure_of_the_field_is_that_of_the_chain():
    fold = heat(name="fold").replace(terms=[rfem.Diffusion(1.0), rfem.Energy(lambda u, x, p: -4 * jnp.exp(u.value))])
    with pytest.raises(rfem.SolverError, match="did not converge for 'fold'"):
        rfem.solve(reader(fold), 8, degree=2)
