"""Inverse factors of stacks of small matrices.

In a compiled program they do not come from LAPACK. JAX shares each stack out to its threads and waits for them on
one of the same threads, so that a program with as many such calls at once as there are cores never ends.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array

UNROLLED_ORDER = 3  # up to this order, the steps of the elimination are spelt out
UNSPLIT_ORDER = 12  # past this order, the matrix is split into blocks


def inverse_factor(matrices: Float[Array, "stack n n"]) -> Array:
    """Return L^-1, for L L^T = K. It is NaN unless K is positive definite."""
    if ops.on_jax(matrices):
        return _inverse_factor(matrices)
    try:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


@jax.custom_jvp
def _inverse_factor(matrices: jax.Array) -> jax.Array:
    return _by_blocks(matrices)


@_inverse_factor.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Return M and dM = -T(M dK M^T) M, where T keeps the lower triangle and half of the diagonal."""
    m = _inverse_factor(*primals)
    order = m.shape[-1]
    return m, -((m @ tangents[0] @ m.mT) * (np.tri(order) - np.eye(order) / 2)) @ m


def _by_blocks(k: jax.Array) -> jax.Array:
    """Return M = [[M1, 0], [-M2 C M1, M2]], where C = K21 M1^T and M2 is the inverse factor of K22 - C C^T."""
    order = k.shape[-1]
    if order <= UNSPLIT_ORDER:
        return _by_rows(k)
    half = order // 2
    first = _by_blocks(k[:, :half, :half])
    coupling = k[:, half:, :half] @ first.mT
    second = _by_blocks(k[:, half:, half:] - coupling @ coupling.mT)
    above = jnp.zeros((len(k), half, order - half))
    return jnp.block([[first, above], [-second @ coupling @ first, second]])


def _by_rows(k: jax.Array) -> jax.Array:
    """Return L^-1, by applying to the identity the row operations that take K to L^T."""
    order = k.shape[-1]
    rows = jnp.arange(order)[:, None, None]

    def eliminate(step: jax.Array, both: jax.Array) -> jax.Array:
        row = both[step]
        row = row / jnp.sqrt(jnp.where(row[step] > 0, row[step], jnp.nan))
        return jnp.where(rows == step, row, both - jnp.where(rows > step, row[:order, None] * row, 0.0))

    both = jnp.concatenate([k, jnp.broadcast_to(np.eye(order), k.shape)], 2).transpose(1, 2, 0)
    both = jax.lax.fori_loop(0, order, eliminate, both, unroll=order <= UNROLLED_ORDER)
    return both[:, order:].transpose(2, 0, 1)
