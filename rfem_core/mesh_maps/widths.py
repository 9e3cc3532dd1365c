"""The default map of `adapt` on a box: one log-width a cell, and the node index of each fixed line."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.mesh.tensor import TensorMesh
from rfem_core.mesh_maps.axis import TensorMap, segments_of, valid_cuts
from rfem_core.problem.problem import Problem
from rfem_core.util.arrays import Array

# Up to this many cells an axis, the place of a single node can matter.
_COARSE = 24


class WidthMap(TensorMap):
    name = "widths"
    default_for = ("adapt",)

    def __init__(self, problem: Problem, initial: TensorMesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self.first_cuts = [np.cumsum(np.bincount(segments))[:-1] for segments in initial.segments]
        ends = np.cumsum([0, *self.counts, *map(len, self.first_cuts)])
        spans = [slice(a, b) for a, b in zip(ends, ends[1:])]
        self.logits, self.shifts, self.size = (spans[: len(self.counts)], spans[len(self.counts) :], int(ends[-1]))

    def _cuts(self, variables: Array, axis: int) -> Array:
        return self.first_cuts[axis] + variables[self.shifts[axis]]

    def mesh(self, variables: Float[Array, " size"]) -> TensorMesh:
        fixed = jax.lax.stop_gradient(variables)
        segments = [segments_of(valid_cuts(jnp.round(self._cuts(fixed, a)), n), n) for a, n in enumerate(self.counts)]
        return self._mesh([variables[span] for span in self.logits], segments)

    def variables(self, mesh: TensorMesh) -> Float[Array, " size"]:
        """A mesh with other numbers of cells is resampled."""
        variables = np.zeros(self.size)
        for a, n in enumerate(self.counts):
            counts = np.bincount(mesh.segments[a])
            parts = np.split(np.log(mesh.widths[a]), np.cumsum(counts)[:-1])
            if counts.sum() != n:
                counts = 1 + np.diff(np.rint((n - len(counts)) * np.cumsum([0, *counts]) / counts.sum())).astype(int)
            variables = self._with(variables, a, [_resampled(part, count) for part, count in zip(parts, counts)])
        return variables

    def _parts(self, variables: Array, axis: int) -> list[Array]:
        return np.split(variables[self.logits[axis]], np.rint(self._cuts(variables, axis)).astype(int))

    def _with(self, variables: Array, axis: int, parts: list[Array]) -> Array:
        variables = variables.copy()
        variables[self.logits[axis]] = np.concatenate(parts)
        variables[self.shifts[axis]] = np.cumsum([len(part) for part in parts])[:-1] - self.first_cuts[axis]
        return variables

    def preconditioner(self, variables: Array) -> Callable[[Array], Array]:
        """Where the mesh is graded, many log-widths must change together; favour the directions that do so."""
        spans, directions = [], []
        for a, span in enumerate(self.logits):
            start = span.start
            for part in self._parts(variables, a):
                xi = (np.arange(len(part)) + 0.5) / len(part)
                modes = np.stack([np.log(xi), np.log1p(-xi), part])
                spans.append(slice(start, start := start + len(part)))
                directions.append(modes - modes.mean(1, keepdims=True))

        def step(gradient: Array) -> Array:
            result = gradient.copy()
            for span, modes in zip(spans, directions):
                result[span] += modes @ gradient[span] @ modes / modes.shape[1]
            return result

        return step

    def neighbours(self, variables: Array, reach: int, loss: Callable[[Array], float]) -> Iterator[Array]:
        """Hand cells across a fixed line, or across a wide cell: no descent moves a node past either."""
        for a in range(len(self.counts)):
            parts = self._parts(variables, a)
            for i in range(len(parts)):
                for j in range(len(parts)):
                    if i != j and len(parts[i]) > reach and (abs(i - j) == 1 or len(parts) <= 4):
                        moved = list(parts)
                        moved[i] = _resampled(parts[i], len(parts[i]) - reach)
                        moved[j] = _resampled(parts[j], len(parts[j]) + reach)
                        yield self._with(variables, a, moved)
        if reach > 1:
            return
        for a in range(len(self.counts)):
            parts = self._parts(variables, a)
            for s, part in enumerate(parts):
                for shifted in _shifted(part):
                    yield self._with(variables, a, [*parts[:s], shifted, *parts[s + 1 :]])
        for a, n in enumerate(self.counts):
            if n <= _COARSE:
                yield from self._relocated(variables, a, loss)

    def _relocated(self, variables: Array, axis: int, loss: Callable[[Array], float]) -> Iterator[Array]:
        """Take out the nodes that are missed least, and put each back where it helps most."""
        logits = variables[self.logits[axis]]
        segments = np.concatenate([np.full(len(part), s) for s, part in enumerate(self._parts(variables, axis))])

        def moved(node: int, cell: int, share: float) -> Array:
            merged, owners = np.delete(logits, node), np.delete(segments, node)
            merged[node - 1] = np.logaddexp(*logits[node - 1 : node + 1])
            split = np.insert(merged, cell, merged[cell] + np.log(share))
            split[cell + 1] += np.log1p(-share)
            counts = np.bincount(np.insert(owners, cell, owners[cell]))
            return self._with(variables, axis, np.split(split, np.cumsum(counts)[:-1]))

        free = [i for i in range(1, len(logits)) if segments[i - 1] == segments[i]]
        for node in sorted(free, key=lambda i: loss(moved(i, i - 1, 1e-3)))[:2]:
            places = [(cell, share) for cell in range(len(logits) - 1) if cell != node - 1 for share in (0.15, 0.85)]
            yield from sorted((moved(node, *place) for place in places), key=loss)[:2]


def _log_widths(logits: Array, indices: Array) -> Array:
    """The log-widths between nodes at these fractional indices, with log-widths linear in between."""
    centres = np.arange(len(logits)) + 0.5
    return np.interp((indices[1:] + indices[:-1]) / 2, centres, logits) + np.log(np.diff(indices))


def _resampled(logits: Array, count: int) -> Array:
    return _log_widths(logits, np.linspace(0, len(logits), count + 1))


def _shifted(logits: Array) -> Iterator[Array]:
    """Slide the nodes by half a cell or a whole one, most near a wide cell, or near the middle."""
    n = len(logits)
    if n < 3:
        return
    excess = logits[1:-1] - np.maximum(logits[:-2], logits[2:])
    pivots = [i + 1.5 for i in np.argsort(-excess)[:3] if excess[i] > 0] or [n / 2]
    for pivot in pivots:
        for shift in (1.0, -1.0, 0.5, -0.5):
            yield _log_widths(logits, np.interp(np.arange(n + 1), [0, pivot + shift, n], [0, pivot, n]))
