"""Newton's method: its answers, its derivatives, and what it says when it fails."""

import pickle
import re
import warnings

import jax
import jax.numpy as jnp
import nonlinear_parts as parts
import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from skfem.helpers import dot, grad
from support import block, mesh, need, to_skfem, value

import rfem_core as rfem
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.pattern import diagonal_pattern, with_lower_triangle
from rfem_core.solver.symmetric_part import BySymmetricPart

LINE, SQUARE, HELD = rfem.Box((0, 1)), rfem.Box((0, 1), (0, 1)), {"boundary": 0.0}
BRATU = {term: parts.bratu(term=term)[0] for term in ("energy", "residual")}
ROLLERS = {"xmin": {"x": 0.0}, "ymin": {"y": 0.0}}


def bratu_middle(load):
    """The lower branch of Bratu's problem."""
    angle = brentq(lambda t: t - np.sqrt(2 * load) * np.cosh(t / 4), 0, 4.7987, xtol=1e-14)
    return 2 * np.log(np.cosh(angle / 4))


def test_the_discrete_solution_is_that_of_scikit_fem():
    """Both integrate this polynomial form exactly. The peer iterates on the conductivity (Picard's method)."""
    triangles = mesh("lshape")
    terms = [rfem.Residual(lambda u, v, x, p: (1 + u.value**2) * u.grad @ v.grad), rfem.Source(20.0)]
    solution = rfem.solve(rfem.Problem(domain=triangles, terms=terms, dirichlet=HELD), degree=2)

    basis = skfem.Basis(to_skfem(triangles), skfem.ElementTriP2(), intorder=6)
    form = skfem.BilinearForm(lambda u, v, w: (1 + w.last**2) * dot(grad(u), grad(v)))
    load, u = skfem.LinearForm(lambda v, w: 20 * v).assemble(basis), basis.zeros()
    for _ in range(40):
        u = skfem.solve(*skfem.condense(form.assemble(basis, last=basis.interpolate(u)), load, D=basis.get_dofs()))
    np.testing.assert_allclose(solution(basis.doflocs.T), u, atol=1e-6 * u.max())


@pytest.mark.parametrize("term", BRATU)
@pytest.mark.parametrize("backend", ["scipy", "cholesky", "multigrid", "jax", "petsc", "mumps"])
def test_each_backend(term, backend):
    solution = rfem.solve(BRATU[term], 12, degree=4, parameters={"load": 3.0}, backend=need(backend))
    assert solution.outputs["middle"] == pytest.approx(bratu_middle(3.0), rel=1e-7)


def test_multigrid_gives_the_adjoint_of_a_tangent_that_is_not_symmetric():
    """With k = 1 + T from 0 to t, the middle has sqrt(1 + t + t^2 / 2) - 1."""
    problem = parts.kirchhoff()[0].replace(
        domain=rfem.Box((0, 1), (0, 1), (0, 1)),
        parameters={"t": rfem.Parameter(1, 3)},
        dirichlet={"xmin": 0.0, "xmax": lambda x, p: p["t"]},
        outputs={"middle": rfem.AtPoint(value, [0.5] * 3)},
    )

    def middle(t):
        return rfem.solve(problem, (8, 2, 2), degree=3, parameters={"t": t}, backend="multigrid").outputs["middle"]

    assert jax.grad(middle)(2.0) == pytest.approx(3 / 2 / 5**0.5, rel=1e-6)


def test_lu_takes_over_if_the_symmetric_part_is_indefinite():
    pattern = with_lower_triangle(diagonal_pattern([0, 1], np.arange(3.0)[:, None]))
    values, load = np.array([1.0, -2, 3, 4, 5, -1, 2]), np.ones(3)
    backend = BySymmetricPart(rfem.get_backend("cholesky"), rfem.get_backend("scipy"))
    np.testing.assert_allclose(pattern.matrix(values) @ LinearSolver(backend, pattern)(values, load).x, load)


