"""A shape that moves every point: first the fixed lines of a box, and then by a function."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.base import Mesh, Placing
from rfem_core.mesh.box.blocks import Blocks, stretched
from rfem_core.mesh.box.mesh import TensorMesh
from rfem_core.mesh.names import AXES
from rfem_core.mesh.reference.tables import EDGES
from rfem_core.mesh.shapes.base import (
    PointMap,
    Shape,
    ShapeTest,
    Values,
    affine_departure,
    kind_test,
    separable_departure,
)
from rfem_core.mesh.shapes.placed import ComposedMesh, PlacedMesh
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.util.errors import RfemError

_INSIDE_OUT = (
    "turns the domain inside out near {}, or flattens it, or gives NaN there. Check the value. If all values do so, "
    "the map mirrors the domain: swap two of its axes."
)
# The continuity check halves each edge this often, after which even a square root changes by less than a jump.
HALVINGS = 44
# A change across what is left of an edge is a jump if it exceeds this share of the size of the domain.
LEAST_JUMP = 1e-5
_DISCONTINUOUS = (
    "tears the domain near {}, where its function jumps. Make it continuous, with a ramp such as jnp.interp gives."
)


class WholeMap(Shape):
    """A `function` of all points, after the named lines of a box's `blocks`. In 1D, `ends` moves lines by index."""

    def __init__(
        self, function: PointMap | None, blocks: Blocks | None, ends: Mapping[int, PointMap] | None = None
    ) -> None:
        self.function = function
        self._ends = dict(ends or {})
        named = [] if blocks is None else blocks.named_lines
        self._blocks = blocks if named or ends else None
        self.maps = [] if function is None else [function]
        functions = [*self.maps, *self._ends.values()]
        self.names = list(dict.fromkeys([*named, *(name for f in functions for name in f.names)]))
        self.outline = [f"line {name}" for name in [*named, *self._ends]] + ["everywhere"] * (function is not None)
        self.keeps_axes = function is None or function.kind.is_separable

    def _lines(self, p: Values) -> list[Array]:
        assert self._blocks is not None
        moved = []
        for lines, names in zip(self._blocks.lines, self._blocks.names):
            positions = [line if name is None else p[name] for line, name in zip(lines, names)]
            for index, function in self._ends.items():
                positions[index] = function(ops.stack([positions[index]])[None], p)[0, 0]
            moved.append(ops.stack(positions))
        return moved

    def _stretched(self, coordinates: Iterable[Array], p: Values) -> list[Array]:
        """Return the coordinates along each axis after the named lines have moved."""
        if self._blocks is None:
            return list(coordinates)
        return list(map(stretched, coordinates, self._blocks.lines, self._lines(p)))

    def _along(self, axis: int, x: Float[Array, " n"], corner: list[Array], p: Values) -> Float[Array, " n"]:
        """Return one coordinate of the function, along the line through a corner."""
        assert self.function is not None
        return ops.broadcast_to(self.function(ops.stack([*corner[:axis], x, *corner[axis + 1 :]]), p)[axis], x.shape)

    def place(self, placing: Placing) -> Mesh:
        return self._tensor(placing) if isinstance(placing.rest, TensorMesh) else self._unstructured(placing)

    def _tensor(self, placing: Placing) -> TensorMesh:
        rest, p = placing.rest, placing.values
        axes, widths, lines = list(rest.axes), list(rest.widths), list(rest.lines)
        if self._blocks is not None:
            lines = self._lines(p)
            for axis, (old, new) in enumerate(zip(rest.lines, lines)):
                axes[axis] = stretched(axes[axis], old, new)
                widths[axis] = widths[axis] * ops.take((new[1:] - new[:-1]) / np.diff(old), rest.segments[axis])
        if self.function is not None:
            corner = [x[0] for x in lines]
            axes = [self._along(axis, nodes, corner, p) for axis, nodes in enumerate(axes)]
            lines = [self._along(axis, x, corner, p) for axis, x in enumerate(lines)]
            widths = [nodes[1:] - nodes[:-1] for nodes in axes]
        return TensorMesh(rest.blocks, tuple(axes), tuple(widths), rest.segments, tuple(lines), placing)

    def _unstructured(self, placing: Placing) -> PlacedMesh:
        inner, p, function = placing.rest, placing.values, self.function
        topology = inner.topology
        if self._blocks is not None:
            if topology.root.box is None or function is None:
                raise RfemError("Parameters name lines of this Box, so it takes no other mesh than its own.")
            inner = UnstructuredMesh(topology, ops.stack(self._stretched(inner.points.T, p)).T)
        assert function is not None
        points = ops.broadcast_to(function(inner.points.T, p), inner.points.T.shape).T
        if not function.kind.is_affine:
            return ComposedMesh(topology, points, placing=placing, inner=inner)
        matrix = function.slopes(topology.points[:1].T, p)[..., 0]
        offsets = {kind: array @ matrix for kind, array in inner.node_offsets().offsets.items()}
        return PlacedMesh(topology, points, offsets or None, placing=placing)

    def _edges(self, mesh: TensorMesh | ComposedMesh, p: Values) -> Float[Array, "2 d edges"]:
        """Return the ends of the edges before the function moves them; in a tensor mesh, one row for each axis."""
        if isinstance(mesh, ComposedMesh):
            pairs = np.concatenate([block[:, EDGES[kind]].reshape(-1, 2) for kind, block in mesh.cells_by_kind.items()])
            return ops.take(mesh.inner.points, np.unique(np.sort(pairs), axis=0).T).transpose(0, 2, 1)
        axes = self._stretched(mesh.at_rest().axes, p)
        rows = [ops.stack([x if a == axis else x[0] for a, x in enumerate(axes)]) for axis in range(len(axes))]
        return ops.concatenate([ops.stack([row[:, :-1], row[:, 1:]]) for row in rows], 2)

    def _function_tests(self, f: PointMap, mesh: TensorMesh | PlacedMesh, p: Values) -> list[ShapeTest]:
        """Return the tests of what the mesh relies on and the formula of f does not prove."""
        tests, rest = [], mesh.at_rest()
        if isinstance(mesh, TensorMesh | ComposedMesh) and f.may_jump:
            tests.append(continuity_test(f, p, self._edges(mesh, p)))
        if isinstance(mesh, TensorMesh) and not f.proved.is_separable:
            axes = [ops.concatenate([x, (x[1:] + x[:-1]) / 2]) for x in self._stretched(rest.axes, p)]
            grid = ops.stack(ops.namespace(axes).meshgrid(*axes)).reshape(len(axes), -1)
            tests.append(kind_test(separable_departure, f, grid, p))
        if not isinstance(mesh, TensorMesh | ComposedMesh) and not f.proved.is_affine:
            centres = [ops.take(rest.points, cells).mean(1) for cells in rest.cells_by_kind.values()]
            points = ops.concatenate([rest.points, *centres]).T
            tests.append(kind_test(affine_departure, f, ops.stack(self._stretched(points, p)), p))
        return tests

    def tests(self, mesh: Mesh) -> list[ShapeTest]:
        assert isinstance(mesh, TensorMesh | PlacedMesh) and mesh.placing is not None
        tests = []
        if self._blocks is not None:
            for name, lines in zip(AXES, self._lines(mesh.placing.values)):
                fault = (
                    f"turns the domain inside out: the lines of the Box along {name} meet or cross at {{}}. They must "
                    "keep the order that they have at the defaults."
                )
                tests.append(ShapeTest(lines[1:] > lines[:-1], lines[1:, None], fault))
        if self.function is not None:
            tests += self._function_tests(self.function, mesh, mesh.placing.values)
        if isinstance(mesh, TensorMesh):
            along_axes = zip(mesh.widths, mesh.axes)
            return tests + [ShapeTest(widths > 0, nodes[1:, None], _INSIDE_OUT) for widths, nodes in along_axes]
        return [*tests, ShapeTest(mesh.is_upright(), mesh.centres(), _INSIDE_OUT)]

    def probe(self, mesh: Mesh, p: Values) -> np.ndarray:
        """Return the placed vertices, and the centres too, since the vertices might miss a wave between them."""
        placed = self.placed(mesh, p)
        return np.append(placed.points, placed.centres())


def continuity_test(f: PointMap, p: Values, ends: Float[Array, "2 d segments"]) -> ShapeTest:
    """Search each segment for a jump of f, by bisection towards the half whose change the slope explains least."""
    ends, p = ops.stop_gradient((ends, dict(p)))

    def unexplained(a: Array, b: Array) -> Array:
        along = (f.slopes((a + b) / 2, p) * (b - a)[:, None]).sum(0)
        return ops.absolute(f(b, p) - f(a, p) - along).max(0)

    def halved(ends: Array) -> Array:
        a, middle, b = ends[0], ends.mean(0), ends[1]
        is_in_first_half = unexplained(a, middle) > unexplained(middle, b)
        return ops.where(is_in_first_half, ops.stack([a, middle]), ops.stack([middle, b]))

    images = f(ends[0], p)
    a, b = ops.repeated(halved, HALVINGS, ends + 0 * ops.namespace(images).nan_to_num(images))
    size = ops.absolute(f(ends[1], p) - images).max() + ops.absolute(images - images[:, :1]).max()
    # A chord may leave the domain, where the function need not be defined.
    return ShapeTest(~(ops.absolute(f(b, p) - f(a, p)).max(0) > LEAST_JUMP * size), a.T, _DISCONTINUOUS)
