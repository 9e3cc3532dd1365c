"""Jumps in the Dirichlet data, as where a hot wall meets a cold one. They give the solution infinite energy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.equations.guard import first_rule
from rfem_core.form.supports import Condition
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import written
from rfem_core.util.caching import cached_on_owner

NEAR = 1e-8  # the distance from a vertex at which the data are first compared, as a share of a face
NEARER = 1e-11  # the distance at which they are compared again
KEPT_SHARE = 0.9  # a jump keeps this share of its size between the two; r^a does not, for any a above 0.015
PARTS = 16  # within a face, each round of the search cuts an interval into so many parts
ROUNDS = 9  # after so many rounds, the interval is about NEARER wide
MIN_JUMP = 1e-4  # of the range of the solution: a smaller jump has too little energy to matter
MAX_POINTS_NAMED = 4  # in the warning


class Jumps(NamedTuple):
    """Where the data jump, by how much, and the width of a face there."""

    points: Float[np.ndarray, "n d"]
    sizes: Float[np.ndarray, " n"]
    widths: Float[np.ndarray, " n"]


class _Faces(NamedTuple):
    """The faces on which a condition holds, and no later one."""

    condition: Condition
    vertices: Int[np.ndarray, "n v"]


class JumpFinder:
    def __init__(self, form: WeakForm, mesh: Mesh) -> None:
        self.dimension = form.dimension
        self._components: list[list[_Faces]] = []
        if form.dimension > 1 and not form.is_homogeneous:
            self._points = np.asarray(mesh.points)
            self._components = [list(_held_faces(form, mesh, i)) for i in range(form.components)]

    def __call__(self, case: Case) -> Jumps:
        found = [Jumps(np.zeros((0, self.dimension)), np.zeros(0), np.zeros(0))]
        with np.errstate(all="ignore"):
            for parts in filter(None, self._components):
                found.append(self._at_vertices(parts, case))
                found += [self._within_faces(part, case) for part in parts if part.condition.data.varies]
        return Jumps(*map(np.concatenate, zip(*found)))

    def _rays(self, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each corner of each face, and the step from it to the middle of the face."""
        corners = self._points[vertices]
        steps = corners.mean(1, keepdims=True) - corners
        return corners.reshape(-1, self.dimension), steps.reshape(-1, self.dimension)

    def _at_vertices(self, parts: list[_Faces], case: Case) -> Jumps:
        """Compare the limits along all the faces that meet at a vertex."""
        vertices = np.concatenate([part.vertices for part in parts])
        _, first, owner = np.unique(vertices.ravel(), return_index=True, return_inverse=True)
        rays = [self._rays(part.vertices) for part in parts]

        def spread(distance: float) -> np.ndarray:
            limits = [_values(part.condition, x + distance * step, case) for part, (x, step) in zip(parts, rays)]
            low, high = np.full(len(first), np.inf), np.full(len(first), -np.inf)
            np.fmin.at(low, owner, np.concatenate(limits))
            np.fmax.at(high, owner, np.concatenate(limits))
            return high - low

        sizes = spread(NEARER)
        chosen = sizes > KEPT_SHARE * spread(NEAR)
        corners, steps = map(np.concatenate, zip(*rays))
        widths = np.full(len(first), np.inf)
        np.minimum.at(widths, owner, 2 * np.linalg.norm(steps, axis=1))
        return Jumps(corners[first[chosen]], sizes[chosen], widths[chosen])

    def _within_faces(self, part: _Faces, case: Case) -> Jumps:
        """Along each ray, follow the interval in which the data change most unlike they do in the others."""
        starts, steps = self._rays(part.vertices)
        starts = starts + NEARER * steps
        widths = 2 * np.linalg.norm(steps, axis=1)
        sizes = np.zeros(len(starts))
        least = None
        for _ in range(ROUNDS):
            steps = steps / PARTS
            points = starts[:, None] + np.arange(PARTS + 1)[:, None] * steps[:, None]
            values = _values(part.condition, points, case)
            if least is None:
                least = MIN_JUMP * np.ptp(np.nan_to_num(values))
            changes = np.nan_to_num(np.diff(values, axis=1))
            excess = np.abs(changes - np.median(changes, axis=1, keepdims=True))
            is_followed = excess.max(1) > least
            starts = points[np.arange(len(points)), excess.argmax(1)][is_followed]
            steps, widths, earlier, sizes = (array[is_followed] for array in (steps, widths, sizes, excess.max(1)))
            if not len(starts):
                break
        chosen = sizes > KEPT_SHARE ** (np.log(PARTS) / np.log(NEAR / NEARER)) * earlier
        return Jumps(starts[chosen], sizes[chosen], widths[chosen])


def _held_faces(form: WeakForm, mesh: Mesh, component: int) -> Iterator[_Faces]:
    for condition in form.conditions:
        place = form.holding_place(condition)
        if condition.component == component and not condition.data.fields and form.domain.has_faces(place):
            yield _Faces(condition, mesh.boundary_faces(place))


def _values(condition: Condition, points: Float[np.ndarray, "... d"], case: Case) -> np.ndarray:
    return np.broadcast_to(condition.data(np.moveaxis(points, -1, 0), case), points.shape[:-1])


@cached_on_owner
def _finder(equation: Equation) -> JumpFinder:
    return JumpFinder(equation.form, equation.initial)


def jumps_of(equation: Equation, case: Case, solution: tuple[Mesh, Array] | None = None) -> Jumps:
    """Return the jumps that matter beside the range of the solution. Its mesh and coefficients save a solve."""
    finder = _finder(equation)
    if equation.form.shape.moves and not equation.form.is_homogeneous:
        finder = JumpFinder(equation.form, equation.initial_at(case))
    jumps = finder(case)
    if not len(jumps.sizes):
        return jumps
    if solution is None:
        initial = equation.initial_at(case)
        solution = initial, equation.solve_on_host(initial, case, first_rule(equation)).u
    solution_range = np.ptp(np.asarray(equation.space.vertex_values(*solution)), axis=1).max()
    return Jumps(*(array[jumps.sizes > MIN_JUMP * solution_range] for array in jumps))


def jump_message(form: WeakForm, jumps: Jumps) -> str:
    places = list(dict.fromkeys(written(point) for point in np.unique(jumps.points, axis=0)))
    more = " and elsewhere" if len(places) > MAX_POINTS_NAMED else ""
    return (
        f"The Dirichlet data of {form.name!r} jump at {' and '.join(places[:MAX_POINTS_NAMED])}{more}, as at the "
        "corner between a hot wall and a cold one. The exact solution then has infinite energy: its values away from "
        "there converge, but the energy, the flux through that boundary and the error in the energy norm do not. To "
        "get those, ramp the data over a short length, or use a Robin condition."
    )
