"""What all domains, and all meshes, have in common."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rfem_core.files.mesh_data import Group, MeshData
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AXES = "xyz"


class Samples(NamedTuple):
    """Points in a region or on a boundary, each with the part (block or cell) that it lies in."""

    points: Float[Array, "n d"]
    parts: Int[Array, " n"]


class Domain(ABC):
    """Where a problem is posed: a `Box`, or an unstructured mesh."""

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @abstractmethod
    def _sample(self, region: Any = None, on: Any = None) -> Samples:
        """Points in `region`, or on the boundary `on`. Raises if either is unknown."""

    @abstractmethod
    def _pieces(self) -> Int[Array, " parts"]:
        """The connected piece that each part belongs to."""

    @abstractmethod
    def _initial_mesh(self, elements: Any) -> Mesh:
        """The uniform mesh of a box, or the input mesh."""

    @abstractmethod
    def _arrays(self) -> dict[str, np.ndarray]:
        """The geometry, as a model file stores it."""


class Mesh(ABC):
    """A mesh, and a JAX pytree whose leaves are its coordinates.

    `points` has shape `(n, d)`, and `cells` holds indices into it, in VTK's vertex order. Where triangles
    and quadrilaterals are mixed, a triangle repeats its last vertex. A tensor mesh also has `axes`, one
    array of node positions for each axis, and an unstructured one has the `quality` of each cell.
    """

    points: Float[Array, "n d"]

    @property
    @abstractmethod
    def _blocks(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def _groups(self) -> list[Group]: ...

    @abstractmethod
    def moved(self, positions: Any) -> Mesh:
        """This mesh with other node positions, which may be traced: new `axes`, or else new `points`."""

    @property
    def cells(self) -> Int[Array, "cells vertices"]:
        """The vertices of each cell."""
        blocks = self._blocks.values()
        width = max(block.shape[1] for block in blocks)
        return np.concatenate([np.pad(b, ((0, 0), (0, width - b.shape[1])), mode="edge") for b in blocks])

    def _data(self) -> MeshData:
        return MeshData(np.asarray(self.points), self._blocks, self._groups())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh with its groups, as Gmsh 4.1 (`.msh`) or VTU (`.vtu`)."""
        from rfem_core.files.mesh_writer import write_mesh

        write_mesh(path, self._data())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the edges of the mesh; in 3D, their projection along z."""
        from rfem_core.plots.fields import draw_mesh

        return draw_mesh(self._data(), ax)

    def __repr__(self) -> str:
        try:
            counts = ", ".join(f"{len(block)} {kind} cells" for kind, block in self._blocks.items())
            return f"Mesh({len(self.points)} points, {counts})"
        except Exception:  # traced or batched leaves
            return "Mesh(...)"


def bounds_of(box: Any, dimension: int, what: str) -> Float[Array, "d 2"]:
    """The limits of a box given as `{"x": (low, high), ...}`; an axis that is left out is unlimited."""
    if not isinstance(box, Mapping) or not box:
        raise RfemError(f"A {what} of a Box is a dict such as {{'x': (0, 0.5)}}; got {box!r}.")
    bounds = np.tile([-np.inf, np.inf], (dimension, 1))
    for name, span in box.items():
        if name not in list(AXES[:dimension]):
            raise unknown(f"axis in a {what}", name, AXES[:dimension])
        try:
            low, high = (float(end) for end in span)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise RfemError(f"The {what} {box!r} needs a pair (low, high) with low < high for {name}.")
        bounds[AXES.index(name)] = low, high
    return bounds


def several(names: Any) -> list[Any]:
    """One boundary or region, or a list or tuple of them, as a list."""
    if isinstance(names, list | tuple) and not names:
        raise RfemError("An empty list names no boundary or region; name at least one.")
    return list(names) if isinstance(names, list | tuple) else [names]
