"""The derivatives of NumPy code, against those that JAX takes of the same code."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfem_core.arrays import ops, tape

TABLE = np.arange(20.0).reshape(5, 4) / 7
MASK = np.arange(12).reshape(3, 4) % 3 == 0
FUNCTIONS = {
    "arithmetic": lambda x: (2 - x) * x[0] / (1 + x[:, :1]) - 3 / x + x**0.5 * -x,
    "einsum": lambda x: ops.einsum("ij,kj->ik", x.reshape(2, -1), x.reshape(2, -1) ** 2),
    "functions": lambda x: ops.exp(x) * ops.log(x) * ops.sinh(x) + ops.at_least(x, 1.2) * ops.at_most(x, 1.7),
    "where": lambda x: ops.where(MASK, x[0], x * x),
    "shapes": lambda x: ops.moveaxis(x.reshape(2, 3, 2), 0, -1).ravel() * x.T.ravel(),
    "slices": lambda x: x[::-1, None, 1:] * ops.sliced(x, 1, 0, -1) * x[1, 2],
    "sums": lambda x: x.sum(0) * x.sum(1, keepdims=True) * x.mean() + ops.cumsum(x),
    "joins": lambda x: ops.concatenate([ops.stack([x[0], x[1, :1], np.ones(4)]), x**2], 1),
    "pad": lambda x: ops.pad(x, [(1, 0), (2, 1)]) * ops.broadcast_to(x[0, 0], (4, 7)),
    "take": lambda x: ops.take(x, np.array([[0, 2], [2, 2]])) * ops.take(x[0], np.array([1, 1, 3, 0])),
    "contract": lambda x: ops.contract(TABLE[:, :3], ops.contract(TABLE, x, 1), 0),
    "held": lambda x: ops.with_value(x**2, x) * ops.stop_gradient(x),
    "reused": lambda x: (y := x + x) + y[0] + y,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_operation_has_the_derivative_that_jax_gives(name):
    def measured(x):
        result = FUNCTIONS[name](x)
        return (result * np.cos(np.arange(np.prod(result.shape))).reshape(result.shape)).sum(), None

    in_jax = jax.jit(jax.value_and_grad(measured, has_aux=True))

    @given(st.integers(0, 1000))
    def check(seed):
        x = np.random.default_rng(seed).uniform(1, 2, (3, 4))
        (expected, _), expected_gradient = jax.device_get(in_jax(x))
        value, _, gradient = tape.value_and_gradient(measured, x)
        assert value == pytest.approx(expected, rel=1e-11)
        assert gradient == pytest.approx(expected_gradient, rel=1e-10, abs=1e-12)

    check()


@pytest.mark.parametrize("misuse", [np.asarray, np.sin, lambda x: x[np.array([0, 0])]])
def test_what_would_lose_a_derivative_is_refused(misuse):
    with pytest.raises(TypeError):
        tape.value_and_gradient(lambda x: (misuse(x).sum(), None), np.ones(2))
