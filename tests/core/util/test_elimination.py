"""Inverse factors in compiled programs, against LAPACK's."""

import jax
import numpy as np
import pytest

from rfem_core.arrays.elimination import inverse_factor


@pytest.mark.parametrize("order", [1, 3, 7, 27])
def test_the_factor_and_its_derivative(order):
    roots, change = np.random.default_rng(order).normal(size=(2, 4, order, order))
    matrices, change = roots @ roots.transpose(0, 2, 1) + np.eye(order), change + change.transpose(0, 2, 1)
    program = jax.jit(lambda k: jax.jvp(inverse_factor, (k,), (change,)))
    factor, slope = program(matrices)
    assert np.allclose(factor, np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-12)
    difference = inverse_factor(matrices + 1e-6 * change) - inverse_factor(matrices - 1e-6 * change)
    assert np.allclose(slope, difference / 2e-6, atol=1e-7)
    assert np.isnan(program(-matrices)[0]).any(axis=(1, 2)).all()
    assert "lapack" not in program.lower(matrices).as_text()
