"""Users' functions run in NumPy, as operations on scalars. JAX's own evaluation of them is the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from rfem_core.kernels.case import Case, Key
from rfem_core.kernels.dependence import ScalarGraph
from rfem_core.kernels.kernel import CHUNK, Kernel
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.kernels.rewriter import scalar_program

MATRIX = np.array([[2.0, 0.0], [0.5, 1.0], [1.0, -3.0]])


def each(names, argument):
    return jnp.stack([getattr(jnp, name)(argument) for name in names.split()])


SPELT_OUT = {
    "circular": lambda x, k: each("sin cos tan arcsin arccos arctan", x[0] * x[1]) + jnp.arctan2(x[0] - 0.5, -x[1]),
    "hyperbolic": lambda x, k: each("sinh cosh tanh arcsinh arctanh", x[0]) * jnp.arccosh(k + x[1]),
    "powers": lambda x, k: each("exp exp2 expm1 log log1p sqrt cbrt square", x[0]) * x[1] ** k * jax.lax.rsqrt(x[1]),
    "whole powers": lambda x, k: jnp.stack([(x[0] - 1) ** n for n in (-3, 0, 1, 2, 5)]),
    "special": lambda x, k: special.erf(x[0]) * special.erfc(k * x[1]) + jax.nn.sigmoid(x[0] - x[1]),
    "steps": lambda x, k: each("floor ceil sign abs", 7 * x[0] - 3) * x[1] + (x[0] - 0.5) % 0.3,
    "tests": lambda x, k: jnp.where(((x[0] < 0.5) & ~(x[1] >= 0.3)) | (x[0] > 0.9), x, -k * x) * (x[0] <= x[1]),
    "limits": lambda x, k: jnp.clip(x, 0.3, 0.6) * x.max() - jnp.minimum(x.min(), 0.4) + x.prod(),
    "matrices": lambda x, k: MATRIX @ jnp.outer(x, x**2).T @ (jnp.eye(2) + k) + jnp.linalg.norm(x),
    "joins": lambda x, k: jnp.pad(jnp.concatenate([x, k * x])[::3], (1, 2), constant_values=k) * jnp.arange(5),
    "unpacking": lambda x, k: jnp.stack([a * b + k for a, b in jnp.outer(x, x**2)]),
    "custom derivatives": lambda x, k: jnp.hypot(*x) * jnp.log2(x[0]) + jax.nn.relu(x[0] - x[1]) + jnp.logaddexp(*x),
    "determinant": lambda x, k: jnp.linalg.det(jnp.outer(x, x**2) + k * jnp.eye(2)),
    "updates": lambda x, k: jnp.eye(3).at[:2, 1:].add(jnp.outer(x, x)).at[2, 2].set(k).at[0].multiply(x[1]),
    "constant indices": lambda x, k: jnp.diag(jnp.outer(x, x**2))[np.array([[1, 0], [1, 1]])] * k,
    "derivatives of those": lambda x, k: jax.hessian(
        lambda y: ((jnp.eye(3).at[:2, :2].add(jnp.outer(y, y)) + jnp.diag(jnp.pad(k * y, (1, 0)))) ** 3).sum()
    )(x),
    "derivatives": lambda x, k: jnp.trace(jax.hessian(lambda y: jnp.exp(-k * y @ y) * y[0])(x)),
}
LEFT_TO_XLA = {
    "table": lambda x, k: jnp.interp(x[0], np.linspace(0, 1, 5), np.arange(5.0) ** 2) * x[1],
    "branch": lambda x, k: jax.lax.cond(x[0] > 0.5, jnp.sin, lambda y: k * y, x),
    "whole division": lambda x, k: (10 * x[0]).astype(int) // 3 * x[1],
}


@pytest.mark.parametrize("name", [*SPELT_OUT, *LEFT_TO_XLA])
def test_values_and_derivatives_are_those_of_jax(name):
    function = {**SPELT_OUT, **LEFT_TO_XLA}[name]
    program = jax.make_jaxpr(function)(np.zeros(2), 1.0)
    assert (scalar_program(ScalarGraph(program)) is not None) == (name in SPELT_OUT)
    kernel, k = Kernel(program), 1.7
    rng = np.random.default_rng(0)
    points = rng.uniform(0.05, 0.95, (2, CHUNK + 5))
    cotangent = rng.normal(size=(kernel.output_count, CHUNK + 5))

    def reference(x, weights):
        values, pullback = jax.vjp(lambda y: function(y, k).ravel(), x)
        return values, pullback(weights)[0]

    values, gradients = jax.device_get(jax.jit(jax.vmap(reference, 1, 1))(points, cotangent))
    parameters = np.full(len(kernel.used), k)
    np.testing.assert_allclose(kernel.values(points, parameters), values, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(kernel.pullback(points, cotangent, parameters), gradients, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("rough", "slope"),
    [
        (lambda x, k: jnp.where(x[0] > 0.5, k * (x[0] - 0.5) ** 2.5, x[1]), [[0, 0, 5], [1, 1, 0]]),
        (lambda x, k: k * jnp.linalg.norm(x) ** 2, [[0, 1, 6], [0, 4, 0]]),
    ],
)
def test_slopes_are_right_where_reverse_mode_gives_nan(rough, slope):
    kernel, k = Kernel(jax.make_jaxpr(rough)(np.zeros(2), 1.0)), np.array([2.0])
    points = np.array([[0, 0.25, 1.5], [0, 1, 0]])
    assert np.isnan(jax.grad(rough)(points[:, 0], 2.0)).any()
    assert kernel.pullback(points, np.ones((1, 3)), k) == pytest.approx(np.array(slope))
    in_jax = jax.jit(jax.vmap(jax.grad(lambda x: kernel.with_finite_slopes(x, list(k))[0]), 1, 1))
    assert np.asarray(in_jax(points)) == pytest.approx(np.array(slope))


def test_an_update_by_a_function_is_no_plain_one():
    kernel = Kernel(jax.make_jaxpr(lambda x: x.at[0].apply(jnp.sin))(np.zeros(2)))
    assert kernel.values(np.ones((2, 1)), []).ravel() == pytest.approx([np.sin(1), 1])


@pytest.mark.parametrize("size", [3, 300], ids=["rewritten", "compiled"])
def test_a_case_may_hold_arrays_and_trees(size):
    key, points = Key("a pair"), np.linspace(0, 1, 7)[None]
    case = Case({"unused": 1.0, "c": np.arange(size) / size, key: (2.0, np.array([3.0, 4.0]))})
    function = Pointwise(lambda x, p: p["c"] @ x ** np.arange(size) + p[key][1][1], 1, case, "A polynomial")
    expected = np.polyval(case["c"][::-1], points[0]) + 4
    assert function.used_names == ["c", key]
    assert function(points, case) == pytest.approx(expected)
    assert jax.jit(function)(points, case) == pytest.approx(expected)
    assert function(points, case | {"c": 2 * case["c"]}) == pytest.approx(2 * expected - 4)
