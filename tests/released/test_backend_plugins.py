"""Backends written against the released interfaces, which between them use every documented member of `Pattern`."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import cho_solve
from released import closed_forms as exact
from scipy.linalg import solveh_banded

import rfem_core as rfem
from rfem_core import testing

STRIP = exact.strip("tensor")
SIZE = {"elements": (3, 2), "degree": 2}

pytestmark = pytest.mark.usefixtures("own_registry")


class Cholesky(rfem.DeviceBackend):
    """Dense, with the unknowns sorted along the last axis, and one step of iterative refinement."""

    name = "cholesky"

    def factor(self, pattern, values):
        order = np.argsort(pattern.points[:, pattern.dimension - 1])
        n = pattern.size
        above = jnp.zeros((n, n)).at[pattern.rows[n:], pattern.cols[n:]].set(values[n:])
        matrix = jnp.diag(values[:n]) + above + above.T
        return {"order": jnp.asarray(order), "lower": jnp.linalg.cholesky(matrix[order][:, order]), "values": values}

    def substitute(self, pattern, factors, rhs):
        def solved(b):
            return b.at[factors["order"]].set(cho_solve((factors["lower"], True), b[factors["order"]]))

        x = solved(rhs)
        return x + solved(rhs - pattern.multiply(factors["values"], x))


class Band(rfem.HostBackend):
    """Banded Cholesky in the order that the pattern suggests. It fails if the width or the triangle is wrong."""

    name = "band"
    options = {"seconds": None}

    def missing(self):
        return None

    def cost(self, pattern):
        return self.options["seconds"]

    def for_pattern(self, pattern):
        assert (pattern.rows <= pattern.cols).all()
        analysed = copy.copy(self)
        analysed.width, index = pattern.band
        analysed.index = np.arange(pattern.size) if index is None else index
        return analysed

    def solve(self, matrix, rhs):
        entries = matrix.tocoo()
        rows, cols = self.index[entries.row], self.index[entries.col]
        below = rows >= cols
        band = np.zeros((self.width + 1, len(rhs)))
        band[(rows - cols)[below], cols[below]] = entries.data[below]
        return solveh_banded(band, rhs[np.argsort(self.index)], lower=True)[self.index]

    def factorize(self, matrix):
        return lambda rhs: self.solve(matrix, rhs)

    def factorize_batch(self, pattern, values):
        solvers = [self.factorize(pattern.matrix(row)) for row in values]
        return lambda rhs: np.array([solver(b) for solver, b in zip(solvers, rhs)])


@pytest.mark.parametrize("backend", [pytest.param(Cholesky(), marks=pytest.mark.slow), Band()], ids=["device", "host"])
class TestBackend:
    def test_it_is_chosen_by_name(self, backend):
        rfem.register(backend)
        assert rfem.solve(STRIP, **SIZE, backend=backend.name).backend == backend.name

    def test_the_energy(self, backend):
        assert rfem.solve(STRIP, **SIZE, backend=backend).energy == pytest.approx(exact.STRIP_ENERGY, rel=1e-10)

    def test_the_values(self, backend):
        solution = rfem.solve(STRIP, **SIZE, backend=backend)
        np.testing.assert_allclose(solution.values, exact.strip_values(solution.mesh.points), atol=1e-12)

    @pytest.mark.slow
    def test_the_adjoint_in_a_compiled_batch(self, backend):
        def value(k):
            return rfem.solve(STRIP, **SIZE, parameters={"k": k}, backend=backend)(exact.POINTS)[0]

        k = np.array([0.5, 1.0, 3.0])
        slopes = jax.jit(jax.vmap(jax.grad(value)))(k)
        np.testing.assert_allclose(slopes, -exact.strip_values(exact.POINTS)[0] / k**2, rtol=1e-9)


@pytest.mark.slow
def test_the_device_backend_conforms():
    testing.check_backend(Cholesky())


@pytest.mark.slow
def test_auto_picks_the_backend_with_the_lowest_cost():
    rfem.register(Band().with_options(seconds=0.0))
    assert rfem.solve(STRIP, 3).backend == "band"
