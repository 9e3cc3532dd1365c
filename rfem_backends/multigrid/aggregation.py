"""Coarse spaces below degree 1, by smoothed aggregation (Vanek, Mandel and Brezina, 1996), from pyamg."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from rfem_backends.multigrid.cycle import whole, with_short_indices

LEAST_STRENGTH = 0.02  # two nodes may share an aggregate if their entry has this share of the diagonal entries


def aggregated(
    upper: sparse.csr_array, nodes: Int[np.ndarray, " n"], motions: Float[np.ndarray, "n k"], coarsest: int
) -> list[sparse.csr_array]:
    """Return prolongations from ever coarser spaces, of which the last has at most about `coarsest` unknowns."""
    import pyamg

    # pyamg needs the same number of unknowns at each node, so the missing ones get rows of the identity.
    _, first, node, counts = np.unique(nodes, return_index=True, return_inverse=True, return_counts=True)
    n, m = len(nodes), int(counts.max())
    places = m * node + np.arange(n) - first[node]
    embedding = sparse.csr_array((np.ones(n), (places, np.arange(n))), (m * len(counts), n))
    padded = with_short_indices(embedding @ whole(upper) @ embedding.T + sparse.diags_array(1 - embedding.sum(1)))
    solver = pyamg.smoothed_aggregation_solver(
        padded.tobsr((m, m)),
        embedding @ motions,
        strength=("symmetric", {"theta": LEAST_STRENGTH}),
        # The default estimates an eigenvalue from NumPy's global random numbers, and would change them for the user.
        smooth=("jacobi", {"weighting": "local"}),
        improve_candidates=None,
        presmoother=None,
        postsmoother=None,
        max_coarse=max(coarsest // motions.shape[1], 1),
    )
    prolongations = [sparse.csr_array(level.P) for level in solver.levels[:-1]]
    return [sparse.csr_array(embedding.T @ top) for top in prolongations[:1]] + prolongations[1:]
