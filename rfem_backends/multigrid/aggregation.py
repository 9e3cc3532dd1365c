"""Coarse spaces below degree 1, by smoothed aggregation (Vanek, Mandel and Brezina, 1996), from pyamg."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from rfem_backends.multigrid.cycle import with_short_indices

LEAST_STRENGTH = 0.02  # two nodes may share an aggregate if their entry has this share of the diagonal entries


class Level(NamedTuple):
    """The unknowns of one space, as a `Pattern` describes them."""

    nodes: Int[np.ndarray, " n"]
    points: Float[np.ndarray, "n d"]
    rigid_motions: Float[np.ndarray, "n k"]


def aggregated(upper: sparse.csr_array, level: Level) -> tuple[sparse.csr_array, Level]:
    """Return the prolongation from a coarser space, and that space. It has k unknowns for each aggregate of nodes."""
    from pyamg.aggregation import fit_candidates, jacobi_prolongation_smoother, standard_aggregation
    from pyamg.strength import symmetric_strength_of_connection

    # pyamg needs the same number of unknowns at each node, so the missing ones get rows of the identity.
    _, first, node, counts = np.unique(level.nodes, return_index=True, return_inverse=True, return_counts=True)
    (n, k), m = level.rigid_motions.shape, int(counts.max())
    places = m * node + np.arange(n) - first[node]
    embedding = sparse.csr_array((np.ones(n), (places, np.arange(n))), (m * len(counts), n))
    padded = embedding @ (upper + sparse.triu(upper, 1).T) @ embedding.T + sparse.diags_array(1 - embedding.sum(1))
    matrix, motions = with_short_indices(padded).tobsr((m, m)), embedding @ level.rigid_motions

    strength = symmetric_strength_of_connection(matrix, LEAST_STRENGTH)
    aggregates, roots = standard_aggregation(strength)
    tentative, coarse_motions = fit_candidates(aggregates, motions)
    # The default weighting estimates an eigenvalue from NumPy's global random numbers, and would change the user's.
    smoothed = jacobi_prolongation_smoother(matrix, tentative, strength, motions, weighting="local")
    coarse_nodes = np.arange(len(coarse_motions)) // k
    points = level.points[first[roots if len(roots) else [0]]]  # with no aggregate, pyamg gives one that is empty
    return sparse.csr_array(embedding.T @ smoothed.tocsr()), Level(coarse_nodes, points[coarse_nodes], coarse_motions)
