"""Counting solves, and making failures loud."""

import jax
import numpy as np
import optax
import pytest
from scipy.sparse.linalg import splu, spsolve

import rfem_core as rfem
from rfem_core.equations.choice import equation_for


class Scripted(rfem.HostBackend):
    """Solves properly for `good` calls, and then does what `fault` does to the solution."""

    name = "scripted"

    def __init__(self, good=np.inf, fault=None):
        self.good, self.fault, self.solves = good, fault, 0

    def solve(self, matrix, rhs):
        self.solves += 1
        x = spsolve(matrix, rhs)
        return x if self.solves <= self.good else self.fault(x)


def burn(x):
    raise ValueError("the licence server is on fire")


def test_the_energy_path_solves_once_a_step():
    backend, adam, counts = Scripted(), optax.adam(1e-2), []
    for steps in (10, 35):
        backend.solves = 0
        rfem.adapt("sigmoid-1d", 8, backend=backend, optimizer=adam, steps=steps)
        counts.append(backend.solves)
    assert counts[1] - counts[0] == 25
    backend.solves = 0
    jax.grad(lambda s: rfem.solve("sigmoid-1d", 8, parameters={"s": s}, backend=backend).energy)(0.4)
    assert backend.solves == 1


def test_the_adjoint_reuses_the_factorisation():
    class Factorising(Scripted):
        factorisations = 0

        def factorize(self, matrix):
            self.factorisations += 1
            factors = splu(matrix.tocsc())

            def solve(rhs):
                self.solves += 1
                return factors.solve(rhs)

            return solve

    backend = Factorising()
    jax.grad(lambda s: rfem.solve("two-materials", 8, parameters={"sigma": s}, backend=backend).values[2])(0.4)
    assert (backend.factorisations, backend.solves) == (1, 2)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (burn, "ValueError: the licence server is on fire"),
        (lambda x: 1.001 * x, "residual"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: x[1:], "shape"),
    ],
)
def test_a_faulty_backend_is_named(fault, message):
    with pytest.raises(rfem.SolverError, match=f"'scripted'.*{message}"):
        rfem.solve("two-materials", 8, backend=Scripted(0, fault))


@pytest.mark.slow
def test_a_failure_in_the_middle_of_compiled_work():
    backend = Scripted(5, burn)
    with pytest.raises(rfem.SolverError, match="during adapt.*on fire"):
        rfem.adapt("boundary-layer", 8, backend=backend)
    assert np.isnan(
        jax.jit(lambda e: rfem.solve("boundary-layer", 8, parameters={"eps": e}, backend=backend).energy)(0.1)
    )
    for backend.fault, message in ((burn, "during training.*on fire"), (lambda x: x * np.nan, "NaN")):
        backend.solves, backend.good = 0, 600
        with pytest.raises(rfem.SolverError, match=message):
            rfem.train("boundary-layer", 8, backend=backend, steps=4000, batch_size=4)
        assert backend.solves < 900


def test_the_residual_test_is_fair_to_graded_meshes():
    """An error in the wide cells is tiny beside the entries of the narrow ones, and must still be seen."""
    axis = np.append(0, np.geomspace(1e-60, 1, 40))
    assert rfem.solve("singular-power", mesh=[axis], backend="scipy").values == pytest.approx(axis**0.7, rel=1e-9)
    with pytest.raises(rfem.SolverError, match="residual"):
        rfem.solve("singular-power", mesh=[axis], backend=Scripted(0, lambda x: np.append(x[:-1], 1.001 * x[-1])))


def test_the_band_of_a_slender_body_spans_its_short_side():
    """A cell's shared nodes lie within one layer of cells, and the start of the next."""
    cells, degree = 6, 3
    layer = (cells * degree + 1) + (degree - 1) * (cells + 1)
    width, _ = equation_for("fin", (cells, 20), degree, "auto").pattern.band
    assert layer <= width <= layer + 2 * degree
