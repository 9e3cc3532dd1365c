"""The `Box` that users write, and the domains that it stands for."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box.blocks import SAME_POSITION, Blocks, Face, checked_lines, stretched, with_sides
from rfem_core.mesh.box.mesh import Grid, TensorMesh, tensor_mesh, uniform_mesh
from rfem_core.mesh.domain import OFF_CENTRE, Domain, Elements, Placer, Samples, Separated, at_rest, node_at
from rfem_core.mesh.names import AXES, Facing, NodeAt, OnAxis, Place, Without, bounds_of, is_name, side_names
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.domain import MeshDomain
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh
from rfem_core.util.caching import CacheOwner, cached_on_owner
from rfem_core.util.errors import RfemError, unknown, whole_number

MAX_CELLS = 4_200_000
# About this many samples cover a box. Saved models hold some of them, so it cannot change.
SAMPLE_COUNT = 2048
# The cells along an axis of a coarse mesh, by dimension.
COARSE_CELLS = {1: 6, 2: 6, 3: 4}


class Box(CacheOwner):
    """An interval, rectangle or cuboid.

    Each axis lists its ends and, between them, any fixed lines: `x=(0, 0.5, 1)`. Every mesh has nodes on
    the fixed lines, so put one wherever the data jump. `holes=[{"x": (0.5, 1), "y": (0, 0.5)}]` cuts boxes
    out, and their sides become fixed lines. The boundaries are `xmin` to `zmax`, `holes`, and `boundary`
    for all of them. `lines` holds the ends and fixed lines of each axis.

    A parameter's name may stand for a number, as in `x=(0, "width", 1)`, here, in `holes` and in a `region`. That
    line then lies at the parameter's value. The lines must keep their order.
    """

    def __init__(
        self,
        x: Sequence[float | str],
        y: Sequence[float | str] | None = None,
        z: Sequence[float | str] | None = None,
        holes: Sequence[Mapping[str, tuple[float | str, float | str]]] = (),
    ) -> None:
        if y is None and z is not None:
            raise RfemError("A Box with `z` needs `y` too.")
        self._axes = copy.deepcopy([axis for axis in (x, y, z) if axis is not None])
        self._holes = [holes] if isinstance(holes, Mapping) else list(holes or ())
        spans = [span for hole in self._holes if isinstance(hole, Mapping) for span in hole.values()]
        self._names = [
            end for ends in (*self._axes, *spans) if isinstance(ends, list | tuple) for end in ends if is_name(end)
        ]
        self._values: Mapping[str, float] | None = None
        self.lines: tuple[Any, ...] = tuple(self._axes)
        if not self._names:
            self._build({})

    def _build(self, values: Mapping[str, float]) -> None:
        axes = [checked_lines(name, axis, values) for name, axis in zip(AXES, self._axes)]
        hole_bounds = [bounds_of(hole, len(axes), "hole", values) for hole in self._holes]
        for hole, bounds in zip(self._holes, hole_bounds):
            axes = [with_sides(hole, *axis) for axis in zip(AXES, axes, bounds)]
        self.lines = tuple(axis.positions.copy() for axis in axes)
        self._domain = BoxDomain(Blocks([axis.positions for axis in axes], hole_bounds, [axis.names for axis in axes]))
        self._values = values
        if not self._domain.blocks.solid.any():
            raise RfemError("The holes cover the whole box; make them smaller.")

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.lines)

    def mesh(self, axes: Sequence[Array]) -> TensorMesh:
        """Return the tensor mesh with these node positions, one array for each axis. They may be traced."""
        if self._values is None:
            raise RfemError(
                "Parameters name lines of this Box. Use `problem.domain`, which has them at their defaults."
            )
        return tensor_mesh(self._domain.blocks, axes)

    def __repr__(self) -> str:
        axes = self._axes if self._names else [lines.tolist() for lines in self.lines]
        arguments = [f"{name}={tuple(lines)}" for name, lines in zip(AXES, axes)]
        if self._holes:
            arguments.append(f"holes={self._holes}")
        return f"Box({', '.join(arguments)})"


def at_defaults(box: Box, defaults: Mapping[str, float]) -> Box:
    """Return the box with its named lines at these values."""
    for name in box._names:
        if name not in defaults:
            cure = "It is a line of the Box. Declare it in Problem(parameters=...), as one number."
            raise unknown("parameter", name, defaults, cure)
    values = {name: defaults[name] for name in box._names}
    if values == box._values:
        return box
    built = copy.copy(box)
    built._build(values)
    return built


def with_periodic_sides(box: Box, sides: Sequence[Place]) -> Box:
    """Return the box in which a periodic side that lies opposite a hole is a wall of that hole."""
    blocks, names = box._domain.blocks, side_names(box.dimension)
    periodic = (axis for axis in range(box.dimension) if names[2 * axis] in sides)
    axes = tuple(axis for axis in periodic if (blocks.solid.take(0, axis) != blocks.solid.take(-1, axis)).any())
    if axes == blocks.wrapped_axes:
        return box
    wrapped, blocks = copy.copy(box), copy.copy(blocks)
    blocks.wrapped_axes = axes
    wrapped._domain = BoxDomain(blocks)
    return wrapped


class BoxDomain(Domain):
    """A box whose meshes are tensor products."""

    initial_mesh_name = "uniform"
    interface_advice = "put a fixed line there, as in Box(x=(0, 0.3, 1))"

    def __init__(self, blocks: Blocks, place: Placer = at_rest) -> None:
        self.blocks = blocks
        self.dimension = blocks.dimension
        self._place = place

    def placed_by(self, place: Placer) -> BoxDomain:
        return BoxDomain(self.blocks, place)

    def _placed(self, points: np.ndarray) -> Any:
        """Move points with the fixed lines, so that each keeps its share of the way between two."""
        if self._place is at_rest:
            return points
        return ops.stack(list(map(stretched, points.T, self.blocks.lines, self.coarse_mesh().lines))).T

    def _parts(self, region: Place, on: Place) -> list[tuple[Face | None, np.ndarray]]:
        if on is None:
            return [(None, self.blocks.region(region))]
        return list(self.blocks.faces(on).items())

    def check_place(self, region: Place = None, on: Place = None) -> None:
        self._parts(region, on)

    def separated(self, on: Place) -> Separated:
        if isinstance(on, tuple) and on and all(isinstance(x, numbers.Real) for x in on):
            slack = SAME_POSITION * max(np.ptp(lines) for lines in self.blocks.lines)
            cure = "Put fixed lines through the point, as in Box(x=(0, 0.3, 1))."
            return Separated(None, [node_at(on, self, slack, cure)])
        self.check_place(on=on)
        return Separated(on, [])

    def fixed_points(self) -> np.ndarray:
        return self.blocks.crossings()

    def placed_points(self) -> Float[Array, "n d"]:
        return self._placed(self.fixed_points())

    def axis(self) -> OnAxis:
        return OnAxis(None if self._place is at_rest else self.coarse_mesh().lines[0][0] == 0)

    def translation(self, first: Place, second: Place) -> np.ndarray:
        sides = side_names(self.dimension)
        indices = [sides.index(name) if name in sides else -1 for name in (first, second)]
        axis = indices[0] // 2
        if sorted(indices) != [2 * axis, 2 * axis + 1]:
            raise RfemError(
                f"The periodic boundaries {first!r} and {second!r} do not match. On a Box, pair opposite sides, as in "
                "periodic=[('xmin', 'xmax')]."
            )
        if not (self.blocks.solid.take(0, axis) & self.blocks.solid.take(-1, axis)).any():
            raise RfemError(
                f"The periodic boundaries {first!r} and {second!r} do not match, since the holes leave no part of one "
                "opposite a part of the other. Make the holes smaller, or leave that pair out."
            )
        return (indices[1] - indices[0]) * np.ptp(self.blocks.lines[axis]) * np.eye(self.dimension)[axis]

    def facings(self, on: Place) -> list[Facing]:
        return list(dict.fromkeys(Facing(on, face.axis, face.side) for face in self.blocks.faces(on)))

    def has_faces(self, on: Without) -> bool:
        return bool(self.blocks.faces(on))

    def sample(self, region: Place = None, on: Place = None) -> Samples:
        if isinstance(on, NodeAt):
            beside = [(lines[:-1] <= x) & (x <= lines[1:]) for lines, x in zip(self.blocks.lines, on.point)]
            is_holder = functools.reduce(np.logical_and.outer, beside) & self.blocks.solid
            return Samples(self._placed(np.array([on.point])), np.flatnonzero(is_holder)[:1])
        count = max(2, round((SAMPLE_COUNT / self.blocks.solid.size) ** (1 / self.dimension)))
        points, parts, normals = [], [], []
        for face, blocks in self._parts(region, on):
            fractions = [(np.arange(count) + OFF_CENTRE) / count] * self.dimension
            if face is not None:
                fractions[face.axis] = np.full(1, float(face.side))
            lattice = np.stack(np.meshgrid(*fractions, indexing="ij"), -1).reshape(-1, self.dimension)
            for block in np.argwhere(blocks):
                low, high = np.transpose([lines[b : b + 2] for lines, b in zip(self.blocks.lines, block)])
                points.append(low * (1 - lattice) + high * lattice)
                parts.append(np.full(len(lattice), np.ravel_multi_index(tuple(block), blocks.shape)))
                if face is not None:
                    normals.append(np.tile(face.normal(self.dimension), (len(lattice), 1)))
        placed = self._placed(np.concatenate(points))
        return Samples(placed, np.concatenate(parts), np.concatenate(normals) if normals else None)

    def components(self) -> np.ndarray:
        return self.blocks.components()

    def arrays(self) -> dict[str, np.ndarray]:
        return {**dict(zip(AXES, self.blocks.lines)), "solid": self.blocks.solid}

    def initial_mesh(self, elements: Elements) -> TensorMesh:
        if elements is None:
            raise RfemError("A Box needs `elements`, the number of cells along each axis: elements=16, say.")
        given: Any = elements if np.ndim(elements) else [elements] * self.dimension
        if len(given) != self.dimension:
            raise RfemError(f"`elements` has {len(given)} entries, but the box has {self.dimension} axes.")
        shape = tuple(whole_number("elements", count, 1) for count in given)
        for name, count, segments in zip(AXES, shape, self.blocks.solid.shape):
            if count < segments:
                raise RfemError(
                    f"Too few elements: the fixed lines cut {name} into {segments} segments, and each "
                    f"needs a cell. Use elements={segments} or more."
                )
        if math.prod(shape) > MAX_CELLS:
            raise RfemError(f"elements={elements} is past the limit of {MAX_CELLS:,} cells; use fewer.")
        return self.mesh_of(Grid(self.blocks, shape))

    def mesh_of(self, topology: Grid) -> TensorMesh:
        return self._place(uniform_mesh(topology))

    def mesh_at(self, positions: Any) -> TensorMesh:
        if not isinstance(positions, list | tuple) and not hasattr(positions, "shape"):
            raise RfemError(f"`mesh` must be a Mesh, or node positions; got {positions!r}. For a file, use read_mesh.")
        is_one_axis = len(positions) > 0 and np.ndim(positions[0]) == 0
        return tensor_mesh(self.blocks, [positions] if is_one_axis else positions)

    def coarse_mesh(self) -> TensorMesh:
        return self.initial_mesh([max(COARSE_CELLS[self.dimension], 2 * count) for count in self.blocks.solid.shape])

    def scaled_mesh(self, mesh: Mesh, factor: float) -> TensorMesh:
        counts = np.rint(factor * np.array(mesh.elements)).astype(int)
        return self.initial_mesh(np.maximum(counts, self.blocks.solid.shape).tolist())


def topology_of(mesh: TensorMesh) -> Topology:
    return Topology(mesh.data(), box=mesh)


@cached_on_owner
def _uniform_topology(blocks: Blocks, shape: tuple[int, ...]) -> Topology:
    return topology_of(uniform_mesh(Grid(blocks, shape)))


class GridDomain(MeshDomain):
    """A box that its shape curves or shears. Its meshes start as grids, and are unstructured."""

    initial_mesh_name = BoxDomain.initial_mesh_name
    interface_advice = BoxDomain.interface_advice

    def __init__(self, box: BoxDomain, place: Placer = at_rest) -> None:
        super().__init__(_uniform_topology(*box.coarse_mesh().topology), place)
        self._box = box

    def placed_by(self, place: Placer) -> GridDomain:
        return GridDomain(self._box, place)

    def separated(self, on: Place) -> Separated:
        return self._box.separated(on)

    def arrays(self) -> dict[str, np.ndarray]:
        return self._box.arrays()

    def initial_mesh(self, elements: Elements) -> UnstructuredMesh:
        return self.mesh_of(_uniform_topology(*self._box.initial_mesh(elements).topology))
