"""`rfem.solve_many`."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import splu
from support import mesh

import rfem_core as rfem
from rfem_core.studies import solve_many

PARAMETERS = {"k": rfem.Parameter(1, 4), "f": rfem.Parameter(-1, 1), "end": rfem.Parameter(0, 2)}
# -k u'' = f, with u(0) = 0 and u(1) = end.
ROD = rfem.Problem(
    domain=rfem.Box((0, 1)),
    parameters=PARAMETERS,
    terms=[rfem.Diffusion(lambda x, p: p["k"]), rfem.Source(lambda x, p: p["f"])],
    dirichlet={"xmin": 0.0, "xmax": lambda x, p: p["end"]},
    outputs={"mean": rfem.Mean(lambda u, x, p: u.value), "pull": rfem.BoundaryReaction("xmax")},
)


class Counting(rfem.HostBackend):
    name = "counting"

    def __init__(self):
        self.factorisations = []

    def solve(self, matrix, rhs):
        return self.factorize(matrix)(rhs)

    def factorize(self, matrix):
        self.factorisations.append(matrix.shape)
        return splu(matrix.tocsc()).solve


@pytest.mark.parametrize("count", [7, solve_many.MIN_COMPILED_ROWS], ids=["in turn", "compiled"])
def test_rows_match_the_closed_form_and_a_bad_row_stops_no_other(count):
    k, f, end = np.random.default_rng(0).uniform([1, -1, 0], [4, 1, 2], (count, 3)).T
    k[2], f[4] = -1.0, np.nan
    with pytest.warns(rfem.RfemWarning, match=f"2 of {count} cases could not be solved"):
        sweep = rfem.solve_many(ROD, {"k": k, "f": f, "end": end}, elements=3, degree=2, points=[0.25])
    assert list(sweep.failures) == [2, 4] and np.flatnonzero(sweep.outside).tolist() == [2, 4]
    k[2] = np.nan
    assert sweep.outputs["mean"] == pytest.approx(end / 2 + f / k / 12, nan_ok=True)
    assert sweep.outputs["pull"] == pytest.approx(k * end - f / 2, nan_ok=True)
    assert sweep.values[:, 0] == pytest.approx(end / 4 + 3 * f / k / 32, nan_ok=True)


def test_rows_with_one_matrix_share_its_factors_in_any_order():
    backend, k, f = Counting(), np.tile([1.0, 3.0], 5), np.linspace(-1, 1, 10)
    sweep = rfem.solve_many(ROD, {"k": k, "f": f, "end": 1.0}, elements=5, degree=2, backend=backend)
    assert len(backend.factorisations) == 2
    assert sweep.outputs["mean"] == pytest.approx(1 / 2 + f / k / 12)


def test_a_shape_changes_the_matrix_though_no_coefficient_does():
    terms, parameters = [rfem.Diffusion(1.0), rfem.Source(1.0)], {"length": rfem.Parameter(1, 3)}
    outputs = {"mean": rfem.Mean(lambda u, x, p: u.value)}
    domain = rfem.Box((0, "length"))
    rod = rfem.Problem(domain=domain, parameters=parameters, terms=terms, dirichlet={"boundary": 0.0}, outputs=outputs)
    lengths = np.array([1.0, 2.0, 3.0])
    sweep = rfem.solve_many(rod, {"length": lengths}, elements=4, degree=2)
    assert sweep.outputs["mean"] == pytest.approx(lengths**2 / 12)


def test_estimates_are_those_of_single_solves():
    terms = [rfem.Diffusion(1.0), rfem.Source(lambda x, p: 2 + jnp.sin(p["a"] * x[0]))]
    problem = rfem.Problem(
        domain=mesh("lshape"),
        parameters={"a": rfem.Parameter(1, 3)},
        terms=terms,
        dirichlet={"boundary": 0.0},
        outputs={"mean": rfem.Mean(lambda u, x, p: u.value)},
    )
    sweep = rfem.solve_many(problem, {"a": [1.0, 3.0]}, estimate=True)
    last = rfem.solve(problem, parameters={"a": 3.0})
    assert (sweep.error_estimate[1], sweep.output_errors["mean"][1]) == pytest.approx(
        (last.estimate_error(), last.estimate_error("mean")), rel=1e-4
    )


def test_an_empty_table_gives_an_empty_sweep():
    assert rfem.solve_many(ROD, {"k": []}, elements=2).to_dict()["mean"].shape == (0,)


def test_a_masked_value_is_not_solved_with_what_lies_under_it():
    with pytest.warns(rfem.RfemWarning, match="1 of 2 cases could not be solved"):
        sweep = rfem.solve_many("two-materials", {"sigma": np.ma.array([1.0, 999.0], mask=[0, 1])}, elements=4)
    assert np.isnan(sweep.energy[1])
