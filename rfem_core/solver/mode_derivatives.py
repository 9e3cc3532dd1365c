"""The derivatives of a mode with respect to its matrices, by the implicit function theorem."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from rfem_core.arrays.types import Array
from rfem_core.solver.pattern import Pattern, matrix_product

# A mode's sensitivity is about lambda / (its gap to the next eigenvalue). Past this, the eigenvalue counts as repeated.
MAX_SENSITIVITY = 1e8


def differentiable_mode(pattern: Pattern, stiffness: Array, mass: Array, x: Float[Array, " n"]) -> jax.Array:
    """Return the mode x with its derivative, which is NaN if the eigenvalue is repeated.

    (x, lambda) is differentiated as the root of (K - lambda M) x = 0 and (1 - x . M x) / 2 = 0.
    """
    held = jax.lax.stop_gradient((stiffness, mass))
    eigenvalue = x @ matrix_product(pattern, held[0], x)

    def equations(root: jax.Array) -> jax.Array:
        inertia = matrix_product(pattern, mass, root[:-1])
        return jnp.append(
            matrix_product(pattern, stiffness, root[:-1]) - root[-1] * inertia, (1 - root[:-1] @ inertia) / 2
        )

    def solve(_: object, rhs: jax.Array) -> jax.Array:
        shape = jax.ShapeDtypeStruct(rhs.shape, np.float64)
        return jax.pure_callback(
            partial(_solve_bordered, pattern), shape, *held, x, eigenvalue, rhs, vmap_method="sequential"
        )

    def tangent_solve(jacobian: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> jax.Array:
        return jax.lax.custom_linear_solve(jacobian, rhs, solve, symmetric=True)

    return jax.lax.custom_root(equations, jnp.append(x, eigenvalue), lambda _, root: root, tangent_solve)[:-1]


def _solve_bordered(pattern: Pattern, *arrays: Array) -> np.ndarray:
    """Solve with the Jacobian [[K - lambda M, -M x], [-x^T M, 0]]. It is indefinite, so no backend is asked."""
    stiffness, mass, x, eigenvalue, rhs = map(np.asarray, arrays)
    if not rhs.any() or not np.isfinite(x.sum() + rhs.sum()):
        return rhs * x.sum()
    m = pattern.matrix(mass)
    border = sparse.csr_array(-(m @ x)[None])
    try:
        factors = splu(
            sparse.block_array(
                [[pattern.matrix(stiffness - eigenvalue * mass), border.T], [border, None]], format="csc"
            )
        )
    except RuntimeError:
        return np.full(len(rhs), np.nan)
    probe = np.random.default_rng(0).normal(size=len(x))
    response = factors.solve(np.append(eigenvalue * (m @ probe), 0.0))[:-1]
    is_simple = response @ m @ response < MAX_SENSITIVITY**2 * (probe @ m @ probe) / len(x)
    return factors.solve(rhs) if is_simple else np.full(len(rhs), np.nan)
