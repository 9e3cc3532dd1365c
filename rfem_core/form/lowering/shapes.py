"""From a problem's `shape`, and the named lines of its box, to a `Shape`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.fitting import as_domain, blocks_of
from rfem_core.mesh.names import LowerGroup, Place
from rfem_core.mesh.shapes.base import NO_SHAPE, Shape, Values
from rfem_core.mesh.shapes.boundary_motion import BoundaryMotion
from rfem_core.mesh.shapes.vertex_constraints import Places
from rfem_core.mesh.shapes.whole_map import WholeMap
from rfem_core.problem.coefficients import coefficient_value, point_or_name
from rfem_core.problem.outputs import AtPoint, BoundaryReaction
from rfem_core.problem.parameters import as_case, spread_cases
from rfem_core.problem.problem import Problem, has_shape
from rfem_core.problem.terms import PointLoad
from rfem_core.util.errors import RfemError

# The inside is made to follow the ends of the ranges, and so many other cases. Saved models depend on this.
FOLLOWED_CASES = 40


class TracedMap:
    """A `PointMap`."""

    def __init__(self, function: Any, d: int, defaults: Case, what: str) -> None:
        self._arguments = function, d, defaults, what
        shapes = [(d,), ()] if d == 1 else [(d,)]

        def image(x: Point, p: Case) -> Array:
            return coefficient_value(function, x, p, what, *shapes).reshape(d)

        self._values = Pointwise(image, d, defaults, what)
        self._slopes = self._values.derived(lambda x, p: self._values.with_gradient.at(x, p)[1])
        self.names = self._values.used_names
        self.may_jump = self._values.may_jump
        self.is_affine = not (self.may_jump or self._slopes.depends_on(slice(None)))
        self.is_separable = bool((self._slopes.is_always_zero | np.eye(d, dtype=bool)).all())
        if self.may_jump and self.is_separable:
            self.is_separable = not any(self._depends(a, b) for a in range(d) for b in range(d) if a != b)

    def __reduce__(self) -> tuple[Any, ...]:
        """Trace the function again in a copy, since JAX's programs cannot be pickled."""
        return TracedMap, self._arguments

    def _depends(self, a: int, b: int) -> bool:
        """Whether the formula of f_a holds x_b."""
        return self._values.derived(lambda x, p: self._values.at(x, p)[a]).depends_on(slice(b, b + 1))

    def __call__(self, points: Float[Array, "d ..."], p: Values) -> Float[Array, "d ..."]:
        return self._values(points, p)

    def slopes(self, points: Float[Array, "d ..."], p: Values) -> Float[Array, "d d ..."]:
        return self._slopes(points, p)


def traced_shape(problem: Problem) -> Shape:
    given, blocks = problem.shape, blocks_of(problem.domain)
    if not has_shape(problem):
        return NO_SHAPE
    d, defaults = problem.dimension, as_case(problem.parameters)
    if not isinstance(given, Mapping):
        return WholeMap(None if given is None else TracedMap(given, d, defaults, "The shape"), blocks)
    functions = {on: TracedMap(function, d, defaults, f"The shape of {on!r}") for on, function in given.items()}
    if blocks is not None and problem.dimension == 1:
        lines = {on: np.flatnonzero(blocks.closure(on)[::2]).tolist() for on in functions}
        return WholeMap(None, blocks, {line: function for on, function in functions.items() for line in lines[on]})
    if blocks is not None and blocks.named_lines:
        raise RfemError(
            "Parameters name lines of the Box, and `shape` moves single boundaries too. Keep one of the two, or let "
            "`shape` be a function of all points."
        )
    cases = spread_cases(problem.parameters, FOLLOWED_CASES) if problem.parameters else [()]
    return BoundaryMotion(functions, _places(problem), [dict(zip(problem.parameters, case)) for case in cases])


def _places(problem: Problem) -> Places:
    domain = as_domain(problem.domain)
    parts: list[Any] = [*problem.terms, *problem.outputs.values()]
    reactions = [part.on for part in parts if isinstance(part, BoundaryReaction)]
    held = [domain.separated(on) for on in (*problem.dirichlet, *reactions)]
    parts = [part for part in parts if not isinstance(part, BoundaryReaction)]
    points = [
        part.at if isinstance(part, PointLoad) else part.point
        for part in parts
        if isinstance(part, PointLoad | AtPoint)
    ]
    checked = map(partial(point_or_name, dimension=problem.dimension, owner="A point"), points)
    return Places(
        regions=_given(part.region for part in parts),
        boundaries=_given([*(part.on for part in parts), *(own.faces for own in held)]),
        pins=[
            *(pin for own in held for pin in own.pins),
            *(LowerGroup(at) for at in checked if not isinstance(at, np.ndarray)),
        ],
        periodic=problem.periodic,
    )


def _given(places: Iterable[Place]) -> list[Place]:
    return [place for place in places if place is not None]
