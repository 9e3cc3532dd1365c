"""The basis, by proper orthogonal decomposition (POD) of snapshots in the energy product of one typical case."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import TINY

RESOLVED = 1e-6  # of the largest snapshot: a smaller tolerance takes a second pass
NOISE = 1e-11  # of the largest snapshot: smaller parts are the solver's rounding
ROUNDING = 1e-14  # of the largest eigenvalue of a Gram matrix: smaller ones are noise


class Decomposition(NamedTuple):
    """Orthonormal combinations of some vectors, best first.

    `combinations[j]` weights the vectors, and `coordinates[i, j]` is the part of vector i along combination j.
    `misses[n]` is the largest distance of a vector from the span of the first n.
    """

    combinations: Float[np.ndarray, "rank vectors"]
    coordinates: Float[np.ndarray, "vectors rank"]
    misses: Float[np.ndarray, " rank+1"]

    def size_for(self, tolerance: float) -> int:
        return int((self.misses[:-1] > tolerance).sum())


def decomposed(gram: Float[np.ndarray, "vectors vectors"]) -> Decomposition:
    """Decompose vectors, given all their products: the method of snapshots (Sirovich, 1987)."""
    squares, directions = (array[..., ::-1] for array in np.linalg.eigh(gram))
    is_kept = squares > ROUNDING * squares[0] + TINY
    return _decomposition(np.sqrt(squares[is_kept]), directions[:, is_kept])


def decomposed_rows(rows: Float[np.ndarray, "vectors size"], tolerance: float) -> Decomposition:
    """Decompose vectors of about unit length. A fine tolerance takes the slower singular value decomposition."""
    if tolerance > RESOLVED:
        return decomposed(rows @ rows.T)
    directions, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    is_kept = sizes > NOISE * sizes.max(initial=0) / np.sqrt(len(rows)) + TINY
    return _decomposition(sizes[is_kept], directions[:, is_kept])


def _decomposition(sizes: np.ndarray, directions: np.ndarray) -> Decomposition:
    coordinates = directions * sizes
    tails = np.cumsum(coordinates[:, ::-1] ** 2, axis=1)[:, ::-1]
    return Decomposition((directions / sizes).T, coordinates, np.append(np.sqrt(tails.max(0, initial=0)), 0.0))


def pod_basis(snapshots: Float[np.ndarray, "count size"], product: Any, tolerance: float, most: int) -> np.ndarray:
    """Return the fewest orthonormal functions that miss no snapshot by more than the tolerance, up to `most`."""
    decomposition = decomposed(snapshots @ (product @ snapshots.T))
    basis = decomposition.combinations[: min(decomposition.size_for(tolerance), most)] @ snapshots
    if tolerance > RESOLVED * decomposition.misses[0] or not 0 < len(basis) < most:
        return basis
    # Rounding has hidden the smallest parts. So what is left is decomposed again.
    basis = _orthonormalised(basis, product)
    rest = snapshots - (product @ snapshots.T).T @ basis.T @ basis
    further = decomposed(rest @ (product @ rest.T))
    more = further.combinations[
        : min(further.size_for(max(tolerance, NOISE * decomposition.misses[0])), most - len(basis))
    ]
    return _orthonormalised(np.vstack([basis, more @ rest]), product)


def _orthonormalised(functions: np.ndarray, product: Any) -> np.ndarray:
    return np.linalg.solve(np.linalg.cholesky(functions @ (product @ functions.T)), functions)


def distances(functions: Float[np.ndarray, "count size"], basis: np.ndarray, product: Any) -> np.ndarray:
    """Return how far each function lies from the span of an orthonormal basis."""
    rest = functions - (product @ functions.T).T @ basis.T @ basis
    return np.sqrt(np.abs(((product @ rest.T).T * rest).sum(1)))
