"""Outputs that have no limit as the mesh gets finer, such as the peak stress at a re-entrant corner.

No comparison of two meshes can tell slow growth from slow convergence. So a submodel is solved at each point where the
solution may be singular, and the quantity is followed through its layers.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from rfem_core.arrays.types import TINY
from rfem_core.estimates.point_forces import cell_sizes_at, point_forces_of
from rfem_core.estimates.submodel import Submodel, submodel
from rfem_core.form.lowering.outputs import material_terms
from rfem_core.form.outputs import CheckedOutput, Kind, Quantity
from rfem_core.form.points import points_of
from rfem_core.form.supports import Condition
from rfem_core.form.weak_form import WeakForm, whole_domain
from rfem_core.kernels.case import Case
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.names import written
from rfem_core.mesh.topology.periodic import nearest
from rfem_core.mesh.unstructured.submodel import LAYER_RATIO, LAYERS
from rfem_core.outputs.maxima import maximum
from rfem_core.outputs.reactions import support_function
from rfem_core.outputs.sampling import Function, Result, quantity_at
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError

COMPARED_LAYERS = (3, 4, 5)  # far enough from the cut of a submodel, and from the point itself
KEPT_STEP = 0.95  # a sequence has no limit if each step is this share of the one before, as those of a logarithm are
MIN_STEP = 1e-4  # of the value: a smaller last step shows no growth
STEP_PER_KINK = 10  # curved cells meet in slight kinks, so a step must also be so many times their angle
MIN_EXPONENT = 0.01  # below this power of the distance, the energy is infinite
VALUE_NOISE = 1e-11  # of the solution: what rounding may leave in a difference of its values
MAX_CORNERS = {1: 12, 2: 24, 3: 8}  # by dimension; those are tested where the richer space changes the gradient most


def _diverges(values: Sequence[float], noise: float = 0.0, least_step: float = MIN_STEP) -> bool:
    first, second = np.diff(values)
    return bool(second >= KEPT_STEP * first > 0 and second > least_step * abs(values[-1]) + noise)


@cached_on_owner
def _gradient_size(form: WeakForm) -> Quantity:
    d, m = form.dimension, form.components
    return Quantity(Pointwise(lambda z, p: (z[d + m :] ** 2).sum() ** 0.5, d + (1 + d) * m, Case(), "u"), d, False, ())


def exponent_at(result: Result, point: np.ndarray) -> float:
    """Return the a with u ~ r^a near a point; 1 if u is smooth there, or if that cannot be told."""
    if _is_on_periodic_boundary(result, point):
        return 1.0
    try:
        with np.errstate(all="ignore"):
            _, mesh, _, u = submodel(result, result.function, point).function
    except RfemError:
        return 1.0
    # The innermost cells add some r^-a. For any sum of the two, three steps y along a ray have
    # y_0 + y_2 = 2 cosh(a log s) y_1, if each ring is s times the one before.
    rings = np.asarray(u)[:, : len(mesh.points) - 1].reshape(len(u), LAYERS + 1, -1)
    steps = np.diff(rings, axis=1)
    outer, middle, inner = (steps[:, layer].ravel() for layer in COMPARED_LAYERS)
    ratio = (outer + inner) @ middle / (2 * middle @ middle + TINY)
    exponent = np.arccosh(np.maximum(ratio, 1.0)) / -np.log(LAYER_RATIO)
    return float(exponent) if MIN_EXPONENT < exponent < 1 else 1.0


def _is_on_periodic_boundary(result: Result, point: np.ndarray) -> bool:
    """Return whether a point has a periodic partner. A submodel would take that boundary for a free one."""
    mesh = result.mesh
    for link in result.equation.form.links:
        period, slack = mesh.period(link), MIN_STEP * np.median(mesh.sizes())
        if np.abs(period).max() < slack:  # the seam of a ring
            seam = np.asarray(mesh.points)[mesh.boundary_faces(link.first).ravel()]
            if np.abs(seam - point).max(1).min() < slack:
                return True
        elif len(mesh.holding(np.array([point + period, point - period])).cell):
            return True
    return False


class Singularities:
    """Tests the outputs of one result for singularities. `better` is the solution in the richer space."""

    def __init__(self, result: Result, better: Function) -> None:
        self.result = result
        self.form = result.equation.form
        self.function = result.function
        self.better = better
        self.jumps = result.jumps.points
        loads = [points_of(load, result.mesh, result.case) for load in self.form.point_loads if self.form.dimension > 1]
        self.loads = np.vstack([np.zeros((0, self.form.dimension)), *loads])

    def point_of(self, output: CheckedOutput) -> np.ndarray | None:
        """Return a point at which the output has no limit, if there is one."""
        with np.errstate(all="ignore"):
            if output.kind is Kind.REACTION:
                return self._jump_at_edge(output)
            for point in self._loaded_pins(output):
                return point
            for point in self._suspects(output):
                near = self._singular_submodel(tuple(point))
                if near is not None and self._is_unbounded(output, near, point):
                    return point
        return None

    def _jump_at_edge(self, output: CheckedOutput) -> np.ndarray | None:
        """Return a jump of the Dirichlet data at the edge of the support, where the flux is infinite."""
        if not len(self.jumps):
            return None
        space, mesh = self.function.space, self.function.mesh
        phi = space.interpolant(support_function(space, mesh, output.shares, output.component))
        shares = space.evaluate(mesh, phi, self.jumps)[0, output.component]
        return next(iter(self.jumps[(shares > MIN_STEP) & (shares < 1 - MIN_STEP)]), None)

    def _loaded_pins(self, output: CheckedOutput) -> np.ndarray:
        """Return the points in the output's place at which a pin makes the gradient infinite."""
        pins = [found.part for found in point_forces_of(self.result.equation) if isinstance(found.part, Condition)]
        if not pins or not output.quantity.uses_gradient or output.kind not in (Kind.MAXIMUM, Kind.AT_POINT):
            return self.loads[:0]
        mesh, domain = self.result.mesh, self.form.domain_at(self.result.case)
        points = np.vstack([self.form.samples(pin, domain).points for pin in pins])
        if output.kind is Kind.AT_POINT:
            places = np.asarray(points_of(output, mesh, self.result.case))
        elif output.place.on is not None:
            places = np.asarray(mesh.points)[np.unique(mesh.boundary_faces(output.place.on))]
        else:
            return self._near_place(output, points)
        return points[nearest(points, places)[0] <= MIN_STEP * mesh.sizes().min()]

    def _near_place(self, output: CheckedOutput, points: np.ndarray) -> np.ndarray:
        mesh, place = self.result.mesh, output.place
        is_near = mesh.region_cells(place.region)
        if place.on is not None:
            is_near = np.isin(mesh.cells, mesh.boundary_faces(place.on)).sum(1) > 0
        point, cell, _ = mesh.holding(points)
        return points[np.unique(point[is_near[np.searchsorted(mesh.stored_cells, cell)]])]

    @cached_on_owner
    def _suspects(self, output: CheckedOutput) -> np.ndarray:
        """Return the points to test. Values and linear integrals have limits where the energy is finite."""
        form, mesh, quantity = self.form, self.result.mesh, output.quantity
        if output.kind is Kind.AT_POINT:
            point = np.asarray(points_of(output, mesh, self.result.case))
            return point if quantity.uses_gradient or len(self.loads) else point[:0]
        is_integral = output.kind is not Kind.MAXIMUM
        if is_integral and (not quantity.uses_gradient or (quantity.is_linear and output.place.on is None)):
            return self.loads[:0]
        if not quantity.uses_gradient:
            return self._near_place(output, self.loads)
        corners = self._near_place(output, form.corners(mesh))
        given, better = (quantity_at(corners, _gradient_size(form), f) for f in (self.function, self.better))
        corners = corners[np.argsort(-np.abs(better - given))[: MAX_CORNERS[form.dimension]]]
        peak = [] if is_integral else [maximum(output.place, output.quantity, self.function).point]
        points = self._near_place(output, np.vstack([self.loads, self.jumps[: MAX_CORNERS[form.dimension]], corners]))
        return np.vstack([points, *peak])

    @cached_on_owner
    def _singular_submodel(self, point: tuple[float, ...]) -> Submodel | None:
        """Return the submodel at a point, if the gradient grows without limit towards it."""
        if _is_on_periodic_boundary(self.result, np.array(point)):
            return None
        try:
            near = submodel(self.result, self.better, np.array(point))
        except RfemError:  # the point lies so near a face that a cone is flat, and so at no corner
            return None
        by_layer = near.by_layer(_gradient_size(self.form), whole_domain(self.form))
        noise = VALUE_NOISE * np.abs(near.function.u).max() / (near.radius * LAYER_RATIO ** COMPARED_LAYERS[-1])
        typical = np.ptp(np.asarray(self.function.u), axis=1).max() / np.ptp(self.result.mesh.points, axis=0).max()
        least_step = MIN_STEP + STEP_PER_KINK * self.result.mesh.kink_at(np.array(point))
        peaks = [by_layer[k].max() for k in COMPARED_LAYERS]
        return near if _diverges(peaks, noise + MIN_STEP * typical, least_step) else None

    def _is_unbounded(self, output: CheckedOutput, near: Submodel, point: np.ndarray) -> bool:
        d = self.form.dimension
        if d == 1 and output.quantity.uses_normal:
            return True
        by_layer = near.by_layer(output.quantity, output.place)
        layers = [by_layer[k] for k in COMPARED_LAYERS]
        if not all(map(len, layers)):
            return False
        if output.kind is Kind.MAXIMUM:
            return _diverges([values.max() for values in layers])
        sizes = [np.abs(values).max() for values in layers]
        if output.kind is Kind.AT_POINT or (d == 1 and output.place.on is not None):
            return _diverges(sizes)
        return self._integral_rate(output, near, point) <= np.log(KEPT_STEP) / np.log(LAYER_RATIO)

    def _integral_rate(self, output: CheckedOutput, near: Submodel, point: np.ndarray) -> float:
        """Return the s for which a ball of radius r holds r^s of an integral; infinite if its quantity is bounded."""
        by_layer = near.by_layer(output.quantity, output.place)
        sizes = [np.abs(by_layer[k]).max(initial=0) for k in COMPARED_LAYERS]
        if not _diverges(sizes):
            return np.inf
        # In 3D the point is taken to lie on a singular edge.
        d = self.form.dimension
        is_isolated = d < 3 or (np.abs(self.loads - point).max(1) == 0).any()
        dimension = d - (output.place.on is not None) - (not is_isolated)
        return dimension + np.log(sizes[-1] / sizes[-2]) / np.log(LAYER_RATIO)

    def unseen_share(self, output: CheckedOutput) -> float:
        """Return the share of a singular integral's error that the richer space keeps.

        A cell of size h and degree p resolves a corner down to r = h / p^2, so the share is (r_rich / r)^s.
        """
        shares = [0.0]
        is_integral = output.kind in (Kind.INTEGRAL, Kind.MEAN) and self.form.dimension > 1
        with np.errstate(all="ignore"):
            for point in self._suspects(output) if is_integral else ():
                if (near := self._singular_submodel(tuple(point))) is not None:
                    given, better = (
                        cell_sizes_at(f.mesh, point[None])[0] / f.space.degree**2 for f in (self.function, self.better)
                    )
                    shares.append((better / given) ** self._integral_rate(output, near, point))
        return max(shares)

    def unchecked_point(self, output: CheckedOutput) -> np.ndarray | None:
        """Return the point of an output, if materials meet there across a periodic boundary."""
        if not self.form.links or not output.quantity.uses_gradient or output.kind not in (Kind.AT_POINT, Kind.MAXIMUM):
            return None
        mesh, point = self.result.mesh, self.location(output)
        steps = np.array(list(itertools.product((0, 1, -1), repeat=len(self.form.links))))
        partners = point + steps @ [mesh.period(link) for link in self.form.links]
        images, cells, _ = mesh.holding(partners)
        rows = np.searchsorted(mesh.stored_cells, cells)
        materials = np.column_stack([mesh.region_cells(term.region)[rows] for term in material_terms(self.form)])
        # At a plain interface, each of two materials keeps to its own side along some axis.
        centres = mesh.centres()[cells] - partners[images]
        sides = [np.unique(np.column_stack([materials, offsets > 0]), axis=0) for offsets in centres.T]
        kinds = len(np.unique(materials, axis=0))
        is_plain = kinds == 1 or any(len(pairs) == kinds == 2 for pairs in sides)
        return None if is_plain or len(set(images)) == 1 else point

    def location(self, output: CheckedOutput) -> np.ndarray:
        """Return the point at which a point value or a maximum is taken."""
        if output.kind is Kind.AT_POINT:
            return np.asarray(points_of(output, self.result.mesh, self.result.case))[0]
        return np.asarray(maximum(output.place, output.quantity, self.function).point)


def singular_message(form: WeakForm, name: str, point: np.ndarray) -> str:
    return (
        f"The output {name!r} of {form.name!r} is singular: it grows without limit at {written(point)} as the mesh "
        "gets finer, so no value of it is right. That happens at a re-entrant corner, which each vertex of a faceted "
        "hole is; where a support or a material ends; where data jump; and under a force in a point. Round the corner "
        "or spread the force, or ask for a Mean over a small region, or for a region that leaves the point out."
    )
