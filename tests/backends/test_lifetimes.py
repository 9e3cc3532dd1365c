"""A backend that has solved can be copied, and nothing global keeps what it solved alive."""

import copy
import gc
import pickle
import weakref

import jax
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from support import need

import rfem_core as rfem
from rfem_core.solver.linear import LinearSolver
from rfem_core.solver.pattern import pattern_of, with_lower_triangle

GENERAL = ["scipy", "petsc", "mumps", "jax", "banded"]
CASES = [("tridiagonal", False), ("multigrid", False), *((name, kind) for name in GENERAL for kind in (False, True))]


def system(general=False, size=9):
    """The pattern and the values of a tridiagonal matrix, a right-hand side, and the solution."""
    i = np.arange(size - 1)
    pattern, _ = pattern_of(np.append(i, i + 1), np.append(i + 1, i), np.arange(size)[:, None] * 1.0)
    pattern = with_lower_triangle(pattern) if general else pattern
    values = np.select([pattern.rows == pattern.cols, pattern.rows < pattern.cols], [4.0, -1.0], -2.0)
    rhs = np.arange(size) + 1.0
    return pattern, values, rhs, spsolve(pattern.matrix(values), rhs)


def copies(item):
    return pickle.loads(pickle.dumps(item)), copy.deepcopy(item)


@pytest.mark.parametrize(("name", "general"), CASES)
def test_a_used_backend_can_be_pickled_and_copied(name, general):
    pattern, values, rhs, expected = system(general)
    backend = rfem.get_backend(need(name))
    solver = LinearSolver(backend, pattern)
    assert solver(values, rhs).x == pytest.approx(expected)
    for copied in copies(backend):
        assert LinearSolver(copied, pattern)(values, rhs).x == pytest.approx(expected)
    for prepared in (*copies(solver.backend), solver.backend):
        if isinstance(prepared, rfem.HostBackend):
            x = prepared.factorize_batch(pattern, values[None])(rhs[None])[0]
        else:
            x = jax.jit(lambda a, b, p=prepared: p.substitute(pattern, p.factor(pattern, a), b))(values, rhs)
        assert x == pytest.approx(expected)


@pytest.mark.parametrize("name", ["tridiagonal", *GENERAL])
def test_a_pattern_is_freed_with_its_solver(name):
    pattern, values, rhs, expected = system()
    solver = LinearSolver(rfem.get_backend(need(name)), pattern)
    assert solver(values, rhs).x == pytest.approx(expected)
    alive = weakref.ref(pattern)
    del pattern, solver
    gc.collect()
    assert alive() is None


def test_a_backend_with_options_is_shared_while_it_is_held_and_no_longer():
    backend = rfem.get_backend("scipy", ordering="MMD_ATA")
    assert rfem.get_backend("scipy", ordering="MMD_ATA") is backend
    alive = weakref.ref(backend)
    del backend
    gc.collect()
    assert alive() is None
