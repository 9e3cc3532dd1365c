"""Faults of a nonlinear or chained solution that no estimate shows, since a richer space has them too."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.base import Equation
from rfem_core.equations.state import State
from rfem_core.fem.adaptive import apply_rule
from rfem_core.fem.bilinear import Part, coefficients_at
from rfem_core.fem.fields import FieldFunction
from rfem_core.fem.integrands import weighted
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import LineRule, Rule, gauss
from rfem_core.form.terms import CheckedTerm, all_true
from rfem_core.kernels.case import STATE, Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import written
from rfem_core.problem.terms import MATRIX_SLACK

# A pole is sought among so many values, in so many ever narrower ranges. Over those, the flux grows by this factor.
SCANNED_VALUES, ZOOMS, POLE_GROWTH = 1025, 4, 1e3
SIZED_EVERY = 32  # the size of the flux in a range is its median over every so many of the values
LEAST_RESISTANCE = 1e-14  # of the tangent to a constant, as a share of that to a random function
MAX_LOST_SHARE = 0.25  # of the range of a field: what its interpolation may lose at any of its nodes


class _Findings(NamedTuple):
    """The faults of one problem of a chain."""

    is_saddle: Array
    has_loose_component: Array
    is_negative: Bool[Array, " cells"]  # whether the diffusion is
    poles: dict[CheckedTerm, Array]  # a value of u at which the flux of each term is infinite, or NaN


def _findings(equation: Equation, mesh: Mesh, case: Case, rule: Rule, state: State) -> _Findings:
    terms = [term for term in equation.form.terms if _may_have_pole(equation, term)]
    return _Findings(
        ~equation.is_minimum(mesh, case, rule, state.u),
        _has_loose_component(equation, mesh, case, rule, state),
        _has_negative_diffusion(equation, mesh, case),
        {term: _pole_among_values(equation, term, mesh, case, state) for term in terms},
    )


def is_plausible(equation: Equation, mesh: Mesh, case: Case, rule: Rule, state: State) -> Array:
    """Return whether `plausibility_warnings` has nothing to say of the solution itself, in a compiled program."""
    found = _findings(equation, mesh, case, rule, state)
    are_absent = [ops.namespace(pole).isnan(pole) for pole in found.poles.values()]
    return all_true([~found.is_saddle, ~found.has_loose_component, ~found.is_negative.any(), *are_absent])


def plausibility_warnings(equation: Equation, mesh: Mesh, case: Case, rule: Rule, state: State) -> Iterator[str]:
    """Yield the warnings for one problem of a chain. The case holds its fields."""
    label, found = equation.form.case_label(case), _findings(equation, mesh, case, rule, state)
    if found.is_saddle:
        yield (
            f"The solution of {label} is stationary, but no minimum of its energy: it is unstable, as a column is past "
            "buckling. Start from a disturbed function with `initial`, or add a small load that breaks the symmetry."
        )
    if found.has_loose_component:
        yield (
            f"The solution of {label} is probably false: at its values, which reach {np.abs(state.u).max():.3g}, "
            "nothing holds it in place any more, so there may be no steady state. Add a support: a Dirichlet "
            "condition, or a Robin term."
        )
    if found.is_negative.any():
        point = np.asarray(mesh.centres())[found.is_negative.argmax()]
        yield (
            f"The solution of {label} is probably false: at x = {written(point)}, its conductivity or stiffness is "
            "negative. Check the range in which the law holds, and its sign: k(u) * u.grad @ v.grad enters with a plus."
        )
    for term, pole in found.poles.items():
        if not np.isnan(pole):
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


def _has_loose_component(equation: Equation, mesh: Mesh, case: Case, rule: Rule, state: State) -> Array:
    """Return whether a constant can be added to a component, because the tangent resists that less than rounding."""
    form, is_loose = equation.form, np.zeros((), bool)
    unheld = set(range(form.components)) - {support.component for support in form.held}
    if not (form.is_nonlinear and unheld) or form.rollers or form.motions is not None:
        return is_loose
    tangent = equation.operator(mesh, case, rule).jacobian(state.u)
    for axis in np.eye(form.components)[sorted(unheld)]:
        constant = equation.space.constant(mesh, axis)
        rough = axis[:, None] * np.random.default_rng(0).normal(size=state.u.shape)
        to_constant, to_rough = (ops.absolute(tangent.product(v, v)) for v in (constant, rough))
        is_loose = is_loose | (to_constant < LEAST_RESISTANCE * to_rough)
    return is_loose


def _has_negative_diffusion(equation: Equation, mesh: Mesh, case: Case) -> Bool[Array, " cells"]:
    """Return in which cells a `Residual` makes the mean of a diagonal entry of the diffusion negative."""
    form, d = equation.form, equation.form.dimension
    if not any(term.law is not None and term.norm is not None for term in form.terms):
        return np.zeros(mesh.cell_count, bool)
    diagonals: Array = np.zeros((d * form.components, mesh.cell_count))
    for piece in (piece for piece in equation.space.pieces if piece.dimension == d):
        cells, rules = piece.possible_cells, [gauss(2).for_all_cells()] * d
        volumes, *integrals = apply_rule(partial(_diffusion_density, piece, mesh, case), cells, rules)
        means = [integral / (volumes + TINY) for integral in integrals]
        diagonals = ops.stack([ops.add_at(row, piece.mesh_cells(cells), mean) for row, mean in zip(diagonals, means)])
    by_axis = diagonals.reshape(d, form.components, -1)
    scales = ops.absolute(by_axis).max((0, 2), keepdims=True)  # of each component
    return ops.namespace(by_axis).any(by_axis < -MATRIX_SLACK * scales, (0, 1))


def _diffusion_density(piece: Piece, mesh: Mesh, case: Case, cells: np.ndarray, rules: Sequence[LineRule]) -> Any:
    """Return the densities of 1, and of each diagonal entry of the diffusion."""
    form, patch = piece.form, piece.cell_patch(mesh, cells, rules)
    blocks, zeros = coefficients_at(form, piece.terms, patch, case, Part.FORM).blocks, np.zeros((form.components,) * 2)
    diagonal = [blocks.get((a, a), zeros)[i, i] for a in range(1, 1 + form.dimension) for i in range(form.components)]
    return weighted(patch, len(cells), 1.0, *diagonal)


def _may_have_pole(equation: Equation, term: CheckedTerm) -> bool:
    """Return whether the flux of a term reads the value of a scalar solution, and has a formula that may divide."""
    if term.law is None or equation.form.components > 1:
        return False
    return 0 in term.law.unweighted_flux.field_orders.get(STATE, ()) and term.law.unweighted_flux.may_divide_by_field


def _pole_among_values(equation: Equation, term: CheckedTerm, mesh: Mesh, case: Case, state: State) -> Array:
    """Return a value within the range of the solution at which the flux of a term is infinite, or NaN."""
    assert term.law is not None
    form, flux, xp = equation.form, term.law.unweighted_flux, ops.namespace(mesh, case, state.u)
    low, high = np.inf, -np.inf
    for piece in equation.space.pieces_at(term):
        patch = piece.patch(mesh, Rule(2))
        values, mask = patch.derivatives(state.u, [0])[0][0], patch.mask(term)
        acts = True if mask is None else mask
        low = xp.minimum(low, xp.where(acts, values, np.inf).min())
        high = xp.maximum(high, xp.where(acts, values, -np.inf).max())
    points = np.resize(form.anchor(term), flux.dimension)[:, None].repeat(SCANNED_VALUES, 1)
    slopes, sizes = form.defaults[STATE][1:, :, None].repeat(SCANNED_VALUES, -1), []
    for _ in range(ZOOMS):
        values = xp.linspace(low, high, SCANNED_VALUES)
        jets = xp.concatenate([values[None, None], slopes])
        entries = xp.vstack([row + 0 * values for row in flux(points, case | {STATE: jets}).values()])
        sharpest = xp.nan_to_num(abs(xp.diff(entries, 2)).max(0)).argmax()
        low, high = values[sharpest], values[sharpest + 2]
        sizes.append(xp.median(abs(entries[:, ::SIZED_EVERY]).max(0)))
    at_first = xp.maximum(*sizes[:2])
    return xp.where((sizes[-1] > POLE_GROWTH * at_first) & (at_first > 0), low, np.nan)


def _lost_share(own: FieldFunction, interpolated: FieldFunction) -> float:
    """Return the largest gap between a field and its interpolant, where both are defined, over the field's range."""
    points = np.asarray(own.space.node_positions(own.mesh))[:, np.asarray(own.space.nodes_on(own.mesh, None))]
    true, seen = (np.asarray(each.jets_at(points)[0]) for each in (own, interpolated))
    if not (is_shared := np.isfinite(true + seen).all(0)).any():
        return 0.0
    spread = np.ptp(true, axis=1).max() + np.sqrt(np.finfo(float).eps) * np.abs(true).max()
    return float(np.abs(true - seen)[:, is_shared].max() / spread)