RADIATING = rfem.Problem(
    domain=LINE,
    parameters={name: rfem.Parameter(1e-3, 1e4, scale="log") for name in ("k", "wall", "ambient")},
    terms=[rfem.Diffusion(lambda x, p: p["k"]), rfem.Radiation(1.0, lambda x, p: p["ambient"], on="xmax")],
    dirichlet={"xmin": lambda x, p: p["wall"]},
)


@given(st.floats(-3, 4), st.floats(0, 4), st.floats(0, 4))
def test_radiation_converges_at_any_scale(log_k, log_wall, log_ambient):
    k, wall, ambient = 10.0 ** np.array([log_k, log_wall, log_ambient])
    end = brentq(lambda t: k * (wall - t) - 5.670374419e-8 * (t**4 - ambient**4), 0, 2e4)
    solution = rfem.solve(RADIATING, 3, parameters={"k": k, "wall": wall, "ambient": ambient})
    assert solution([[1.0]])[0] == pytest.approx(end, rel=1e-7)


@pytest.mark.parametrize("power", [1.5, 3, 6])
def test_a_tangent_that_vanishes_or_is_infinite_at_zero(power):
    """The flux |u'|^(p - 1) is 1 + x."""
    energy = rfem.Energy(lambda u, x, p: jnp.abs(u.grad[0]) ** power / power)
    terms = [energy, rfem.Source(-1.0), rfem.Neumann(2.0, on="xmax")]
    solution = rfem.solve(rfem.Problem(domain=LINE, terms=terms, dirichlet={"xmin": 0.0}), 8, degree=4)
    dual = power / (power - 1)
    assert solution([[1.0]])[0] == pytest.approx((2**dual - 1) / dual, rel=1e-7)


@pytest.mark.parametrize("term", BRATU)
@pytest.mark.parametrize(
    "derivative",
    [jax.grad, lambda f: jax.jit(jax.grad(f)), pytest.param(lambda f: jax.jit(jax.jacfwd(f)), marks=pytest.mark.slow)],
    ids=["reverse", "compiled reverse", "compiled forward"],
)
def test_derivatives_are_those_of_the_closed_form(term, derivative):
    def middle(load):
        return rfem.solve(BRATU[term], 8, degree=4, parameters={"load": load}).outputs["middle"]

    slope = (bratu_middle(2.0001) - bratu_middle(1.9999)) / 0.0002
    assert derivative(middle)(2.0) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("term", BRATU)
def test_a_load_past_a_fold_is_an_error_a_failed_row_or_nan(term):
    def middle(load):
        return rfem.solve(BRATU[term], 8, degree=3, parameters={"load": load}).outputs["middle"]

    problem = BRATU[term].replace(parameters={"load": rfem.Parameter(1, 4)})
    with pytest.raises(rfem.SolverError, match=r"reached \d\d\.\d% of the load.*fold"):
        rfem.solve(problem, 8, degree=3, parameters={"load": 3.6})
    with pytest.warns(rfem.RfemWarning, match="fold"):
        sweep = rfem.solve_many(problem, {"load": [3.5, 3.6]}, elements=8, degree=3)
    np.testing.assert_allclose(sweep.outputs["middle"], [bratu_middle(3.5), np.nan], rtol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.vmap(middle))(np.array([3.0, 3.6])), [bratu_middle(3.0), np.nan], rtol=1e-4)


def test_initial_chooses_the_upper_branch():
    angle = brentq(lambda t: t - 2 * np.cosh(t / 4), 4.8, 20)
    problem = BRATU["residual"].replace(initial=lambda x, p: 3 * jnp.sin(np.pi * x[0]))
    solution = rfem.solve(problem, 16, degree=4, parameters={"load": 2.0})
    assert solution.outputs["middle"] == pytest.approx(2 * np.log(np.cosh(angle / 4)), rel=1e-6)


