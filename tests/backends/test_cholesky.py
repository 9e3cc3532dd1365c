"""The backend "cholesky", and the dissection that orders its unknowns."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import mesh, poisson

import rfem_core as rfem
from rfem_backends.multifrontal import host
from rfem_backends.multifrontal.dissection import NO_PART, dissection
from rfem_backends.patterns import pattern_and_values
from rfem_core.equations.choice import equation_for


def random_system(size, seed):
    """A definite matrix on nodes with one to three unknowns. Its graph ignores the points, and may be in pieces."""
    rng = np.random.default_rng(seed)
    nodes = np.arange(size).repeat(rng.integers(1, 4, size))
    edges = (rng.random((size, size)) < 2 / size) | np.eye(size, dtype=bool)
    half = rng.uniform(0.1, 1, (len(nodes),) * 2) * edges[np.ix_(nodes, nodes)]
    matrix = half + half.T + np.diag((half + half.T).sum(1))
    points = rng.integers(0, 4, (size, 3)).astype(float)[nodes]  # many coincide
    return matrix, *pattern_and_values(sparse.csr_array(matrix), points, nodes)


@given(st.integers(1, 120), st.integers(0, 10**6))
def test_any_pattern_against_lapack(monkeypatch, size, seed):
    monkeypatch.setattr(host, "LEAF_SIZE", 5)
    matrix, pattern, values = random_system(size, seed)
    load = np.random.default_rng(seed).normal(size=len(matrix))
    assert host.Cholesky().for_pattern(pattern).solver(values)(load) == pytest.approx(np.linalg.solve(matrix, load))


@given(st.integers(1, 120), st.integers(0, 10**6))
def test_each_node_is_a_pivot_once_and_no_edge_joins_two_parts(size, seed):
    _, pattern, _ = random_system(size, seed)
    levels = list(dissection(pattern, 5, 0.1))
    assert (sum(is_pivot for _, is_pivot in levels) == 1).all()
    for part, _ in levels:
        first, second = part[np.array(pattern.node_graph.matrix.nonzero())]
        assert ((first == second) | (first == NO_PART) | (second == NO_PART)).all()


def test_the_first_separator_of_a_bar_is_about_one_cross_section():
    pattern = equation_for(poisson(rfem.Box((0, 4), (0, 1), (0, 1))), (20, 6, 6), 1, "scipy").pattern
    _, is_pivot = next(dissection(pattern, 20, 0.1))
    assert 5 * 5 <= is_pivot.sum() < 1.5 * 5 * 5


def test_a_solid_agrees_with_superlu():
    terms = [rfem.Elasticity(1.0, 0.3), rfem.Source((0.3, 0.2, -1.0))]
    solid = rfem.Problem(domain=mesh("fichera"), terms=terms, dirichlet={"xmin": 0.0})
    found, expected = (rfem.solve(solid, degree=2, backend=name).values for name in ("cholesky", "scipy"))
    assert found == pytest.approx(expected, abs=1e-10 * np.abs(expected).max())


def test_an_indefinite_matrix_gives_nan():
    _, pattern, values = random_system(30, 0)
    values[7] *= -1
    assert np.isnan(host.Cholesky().for_pattern(pattern).solver(values)(np.ones(pattern.size))).all()
