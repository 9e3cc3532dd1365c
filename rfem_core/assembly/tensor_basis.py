"""The one-dimensional basis whose products span the tensor elements."""

from __future__ import annotations

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre
from scipy.linalg import eigh

from rfem_core.assembly.quadrature import gauss, lobatto
from rfem_core.util.arrays import Array, contract, is_traced


class LineBasis:
    """On (0, 1), in this order: 1 - t, then degree - 1 bubbles, then t.

    The bubbles are orthonormal in the stiffness product and orthogonal in the mass product. So the basis is
    well conditioned at every degree, and constant scalar coefficients give a diagonal interior block.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        # Bubble k is t (1 - t) times a Legendre series, which keeps its relative accuracy near the ends.
        self.series = np.eye(degree - 1)
        if degree > 1:
            t, w = gauss(degree + 1)
            values, slopes = (self.table(t, order)[:, 1:-1] for order in (0, 1))
            self.series = eigh(values.T * w @ values, slopes.T * w @ slopes)[1]
        self.nodes = lobatto(degree + 1)[0]
        self.from_nodal = np.linalg.inv(self.table(self.nodes, 0))

    def table(self, t: Float[Array, " q"], order: int) -> Float[Array, "q functions"]:
        """The derivative of this order (0, 1 or 2) of every function."""
        xp = jnp if is_traced(t) else np
        one = xp.ones_like(t)
        left, right = [(1 - t, t), (-one, one), (0 * one, 0 * one)][order]
        if self.degree == 1:
            return xp.stack([left, right], -1)
        powers = [one, 2 * t - 1]
        for k in range(1, self.degree - 2):
            powers.append(((2 * k + 1) * powers[1] * powers[k] - k * powers[k - 1]) / (k + 1))
        series = [legendre.legder(self.series, k, scl=2) for k in range(3)]
        s, ds, dds = (xp.stack(powers[: len(c)], -1) @ c for c in series)
        b, db = (t * (1 - t))[:, None], (1 - 2 * t)[:, None]
        bubbles = [b * s, db * s + b * ds, 2 * db * ds - 2 * s + b * dds][order]
        return xp.concatenate([left[:, None], bubbles, right[:, None]], -1)

    def by_cell(self, u: Array, axis: int, to: int) -> Array:
        """Split an axis of nodes into cells, and insert the axis of their local functions at `to`."""
        p, u = self.degree, jnp.moveaxis(u, axis, -1)
        n = (u.shape[-1] - 1) // p
        if p == 1:
            local = jnp.stack([u[..., :-1], u[..., 1:]])
        else:
            local = jnp.concatenate([jnp.moveaxis(u[..., :-1].reshape(*u.shape[:-1], n, p), -1, 0), u[None, ..., p::p]])
        return jnp.moveaxis(jnp.moveaxis(local, -1, axis + 1), 0, to)

    def interpolant(self, values: Array, axis: int) -> Array:
        """Along one axis, from values at the Lobatto points of all cells to coefficients."""
        if self.degree == 1:
            return values
        values = jnp.moveaxis(values, axis, -1)
        local = contract(self.from_nodal[:-1], self.by_cell(values, values.ndim - 1, values.ndim), values.ndim)
        return jnp.moveaxis(jnp.concatenate([local.reshape(*values.shape[:-1], -1), values[..., -1:]], -1), -1, axis)


@lru_cache(maxsize=16)
def line_basis(degree: int) -> LineBasis:
    return LineBasis(degree)
