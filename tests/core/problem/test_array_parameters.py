"""Parameters that are arrays, wherever scalars work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rfem_core as rfem
from rfem_core.problem.parameters import as_columns, as_table, entries, from_table, spread_cases
from rfem_core.studies.tables import cases_of

LAYERS = 4


def conductivity(x, p):
    return p["k"][jnp.minimum(LAYERS * x[0], LAYERS - 1).astype(int)]


def wall(**changes):
    """Layers of equal thickness, through which a unit flux flows."""
    arguments = {
        "name": "wall",
        "domain": rfem.Box(np.linspace(0, 1, LAYERS + 1)),
        "parameters": {"q": rfem.Parameter(1, 2), "k": rfem.Parameter([1, 1, 2, 2], 8, scale="log", shape=LAYERS)},
        "terms": [rfem.Diffusion(conductivity), rfem.Neumann(lambda x, p: p["q"], on="xmax")],
        "dirichlet": {"xmin": 0.0},
        "outputs": {"rise": rfem.AtPoint(lambda u, x, p: u.value, 1.0)},
    }
    return rfem.Problem(**arguments | changes)


def rise(q, k):
    return q * (1 / np.asarray(k)).mean(-1)


def test_one_case_with_its_gradient_and_hessian():
    k = np.array([1.0, 2.0, 3.0, 5.0])
    solution = rfem.solve(wall(), LAYERS, parameters={"q": 2.0, "k": list(k)})
    assert solution.outputs["rise"] == pytest.approx(rise(2, k))
    assert solution.parameters == {"q": 2.0, "k": list(k)} and "k = [1, 2, 3, 5]" in repr(solution)

    def function(k, problem=wall()):  # noqa: B008
        return rfem.solve(problem, LAYERS, parameters={"q": 2.0, "k": k}).outputs["rise"]

    assert jax.grad(function)(k) == pytest.approx(-2 / LAYERS / k**2)
    assert jax.hessian(function)(k) == pytest.approx(np.diag(4 / LAYERS / k**3), abs=1e-10)


def test_a_jump_that_a_difference_of_entries_moves_has_no_gradient():
    problem = wall(terms=[rfem.Diffusion(1.0), rfem.Source(lambda x, p: 1.0 * (x[0] < p["k"][1] - p["k"][0] + 0.3))])
    with pytest.warns(rfem.RfemWarning, match="moves a jump"):
        slopes = jax.grad(lambda k: rfem.solve(problem, 40, parameters={"k": k}).energy)(np.full(LAYERS, 3.0))
    assert np.isnan(slopes).any()


@pytest.mark.parametrize("count", [3, 300])
def test_a_sweep_and_its_flat_columns(count):
    k = np.random.default_rng(0).uniform(2, 8, (count, LAYERS))
    k[1, 2] = 1.5
    sweep = rfem.solve_many(wall(), {"q": 1.5, "k": k}, elements=LAYERS)
    columns = sweep.to_dict()
    assert list(columns) == ["q", "k[0]", "k[1]", "k[2]", "k[3]", "energy", "rise", "outside_range"]
    assert columns["rise"] == pytest.approx(rise(1.5, k)) and np.flatnonzero(columns["outside_range"]) == [1]
    assert np.array_equal(cases_of(wall().parameters, dict(list(columns.items())[:5]))["k"], k)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rfem.solve(wall(), 4, parameters={"k": [1, 2]}), r"array of shape \(4,\); got one of shape \(2,\)"),
        (lambda: rfem.solve(wall(), 4, parameters={"k": [1, 2, 3, np.nan]}), "array of finite numbers"),
        (lambda: rfem.solve_many(wall(), {"k": np.ones((4, 7))}), r"shape \(4, 7\).*\(rows, 4\)"),
        (lambda: rfem.solve_many(wall(), {"k[0]": [1], "k[1]": [1], "k[3]": [1]}), r"no column 'k\[2\]'"),
        (lambda: rfem.solve_many(wall(), {"K": np.ones(4)}), "Unknown parameter 'K'"),
        (lambda: rfem.train(wall(), 4, samples={"k": np.full((9, 4), 3)}), "no column for the parameter 'q'"),
        (lambda: rfem.train(wall(), 4, samples={"q": [1, np.nan], "k": np.full(4, 3)}), "nan in its column 'q'"),
        (lambda: rfem.Parameter([0, 1], 2, shape=3), r"`low` has the shape \(2,\)"),
        (lambda: wall(domain=rfem.Box((0, "k"))), "as one number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(rfem.RfemError, match=message):
        call()


@given(st.lists(st.lists(st.integers(1, 3), max_size=2), min_size=1, max_size=3))
def test_tables_and_cases_are_the_same_data(shapes):
    parameters = {f"p{i}": rfem.Parameter(i, i + 1, shape=shape) for i, shape in enumerate(shapes)}
    table = spread_cases(parameters, 3)
    cases = from_table(parameters, table)
    assert [list(column.shape[1:]) for column in cases.values()] == shapes and np.array_equal(as_table(cases), table)
    assert list(as_columns(cases)) == list(entries(parameters))
    assert np.array_equal(as_table(cases_of(parameters, as_columns(cases))), table)


@pytest.mark.slow
def test_training_on_a_table_and_opening_the_model(tmp_path):
    """The source lies at the mean of two entries, so the mesh must follow both."""
    source = rfem.Source(lambda x, p: jnp.exp(-(((x[0] - p["c"].mean()) / 0.05) ** 2)))
    parameters = {"c": rfem.Parameter(0.1, 0.9, shape=(2,))}
    terms = [rfem.Diffusion(1.0), source]
    problem = rfem.Problem(domain=rfem.Box((0, 1)), parameters=parameters, terms=terms, dirichlet={"boundary": 0.0})
    table = {"c": np.random.default_rng(0).uniform(0.2, 0.8, (100, 2))}
    model = rfem.train(problem, 8, samples=table, steps=200, checkpoint=(path := tmp_path / "run.rfem"))
    samples = np.vstack([model.samples[name]["c"] for name in ("train", "test")])
    assert np.array_equal(np.unique(samples, axis=0), np.unique(table["c"], axis=0))
    opened = rfem.load(path, problem)
    for c in ([0.25, 0.45], [0.75, 0.55]):
        assert (
            opened.solve({"c": c}).estimate_error() < rfem.solve(problem, 8, parameters={"c": c}).estimate_error() / 2
        )
    assert opened.plot_meshes("c[1]").lines
    with pytest.raises(rfem.RfemError, match="other samples"):
        rfem.train(problem, 8, samples={"c": table["c"] * 0.9}, steps=200, checkpoint=path, resume=True)
