"""The outputs of a reduced solution, from its values at a few points.

An integral is interpolated from samples of its integrand. A maximum is taken over the fewest points that come close
enough to it in every case.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import EPSILON, TINY, Array, consecutive_slices
from rfem_core.equations.cost import gradient_seconds
from rfem_core.fem.patch import true_weights
from rfem_core.fem.pieces import Piece
from rfem_core.form.outputs import CheckedOutput, Kind
from rfem_core.outputs.maxima import local_peaks, values_on_grid
from rfem_core.outputs.sampling import Function, quantity_in, quantity_in_cells
from rfem_core.outputs.values import Rules, integrals_by_rule
from rfem_core.programs.affine import Affine
from rfem_core.programs.builder import Builder
from rfem_core.programs.program import Program
from rfem_core.programs.running import BatchRunner
from rfem_core.reduction.offline.hyper_reduction.interpolation import interpolation_of
from rfem_core.reduction.offline.hyper_reduction.points import Finder
from rfem_core.reduction.offline.hyper_reduction.samples import at_points, sampled_points
from rfem_core.reduction.offline.inputs import Inputs

INTEGRAND_SAMPLES = 1024
FITTED_CASES = 768  # so many cases choose the points of an integral; all choose those of a maximum
INTEGRAND_SHARE = 0.1  # of the tolerance of an integral: that of its integrand
LEAST_VALUE = 1e-3  # of the largest size of an output: errors are relative to this at least
PEAK_CASES = 32  # so many show in which cells the peaks lie
TRIAL_SECONDS = 1.0  # nominal: the points of an output are tried on so many other cases as take as long to solve,
TRIAL_RANGE = (32, 256)  # but within these limits
MAX_TRIAL_GROWTH = 16  # for as long as peaks are missed, the trials go on, up to so many times their number
PEAK_SAMPLES = 1500  # on lattices in the cells that have held a peak
LATTICE_RANGE = (3, 65)  # of the points along each axis of such a cell
NEAR_PEAK = 0.03  # of the peak: a cell whose own peak is lower by less may hold it in a like case

Sampler = Callable[[Function], Array]


class Solutions(NamedTuple):
    """Reduced solutions: a table of the inputs of some cases, and the weight of each trial function in each."""

    inputs: Inputs
    trial: Float[np.ndarray, "trial m nodes"]
    table: Float[np.ndarray, "cases inputs"]
    weights: Float[np.ndarray, "cases trial"]

    def function(self, row: int) -> Function:
        return self.inputs.function(self.table[row], np.tensordot(self.weights[row], self.trial, 1))


class _Part(NamedTuple):
    """A number that an output needs. `fitted` chooses among its samples, and returns how they give the number."""

    name: str
    sampler: Sampler
    fitted: Callable[[np.ndarray], Callable[[Builder, Affine], Affine]]


class Miss(NamedTuple):
    """The largest relative error that the points of an output were seen to have, and the row that has it."""

    size: float
    row: int


class Quantities(NamedTuple):
    """The program from the inputs and the weights to the outputs with these `names`."""

    program: Program
    names: tuple[str, ...]
    misses: dict[str, Miss]


def quantities_of(
    solutions: Solutions, missed: Sequence[int], finders: Mapping[str, Finder], rules: Rules, tolerance: float
) -> Quantities:
    """Return all outputs but reactions and eigenvalues. Earlier models have `missed` some rows."""
    affordable = TRIAL_SECONDS / gradient_seconds(solutions.inputs.full.equation, rules.solution)
    trials = int(min(np.clip(affordable, *TRIAL_RANGE), len(solutions.table)))
    form, parts = solutions.inputs.full.equation.form, []
    for name, output in form.outputs.items():
        if output.kind in (Kind.INTEGRAL, Kind.MEAN):
            for which in range(1 + (output.kind is Kind.MEAN)):  # the integral, and for a mean the measure too
                sampler = partial(_integrand, output, solutions.function(0), rules, which)
                parts.append(_Part(name, sampler, partial(_integral, output, solutions, rules, which, tolerance)))
        elif output.kind is Kind.MAXIMUM:
            points = _peak_points(output, [solutions.function(row) for row in (*range(PEAK_CASES), *missed)])
            _add_missed_peaks(output, points, solutions, trials, tolerance)
            parts.append(_Part(name, partial(_at_peak_points, output, points), partial(_maximum, tolerance)))
        elif output.kind is Kind.AT_POINT:
            parts.append(_Part(name, partial(_at_point, output, finders[name]), lambda _: lambda builder, value: value))
    builder = Builder(solutions.table.shape[1] + len(solutions.trial))
    samples, spans = _samples(builder, solutions, parts)
    values = BatchRunner(builder.program(samples))(np.hstack([solutions.table, solutions.weights])).T
    results: dict[str, Affine] = {}
    for part, span in zip(parts, spans):
        value = part.fitted(values[:, span])(builder, samples[span])
        results[part.name] = builder.applied("div", results[part.name], value) if part.name in results else value
    program, misses = builder.program(*results.values()), {}
    rows = np.arange(len(solutions.table))[-trials:]
    for name, approximations in zip(
        results, BatchRunner(program)(np.hstack([solutions.table, solutions.weights])[rows])
    ):
        output = form.outputs[name]
        if output.kind in (Kind.INTEGRAL, Kind.MEAN) and output.quantity.function.switches:
            exact = np.array(
                [integrals_by_rule(output, solutions.function(row), rules.integrals).value(output) for row in rows]
            )
            errors = np.abs(approximations - exact) / _allowed(exact, 1.0)
            misses[name] = Miss(float(errors.max()), int(rows[errors.argmax()]))
    return Quantities(program, tuple(results), misses)


def _samples(builder: Builder, solutions: Solutions, parts: Sequence[_Part]) -> tuple[Affine, list[slice]]:
    """Add the samples of all parts to a builder, and return them with the span of each part."""
    sizes = list[int]()

    def samples(function: Function) -> Array:
        arrays = []
        for part in parts:
            with jax.named_scope(f"the output {part.name!r}"):
                arrays.append(jax.numpy.ravel(part.sampler(function)))
        sizes.extend(map(len, arrays))
        return jax.numpy.concatenate([np.zeros(0), *arrays])

    return builder.inlined(solutions.inputs.program_of(samples, solutions.trial), builder.inputs), consecutive_slices(
        sizes
    )


def _integrand(output: CheckedOutput, typical: Function, rules: Rules, which: int, function: Function) -> Array:
    """Return the weights of some quadrature points: times the quantity if `which` is 0."""
    samples = []
    for piece in (piece for piece in function.space.pieces_at(output.place) if len(piece.cells(typical.mesh))):
        selected = sampled_points(piece, typical.mesh, rules.integrals, INTEGRAND_SAMPLES)
        patch = selected.patch(function.mesh, rules.integrals)
        weights = true_weights(function.space.form, patch, output.place)
        density = weights if which else weights * quantity_in(piece, patch, output.quantity, function)
        samples.append(at_points(density, len(selected.selection.cells))[0])
    return ops.concatenate(samples)


def _allowed(values: np.ndarray, tolerance: float) -> np.ndarray:
    return tolerance * np.maximum(np.abs(values), LEAST_VALUE * np.abs(values).max()) + TINY


def _integral(
    output: CheckedOutput, solutions: Solutions, rules: Rules, which: int, tolerance: float, samples: np.ndarray
) -> Callable[[Builder, Affine], Affine]:
    """Return the weighted sum of the fewest samples that gives the integral, by orthogonal matching pursuit."""
    interpolation = interpolation_of(samples[:FITTED_CASES], 1.0, INTEGRAND_SHARE * tolerance)
    exact = [integrals_by_rule(output, solutions.function(row), rules.integrals)[which] for row in interpolation.cases]
    integrals = samples[:, interpolation.points] @ (interpolation.weights(len(exact)) @ np.array(exact, float))
    allowed = _allowed(integrals, tolerance)
    columns, target = samples / allowed[:, None], integrals / allowed
    rest, miss, chosen = columns / (np.linalg.norm(columns, axis=0) + TINY), target, list[int]()
    while np.abs(miss).max() > 1 and len(chosen) < len(exact):
        lengths = np.linalg.norm(rest, axis=0)
        chosen.append(int(np.argmax(np.abs(miss @ rest) / (lengths + math.sqrt(EPSILON)))))
        direction = rest[:, chosen[-1]] / (lengths[chosen[-1]] + TINY)
        miss, rest = miss - direction * (direction @ miss), rest - np.outer(direction, direction @ rest)
    scales = np.linalg.norm(columns[:, chosen], axis=0) + TINY
    weights = np.linalg.lstsq(columns[:, chosen] / scales, target)[0] / scales
    return lambda builder, vector: vector[np.array(chosen, int)].mapped(weights[None])


class _Points(NamedTuple):
    piece: Piece
    cells: np.ndarray
    coordinates: Float[np.ndarray, "k n"]


def _peak_points(output: CheckedOutput, functions: Sequence[Function]) -> list[_Points]:
    """Return the peaks of these functions, and a lattice in each cell that holds one or nearly does."""
    pieces = functions[0].space.pieces_at(output.place)
    peaks = [[local_peaks(piece, output.quantity, function) for function in functions] for piece in pieces]
    highest = np.max([[values.max() for _, _, values in of_piece] for of_piece in peaks], axis=0)
    points = []
    for piece, of_piece in zip(pieces, peaks):
        k = piece.dimension
        rows = [
            np.vstack([cells, *t])[:, values >= top - NEAR_PEAK * abs(top)]
            for (cells, t, values), top in zip(of_piece, highest)
        ]
        found = np.hstack(rows)
        if not found.size:
            points.append(_Points(piece, np.zeros(0, int), np.zeros((k, 0))))
        else:
            cells = np.unique(found[0])
            count = int(np.clip((PEAK_SAMPLES / len(cells)) ** (1 / max(k, 1)), *LATTICE_RANGE))
            lattice = np.reshape(np.meshgrid(cells, *[np.linspace(0, 1, count)] * k), (1 + k, -1))
            every = np.unique(np.hstack([found, lattice]), axis=1)
            points.append(_Points(piece, every[0].astype(int), every[1:]))
    return points


def _add_missed_peaks(
    output: CheckedOutput, points: list[_Points], solutions: Solutions, trials: int, tolerance: float
) -> None:
    """Add the peak of each case that the points miss, until they have served so many cases in a row."""
    served = 0
    for row in range(PEAK_CASES, min(MAX_TRIAL_GROWTH * trials, len(solutions.table))):
        function, served = solutions.function(row), served + 1
        found = _at_peak_points(output, points, function).max()
        for i, (piece, cells, t) in enumerate(points):
            leading, places, values = local_peaks(piece, output.quantity, function)
            if values[best := values.argmax()] - found > tolerance * abs(found) + TINY:
                place = np.reshape([along[best] for along in places], (len(t), 1))
                points[i], served = _Points(piece, np.append(cells, leading[best]), np.hstack([t, place])), 0
        if served >= trials:
            return


def _at_peak_points(output: CheckedOutput, points: Sequence[_Points], function: Function) -> Array:
    by_piece = (
        values_on_grid(piece, output.quantity, function, cells, list(t[:, None]))
        for piece, cells, t in points
        if len(cells)
    )
    return ops.concatenate([values[0] for values in by_piece])


def _maximum(tolerance: float, samples: np.ndarray) -> Callable[[Builder, Affine], Affine]:
    """Return the maximum of few samples, of which one is close to the peak in each case: a greedy set cover.

    Samples within the tolerance of the largest are blended by softmax, so that the slope is smooth as the peak moves.
    """
    peaks = samples.max(1)
    is_close, chosen = samples >= (peaks - _allowed(peaks, tolerance))[:, None], []
    while is_close.any():
        chosen.append(is_close.sum(0).argmax())
        is_close = is_close[~is_close[:, chosen[-1]]]

    def blended(builder: Builder, vector: Affine) -> Affine:
        values, count = vector[np.array(chosen or [0])], len(chosen)
        if count < 2:
            return values
        largest, each = builder.reduced("max", values, count), np.zeros(count, int)
        width = builder.applied("abs", largest).scaled(tolerance) + Affine.constant(math.sqrt(TINY))
        weights = builder.applied("exp", builder.applied("div", values - largest[each], width[each]))
        return builder.applied("div", builder.dot(weights, values), weights.sums(count))

    return blended


def _at_point(output: CheckedOutput, find: Finder, function: Function) -> Array:
    cells, points, shares = find(function.mesh, function.case)
    return quantity_in_cells(cells, points, shares, output.quantity, function).sum()