def test_a_stationary_point_that_is_no_minimum_warns():
    """Zero solves Euler's elastica for each load, but is unstable past pi^2."""

    def column(load):
        terms = [rfem.Diffusion(1.0), rfem.Energy(lambda u, x, p: load * jnp.cos(u.value))]
        return rfem.solve(rfem.Problem(domain=LINE, terms=terms, dirichlet=HELD), 8, degree=2)

    assert column(9.0)([[0.5]])[0] == 0
    with pytest.warns(rfem.RfemWarning, match="no minimum"):
        column(11.0)


@pytest.mark.parametrize(("rate", "constant"), [(5e-3, 1e-3), (5e-3, 1e-5), (1e-2, 1e-2)])
def test_a_solution_across_a_pole_warns_and_the_cure_works(rate, constant):
    """The uptake of Michaelis and Menten. Its first integral gives the flux into a layer that uses all up."""

    def uptake(size):
        term = rfem.Residual(lambda u, v, x, p: rate * u.value / (constant + size(u.value)) * v.value)
        given = {"dirichlet": {"xmin": 0.2}, "outputs": {"flux": rfem.BoundaryReaction("xmin")}}
        problem = rfem.Problem(domain=rfem.Box((0, 1e-3)), terms=[rfem.Diffusion(2e-9), term], **given)
        return rfem.solve(problem, 64, degree=2).outputs["flux"]

    with pytest.warns(rfem.RfemWarning) as caught:
        uptake(lambda u: u)
    assert any(f"both sides of u = {-constant:g}" in str(warning.message) for warning in caught)
    flux = (2 * 2e-9 * rate * (0.2 - constant * np.log1p(0.2 / constant))) ** 0.5
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*quadrature")
        assert uptake(jnp.abs) == pytest.approx(flux, rel=1e-3)


def test_joule_heating_is_one_problem_with_two_components():
    """Whatever sigma(T) is, T = V (1 - V) / 2 if k = sigma (Kohlrausch's relation)."""

    def form(u, v, x, p):
        (current, heat), sigma = u.grad, 1 / (1 + 10 * u.value[1])
        return sigma * (current @ v.grad[0] + heat @ v.grad[1] - current @ current * v.value[1])

    held = {"xmin": (0.0, 0.0), "xmax": (1.0, 0.0)}
    problem = rfem.Problem(domain=SQUARE, terms=[rfem.Residual(form, components=2)], dirichlet=held)
    voltage, temperature = rfem.solve(problem, (8, 1), degree=4)([[0.3, 0.5], [0.5, 0.5]]).T
    np.testing.assert_allclose(temperature, voltage * (1 - voltage) / 2, rtol=1e-4)


@pytest.mark.parametrize(("components", "axisymmetric", "message"), [(None, False, "components=2"), (2, True, "hoop")])
def test_a_law_of_finite_strain_that_lacks_a_part_is_refused(components, axisymmetric, message):
    terms = [rfem.Energy(lambda u, x, p: ((jnp.eye(2) + u.grad) ** 2).sum() ** 2, components=components)]
    with pytest.raises(rfem.RfemError, match=message):
        rfem.solve(rfem.Problem(domain=SQUARE, axisymmetric=axisymmetric, terms=terms, dirichlet=HELD), 2)


def stretched(length):
    outputs = {
        "force": rfem.BoundaryReaction("xmax", "x"),
        "stress": rfem.Mean(lambda u, x, p: u.stress[0, 0]),
        "von Mises": rfem.Mean(lambda u, x, p: u.von_mises),
    }
    terms, held = [rfem.Energy(parts.neo_hookean, components=2)], ROLLERS | {"xmax": {"x": length - 1.0}}
    return rfem.solve(rfem.Problem(domain=SQUARE, terms=terms, dirichlet=held, outputs=outputs), 2, degree=2)


