"""What the unknowns of a linear system stand for, which a multigrid solver needs to know."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse


class CoarseSpace(NamedTuple):
    """The functions of degree 1. Column j of `prolongation` is the one that is 1 at the unknown `unknowns[j]`."""

    prolongation: sparse.csr_array
    unknowns: Int[np.ndarray, " coarse"]


@dataclass(frozen=True, eq=False)
class Layout:
    """The link between the unknowns and the coefficients of a space, which are indexed as the flat (m, nodes) array.

    It holds arrays alone, and so keeps no problem alive.
    """

    # The unknown of each coefficient, negative for none; and one coefficient of each unknown.
    unknown_of: Int[np.ndarray, " coefficients"]
    representatives: Int[np.ndarray, " n"]
    # The coefficients of the scalar functions 1, x, y and z.
    affine: Float[np.ndarray, "1+d nodes"]
    # The column of a vertex holds the coefficients of its scalar function of degree 1. The others are empty.
    hat_functions: sparse.csr_array
    # The orthonormal matrices that take the unknowns at each node to its components; None for the identity.
    frames: Float[np.ndarray, "nodes m m"] | None = None

    @property
    def _node_count(self) -> int:
        return self.affine.shape[1]

    @property
    def _components(self) -> int:
        return len(self.unknown_of) // self._node_count

    def _turn(self) -> sparse.csr_array:
        """Return the frames as one matrix on the coefficients."""
        if self.frames is None:
            return sparse.eye_array(len(self.unknown_of), format="csr")
        blocks = [[sparse.diags_array(entry) for entry in row] for row in self.frames.transpose(1, 2, 0)]
        return sparse.block_array(blocks, format="csr")

    def rigid_motions(self) -> Float[np.ndarray, "n k"]:
        """Return a constant for each component; and if the components are those of a vector, the rotations."""
        m, (one, *x) = self._components, self.affine
        x = [coordinate - coordinate[0] * one for coordinate in x]  # a far origin would make them look constant
        unit = np.eye(m)[:, :, None]
        motions = [direction * one for direction in unit]
        if m == len(x):
            motions += [unit[a] * x[b] - unit[b] * x[a] for a, b in itertools.combinations(range(m), 2)]
        return (self._turn().T @ np.reshape(motions, (len(motions), -1)).T)[self.representatives]

    def coarse_space(self) -> CoarseSpace | None:
        """Return the functions of degree 1, unless they are all or none."""
        coarse = np.flatnonzero(self.hat_functions.diagonal()[self.representatives % self._node_count])
        if len(coarse) in (0, len(self.representatives)):
            return None
        coefficients = np.flatnonzero(self.unknown_of >= 0)
        entries = (np.ones(len(coefficients)), (coefficients, self.unknown_of[coefficients]))
        extension = sparse.csc_array(entries, (len(self.unknown_of), len(self.representatives)))[:, coarse]
        turn, interpolation = self._turn(), sparse.block_diag([self.hat_functions] * self._components, format="csr")
        return CoarseSpace(turn.T.tocsr()[self.representatives] @ (interpolation @ (turn @ extension)), coarse)
