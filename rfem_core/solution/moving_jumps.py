"""Jumps and kinks of users' functions that move through the cells when an input changes.

A quadrature rule differentiates its integrand point by point. So it misses what a moving jump adds to the first
derivative of an integral, and what a moving kink adds to the second. The trace of most functions proves that they have
neither. The others are searched along lines through every cell, since a formula with a branch may still be continuous,
and a jump may move together with the cells.
"""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, consecutive_slices
from rfem_core.fem.quadrature import LineRule, gauss
from rfem_core.form.outputs import Kind, Quantity
from rfem_core.form.supports import Condition, Roller
from rfem_core.form.terms import CheckedTerm, place_marker
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case, Key
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.outputs.maxima import maximum
from rfem_core.outputs.sampling import Function, Result, state_on
from rfem_core.problem.parameters import uneven_step
from rfem_core.solution.faults import Fault, Faults
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError


@dataclass(frozen=True)
class JumpSearch:
    """The tuned numbers of the search. Each line through a cell is cut into segments."""

    points: int = 2**13  # about so many segments run along each axis, in all cells together
    segment_range: tuple[int, int] = (2, 64)  # of the segments in one line
    overlap: float = 1e-6  # each segment is longer by this share, so that it holds a jump on a face
    bisected: int = 1024  # so many segments, the least smooth, are searched
    halvings: int = 24
    least_jump: float = 1e-6  # of the largest value; a smooth function changes less over the last interval
    nudge: float = 1e-4  # of its range: the change of an input that shows whether a jump moves


SEARCH = JumpSearch()


class Traced(NamedTuple):
    """The inputs in which a solve may be differentiated."""

    parameters: tuple[str, ...]
    has_nodes: bool


@dataclass(frozen=True, eq=False)
class Suspect:
    """A function that may jump or kink in the cells of `place`. For an output, `quantity` gives its further inputs.

    Its last inputs are the jets of the `fields`. All from `state_start` on change with the solution.
    """

    label: str
    function: Pointwise[Any]
    place: CheckedTerm
    fields: Sequence[Key]
    state_start: int
    quantity: Quantity | None
    output: str

    @classmethod
    def of(
        cls, label: str, given: Pointwise[Any], place: CheckedTerm, quantity: Quantity | None = None, output: str = ""
    ) -> Suspect:
        state_start = given.dimension if quantity is None else quantity.state_start
        return cls(label, _with_fields_as_inputs(given), place, given.fields, state_start, quantity, output)

    @property
    def may_follow_solution(self) -> bool:
        switches = self.function.switches
        return bool(switches and max(switches.inputs) >= self.state_start)

    def movers(self, form: WeakForm, traced: Traced) -> list[str]:
        """Return the traced parameters that may move its jumps, or move the cells past them."""
        switches = self.function.switches
        return [name for name in traced.parameters if switches and name in (*switches.names, *form.shape.names)]


def _with_fields_as_inputs(function: Pointwise[Any]) -> Pointwise[Any]:
    """Return the function with the jet of each field after its other inputs."""
    examples = {key: function.example[key] for key in function.fields}
    first, *spans = consecutive_slices([function.dimension, *(jet.size for jet in examples.values())])

    def of_inputs(z: Array, p: Case) -> Any:
        jets = {key: z[span].reshape(jet.shape) for (key, jet), span in zip(examples.items(), spans)}
        return function.at(z[first], p | jets)

    return function.derived(of_inputs, dimension=spans[-1].stop) if spans else function


@cached_on_owner
def suspects_of(form: WeakForm, traced: Traced) -> tuple[Suspect, ...]:
    """Return the functions whose trace does not prove that their integrals are smooth in the traced inputs."""
    every = [
        Suspect.of(term.label, term.law.unweighted_flux if term.law else term.coefficients, term) for term in form.terms
    ]
    supports: list[Condition | Roller] = [*form.conditions, *form.rollers]
    for support in supports:
        if support.data.varies and form.domain.has_faces(place := form.holding_place(support)):
            marker = place_marker(support.label, None, place, form.dimension)
            every.append(Suspect.of(support.label, support.data, marker))
    for name, output in form.outputs.items():
        if output.kind in (Kind.INTEGRAL, Kind.MEAN, Kind.MAXIMUM):
            every.append(Suspect.of(output.label, output.quantity.function, output.place, output.quantity, name))

    def may_move(suspect: Suspect) -> bool:
        return bool(traced.has_nodes or suspect.may_follow_solution or suspect.movers(form, traced))

    has_extent = (suspect for suspect in every if form.dimension > 1 or suspect.place.on is None)
    return tuple(s for s in has_extent if s.function.varies and s.function.switches and may_move(s))


def has_suspects(form: WeakForm, traced: Traced) -> bool:
    """Return whether a form, or that of one of its fields, has to be searched."""
    return bool(suspects_of(form, traced)) or any(has_suspects(source.form, traced) for source in form.sources)


