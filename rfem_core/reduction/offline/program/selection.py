"""Chooses the smallest reduced model that stays close to the largest one, and gives it an estimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import TINY
from rfem_core.fem.bilinear import Part
from rfem_core.form.outputs import Kind
from rfem_core.form.weak_form import WeakForm
from rfem_core.programs.affine import Affine
from rfem_core.programs.dense import quadratic_form
from rfem_core.programs.program import Program
from rfem_core.programs.running import BatchRunner
from rfem_core.reduction.offline.hyper_reduction.samples import DIRICHLET, Group
from rfem_core.reduction.offline.program.online import Ingredients, Sizes, solutions_of
from rfem_core.reduction.offline.request import Request
from rfem_core.reduction.record import Layout

JUDGED_CASES = 384  # half are the first of the pool, and half those that lean most on the last basis functions
BASIS_SHARE, ALL_SHARE = 0.6, 0.8  # of the allowed error: what the basis may use, and the points together with it
RICHER_FACTOR, RICHER_EXTRA = 1.2, 2  # the model of the estimate has so many times the functions and points, and more
COVERED_SHARE = 0.9  # the estimate is scaled to reach the error in this share of the cases
MAX_SCALE = 4


class Candidate(NamedTuple):
    """A reduced model. Its estimate is `scale` times its change in a richer one."""

    sizes: Sizes
    program: Program
    scale: float


class _Comparison:
    """Measures smaller models against the largest, on some rows of the pool."""

    def __init__(self, ingredients: Ingredients, request: Request, rows: np.ndarray) -> None:
        self._ingredients = ingredients
        self._request = request
        self.table = request.pool[rows]
        builder, [best] = solutions_of(ingredients, ingredients.largest)
        self._is_in_norm = not (request.goal or ingredients.form.modes)
        parts = [best.weights, best.squared_norm, best.norm_matrix] if self._is_in_norm else [best.outputs]
        results = BatchRunner(builder.program(*parts))(self.table)
        self._best = np.split(results, np.cumsum(list(map(len, parts)))[:-1])

    def errors(self, sizes: Sizes) -> Float[np.ndarray, " cases"]:
        builder, [solution] = solutions_of(self._ingredients, sizes)
        wanted = solution.padded_weights(self._ingredients.largest.basis) if self._is_in_norm else solution.outputs
        results = BatchRunner(builder.program(wanted))(self.table)
        if self._is_in_norm:
            weights, squared_norms, matrices = self._best
            errors = np.sqrt(np.abs(quadratic_form(1, matrices, weights - results) / (squared_norms + TINY)))[0]
        else:
            errors = self._request.judged(output_errors(self._ingredients.form, results, self._best[0]))
        return np.nan_to_num(errors, nan=np.inf)


def output_errors(form: WeakForm, outputs: np.ndarray, better: np.ndarray) -> Float[np.ndarray, "1+outputs cases"]:
    """Return the relative error of the modes in the energy norm (an eigenvalue's root), then those of the outputs."""
    errors = np.abs(outputs - better) / (np.abs(better) + TINY)
    is_eigenvalue = np.array([output.kind is Kind.EIGENVALUE for output in form.outputs.values()], bool)
    return np.vstack([np.sqrt(errors[is_eigenvalue].max(0, initial=0)), errors])


def _least(low: int, high: int, suffices: Callable[[int], bool]) -> int:
    """Return the least number that suffices, by bisection. The highest is taken to."""
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle + 1, high)
    return high


def smallest_model(
    ingredients: Ingredients, request: Request, best_weights: np.ndarray, allowed: float, missed: list[int]
) -> Candidate:
    """Return the model that differs from the largest by well under the allowed error.

    `best_weights` are those of the largest in the pool, and earlier models have `missed` some rows of that.
    """
    largest, tail = ingredients.largest, best_weights[:, -(ingredients.largest.basis // 3 + 1) :]
    leaning = np.linalg.norm(tail, axis=1) / (np.linalg.norm(best_weights, axis=1) + TINY)
    half = min(JUDGED_CASES // 2, len(leaning))
    comparison = _Comparison(ingredients, request, np.union1d([*range(half), *missed], np.argsort(leaning)[-half:]))

    def is_within(share: float, sizes: Sizes) -> bool:
        return bool(comparison.errors(sizes).max() <= share * allowed)

    fewest = min(max(ingredients.form.modes, 1), largest.basis)
    sizes = largest._replace(
        basis=_least(fewest, largest.basis, lambda n: is_within(BASIS_SHARE, largest._replace(basis=n)))
    )
    groups = [group for group, count in largest.points.items() if group not in (DIRICHLET, Part.NORM) and count]
    for group, share in zip(groups, np.linspace(BASIS_SHARE, ALL_SHARE, len(groups) + 1)[1:]):
        sizes = _with_fewest_points(sizes, group, partial(is_within, share))
    program = model_program(ingredients, sizes)
    changes = request.judged(BatchRunner(program.only(Layout(len(ingredients.form.outputs)).changes))(comparison.table))
    ratios = comparison.errors(sizes) / (changes + TINY)
    return Candidate(sizes, program, float(np.clip(np.nan_to_num(np.quantile(ratios, COVERED_SHARE)), 1, MAX_SCALE)))


def _with_fewest_points(sizes: Sizes, group: Group, suffice: Callable[[Sizes], bool]) -> Sizes:
    def with_points(count: int) -> Sizes:
        return sizes._replace(points={**sizes.points, group: count})

    return with_points(_least(1, sizes.points[group], lambda count: suffice(with_points(count))))


def model_program(ingredients: Ingredients, sizes: Sizes) -> Program:
    """Return the program of a model of these sizes, whose results are as `Layout` lists them."""

    def more(count: int, most: int) -> int:
        return min(math.ceil(RICHER_FACTOR * count) + RICHER_EXTRA, most)

    largest = ingredients.largest
    points = {group: more(count, largest.points[group]) for group, count in sizes.points.items()}
    richer = Sizes(more(sizes.basis, largest.basis), points)
    builder, (solution, better) = solutions_of(ingredients, sizes, richer)
    better.gives_norms = True

    def relative(change: Affine, size: Affine) -> Affine:
        sizes = builder.applied("abs", size) + Affine.constant(np.full(len(size), TINY))
        return builder.applied("div", builder.applied("abs", change), sizes)

    changes = relative(better.outputs - solution.outputs, better.outputs)
    if modes := ingredients.form.modes:
        is_eigenvalue = np.array([output.kind is Kind.EIGENVALUE for output in ingredients.form.outputs.values()])
        square = builder.reduced("max", changes[is_eigenvalue], modes)
    else:
        square = relative(
            better.squared_norm_of(better.weights - solution.padded_weights(richer.basis)), better.squared_norm
        )
    return builder.program(
        solution.energy, solution.outputs, builder.applied("sqrt", square), changes, solution.all_weights
    )
