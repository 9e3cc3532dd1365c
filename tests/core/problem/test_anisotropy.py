"""Anisotropic materials, and springs that differ by direction."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rfem_core as rfem

ORDER = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
ROWS, COLUMNS = np.transpose(ORDER)
SHEARS = np.array([1, 1, 1, 2, 2, 2])


def random_stiffness(seed):
    root = np.random.default_rng(seed).normal(size=(6, 6))
    return root @ root.T + np.eye(6)


def strain_at(solution, point):
    outputs = {f"{i}{j}": rfem.AtPoint(lambda u, x, p, i=i, j=j: u.strain[i, j], point) for i, j in ORDER}
    return SHEARS * list(rfem.solve(solution.problem.replace(outputs=outputs), 2).outputs.values())


@pytest.mark.parametrize(("d", "plane"), [(3, "strain"), (2, "stress"), (2, "strain")])
@settings(max_examples=1)
@given(seed=st.integers(0, 100))
def test_a_uniform_traction_gives_the_strain_of_the_compliance(d, plane, seed):
    """The body is pulled along x and otherwise free, so e = C^-1 s in the components that may strain."""
    stiffness, pull = random_stiffness(seed), np.eye(d)[0]
    terms = [
        rfem.AnisotropicElasticity(stiffness, plane=plane),
        rfem.Neumann(pull, "xmax"),
        rfem.Neumann(-pull, "xmin"),
    ]
    solution = rfem.solve(rfem.Problem(domain=rfem.Box(*[(0, 1)] * d), terms=terms, zero_mean=True), 2)
    free = [0, 1, 5] if (d, plane) == (2, "strain") else list(range(6))
    strain = np.zeros(6)
    strain[free] = np.linalg.inv(stiffness[np.ix_(free, free)])[0]
    assert strain_at(solution, [0.3] * d) == pytest.approx(strain, abs=1e-10)
    assert solution.stress([[0.3] * d])[0, ROWS, COLUMNS] == pytest.approx(stiffness @ strain, abs=1e-10)
    assert solution.energy == pytest.approx(-strain[0] / 2)


def test_a_tube_that_is_stiffer_round_its_hoop():
    """With no coupling, u = A r^k + B r^-k for k^2 = C_hoop / C_radial, and the radial stress is C_radial u'."""
    terms = [rfem.AnisotropicElasticity(np.diag([1.0, 1.0, 4.0, 1.0, 1.0, 1.0])), rfem.Pressure(1.0, on="xmin")]
    tube = rfem.Problem(domain=rfem.Box((1, 2), (0, 1)), terms=terms, dirichlet={"ymin": {"y": 0.0}}, axisymmetric=True)
    a, b = np.linalg.solve([[2, -2], [4, -2 / 8]], [-1, 0])
    solution = rfem.solve(tube, (8, 1), degree=4)
    assert solution([[1.0, 0.5]])[0, 0] == pytest.approx(a + b, rel=1e-7)
    assert solution.stress([[1.0, 0.5]])[0, 2, 2] == pytest.approx(4 * (a + b), rel=1e-6)


@pytest.mark.parametrize("more", [{"axisymmetric": True}, {}], ids=["revolved", "plane stress"])
def test_an_isotropic_stiffness_beside_an_isotropic_term(more):
    lame, shear, plane = 0.3 / 1.3 / 0.4, 1 / 2.6, "strain" if more else "stress"
    stiffness = np.diag(2 * shear / SHEARS) + lame * np.outer(SHEARS == 1, SHEARS == 1)

    def solved(right):
        terms = [rfem.Elasticity(2.0, 0.2, plane=plane, region={"x": (1, 2)}), right, rfem.Source((1.0, 2.0))]
        outputs = {f"{x}": rfem.AtPoint(lambda u, x, p: u.strain[2, 2] + u.von_mises, (x, 0.4)) for x in (1.4, 2.4)}
        domain = rfem.Box((1, 2, 3), (0, 1))
        return rfem.solve(rfem.Problem(domain=domain, terms=terms, dirichlet={"ymin": 0.0}, outputs=outputs, **more), 4)

    place = {"plane": plane, "region": {"x": (2, 3)}}
    found, expected = solved(rfem.AnisotropicElasticity(stiffness, **place)), solved(rfem.Elasticity(1.0, 0.3, **place))
    assert dict(found.outputs) == pytest.approx(dict(expected.outputs))
    assert found.estimate_error() == pytest.approx(expected.estimate_error())


def block(*terms):
    return rfem.Problem(domain=rfem.Box((0, 1), (0, 1)), terms=terms)


def test_springs_that_differ_by_direction():
    """A load on the springs themselves moves the body rigidly, by ambient + h^-1 g."""
    h, g, ambient = np.array([[3.0, 1.0], [1.0, 2.0]]), np.array([1.0, -2.0]), np.array([0.5, 0.25])
    problem = block(rfem.Elasticity(1.0, 0.3), rfem.Robin(h, ambient, on="ymin"), rfem.Neumann(g, "ymin"))
    solution = rfem.solve(problem, 2)
    assert solution.values == pytest.approx(np.tile(ambient + np.linalg.solve(h, g), (9, 1)))
    assert solution.estimate_error() < 1e-10


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([rfem.Elasticity(1.0, 0.3), rfem.Robin(np.diag([0.0, 1.0]), on="ymin")], "rigid motion"),
        ([rfem.Elasticity(1.0, 0.3), rfem.Robin(np.diag([-1.0, 1.0]), on="ymin")], "semidefinite"),
        ([rfem.Elasticity(1.0, 0.3), rfem.Robin(np.tri(2), on="ymin")], "symmetric"),
        ([rfem.AnisotropicElasticity(np.ones((6, 6))), rfem.Robin(1.0, on="ymin")], "positive definite"),
        ([rfem.AnisotropicElasticity(np.eye(3)), rfem.Robin(1.0, on="ymin")], r"\(6, 6\)"),
    ],
)
def test_bad_materials_are_refused(terms, message):
    with pytest.raises(rfem.RfemError, match=message):
        rfem.solve(block(*terms), 2)