def moving_jumps(result: Result, traced: Traced, labels: Container[str] | None = None) -> Faults:
    """Return the faults in the derivatives of a solution that moving jumps and kinks cause, anywhere in its chain.

    With `labels`, only the functions that have those are searched.
    """
    faults: Faults = {}
    held = ops.stop_gradient((result.mesh, result.given_case, result.state))
    for equation, mesh, case, state in result.equation.stages(*held):
        function = Function(equation.space, mesh, case, state.u)
        for suspect in suspects_of(equation.form, traced) if equation.space.is_readable else ():
            if labels is None or suspect.label in labels:
                for fault, has_occurred in _faults_of(suspect, function, traced):
                    faults[fault] = 1.0 * (has_occurred | (faults.get(fault, 0) > 0))
    return faults


def _faults_of(suspect: Suspect, function: Function, traced: Traced) -> Iterator[tuple[Fault, Array]]:
    form, (_, mesh, case, _) = function.space.form, function
    segments = _segments(suspect, function)
    nudged = {}
    for name in suspect.movers(form, traced):
        other = case | {name: case[name] + SEARCH.nudge * uneven_step(form.parameters[name])}
        moved = function._replace(mesh=form.placed(mesh, other), case=other) if name in form.shape.names else None
        nudged[name] = segments.ends if moved is None else _segments(suspect, moved).ends, other
    if suspect.may_follow_solution:
        is_state = np.arange(segments.ends.shape[1])[:, None] >= suspect.state_start
        nudged[""] = segments.ends + SEARCH.nudge * is_state * _largest(segments.ends[0]), case

    for order, f in enumerate(_with_slope(suspect.function), 1):
        if not f.may_jump:  # as a function that only has kinks cannot
            continue
        jumps = _Jumps(f, case, segments)
        for name, (ends, other) in nudged.items():
            reason = _reason(form, suspect, order, f"the parameter {name!r}" if name else "the solution")
            yield Fault(order, reason, suspect.output, name), jumps.have_left(ends, other)
        if traced.has_nodes:
            reason = _reason(form, suspect, order, "the mesh")
            yield Fault(order, reason, suspect.output, is_in_nodes=True), jumps.are_inside_cells()
        if order == 2 and suspect.quantity and form.outputs[suspect.output].kind is Kind.MAXIMUM:
            reason = (
                f"Derivatives are NaN, since in {form.name!r} the peak of {suspect.label} lies on a kink of its "
                "function, and moves with that. Round the kink off, as jnp.logaddexp does for a maximum."
            )
            peak = maximum(suspect.place, suspect.quantity, function).inputs
            jets = [case[key].jets_at(peak[: form.dimension]).ravel() for key in suspect.fields]
            peak = ops.concatenate([peak, *jets])
            yield Fault(1, reason, suspect.output), _Jumps(f, case, _segments_through(peak, segments)).exist()


def _reason(form: WeakForm, suspect: Suspect, order: int, mover: str) -> str:
    derivatives, feature = ("Derivatives", "jump") if order == 1 else ("Second derivatives", "kink")
    return (
        f"{derivatives} are NaN, since in {form.name!r} {mover} moves a {feature} of {suspect.label} through the "
        f"cells, which quadrature cannot follow. Let the cells follow the {feature}: name a line of the Box by a "
        "parameter, as in Box(x=(0, 'a', 1)), or move an interface with `shape`. Or smooth it, as jnp.tanh does."
    )


@cached_on_owner
def _with_slope(function: Pointwise[Any]) -> list[Pointwise[Any]]:
    """Return the function, and its slope along a direction of no symmetry if JAX can differentiate it."""
    direction = np.sqrt(np.arange(2.0, 2 + function.dimension))
    with suppress(RfemError):
        return [function, function.derived(lambda z, p: jax.jvp(lambda y: function.at(y, p), (z,), (direction,))[1])]
    return [function]


class _Segments(NamedTuple):
    """The inputs of a function at both ends of each segment, and how far along its line each end lies."""

    ends: Float[Array, "2 inputs n"]
    fractions: Float[Array, "2 n"]
    is_in_place: Bool[Array, " n"]


def _segments(suspect: Suspect, function: Function) -> _Segments:
    """Return the segments of lines that cross each cell from face to face, along each of its axes."""
    source, parts = suspect.quantity or suspect.place, []
    for piece in function.space.pieces_at(suspect.place):
        k, cells = piece.dimension, piece.possible_cells
        n = int(np.clip((SEARCH.points / len(cells)) ** (1 / k), *SEARCH.segment_range))
        along = LineRule(np.linspace(0, 1, n + 1), np.ones(n + 1))
        for axis in range(k):
            rules = [along if other == axis else gauss(n) for other in range(k)]
            patch = piece.cell_patch(function.mesh, cells, [rule.for_all_cells() for rule in rules])
            rows = [*patch.points, *patch.surroundings(source.uses_normal, source.masks)]
            rows += state_on(patch, function, suspect.quantity.orders) if suspect.quantity else []
            for field in (function.case[key] for key in suspect.fields):
                jets = patch.derivatives(field.u, range(1 + function.space.form.dimension))
                rows += [entry for order in sorted(jets) for entry in jets[order]]
            mask = patch.mask(suspect.place)
            rows += [np.ones(patch.weights.shape) * (True if mask is None else mask)]
            grid = ops.stack(rows).reshape(len(rows), *(len(rule.nodes) for rule in rules), len(cells))
            grid = ops.stack([*grid, ops.along(along.nodes, axis, k + 1)])
            parts.append(ops.stack([ops.sliced(grid, 1 + axis, i, i + n).reshape(len(grid), -1) for i in (0, 1)]))
    table = ops.concatenate(parts, 2)
    return _Segments(table[:, :-2], table[:, -1], table[0, -2] > 0)


