"""Points in a reference cell, with an element's functions at them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from rfem_core.fem.quadrature import LineRule, tensor_product
from rfem_core.fem.unstructured.lagrange import Lagrange
from rfem_core.mesh.cells import CELLS, ReferenceCell
from rfem_core.util import ops
from rfem_core.util.arrays import Array
from rfem_core.util.caching import cached_on_owner


class ReferencePoints:
    """Arrays end in an axis of points and one of cells, which has length 1 if all cells share the points.

    On a face, `tangents[k][r]` is dxi_r / ds_k for the face's own coordinates s.
    """

    def __init__(self, element: Lagrange, xi: Sequence[Array], weights: Array, tangents: Sequence[Array] = ()) -> None:
        self.element = element
        self.xi = xi
        self.weights = weights
        self.tangents = tangents
        self.is_shared = isinstance(xi[0], np.ndarray) and all(coordinate.shape[-1] == 1 for coordinate in xi)

    @cached_on_owner
    def table(self, order: int) -> Float[Array, "functions q _"]:
        """The value (order 0), or a reference derivative, of every function."""
        return self.element.table(self.xi, order)

    @cached_on_owner
    def products(self, pairs: tuple[tuple[int, int], ...], summed: bool) -> Float[np.ndarray, "terms entries"]:
        """For shared points, the weighted D_r v D_s u of all functions, for each pair (r, s) and each point.

        If `summed`, there is one term for each pair: its reference matrix.
        """
        left = np.stack([(self.table(r) * self.weights)[..., 0] for r, _ in pairs])
        right = np.stack([self.table(s)[..., 0] for _, s in pairs])
        products = left @ right.transpose(0, 2, 1) if summed else np.einsum("taq,tbq->tqab", left, right)
        return products.reshape(-1, left.shape[1] ** 2)


def _from_cube(cell: ReferenceCell, t: Sequence[Array], weights: Array) -> tuple[list[Array], Array]:
    """A rule on the unit cube, mapped to the cell. A simplex is a collapsed cube (Duffy's map)."""
    if not cell.is_simplex:
        return list(t), weights
    xi = []
    remaining = 1 + 0 * t[0]
    for coordinate in t:
        xi.append(coordinate * remaining)
        weights = weights * remaining
        remaining = remaining * (1 - coordinate)
    return xi, weights


def mapped_rule(element: Lagrange, rules: Sequence[LineRule], faces: Int[Array, " n"] | None) -> ReferencePoints:
    """The product of rules in the cell, or on one face of each of n cells."""
    cell = element.cell
    if faces is None:
        return ReferencePoints(element, *_from_cube(cell, *tensor_product(rules)))
    s, weights = _from_cube(CELLS[cell.face_kind], *tensor_product(rules))
    corners = ops.take(cell.vertices[np.array(cell.faces)], faces).transpose(1, 2, 0)
    tangents = [corners[1] - corners[0], corners[-1] - corners[0]][: cell.dimension - 1]
    xi = [corners[0, r] + sum(t * tangent[r] for t, tangent in zip(s, tangents)) for r in range(cell.dimension)]
    return ReferencePoints(element, xi, weights, tangents)
