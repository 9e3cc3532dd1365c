"""Finds jumps in the Dirichlet data, as where a hot wall meets a cold one. They give infinite energy."""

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

# The data are compared at these distances from a vertex, as shares of a face. A difference that keeps the last share
# of its size from the first to the second is a jump. That of r^a does not, for any a above 0.015.
NEAR, NEARER = 1e-8, 1e-11
KEPT_SHARE = 0.9
# Within a face, the search cuts an interval into so many parts, so many times, which ends at the nearer distance.
PARTS = 16
ROUNDS = 9
# A jump below this share of the range of the solution has too little energy to matter.
LEAST_JUMP = 1e-4


class Jumps(NamedTuple):
    """Where the data jump, by how much, and the width of a face there."""

    points: Float[np.ndarray, "n d"]
    sizes: Float[np.ndarray, " n"]
    widths: Float[np.ndarray, " n"]

    def significant(self, solution_range: float) -> Jumps:
        return Jumps(*(array[self.sizes > LEAST_JUMP * solution_range] for array in self))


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

    def __call__(self, p: Case) -> Jumps:
        found = [Jumps(np.zeros((0, self.dimension)), np.zeros(0), np.zeros(0))]
        with np.errstate(all="ignore"):
            for parts in filter(None, self._components):
                found.append(self._at_vertices(parts, p))
                found += [self._within_faces(part, p) for part in parts if part.condition.data.varies]
        return Jumps(*map(np.concatenate, zip(*found)))

    def _rays(self, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each corner of each face, and the step from it to the middle of the face."""
        corners = self._points[vertices]
        steps = corners.mean(1, keepdims=True) - corners
        return corners.reshape(-1, self.dimension), steps.reshape(-1, self.dimension)

    def _at_vertices(self, parts: list[_Faces], p: Case) -> Jumps:
        """Compare the limits along all the faces that meet at a vertex."""
        vertices = np.concatenate([part.vertices for part in parts])
        _, first, owner = np.unique(vertices.ravel(), return_index=True, return_inverse=True)
        rays = [self._rays(part.vertices) for part in parts]

        def spread(distance: float) -> np.ndarray:
            limits = [_values(part.condition, x + distance * step, p) for part, (x, step) in zip(parts, rays)]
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

    def _within_faces(self, part: _Faces, p: Case) -> Jumps:
        """Along each ray, follow the interval in which the data change most unlike they do in the others."""
        starts, steps = self._rays(part.vertices)
        starts = starts + NEARER * steps
        widths = 2 * np.linalg.norm(steps, axis=1)
        sizes = np.zeros(len(starts))
        least = None
        for _ in range(ROUNDS):
            steps = steps / PARTS
            points = starts[:, None] + np.arange(PARTS + 1)[:, None] * steps[:, None]
            values = _values(part.condition, points, p)
            if least is None:
                least = LEAST_JUMP * np.ptp(np.nan_to_num(values))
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
        if condition.component == component and form.domain.has_faces(place):
            yield _Faces(condition, mesh.boundary_faces(place))


def _values(condition: Condition, points: Float[np.ndarray, "... d"], p: Case) -> np.ndarray:
    return np.broadcast_to(condition.data(np.moveaxis(points, -1, 0), p), points.shape[:-1])


@cached_on_owner
def _finder(equation: Equation) -> JumpFinder:
    return JumpFinder(equation.form, equation.initial)


def jumps_of(equation: Equation, case: Case, solution: tuple[Mesh, Array] | None = None) -> Jumps:
    """The jumps that matter beside the range of a solution, which is given as its mesh and coefficients, or found."""
    finder = _finder(equation)
    if equation.form.shape.moves and not equation.form.is_homogeneous:
        finder = JumpFinder(equation.form, equation.initial_at(case))
    jumps = finder(case)
    if not len(jumps.sizes):
        return jumps
    if solution is None:
        initial = equation.initial_at(case)
        solution = initial, equation.solve_on_host(initial, case, first_rule(equation)).u
    return jumps.significant(float(np.ptp(np.asarray(equation.space.vertex_values(*solution)), axis=1).max()))


MOST_POINTS_NAMED = 4


def jump_message(form: WeakForm, jumps: Jumps) -> str:
    places = list(dict.fromkeys(written(point) for point in np.unique(jumps.points, axis=0)))
    more = " and elsewhere" if len(places) > MOST_POINTS_NAMED else ""
    return (
        f"The Dirichlet data of {form.name!r} jump at {' and '.join(places[:MOST_POINTS_NAMED])}{more}, as at the "
        "corner between a hot wall and a cold one. The exact solution then has infinite energy: its values away from "
        "there converge, but the energy, the flux through that boundary and the error in the energy norm do not. To "
        "get those, ramp the data over a short length, or use a Robin condition."
    )
