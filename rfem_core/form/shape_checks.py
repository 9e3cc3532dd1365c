"""Whether the shape of one case is a domain on which its problem can be posed."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfem_core.arrays import ops
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Domain
from rfem_core.mesh.names import written
from rfem_core.mesh.shapes.base import ShapeTest
from rfem_core.util.errors import RfemError

_OFF_AXIS = (
    "takes a point to {}, and so onto the axis, off it or across it. In an axisymmetric problem, the same points must "
    "lie on the axis in all cases, and the others at x > 0."
)
_NOT_PERIODIC = "takes the periodic boundaries {!r} and {!r} apart. Let it move them alike."


def shape_tests(form: WeakForm, domain: Domain) -> list[ShapeTest]:
    """For the form's domain, as some parameters place it. It may be traced."""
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


def all_hold(tests: list[ShapeTest]) -> list[Any]:
    return [test.holds.all() for test in tests]


def require_all(tests: list[ShapeTest], label: str) -> None:
    for holds, points, fault in tests:
        if not holds.all():
            point = np.asarray(points[np.argmin(holds)])
            raise RfemError(f"In {label}, the shape {fault.replace('{}', written(point))}")


def is_well_placed(form: WeakForm, mesh: Mesh) -> Any:
    return ops.stack([np.array(True), *all_hold(form.shape.tests(mesh))]).all()


def check_placed(form: WeakForm, mesh: Mesh, case: Case) -> None:
    """Nodes that were moved for one case may not suit another."""
    if not is_well_placed(form, mesh):
        checked_domain(form, case)
        raise RfemError(
            f"In {form.case_label(case)}, the shape inverts cells of the given mesh, though not of the problem's "
            "own. Adapt a mesh for values that are nearer to these."
        )


def checked_domain(form: WeakForm, case: Case, with_points: bool = True) -> Domain:
    """That of a case. Points that are given by their coordinates stay while it moves, and must lie in it."""
    if not form.shape.moves:
        return form.domain
    case_label = form.case_label(case)
    with np.errstate(all="ignore"):
        domain = form.domain_at(case)
        require_all(shape_tests(form, domain), case_label)
    parts: list[Any] = [*form.point_loads, *form.outputs.values()]
    points = [(part.at, part.label) for part in parts]
    for at, label in points if with_points else ():
        if isinstance(at, np.ndarray):
            domain.check_point(at, f"{label}, in {case_label},")
    return domain


# As a share of the largest radius.
RADIUS_SLACK = 1e-7
