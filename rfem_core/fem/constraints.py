"""Constraints, as the map from the unknowns to the coefficients."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array

NO_UNKNOWN = -1


class Constraints:
    """The coefficients are u = g + P x, with g the Dirichlet data and x the unknowns.

    Row i of P is 1 in column `unknown_of[i]`, or zero for `NO_UNKNOWN`. Coefficients are indexed as the
    flattened (m, nodes) array, and those that share an unknown are equal, as periodic ones are.
    """

    def __init__(self, unknown_of: Int[np.ndarray, " coefficients"]) -> None:
        self.unknown_of = unknown_of.astype(np.int32)
        self.count = int(unknown_of.max(initial=NO_UNKNOWN)) + 1
        with_unknown = np.flatnonzero(unknown_of != NO_UNKNOWN)
        # One coefficient for each unknown, and the others that share theirs.
        self.representatives = np.empty(self.count, int)
        self.representatives[unknown_of[with_unknown]] = with_unknown
        self._copies = with_unknown[self.representatives[unknown_of[with_unknown]] != with_unknown]
        self._source = np.where(unknown_of == NO_UNKNOWN, self.count, unknown_of)

    def extend(self, x: Float[Array, " n"]) -> Float[Array, " coefficients"]:
        """P x."""
        return ops.take(ops.pad(x, [(0, 1)]), self._source)

    def restrict(self, load: Float[Array, " coefficients"]) -> Float[Array, " n"]:
        """P^T load."""
        restricted = self.at_unknowns(load)
        if not len(self._copies):
            return restricted
        return ops.add_at(restricted, self.unknown_of[self._copies], ops.take(load, self._copies))

    def at_unknowns(self, array: Array) -> Array:
        """The entry of each unknown, in an array with one for each coefficient."""
        return ops.take(array, self.representatives)


def numbered(is_unknown: Bool[np.ndarray, "m nodes"], representatives: np.ndarray | None = None) -> Constraints:
    """An unknown for each of these coefficients, which nodes that are tied share.

    Components alternate, which keeps the band narrow.
    """
    nodes = np.arange(is_unknown.shape[1])
    if representatives is None:
        representatives = nodes
    by_node = np.cumsum((is_unknown & (representatives == nodes)).T).reshape(is_unknown.T.shape) - 1
    return Constraints(np.where(is_unknown, by_node[representatives].T, NO_UNKNOWN).ravel())