@pytest.mark.parametrize("length", [0.7, 3.0])
def test_a_homogeneous_stretch(length):
    def energy(a, b, mu=0.4225, bulk=0.4225 * 2.6 / 1.2):
        return mu / 2 * ((a * b) ** (-2 / 3) * (a**2 + b**2 + 1) - 3) + bulk / 4 * ((a * b) ** 2 - 2 * jnp.log(a * b))

    width = brentq(lambda b: jax.grad(energy, 1)(length, b), 0.1, 3)
    force = float(jax.grad(energy)(length, width))
    assert dict(stretched(length).outputs) == pytest.approx(
        {"force": force, "stress": force, "von Mises": abs(force) / width}, rel=1e-8
    )


def test_a_deformation_that_inverts_the_material_says_how_far_it_got():
    with pytest.raises(rfem.SolverError, match=r"reached \d\d(\.\d)?% of the load.*inverts the material"):
        stretched(-0.5)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: rfem.Residual(lambda u, v, x, p: u.value * v.value**2), "linear in v"),
        (lambda: rfem.Radiation(1.5, 300.0, on="xmax"), "between 0 and 1"),
        (lambda: rfem.Radiation(0.5, -20.0, on="xmax"), "kelvin"),
        (lambda: rfem.Radiation(0.5, 300.0), "on="),
        (lambda: rfem.Energy(lambda u, x, p: jnp.sqrt(u.value - 5)), "NaN or infinity at the start"),
        (lambda: rfem.Bilinear(lambda u, v, x, p: u.value**4 * v.value), "Residual"),
    ],
)
def test_a_bad_term_names_its_cause(term, message):
    with pytest.raises(rfem.RfemError, match=message):
        rfem.solve(rfem.Problem(domain=LINE, terms=[rfem.Diffusion(1.0), term()], dirichlet={"xmin": 1.0}), 4)


def test_a_pickled_solution_keeps_its_estimate():
    problem = parts.kirchhoff()[0].replace(outputs={"mean": rfem.Mean(value)})
    solution = rfem.solve(problem, 3)
    error = abs(solution.outputs["mean"] / (5 / 9) - 1)
    assert 0.9 * error < pickle.loads(pickle.dumps(solution)).estimate_error("mean") < 2 * error


def test_a_temperature_that_runs_away_is_no_solution():
    """Nothing cools this conductor. Where it is hot enough, its heat drowns in the rounding of the residual."""

    def joule(u, v, x, p):
        sigma = 6e7 / (1 + 0.0039 * (u.value[1] - 293))
        heat = 2.44e-8 * u.value[1] * u.grad[1] @ v.grad[1] - u.grad[0] @ u.grad[0] * v.value[1]
        return sigma * (u.grad[0] @ v.grad[0] + heat)

    strip = rfem.Problem(
        domain=rfem.Box(x=(0, 0.02), y=(0, 0.004), holes=[{"x": (0.008, 0.012), "y": (0.002, 0.004)}]),
        terms=[rfem.Residual(joule, components=2)],
        dirichlet={"xmin": (0.0, None), "xmax": (0.2, None)},
    )
    with pytest.raises((rfem.SolverError, rfem.RfemWarning), match="did not converge|nothing holds it in place"):
        rfem.solve(strip, (20, 4), degree=2)  # rounding decides which, and the tests raise warnings


@pytest.mark.parametrize("domain", [rfem.Box((0, 1), (0, 1)), block((4, 2))], ids=["box", "mesh"])
def test_a_conductivity_that_turns_negative_warns(domain):
    """The conductivity is 50 - 0.03 u, from two terms."""

    def bar(wall):
        terms = [rfem.Diffusion(50.0), rfem.Residual(lambda u, v, x, p: -0.03 * u.value * u.grad @ v.grad)]
        return rfem.Problem(domain=domain, terms=[*terms, rfem.Source(1e3)], dirichlet={"xmin": wall})

    elements = 4 if isinstance(domain, rfem.Box) else None
    rfem.solve(bar(300.0), elements, degree=2)
    with pytest.warns(rfem.RfemWarning, match="conductivity or stiffness is negative"):
        rfem.solve(bar(2000.0), elements, degree=2)


