"""The operations of a program on small dense matrices. Saved models depend on their names.

A symmetric matrix is packed: it holds its upper triangle, row by row. In NumPy, the last axis runs over the cases.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.elimination import inverse_factor

Packed = Float[np.ndarray, "entries cases"]
Vectors = Float[np.ndarray, "n cases"]


def order_of_packed(entries: int) -> int:
    return (math.isqrt(8 * entries + 1) - 1) // 2


def _unpacking(n: int) -> np.ndarray:
    """Return the place in a packed matrix of each entry."""
    places = np.zeros((n, n), int)
    places[np.triu_indices(n)] = range(n * (n + 1) // 2)
    return np.maximum(places, places.T)


def _factorised(packed: Packed, more: Float[np.ndarray, "n k cases"]) -> Float[np.ndarray, "n n+k cases"]:
    """Return [U, U^-T more], for Cholesky's U^T U = A. It is NaN unless A is positive definite, and unset below U."""
    n, start = len(more), 0
    rows = np.empty((n, n + more.shape[1], packed.shape[1]))
    for j in range(n):
        row = np.einsum("kic,kc->ic", rows[:j, j:], rows[:j, j], out=rows[j, j:])
        np.subtract(packed[start : start + n - j], row[: n - j], out=row[: n - j])
        np.subtract(more[j], row[n - j :], out=row[n - j :])
        row *= 1 / np.sqrt(row[0])
        start += n - j
    return rows


def cholesky_solve(count: int, packed: Packed, rhs: Vectors) -> Vectors:
    rows, x = _factorised(packed, rhs[:, None]), np.empty(rhs.shape)
    for j in reversed(range(count)):
        x[j] = (rows[j, -1] - np.einsum("ic,ic->c", rows[j, j + 1 : -1], x[j + 1 :])) / rows[j, j]
    return x


def lu_solve(count: int, entries: Float[np.ndarray, "n*n cases"], rhs: Vectors) -> Vectors:
    matrices = entries.T.reshape(-1, count, count)
    try:
        return np.linalg.solve(matrices, rhs.T[..., None])[..., 0].T
    except np.linalg.LinAlgError:
        is_regular = np.linalg.slogdet(matrices).sign != 0
        return lu_solve(count, np.where(is_regular, entries, np.nan), rhs)


def lowest_modes(count: int, stiffness: Packed, mass: Packed) -> Vectors:
    """Return the lowest lambda of K x = lambda M x, and then each x, with x . M x = 1. M may be singular.

    With K = U^T U, the 1 / lambda are the largest eigenvalues of U^-T M U^-1.
    """
    n = order_of_packed(len(mass))
    k = count // (n + 1)
    inverse = _factorised(stiffness, np.eye(n)[..., None])[:, n:].transpose(2, 0, 1).copy()
    standard = inverse @ mass.T[:, _unpacking(n)] @ inverse.mT
    is_finite = np.isfinite(standard).all((1, 2))
    values, vectors = np.linalg.eigh(np.where(is_finite[:, None, None], standard, 0.0))
    lowest = np.where(is_finite[:, None], 1 / values[:, : -k - 1 : -1], np.nan)
    modes = np.sqrt(lowest)[..., None] * vectors[..., : -k - 1 : -1].mT @ inverse
    return np.hstack([lowest, modes.reshape(len(modes), -1)]).T


def quadratic_form(count: int, packed: Packed, x: Vectors) -> Vectors:
    """Return x . A x."""
    n, start, total = len(x), 0, np.zeros((1, x.shape[1]))
    for j in range(n):
        total += x[j] * (2 * np.einsum("ic,ic->c", packed[start : start + n - j], x[j:]) - packed[start] * x[j])
        start += n - j
    return total


def _full(packed: jax.Array) -> jax.Array:
    return packed[_unpacking(order_of_packed(len(packed)))]


def _inverse_factor_in_jax(packed: jax.Array) -> jax.Array:
    return inverse_factor(_full(packed)[None])[0]


def _cholesky_solve_in_jax(count: int, packed: jax.Array, rhs: jax.Array) -> jax.Array:
    inverse = _inverse_factor_in_jax(packed)
    return inverse.T @ (inverse @ rhs)


def _lowest_modes_in_jax(count: int, stiffness: jax.Array, mass: jax.Array) -> jax.Array:
    inverse = _inverse_factor_in_jax(stiffness)
    k = count // (len(inverse) + 1)
    vectors = jnp.linalg.eigh(inverse @ _full(mass) @ inverse.T)[1][:, : -k - 1 : -1].T @ inverse
    # A Rayleigh quotient is stationary in its mode, so its slope is right where eigenvalues repeat, too.
    held = jax.lax.stop_gradient(vectors)
    lowest = (held @ _full(stiffness) * held).sum(1) / (held @ _full(mass) * held).sum(1)
    return jnp.concatenate([lowest, (jnp.sqrt(lowest)[:, None] * vectors).ravel()])


class Dense(NamedTuple):
    """An operation with two operands. Its functions take the length of the result first.

    `fits` tells from that length and those of the operands whether they go together.
    """

    in_numpy: Callable[[int, np.ndarray, np.ndarray], np.ndarray]
    in_jax: Callable[[int, jax.Array, jax.Array], jax.Array]
    fits: Callable[[int, int, int], bool]


def _packed_size(n: int) -> int:
    return n * (n + 1) // 2


def _are_modes(count: int, first: int, second: int) -> bool:
    n = order_of_packed(first)
    return first == second == _packed_size(n) and count in range(n + 1, n * (n + 1) + 1, n + 1)


DENSE = {
    "cholesky_solve": Dense(cholesky_solve, _cholesky_solve_in_jax, lambda n, a, b: (a, b) == (_packed_size(n), n)),
    "lu_solve": Dense(
        lu_solve, lambda n, a, b: jnp.linalg.solve(a.reshape(n, n), b), lambda n, a, b: (a, b) == (n * n, n)
    ),
    "lowest_modes": Dense(lowest_modes, _lowest_modes_in_jax, _are_modes),
    "quadratic_form": Dense(
        quadratic_form, lambda _, a, x: (x @ _full(a) @ x)[None], lambda n, a, b: (n, a) == (1, _packed_size(b))
    ),
}
