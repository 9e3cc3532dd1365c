"""Nested dissection (George, SIAM J. Numer. Anal. 10, 1973), by cuts across the axes.

Each part of the nodes is cut into two halves and a separator, so that no edge joins the halves. They are the parts of
the next level. The separator is eliminated after them, and the smaller it is, the less the factors fill in.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

import rfem_core as rfem

NO_PART = -1


class Cuts(NamedTuple):
    """One level of a dissection. The halves of part k are the parts 2 k and 2 k + 1 of the next level."""

    # The part of each node; `NO_PART` if it is a pivot of an earlier level.
    part: Int[np.ndarray, " nodes"]
    # The separators, and the whole of each part that is not cut.
    is_pivot: Bool[np.ndarray, " nodes"]


def dissection(pattern: rfem.Pattern, leaf_size: int, imbalance: float) -> Iterator[Cuts]:
    """Yield the levels from the root down. A part of at most `leaf_size` unknowns, or of one node, is not cut.

    A cut leaves between 1/2 - `imbalance` and 1/2 + `imbalance` of the nodes on each side.
    """
    graph, starts = pattern.node_graph
    edges = np.array(sparse.triu(graph, 1).coords)
    points, part = pattern.points[starts[:-1]], np.zeros(len(starts) - 1, int)
    while (is_left := part != NO_PART).any():
        own = np.unique(part, return_inverse=True)[1]
        is_leaf = ((np.bincount(own, np.diff(starts)) <= leaf_size) | (np.bincount(own) == 1))[own]
        is_beyond = _beyond_best_cuts(points, own, edges, imbalance)
        crossing = edges[:, is_beyond[edges[0]] != is_beyond[edges[1]]]
        near, far = np.where(is_beyond[crossing[0]], crossing[::-1], crossing)
        is_pivot = is_left & (is_leaf | _least_cover(near, far, len(part)))
        yield Cuts(part, is_pivot)
        part = np.where(is_left & ~is_pivot, 2 * part + is_beyond, NO_PART)
        edges = edges[:, ~(is_pivot[edges[0]] | is_pivot[edges[1]])]


def _beyond_best_cuts(
    points: Float[np.ndarray, "nodes d"], part: np.ndarray, edges: Int[np.ndarray, "2 edges"], imbalance: float
) -> Bool[np.ndarray, " nodes"]:
    """Return which nodes lie beyond the cut of their part.

    Among all cuts across the axes, it has the least ratio (edges that cross) / (nodes before x nodes beyond).
    """
    n, sizes = len(part), np.bincount(part)
    firsts = np.cumsum(sizes) - sizes
    # The nodes are sorted by part and coordinate. Cut t lies just before place t.
    size, before = sizes.repeat(sizes), np.arange(n) - firsts.repeat(sizes)
    is_allowed = (before > 0) & (np.abs(before - size / 2) <= imbalance * size + 1 / 2)
    least, is_beyond = np.full(len(sizes), np.inf), np.zeros(n, bool)
    for coordinate in points.T:
        place = np.empty(n, np.int32)
        place[np.lexsort((coordinate, part))] = np.arange(n)
        ends = place[edges]
        changes = np.bincount(np.minimum(*ends) + 1, minlength=n + 1) - np.bincount(np.maximum(*ends) + 1, None, n + 1)
        ratio = np.divide(np.cumsum(changes[:n]), before * (size - before), np.full(n, np.inf), where=is_allowed)
        best = np.lexsort((ratio, np.sort(part)))[firsts]
        is_better = ratio[best] < least
        least = np.where(is_better, ratio[best], least)
        is_beyond = np.where(is_better[part], place >= best[part], is_beyond)
    return is_beyond


def _least_cover(near: np.ndarray, far: np.ndarray, count: int) -> Bool[np.ndarray, " nodes"]:
    """Return the fewest nodes that touch all edges (near[k], far[k]) of a bipartite graph, by Konig's theorem.

    Take a largest matching. Start from the near nodes that it leaves out, and go to the far side by any edge and back
    by the matching. The cover is the far nodes that are reached, and the near nodes that are not.
    """
    partner = maximum_bipartite_matching(sparse.csr_array((np.ones(len(near), bool), (near, far)), (count, count)))
    is_near, is_reached = np.bincount(near, minlength=count) > 0, np.zeros(count + 1, bool)
    matched = np.flatnonzero(partner >= 0)
    unmatched = np.setdiff1d(np.flatnonzero(is_near), partner[matched], assume_unique=True)
    # A further node, `count`, leads to all the starts.
    tails = np.concatenate([near, matched, np.full(len(unmatched), count)])
    heads = np.concatenate([far, partner[matched], unmatched])
    paths = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (count + 1, count + 1))
    is_reached[breadth_first_order(paths, count, return_predecessors=False)] = True
    return is_reached[:count] != is_near
