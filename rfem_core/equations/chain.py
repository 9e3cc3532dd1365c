"""The problems that an equation reads as fields. Each is solved first, for the same case and with the same degree."""

from __future__ import annotations

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.state import START, TOLERANCE, Start
from rfem_core.fem.fields import FieldFunction
from rfem_core.fem.space import Space
from rfem_core.kernels.case import STATE, Case, Key
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import written
from rfem_core.util.errors import RfemError


class Solved(Protocol):
    """What a reader asks of the `Equation` of a field, whose module imports this one."""

    space: Space

    def initial_at(self, case: Case) -> Mesh: ...


AnyEquation = TypeVar("AnyEquation", bound=Solved)


class SourceEquation(NamedTuple, Generic[AnyEquation]):
    """The equation of the field under `key`, which is read in the space `reader`."""

    key: Key
    equation: AnyEquation
    shares_mesh: bool
    reader: Space

    def mesh_for(self, mesh: Mesh, case: Case) -> Mesh:
        """Return its mesh, given that of the reader."""
        return mesh if self.shares_mesh else self.equation.initial_at(case)

    def case_for(self, case: Case, index: int) -> Case:
        """Return its case, with what that of the reader knows of its solution. It is the source of this index."""
        own = case.parameters | ({TOLERANCE: case[TOLERANCE]} if TOLERANCE in case else {})
        if self.shares_mesh and self.key in case:
            own[STATE] = case[self.key]
        if START in case:
            state, mesh = case[START]
            own[START] = Start(state.sources[index], mesh if self.shares_mesh else None)
        return own

    def field(self, mesh: Mesh, case: Case, u: Array) -> Float[Array, "m nodes"]:
        """Return its solution in the space of the reader. From a mesh of its own, that is the interpolant."""
        if self.shares_mesh:
            return u
        return FieldFunction(self.equation.space, self.mesh_for(mesh, case), u).interpolated(self.reader, mesh).u

    def check_cover(self, mesh: Mesh, case: Case) -> None:
        """Raise an `RfemError` unless its domain holds all nodes of the reader."""
        if self.shares_mesh:
            return
        points = np.asarray(self.reader.node_positions(mesh)).T[np.asarray(self.reader.nodes_on(mesh, None))]
        for point in points[np.asarray(ops.stop_gradient(self.mesh_for(mesh, case)).locate_nearby(points)) < 0][:1]:
            form = self.reader.form
            raise RfemError(
                f"The domain of the field {self.key.output!r} does not cover that of {form.name!r}"
                f"{form.at_label(case)}: the point {written(point)} lies outside it. Solve "
                f"{self.equation.space.form.name!r} on a domain that holds the other. "
                "If that has a `shape`, give both the same one."
            )
