"""Faults of a nonlinear or chained solution that no estimate shows, since a richer space has them too."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rfem_core.equations.base import Equation
from rfem_core.equations.state import State
from rfem_core.fem.bilinear import Part, coefficients_at
from rfem_core.fem.fields import FieldFunction
from rfem_core.fem.quadrature import Rule, gauss
from rfem_core.form.terms import CheckedTerm
from rfem_core.kernels.case import STATE, Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import written
from rfem_core.problem.terms import MATRIX_SLACK

# A pole is sought among so many values, in so many ever narrower ranges. Over those, the flux grows by this factor.
SCANNED_VALUES, ZOOMS, POLE_GROWTH = 1025, 4, 1e3
LEAST_RESISTANCE = 1e-14  # of the tangent to a constant, as a share of that to a random function
MAX_LOST_SHARE = 0.25  # of the range of a field: what its interpolation may lose at any of its nodes


def plausibility_warnings(equation: Equation, mesh: Mesh, case: Case, rule: Rule, state: State) -> Iterator[str]:
    """Yield the warnings for one problem of a chain. The case holds its fields."""
    label = equation.form.case_label(case)
    if not equation.is_minimum(mesh, case, rule, state.u):
        yield (
            f"The solution of {label} is stationary, but no minimum of its energy: it is unstable, as a column is past "
            "buckling. Start from a disturbed function with `initial`, or add a small load that breaks the symmetry."
        )
    if _has_loose_component(equation, mesh, case, rule, state):
        yield (
            f"The solution of {label} is probably false: at its values, which reach {np.abs(state.u).max():.3g}, "
            "nothing holds it in place any more, so there may be no steady state. Add a support: a Dirichlet "
            "condition, or a Robin term."
        )
    if (point := _point_of_negative_diffusion(equation, mesh, case)) is not None:
        yield (
            f"The solution of {label} is probably false: at x = {written(point)}, its conductivity or stiffness is "
            "negative. Check the range in which the law holds, and its sign: k(u) * u.grad @ v.grad enters with a plus."
        )
    for term in equation.form.terms:
        if (pole := _pole_among_values(equation, term, mesh, case, state)) is not None:
            yield (
                f"The solution of {label} is probably false: it takes values on both sides of u = {pole:.3g}, where "
                f"{term.label} divides by zero. Keep that divisor away from zero, as K + abs(u) does for K + u, or "
                "start elsewhere with `initial`."
            )
    for source, solved in zip(equation.sources, state.sources):
        if not source.shares_mesh:
            own = FieldFunction(source.equation.space, source.mesh_for(mesh, case), solved.u)
            if (share := _lost_share(own, case[source.key])) > MAX_LOST_SHARE:
                yield (
                    f"The mesh of {label} is too coarse for the field {source.key.output!r}: between its nodes, it "
                    f"misses up to {share:.0%} of that field's range, and estimates may not show it. Use more "
                    "elements there, or give both problems the same `domain`."
                )


def _has_loose_component(equation: Equation, mesh: Mesh, case: Case, rule: Rule, state: State) -> bool:
    """Return whether a constant can be added to a component, because the tangent resists that less than rounding."""
    form = equation.form
    if not form.is_nonlinear or form.rollers or form.motions is not None:
        return False
    tangent = equation.operator(mesh, case, rule).jacobian(state.u)
    for i in set(range(form.components)) - {support.component for support in form.held}:
        axis = np.eye(form.components)[i]
        constant = equation.space.constant(mesh, axis)
        rough = axis[:, None] * np.random.default_rng(0).normal(size=state.u.shape)
        if np.abs(tangent.product(constant, constant)) < LEAST_RESISTANCE * np.abs(tangent.product(rough, rough)):
            return True
    return False


def _point_of_negative_diffusion(equation: Equation, mesh: Mesh, case: Case) -> np.ndarray | None:
    """Return a point in a cell where a `Residual` makes the mean of a diagonal entry of the diffusion negative."""
    form, space = equation.form, equation.space
    if not any(term.law is not None and term.norm is not None for term in form.terms):
        return None
    m, d = form.components, form.dimension
    diagonals, centres = np.zeros((d, m, mesh.cell_count)), np.zeros((d, mesh.cell_count))
    for piece in (piece for piece in space.pieces if piece.dimension == d):
        cells = piece.cells(mesh)
        patch = piece.cell_patch(mesh, cells, [gauss(2).for_all_cells()] * d)
        blocks = coefficients_at(form, piece.terms, patch, case, Part.FORM).blocks
        zeros = np.zeros(patch.weights.shape)
        for a in (a for a in range(1, 1 + d) if (a, a) in blocks):
            entries = np.array([blocks[a, a][i, i] + zeros for i in range(m)])
            diagonals[a - 1][:, piece.mesh_cells(cells)] += entries.reshape(m, -1, len(cells)).mean(1)
        centres[:, piece.mesh_cells(cells)] = (patch.points + zeros).reshape(d, -1, len(cells)).mean(1)
    is_negative = (diagonals < -MATRIX_SLACK * np.abs(diagonals).max((0, 2), keepdims=True)).any((0, 1))
    return centres[:, is_negative.argmax()] if is_negative.any() else None


def _pole_among_values(equation: Equation, term: CheckedTerm, mesh: Mesh, case: Case, state: State) -> float | None:
    """Return a value within the range of a scalar solution at which the flux of a term is infinite, if there is one."""
    form = equation.form
    if (
        term.law is None
        or form.components > 1
        or 0 not in (flux := term.law.unweighted_flux).field_orders.get(STATE, ())
    ):
        return None
    taken = [np.zeros(0)]
    for piece in equation.space.pieces_at(term):
        patch = piece.patch(mesh, Rule(2))
        values, mask = patch.derivatives(state.u, [0])[0][0], patch.mask(term)
        taken.append(np.extract(np.broadcast_to(True if mask is None else mask, values.shape), values))
    low, high = np.concatenate(taken).min(initial=np.inf), np.concatenate(taken).max(initial=-np.inf)
    points = np.resize(form.anchor(term), flux.dimension)[:, None].repeat(SCANNED_VALUES, 1)
    jets, sizes = form.defaults[STATE][..., None].repeat(SCANNED_VALUES, -1), []
    for _ in range(ZOOMS):
        jets[0] = values = np.linspace(low, high, SCANNED_VALUES)
        entries = np.vstack([row + 0 * values for row in flux(points, case | {STATE: jets}).values()])
        sharpest = np.nan_to_num(np.abs(np.diff(entries, 2)).max(0)).argmax()
        low, high = values[sharpest], values[sharpest + 2]
        sizes.append(np.median(np.abs(entries).max(0)))
    return float(low) if sizes[-1] > POLE_GROWTH * np.max(sizes[:2]) > 0 else None


def _lost_share(own: FieldFunction, interpolated: FieldFunction) -> float:
    """Return the largest gap between a field and its interpolant, where both are defined, over the field's range."""
    points = np.asarray(own.space.node_positions(own.mesh))[:, np.asarray(own.space.nodes_on(own.mesh, None))]
    true, seen = (np.asarray(each.jets_at(points)[0]) for each in (own, interpolated))
    if not (is_shared := np.isfinite(true + seen).all(0)).any():
        return 0.0
    spread = np.ptp(true, axis=1).max() + np.sqrt(np.finfo(float).eps) * np.abs(true).max()
    return float(np.abs(true - seen)[:, is_shared].max() / spread)
