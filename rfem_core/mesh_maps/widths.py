"""The default map of `adapt` on a box: one log-width a cell, and the node index of each fixed line."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.compiler import host_capable
from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.mesh.box.mesh import TensorMesh
from rfem_core.mesh_maps.axis import TensorMap, segments_of, valid_cuts
from rfem_core.problem.problem import Problem


@dataclass(frozen=True)
class Moves:
    """The moves that lead to neighbouring basins."""

    # With up to so many segments, any one may hand cells to any other, which lowers the error of three materials by a
    # third. With more, it hands them only to its neighbours.
    max_segments_for_any_pair: int = 4
    slides: tuple[float, ...] = (1.0, -1.0, 0.5, -0.5)  # in cells
    pivots: int = 3  # the wide cells about which nodes slide
    max_cells_to_relocate: int = 24  # on a finer axis, relocating doubles the cost for nothing
    relocated_nodes: int = 2  # that are taken out
    places_per_node: int = 2  # in which each is tried
    vanishing_share: float = 1e-3  # a node this near its neighbour, as a share of the cell, is as good as gone
    insertion_shares: tuple[float, ...] = (0.15, 0.85)  # near the ends of a cell, where a layer would need a node


MOVES = Moves()


@host_capable
class WidthMap(TensorMap):
    name = "widths"
    default_for = ("adapt",)

    def __init__(self, problem: Problem, initial: TensorMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self._initial_cuts = [np.cumsum(np.bincount(segments))[:-1] for segments in initial.segments]
        spans = consecutive_slices([*self.counts, *map(len, self._initial_cuts)])
        self._logits = spans[: len(self.counts)]
        self._cut_shifts = spans[len(self.counts) :]
        self.size = spans[-1].stop

    def _cuts(self, variables: Array, axis: int) -> Array:
        return (self._initial_cuts[axis] + variables[self._cut_shifts[axis]]).round()

    def mesh(self, variables: Float[Array, " size"]) -> TensorMesh:
        held = ops.stop_gradient(variables)
        segments = [segments_of(valid_cuts(self._cuts(held, axis), n), n) for axis, n in enumerate(self.counts)]
        return self._mesh([variables[span] for span in self._logits], segments)

    def _segment_logits(self, variables: np.ndarray, axis: int) -> list[np.ndarray]:
        return np.split(variables[self._logits[axis]], self._cuts(variables, axis).astype(int))

    def _with_logits(self, variables: np.ndarray, axis: int, by_segment: list[np.ndarray]) -> np.ndarray:
        variables = variables.copy()
        variables[self._logits[axis]] = np.concatenate(by_segment)
        cuts = np.cumsum([len(logits) for logits in by_segment])[:-1]
        variables[self._cut_shifts[axis]] = cuts - self._initial_cuts[axis]
        return variables

    def variables(self, mesh: TensorMesh) -> Float[np.ndarray, " size"]:
        """Return the variables of a mesh, which is resampled if it has other numbers of cells."""
        variables = np.zeros(self.size)
        for axis, cells in enumerate(self.counts):
            split = np.bincount(mesh.segments[axis])
            by_segment = np.split(np.log(mesh.widths[axis]), np.cumsum(split)[:-1])
            if split.sum() != cells:
                spare_before = np.rint((cells - len(split)) * np.cumsum([0, *split]) / split.sum())
                split = 1 + np.diff(spare_before).astype(int)
            variables = self._with_logits(variables, axis, list(map(_resampled, by_segment, split)))
        return variables

    def preconditioner(self, variables: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Favour steps that grade a whole segment. That saves 30 % of the gradients at a layer of degree 2."""
        by_segment = [logits for axis in range(len(self.counts)) for logits in self._segment_logits(variables, axis)]
        spans = consecutive_slices([len(logits) for logits in by_segment])
        directions = []
        for logits in by_segment:
            xi = (np.arange(len(logits)) + 0.5) / len(logits)
            gradings = np.stack([np.log(xi), np.log1p(-xi), logits])
            directions.append(gradings - gradings.mean(1, keepdims=True))

        def step(gradient: np.ndarray) -> np.ndarray:
            result = gradient.copy()
            for span, gradings in zip(spans, directions):
                result[span] += gradings @ gradient[span] @ gradings / gradings.shape[1]
            return result

        return step

    def neighbours(
        self, variables: np.ndarray, reach: int, loss: Callable[[np.ndarray], float]
    ) -> Iterator[np.ndarray]:
        """Hand cells across a fixed line, or across a wide cell: no descent moves a node past either."""
        axes = range(len(self.counts))
        for axis in axes:
            yield from self._other_splits(variables, axis, reach)
        if reach > 1:
            return
        yield from sorted((slid for axis in axes for slid in self._slid(variables, axis)), key=loss)
        for axis in axes:
            if self.counts[axis] <= MOVES.max_cells_to_relocate:
                yield from self._relocated(variables, axis, loss)

    def _other_splits(self, variables: np.ndarray, axis: int, cells: int) -> Iterator[np.ndarray]:
        """Hand so many cells from one segment to another. That lowers an L-shape's error by 17 %."""
        by_segment = self._segment_logits(variables, axis)
        for giver, taker in itertools.permutations(range(len(by_segment)), 2):
            is_within_reach = abs(giver - taker) == 1 or len(by_segment) <= MOVES.max_segments_for_any_pair
            if is_within_reach and len(by_segment[giver]) > cells:
                changed = list(by_segment)
                changed[giver] = _resampled(by_segment[giver], len(by_segment[giver]) - cells)
                changed[taker] = _resampled(by_segment[taker], len(by_segment[taker]) + cells)
                yield self._with_logits(variables, axis, changed)

    def _slid(self, variables: np.ndarray, axis: int) -> Iterator[np.ndarray]:
        by_segment = self._segment_logits(variables, axis)
        for segment, logits in enumerate(by_segment):
            for slid in _slid(logits):
                yield self._with_logits(variables, axis, [*by_segment[:segment], slid, *by_segment[segment + 1 :]])

    def _relocated(self, variables: np.ndarray, axis: int, loss: Callable[[np.ndarray], float]) -> Iterator[np.ndarray]:
        """Take out the nodes that are missed least, and put each back where it helps most. Gains 19 % on 5 cells."""
        logits = variables[self._logits[axis]]
        segments = np.asarray(segments_of(self._cuts(variables, axis), len(logits)))

        def moved(node: int, cell: int, share: float) -> np.ndarray:
            """Return the variables with the node taken out, and put back at this share of a remaining cell."""
            merged = np.delete(logits, node)
            merged[node - 1] = np.logaddexp(logits[node - 1], logits[node])
            divided = np.insert(merged, cell, merged[cell] + np.log(share))
            divided[cell + 1] += np.log1p(-share)
            owners = np.delete(segments, node)
            split = np.bincount(np.append(owners, owners[cell]))
            return self._with_logits(variables, axis, np.split(divided, np.cumsum(split)[:-1]))

        free_nodes = [node for node in range(1, len(logits)) if segments[node - 1] == segments[node]]
        free_nodes.sort(key=lambda node: loss(moved(node, node - 1, MOVES.vanishing_share)))
        for node in free_nodes[: MOVES.relocated_nodes]:
            cells = [cell for cell in range(len(logits) - 1) if cell != node - 1]
            candidates = [moved(node, cell, share) for cell in cells for share in MOVES.insertion_shares]
            yield from sorted(candidates, key=loss)[: MOVES.places_per_node]


def _log_widths(logits: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return the log-widths between nodes at these fractional indices, with log-widths linear in between."""
    centres = np.arange(len(logits)) + 0.5
    return np.interp((indices[1:] + indices[:-1]) / 2, centres, logits) + np.log(np.diff(indices))


def _resampled(logits: np.ndarray, count: int) -> np.ndarray:
    return _log_widths(logits, np.linspace(0, len(logits), count + 1))


def _slid(logits: np.ndarray) -> Iterator[np.ndarray]:
    """Slide the nodes, most near a cell that is wider than both neighbours. That gains 6 % at a fine 2D front."""
    n = len(logits)
    if n < 3:
        return
    excess = logits[1:-1] - np.maximum(logits[:-2], logits[2:])
    wide_cells = [i + 1 for i in np.argsort(-excess)[: MOVES.pivots] if excess[i] > 0]
    pivots = [cell + 0.5 for cell in wide_cells] or [n / 2]
    for pivot, slide in itertools.product(pivots, MOVES.slides):
        yield _log_widths(logits, np.interp(np.arange(n + 1), [0, pivot + slide, n], [0, pivot, n]))
