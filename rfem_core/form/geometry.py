"""The geometry of a form in each case: whether its shape is valid, where points go, and how narrow cells may get."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.form.outputs import CheckedOutput
from rfem_core.form.terms import CheckedTerm, all_true
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box.blocks import Blocks
from rfem_core.mesh.domain import Domain
from rfem_core.mesh.names import written
from rfem_core.mesh.shapes.base import ShapeTest
from rfem_core.mesh.topology.periodic import nearest
from rfem_core.util.errors import RfemError

# A point is on the axis if its radius is at most this share of the largest.
RADIUS_SLACK = 1e-7

# Saved models depend on the next four, which bound the widths of a tensor mesh's cells.
# A width is at least this fraction of its position, so that quadrature points inside it stay distinct.
RELATIVE_WIDTH = 1e-12
# It is at least this fraction of the box, since a narrow cell between unknowns costs as many digits as it is narrow.
NARROWEST = 1e-10
NARROWEST_IN_1D = 1e-12
# Next to a zero Dirichlet value at the origin of an interval, both the position and the solution are small enough
# to resolve far more. There the bound only keeps the derivative of a singular source from overflowing.
NARROWEST_AT_ORIGIN = 1e-100

_OFF_AXIS = (
    "takes a point to {}, and so onto the axis, off it or across it. In an axisymmetric problem, the same points must "
    "lie on the axis in all cases, and the others at x > 0."
)
_NOT_PERIODIC = "takes the periodic boundaries {!r} and {!r} apart. Let it move them alike."


def shape_tests(form: WeakForm, domain: Domain) -> list[ShapeTest]:
    """Return the conditions on the form's domain as some case has placed it. The case may be traced."""
    if not form.shape.moves:
        return []
    mesh = domain.coarse_mesh()
    tests = form.shape.tests(mesh)
    for link in form.links:
        holds = ops.stack([form.is_link_kept(link, mesh)])
        tests.append(ShapeTest(holds, mesh.points[:1], _NOT_PERIODIC.format(link.first, link.second)))
    if form.is_axisymmetric:
        points, at_defaults = domain.placed_points(), form.domain.placed_points()[:, 0]
        radii = points[:, 0] / points[:, 0].max()
        is_on_axis = np.abs(at_defaults) <= RADIUS_SLACK * at_defaults.max()
        holds = ops.where(is_on_axis, ops.absolute(radii) <= RADIUS_SLACK, points[:, 0] > 0)
        tests.append(ShapeTest(holds, points, _OFF_AXIS))
    return tests


def require_all(tests: list[ShapeTest], label: str) -> None:
    for holds, points, fault in tests:
        if not holds.all():
            point = np.asarray(points[np.argmin(holds)])
            raise RfemError(f"In {label}, the shape {fault.replace('{}', written(point))}")


def is_well_placed(form: WeakForm, mesh: Mesh) -> Array:
    return all_true([all_true(test.holds) for test in form.shape.tests(mesh)])


def check_placed(form: WeakForm, mesh: Mesh, case: Case) -> None:
    """Raise if the shape inverts cells of a placed mesh, whose nodes may have been moved for another case."""
    if not is_well_placed(form, mesh):
        checked_domain(form, case)
        raise RfemError(
            f"In {form.case_label(case)}, the shape inverts cells of the given mesh, though not of the problem's "
            "own. Adapt a mesh for values that are nearer to these."
        )


def checked_domain(form: WeakForm, case: Case, with_points: bool = True) -> Domain:
    """Return the domain of a case. Raise if it is invalid, or lacks a point that is given by its coordinates."""
    domain = form.domain
    if form.shape.moves:
        with np.errstate(all="ignore"):
            domain = form.domain_at(case)
            require_all(shape_tests(form, domain), form.case_label(case))
    parts: list[CheckedTerm | CheckedOutput] = [*form.point_loads, *form.outputs.values()]
    for part in parts:
        if with_points and isinstance(part.at, np.ndarray) and (form.shape.moves or part.path is not None):
            point = part.at if part.path is None else np.asarray(part.path.constant(case))
            domain.check_point(point, f"{part.label}, in {form.case_label(case)},")
    return domain


class MaterialPoints:
    """Points that are given for the defaults. Each that `follows` the shape moves as the nearest vertex does.

    A point that has an entry in `paths` moves along that.
    """

    def __init__(
        self,
        form: WeakForm,
        points: Float[np.ndarray, "n d"],
        follows: Bool[np.ndarray, " n"] | bool,
        paths: Sequence[Pointwise[Array] | None] = (),
    ) -> None:
        self._form = form
        self._points = points
        self._follows = np.reshape(follows, (-1, 1))
        self._paths = {i: path for i, path in enumerate(paths) if path is not None}
        # The `near` of a `Mollifier` at these points.
        self.near = points if (not form.shape.moves or np.all(follows)) and not self._paths else None
        if form.shape.moves:
            self._mesh = mesh = form.domain.coarse_mesh()
            self._vertices = nearest(points, np.asarray(mesh.points))[1]
            self._cells = mesh.stored_cells[nearest(points, mesh.centres()[mesh.stored_cells])[1]]

    def __call__(self, p: Case) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """Return where the points lie, and by what factor the cells there have grown."""
        points: Array = self._points
        for i, path in self._paths.items():
            points = ops.where(np.arange(len(points))[:, None] == i, path.constant(p), points)
        if not self._form.shape.moves:
            return points, np.ones(len(self._points))
        mesh = self._form.shape.placed(self._mesh, p)
        steps = ops.take(mesh.points - self._mesh.points, self._vertices)
        return points + self._follows * steps, ops.take(mesh.sizes() / self._mesh.sizes(), self._cells)


def smallest_widths(form: WeakForm, blocks: Blocks) -> list[float]:
    """Return for each axis the least width of a cell, wherever it lies."""
    fraction = NARROWEST
    if form.dimension == 1 and not form.shape.moves:
        zero_faces = [face for c in form.conditions if c.is_zero for face in blocks.faces(c.on)]
        is_held_at_origin = any(face.is_outer and blocks.lines[0][-face.side] == 0 for face in zero_faces)
        fraction = NARROWEST_AT_ORIGIN if is_held_at_origin and form.components == 1 else NARROWEST_IN_1D
    return [fraction * float(lines[-1] - lines[0]) for lines in blocks.lines]