def negative_conductivity(domain):
    terms = [rfem.Diffusion(50.0), rfem.Residual(lambda u, v, x, p: -0.03 * u.value * u.grad @ v.grad)]
    given = {"parameters": {"a": rfem.Parameter(300, 2000)}, "dirichlet": {"xmin": lambda x, p: p["a"]}}
    return rfem.Problem(domain=domain, terms=[*terms, rfem.Source(1e3)], **given)


def uptake_with_pole():
    term = rfem.Residual(lambda u, v, x, p: p["a"] * u.value / (1e-3 + u.value) * v.value)
    given = {"parameters": {"a": rfem.Parameter(1e-5, 5e-3)}, "dirichlet": {"xmin": 0.2}}
    harmless = rfem.Residual(lambda u, v, x, p: 1e-9 * u.value / (1 + u.value**2) * v.value)
    return rfem.Problem(domain=rfem.Box((0, 1e-3)), terms=[rfem.Diffusion(2e-9), term, harmless], **given)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "elements", "message"),
    [
        (negative_conductivity(rfem.Box((0, 1), (0, 1), holes=[{"x": (0.5, 1), "y": (0, 0.5)}])), 4, "is negative"),
        (negative_conductivity(block((4, 2))), None, "is negative"),
        (uptake_with_pole(), 64, "both sides"),
    ],
    ids=["box", "mesh", "pole"],
)
def test_a_false_solution_warns_in_its_row_of_a_compiled_sweep(problem, elements, message):
    column = np.full(300, float(problem.parameters["a"].low))
    column[[100, 200]] = problem.parameters["a"].high
    with pytest.warns(rfem.RfemWarning) as caught:
        rfem.solve_many(problem, {"a": column}, elements=elements, degree=2, progress=False)
    assert any(re.search(f"(?s)2 of 300 cases have warnings.*{message}", str(each.message)) for each in caught)


def test_a_hose_has_a_derivative_in_its_radius():
    """Its law has a branch that depends on the radius, and on the gradient, which jumps between the cells."""

    def density(u, x, p):
        deformation = jnp.eye(3).at[:2, :2].add(u.grad).at[2, 2].add(u.value[0] / x[0])
        volume = jnp.maximum(jnp.linalg.det(deformation), 1e-3)
        return 0.4 * (volume ** (-2 / 3) * (deformation**2).sum() - 3) + 10 * (volume - 1) ** 2

    hose = rfem.Problem(
        domain=rfem.Box(x=(10, "outer"), y=(0, 5)),
        axisymmetric=True,
        parameters={"outer": rfem.Parameter(13, 25)},
        terms=[rfem.Energy(density, components=2)],
        dirichlet={("ymin", "ymax"): {"y": 0.0}, "xmin": {"x": 2.0}},
        outputs={"force": rfem.BoundaryReaction("xmin", "x")},
    )

    def force(outer):
        return rfem.solve(hose, (3, 1), degree=2, parameters={"outer": outer}).outputs["force"]

    assert jax.grad(force)(20.0) == pytest.approx((force(20.01) - force(19.99)) / 0.02, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs": {"s": rfem.Mean(lambda u, x, p: u.stress[3, 3])}}, "count from 0"),
        ({"terms": [rfem.Energy(lambda u, x, p: (u.grad**2).sum() + u.grad[2, 2] ** 4, components=2)]}, "count from 0"),
        ({"terms": [rfem.Residual(lambda u, v, x, p: (50 + u) * v.value[0], components=2)]}, "write u.value"),
        ({"terms": [rfem.Elasticity(1.0, 0.3), rfem.Radiation(0.8, 300.0, on="xmax")]}, "one component alone"),
    ],
)
def test_a_slip_in_a_vector_problem_names_its_cure(changes, message):
    plate = rfem.Problem(domain=rfem.Box((0, 1), (0, 1)), terms=[rfem.Elasticity(1.0, 0.3)], dirichlet={"xmin": 0.0})
    with pytest.raises(rfem.RfemError, match=message):
        rfem.solve(plate.replace(**changes), 2)
