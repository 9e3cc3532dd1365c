"""The built-in problems against the published and the best known figures."""

import jax
import numpy as np
import pytest
from support import DATA, gradient_error

import rfem_core as rfem
from rfem_core import testing

SLOW = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize("name", rfem.problems())
def test_conformance(name):
    testing.check_problem(name)


def test_the_lshape_energies_match_an_independent_table():
    """tests/data/lshape_energies.csv is NGSolve's on the paper's grid; the package's values are at other points."""
    sigma1, sigma2, energy = np.loadtxt(DATA / "lshape_energies.csv", delimiter=",", skiprows=1).T
    assert jax.vmap(rfem.get_problem("lshape").exact_energy)({"sigma1": sigma1, "sigma2": sigma2}) == pytest.approx(
        energy, rel=2e-9
    )
    assert rfem.solve("lshape", 10, parameters={"sigma1": 20}).relative_error is None


@pytest.mark.parametrize(
    ("name", "values", "n", "degree", "uniform", "best"),
    [
        ("sigmoid-1d", (49.57, 0.42), 16, 1, None, 0.087561),
        ("sigmoid-1d", (9.96, 0.76), 16, 1, None, 0.062506),
        ("singular-power", (0.7,), 16, 1, 0.247298, 0.062996),
        ("singular-power", (0.7,), 256, 1, None, 0.004362),
        ("two-materials", (4.6e-4,), 12, 1, 0.150461, 0.074775),
        ("lshape", (2.34, 0.1), 10, 1, None, 0.180655),
        pytest.param("lshape", (1, 1), 8, 3, 0.03421, 0.009235, marks=SLOW),
        pytest.param("sigmoid-1d", (10, 0.5), 32, 1, 0.063565, 0.035407, marks=SLOW),
        pytest.param("singular-power", (0.52,), 10, 1, None, 0.598757, marks=SLOW),
        pytest.param("two-materials", (10,), 16, 1, 0.113072, 0.083921, marks=SLOW),
        pytest.param("lshape", (1, 1), 32, 1, 0.0764, 0.055823, marks=SLOW),
        pytest.param("lshape", (1, 1), 10, 4, 0.0211, 0.002141, marks=SLOW),
    ],
)
def test_adapt_reaches_the_best_known_mesh(name, values, n, degree, uniform, best):
    options = {"degree": degree, "parameters": dict(zip(rfem.get_problem(name).parameters, values))}
    solution = rfem.adapt(name, n, **options)
    assert 0.999 * best < solution.relative_error < 1.02 * best
    assert 0.7 < solution.estimate_error() / solution.relative_error < 1.4
    if uniform:
        assert rfem.solve(name, n, **options).relative_error == pytest.approx(uniform, rel=3e-4)


@pytest.mark.slow
def test_sigmoid_2d_by_direct_integration():
    def exact(x, y):
        (wx, wy), (dx, dy) = (
            np.arctan(10 * (np.array([x, y]) - 0.05)) + np.arctan(0.5),
            10 / (1 + 100 * (np.array([x, y]) - 0.05) ** 2),
        )
        return dx * wy, wx * dy

    solution = rfem.adapt("sigmoid-2d", 16)
    assert solution.relative_error == pytest.approx(gradient_error(solution, exact), rel=1e-8)
    assert solution.relative_error < 0.054835


@pytest.mark.parametrize(
    ("name", "n", "mean", "worst"),
    [
        pytest.param("sigmoid-1d", 16, 0.084, 0.095, marks=SLOW),
        pytest.param("lshape", 10, 0.178, 0.26, marks=SLOW),
        pytest.param("two-materials", 12, 0.100, 0.140, marks=SLOW),
        pytest.param("singular-power", 10, 0.081, 0.75, marks=SLOW),
        pytest.param("singular-power", 256, 0.007, 0.25, marks=SLOW),
        pytest.param("sigmoid-2d", 9, 0.118, 0.150, marks=SLOW),
    ],
)
def test_train_reaches_its_target(name, n, mean, worst):
    errors = rfem.train(name, n).evaluate()
    train, test = errors["train"], errors["test"]
    assert not errors["estimated"]
    assert train["samples"] / test["samples"] == pytest.approx(7 / 3)
    assert 0.7 * train["adapted"]["mean"] + 0.3 * test["adapted"]["mean"] < mean
    assert max(train["adapted"]["max"], test["adapted"]["max"]) < worst


@pytest.mark.parametrize("name", ["singular-power", pytest.param("lshape", marks=SLOW)])
def test_adapted_meshes_restore_the_first_order_rate(name):
    sizes = (64, 256) if name == "singular-power" else (32, 64)
    coarse, fine = (rfem.adapt(name, n).relative_error for n in sizes)
    assert np.log(coarse / fine) / np.log(sizes[1] / sizes[0]) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n"), [("boundary-layer", 16), ("bracket", 10)])
def test_the_network_beats_the_uniform_mesh_and_nears_adapt(name, n):
    model = rfem.train(name, n)
    cases = [dict(zip(model.samples["test"], row)) for row in zip(*model.samples["test"].values())]
    assert all(model.solve(case).energy < rfem.solve(name, n, parameters=case).energy for case in cases)
    predicted = np.mean([model.solve(case).estimate_error() for case in cases[:8]])
    assert predicted < 1.1 * np.mean([rfem.adapt(name, n, parameters=case).estimate_error() for case in cases[:8]])
