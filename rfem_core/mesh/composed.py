"""The map onto cells that a function of the whole domain has moved."""

from __future__ import annotations

from collections.abc import Sequence

from jaxtyping import Float

from rfem_core.mesh.geometry import Geometry, Matrix
from rfem_core.mesh.shape import PointMap, Values
from rfem_core.util import ops
from rfem_core.util.arrays import Array

# Files, pictures and bounds get polynomials of this order for it.
SAMPLED_ORDER = 4
# The function is taken this share of the way to the centre of the cell, since it may kink on a face, or end there.
INSET = 1e-12


class ComposedGeometry(Geometry):
    """x(xi) = f(X(xi)), for the map X onto the cells at rest. `nodes` are the moved vertices."""

    order = SAMPLED_ORDER

    def __init__(self, nodes: Float[Array, "nodes d cells"], rest: Geometry, f: PointMap, p: Values) -> None:
        super().__init__(rest.cell, nodes)
        self._rest = rest
        self._f = f
        self._p = p

    @property
    def is_affine(self) -> bool:
        return False

    def _at_rest(self, xi: Sequence[Array]) -> Array:
        return self._rest.position([t + INSET * (middle - t) for t, middle in zip(xi, self.cell.centre)])

    def position(self, xi: Sequence[Array]) -> Float[Array, "d ... cells"]:
        return self._f(self._at_rest(xi), self._p)

    def displacement(self, xi: Sequence[Array]) -> list[Array]:
        return [x - self.origin[axis] for axis, x in enumerate(self.position(xi))]

    def slopes(self, xi: Sequence[Array]) -> Float[Array, "d d ... cells"]:
        """Entry [b, a] is df_a / dX_b."""
        return self._f.slopes(self._at_rest(xi), self._p)

    def jacobian(self, xi: Sequence[Array]) -> Matrix:
        slopes, inner, axes = self.slopes(xi), self._rest.jacobian(xi), range(self.cell.dimension)
        return [[ops.total(slopes[b, a] * inner[b][r] for b in axes) for r in axes] for a in axes]

    def linearised(self) -> Geometry:
        """The cells at rest, each under the derivative of f at its centre."""
        return self._rest.transformed(self.slopes(list(self.cell.centre[:, None])))

    def _restrained(self, xi: Float[Array, "d cells"]) -> Array:
        """A cell may turn by a large angle, and f may end with the domain. So the search keeps within the cell."""
        return self.cell.nearest_inside(xi)