def _segments_through(inputs: Float[Array, " inputs"], others: _Segments) -> _Segments:
    """Return a short segment through these inputs along each of them. `others` give their sizes."""
    count = len(inputs)
    reach = SEARCH.nudge * _largest(others.ends[0]) * np.eye(count)
    ends = ops.stack([inputs[:, None] - reach, inputs[:, None] + reach])
    return _Segments(ends, ops.namespace(ends).zeros((2, count)), ops.namespace(ends).ones(count, bool))


def _largest(values: Float[Array, "rows ..."]) -> Float[Array, "rows 1"]:
    """Return the largest finite size in each row."""
    sizes = ops.absolute(values).reshape(len(values), -1)
    return ops.where(ops.namespace(sizes).isfinite(sizes), sizes, 0.0).max(1, keepdims=True)


class _Jumps:
    """The jumps of a function along the least smooth segments. Each lies in an interval that bisection has narrowed."""

    def __init__(self, f: Pointwise[Any], case: Case, segments: _Segments) -> None:
        self._f = f
        xp, count = ops.namespace(case, segments), len(segments.is_in_place)
        whole = np.array([[-SEARCH.overlap], [1 + 2 * SEARCH.overlap]])  # the start and the length of an interval
        values = self._in_quarters(whole, segments.ends, case)
        self._scales = _largest(xp.where(segments.is_in_place, values, 0.0))[..., None] + TINY
        roughness = xp.where(segments.is_in_place, self._third_differences(values).max(0), -1.0)
        self._chosen = xp.argsort(roughness)[-SEARCH.bisected :]
        ends = segments.ends[..., self._chosen]

        def halved(interval: Array) -> Array:
            """Keep the half whose third difference is larger, as it is if that half holds a jump."""
            first, second = self._third_differences(self._in_quarters(interval, ends, case))
            return ops.stack([interval[0] + (second > first) * interval[1] / 2, interval[1] / 2])

        start, length = ops.repeated(halved, SEARCH.halvings, whole + xp.zeros(min(count, SEARCH.bisected)))
        self._bracket = ops.stack([start - length, start + 2 * length])
        self._sizes = self._change(ends, case)
        self._is_jump = (self._sizes > SEARCH.least_jump) & segments.is_in_place[self._chosen]
        low, high = segments.fractions[:, self._chosen]
        self._fractions = low + start * (high - low)

    def _at(self, s: Float[Array, "q n"], ends: Array, case: Case) -> Float[Array, "entries q n"]:
        """Return all entries of the function, at the fractions s of the segments."""
        points = ends[0][:, None] + s * (ends[1] - ends[0])[:, None]
        leaves = jax.tree.leaves(self._f(points, case))
        rows = [leaf.reshape(-1, *leaf.shape[-2:]) + np.zeros(points.shape[1:]) for leaf in leaves]
        return ops.concatenate(rows)

    def _in_quarters(self, interval: Array, ends: Array, case: Case) -> Float[Array, "entries 5 n"]:
        return self._at(interval[0] + interval[1] * np.linspace(0, 1, 5)[:, None], ends, case)

    def _third_differences(self, values: Float[Array, "entries 5 n"]) -> Float[Array, "2 n"]:
        xp = ops.namespace(values, self._scales)
        return xp.nan_to_num(abs(xp.diff(values / self._scales, 3, axis=1))).max(0)

    def _change(self, ends: Array, case: Case) -> Float[Array, " n"]:
        before, after = ops.moveaxis(self._at(self._bracket, ends, case) / self._scales, 1, 0)
        return ops.namespace(before).nan_to_num(abs(after - before)).max(0)

    def exist(self) -> Array:
        return self._is_jump.sum() > 0

    def have_left(self, ends: Float[Array, "2 inputs n"], case: Case) -> Array:
        """Return whether a jump is no longer in its interval, for these ends of the segments and this case."""
        has_left: Array = self._is_jump & (self._change(ends[..., self._chosen], case) < self._sizes / 2)
        return has_left.sum() > 0

    def are_inside_cells(self) -> Array:
        return (self._is_jump & (abs(self._fractions - 1 / 2) < 1 / 2 - 2 * SEARCH.overlap)).any()
