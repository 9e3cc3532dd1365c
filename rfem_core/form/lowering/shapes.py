"""From a problem's `shape`, and the named lines of its box, to a `Shape`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import filterfalse
from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.dependence import UNKNOWN
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.fitting import as_domain, blocks_of
from rfem_core.mesh.names import AXES, LowerGroup, Place
from rfem_core.mesh.shapes.base import (
    MAX_DEPARTURE,
    NO_SHAPE,
    Departure,
    MapKind,
    Shape,
    Values,
    affine_departure,
    separable_departure,
)
from rfem_core.mesh.shapes.boundary_motion import BoundaryMotion
from rfem_core.mesh.shapes.vertex_constraints import Places
from rfem_core.mesh.shapes.whole_map import WholeMap
from rfem_core.problem.coefficients import PointFunction, coefficient_value, point_or_name
from rfem_core.problem.outputs import AtPoint, BoundaryReaction
from rfem_core.problem.parameters import Parameter, as_case, from_table, spread_cases
from rfem_core.problem.problem import Problem, has_shape
from rfem_core.problem.terms import PointLoad
from rfem_core.util.errors import RfemError
from rfem_core.util.pickling import WithFunctions

# The inside is made to follow the ends of the ranges, and so many other cases. Saved models depend on this.
FOLLOWED_CASES = 40
# In those cases, a function whose formula does not show its kind is tried at so many points.
SAMPLE_POINTS = 4000


@dataclass(frozen=True)
class MapOfKind:
    """A user's function of a shape, with the kind that a saved model holds for it."""

    function: PointFunction
    kind: MapKind

    def __call__(self, x: Point, p: Values) -> Any:
        return self.function(x, p)


class TracedMap:
    """A user's function as a `PointMap`. Only one that `moves_all` points can keep a tensor mesh."""

    def __init__(self, function: PointFunction, d: int, defaults: Case, what: str, *, moves_all: bool) -> None:
        self._function = function
        self._traced_again = partial(TracedMap, d=d, defaults=defaults, what=what, moves_all=moves_all)
        shapes = [(d,), ()] if d == 1 else [(d,)]

        def image(x: Point, p: Case) -> Array:
            return coefficient_value(function, x, p, what, *shapes).reshape(d)

        self._values = Pointwise(image, d, defaults, what)
        self._slopes = self._values.derived(lambda x, p: self._values.with_gradient.at(x, p)[1])
        self.names = self._values.used_names
        self.may_jump = self._values.may_jump
        self.has_unknown_operations = UNKNOWN in self._values.graph.operations | self._slopes.graph.operations
        self.kind = self.proved = MapKind(
            is_affine=not (self.may_jump or self._slopes.depends_on(slice(None))),
            is_separable=moves_all and not self._values.graph.dependence[~np.eye(d, dtype=bool)].any(),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Trace the function again in a copy, since JAX's programs cannot be pickled."""
        return self._traced_again, (WithFunctions(self._function),), {"kind": self.kind}

    def __call__(self, points: Float[Array, "d ..."], p: Values) -> Float[Array, "d ..."]:
        return self._values(points, p)

    def slopes(self, points: Float[Array, "d ..."], p: Values) -> Float[Array, "d d ..."]:
        return self._slopes(points, p)


def _traced_map(problem: Problem, function: PointFunction, what: str, *, moves_all: bool = False) -> TracedMap:
    """Trace a function and decide its kind: as a model holds it, or by its formula, or else at sample points."""
    f = TracedMap(function, problem.dimension, as_case(problem.parameters), what, moves_all=moves_all)
    if isinstance(function, MapOfKind):
        f.kind = function.kind
    elif f.has_unknown_operations:
        points, cases = _sample_points(problem), [as_case(problem.parameters), *_followed_cases(problem)]

        def holds(departure: Departure) -> bool:
            with np.errstate(all="ignore"):
                return all((departure(f, points, case) <= MAX_DEPARTURE).all() for case in cases)

        f.kind = MapKind(
            is_affine=f.proved.is_affine or holds(affine_departure),
            is_separable=f.proved.is_separable or (moves_all and holds(separable_departure)),
        )
    return f


def _sample_points(problem: Problem) -> Float[np.ndarray, "d n"]:
    """Return the domain's vertices, and points all over the box that holds it for any place of its named lines."""
    vertices, blocks = as_domain(problem.domain).coarse_mesh().points, blocks_of(problem.domain)
    sides = {}
    for axis, x in enumerate(np.transpose(vertices)):
        lines = [] if blocks is None else [problem.parameters[name] for name in blocks.names[axis] if name]
        ends = [x.min(), x.max(), *(end for line in lines for end in (line.low, line.high))]
        sides[AXES[axis]] = Parameter(min(ends), max(ends))
    return np.vstack([vertices, spread_cases(sides, SAMPLE_POINTS)]).T


def _followed_cases(problem: Problem) -> list[Values]:
    cases = spread_cases(problem.parameters, FOLLOWED_CASES) if problem.parameters else np.zeros((1, 0))
    return [from_table(problem.parameters, row) for row in cases]


def with_map_kinds(problem: Problem, kinds: Sequence[MapKind]) -> Problem:
    """Return the problem with these kinds for the `maps` of its shape."""
    shape: Any = problem.shape
    if callable(shape):
        return problem.replace(shape=MapOfKind(shape, *kinds))
    return problem.replace(shape={on: MapOfKind(shape[on], kind) for on, kind in zip(shape, kinds, strict=True)})


def traced_shape(problem: Problem) -> Shape:
    given, blocks = problem.shape, blocks_of(problem.domain)
    if not has_shape(problem):
        return NO_SHAPE
    if not isinstance(given, Mapping):
        return WholeMap(None if given is None else _traced_map(problem, given, "The shape", moves_all=True), blocks)
    functions = {on: _traced_map(problem, function, f"The shape of {on!r}") for on, function in given.items()}
    if blocks is not None and problem.dimension == 1:
        lines = {on: np.flatnonzero(blocks.closure(on)[::2]).tolist() for on in functions}
        return WholeMap(None, blocks, {line: function for on, function in functions.items() for line in lines[on]})
    if blocks is not None and blocks.named_lines:
        raise RfemError(
            "Parameters name lines of the Box, and `shape` moves single boundaries too. Keep one of the two, or let "
            "`shape` be a function of all points."
        )
    return BoundaryMotion(functions, _places(problem), _followed_cases(problem))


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
    checked = map(partial(point_or_name, dimension=problem.dimension, owner="A point"), filterfalse(callable, points))
    return Places(
        regions=_given(part.region for part in parts),
        boundaries=_given([*(part.on for part in parts), *(place.faces for place in held)]),
        pins=[
            *(pin for place in held for pin in place.pins),
            *(LowerGroup(at) for at in checked if not isinstance(at, np.ndarray)),
        ],
        periodic=problem.periodic,
    )


def _given(places: Iterable[Place]) -> list[Place]:
    return [place for place in places if place is not None]
