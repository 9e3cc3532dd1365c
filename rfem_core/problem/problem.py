"""A parametric elliptic problem, as users state it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from rfem_core.mesh.domain import Domain
from rfem_core.mesh.fitting import GivenDomain, as_domain, blocks_of, settled
from rfem_core.mesh.names import Place
from rfem_core.plugins.catalogue import Catalogue
from rfem_core.problem.coefficients import Coefficient, PointFunction, point_or_name
from rfem_core.problem.outputs import AtPoint, BoundaryReaction, Output
from rfem_core.problem.parameters import Parameter, is_same_parameter
from rfem_core.problem.terms import PointLoad, Term
from rfem_core.util.caching import CacheOwner
from rfem_core.util.errors import RfemError, whole_number
from rfem_core.util.pickling import WithFunctions, unwrapped

MOST_MODES = 200
_FIELDS_WITH_FUNCTIONS = (
    "initial",
    "terms",
    "dirichlet",
    "requires",
    "exact_energy",
    "exact_solution",
    "outputs",
    "shape",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem(CacheOwner):
    """A boundary value problem: find the u that takes the Dirichlet data, and has a(u, v) = l(v) for all v.

    - `domain`: a `Box`, or a mesh from `read_mesh` or `make_mesh`.
    - `terms`: the terms of a and l. A boundary with no condition has zero flux.
    - `dirichlet`: from boundary name to coefficient. For single components of a vector field, write
      `{"xmin": {"x": 0.0}}` or `{"xmin": (0.0, None)}`. Where two boundaries meet, the later one wins.
      `{"normal": 0.0}` is a roller. A key may also name points, curves or a node set, or be a node's coordinates.
    - `periodic`: pairs of boundaries that match by a translation, such as `[("xmin", "xmax")]`.
    - `zero_mean`: for a problem that nothing else holds in place. Its loads must balance.
    - `axisymmetric`: x is the radius of a body of revolution, and integrals are over all of it.
    - `shape`: `f(x, p)` moves every point of the domain. `{boundary: f}` moves those boundaries or interfaces; the
      other ones keep their line or surface, and the inside follows. Coefficients, outputs, probes and results are
      all in the moved domain.
    - `modes`: find so many of the lowest modes of a(u, v) = lambda m(u, v), where `Mass` terms give m.
    - `initial`: a coefficient at which Newton's method starts. It chooses among the solutions of a nonlinear problem.
    - `fields`: from name to another `Problem`, whose solution at x is then `p[name]`, for the same case. That problem's
      parameters are this one's too.
    - `outputs`: from name to `Integral`, `Mean`, `Maximum`, `AtPoint` or `BoundaryReaction`.
    - `parameters`: from name to `Parameter`.
    - `requires`: from a message to a test `f(p)` that the parameters must pass.
    - `exact_energy(p)` and `exact_solution(x, p)`: used to report errors, never to find a mesh.
      `exact_energy` may be plain Python, and may return None or NaN where it has no value.
    """

    name: str = "problem"
    domain: GivenDomain
    terms: Sequence[Term]
    dirichlet: Mapping[Place, Any] = field(default_factory=dict)
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    requires: Mapping[str, Callable[[Mapping[str, Any]], Any]] = field(default_factory=dict)
    exact_energy: float | Callable[[Mapping[str, Any]], Any] | None = None
    exact_solution: PointFunction | None = None
    description: str = ""
    outputs: Mapping[str, Output] = field(default_factory=dict)
    periodic: Sequence[tuple[Place, Place]] = ()
    zero_mean: bool = False
    axisymmetric: bool = False
    shape: PointFunction | Mapping[Place, PointFunction] | None = None
    modes: int | None = None
    initial: Coefficient | None = None
    fields: Mapping[str, Problem] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.terms, list | tuple) or not all(isinstance(term, Term) for term in self.terms):
            raise RfemError(
                f"`terms` must be a list of terms, such as [rfem.Diffusion(1.0), rfem.Source(1.0)]; got {self.terms!r}."
            )
        # Copies, so that the problem does not change with its caller's lists.
        object.__setattr__(self, "terms", tuple(self.terms))
        for name in ("dirichlet", "parameters", "requires", "outputs", "fields"):
            given = getattr(self, name) or {}
            if not isinstance(given, Mapping):
                raise RfemError(f"`{name}` must be a dict; got {given!r}.")
            object.__setattr__(self, name, dict(given))
        for name, parameter in self.parameters.items():
            if not isinstance(name, str) or not isinstance(parameter, Parameter):
                raise RfemError(f"The parameter {name!r} needs a string name and an rfem.Parameter(low, high).")
        for name, output in self.outputs.items():
            if not isinstance(name, str) or not isinstance(output, Output):
                raise RfemError(
                    f"The output {name!r} needs a string name, and an Integral, Mean, Maximum, AtPoint or "
                    "BoundaryReaction, such as rfem.Mean(lambda u, x, p: u.value)."
                )
        for name, source in self.fields.items():
            self._take_parameters_of(name, source)
        if self.modes is not None:
            object.__setattr__(self, "modes", whole_number("modes", self.modes, 1, MOST_MODES))
        object.__setattr__(self, "periodic", _pairs(self.periodic))
        object.__setattr__(self, "shape", _checked_shape(self.shape))
        # A line of a Box may be named by a scalar only.
        defaults = {name: parameter.default for name, parameter in self.parameters.items() if not parameter.shape}
        object.__setattr__(
            self, "domain", settled(self.domain, defaults, [on for pair in self.periodic for on in pair])
        )
        self._check_places(as_domain(self.domain))

    def _take_parameters_of(self, name: object, source: object) -> None:
        if not isinstance(name, str) or not isinstance(source, Problem):
            raise RfemError(f"The field {name!r} needs a string name, and the Problem that it is the solution of.")
        if source.modes:
            raise RfemError(f"The field {name!r} needs a problem with one solution, but {source.name!r} has modes.")
        if (source.dimension, bool(source.axisymmetric)) != (self.dimension, bool(self.axisymmetric)):
            raise RfemError(
                f"The domain of the field {name!r} cannot cover that of {self.name!r}: they differ in their "
                "dimension, or in `axisymmetric`. State both problems alike."
            )
        for key, parameter in source.parameters.items():
            own = cast(dict[str, Parameter], self.parameters).setdefault(key, parameter)
            if not is_same_parameter(own, parameter):
                raise RfemError(
                    f"The parameter {key!r} is {own!r} in {self.name!r}, but {parameter!r} in the problem of its field "
                    f"{name!r}. A chain is solved for one case, so give both the same Parameter."
                )
        for clash in self.fields.keys() & self.parameters.keys():
            raise RfemError(f"{clash!r} names both a field and a parameter of {self.name!r}. Rename one.")

    def _check_places(self, domain: Domain) -> None:
        parts: list[Term | Output] = [*self.terms, *self.outputs.values()]
        for part in parts:
            if isinstance(part, BoundaryReaction):
                domain.separated(part.on)
            else:
                domain.check_place(part.region, part.on)
            if isinstance(part, PointLoad | AtPoint):
                at = part.at if isinstance(part, PointLoad) else part.point
                if callable(at):  # each case is checked
                    continue
                at = point_or_name(at, self.dimension, repr(part))
                if not (has_shape(self) and isinstance(at, np.ndarray)):  # each case is checked then too
                    domain.check_point(at, repr(part))
        for on in self.shape if isinstance(self.shape, Mapping) else ():
            domain.check_movable(on)
        for on in self.dirichlet:
            domain.separated(on)
        for first, second in self.periodic:
            domain.check_place(on=first)
            domain.check_place(on=second)
            domain.translation(first, second)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state | {name: WithFunctions(state[name]) for name in _FIELDS_WITH_FUNCTIONS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: unwrapped(value) for name, value in state.items()})

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    @property
    def dimension(self) -> int:
        """The number of space dimensions."""
        return self.domain.dimension

    @property
    def components(self) -> int:
        """The number of components of the solution."""
        counts = {n: term for term in self.terms if (n := term.required_components(self.dimension)) is not None}
        if len(counts) > 1:
            needs = ", and ".join(f"{term!r} needs {count}" for count, term in counts.items())
            raise RfemError(
                f"The terms disagree on the number of components: {needs}. Give `components` to your own forms. For a "
                "term that acts on one component alone, write a Residual with u.value[i] and v.value[i]."
            )
        return max(counts, default=1)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, {self.domain!r}, terms={list(self.terms)}, parameters={list(self.parameters)})"


def eigenvalue_names(problem: Problem) -> list[str]:
    """Return the names of the outputs that hold the eigenvalues."""
    return [f"eigenvalue_{i}" for i in range(problem.modes or 0)]


def output_name(problem: Problem, given: Any) -> Any:
    """Return the name of the output that a user means. A whole number stands for that eigenvalue."""
    is_index = problem.modes and str(given).isdecimal() and given not in problem.outputs
    return f"eigenvalue_{given}" if is_index else given


def has_shape(problem: Problem) -> bool:
    blocks = blocks_of(problem.domain)
    return problem.shape is not None or (blocks is not None and bool(blocks.named_lines))


def _checked_shape(shape: Any) -> Any:
    if isinstance(shape, Mapping) and all(map(callable, shape.values())):
        return dict(shape) or None
    if shape is None or callable(shape):
        return shape
    raise RfemError(
        "`shape` is a function f(x, p) that gives the new position of a point, or a dict from boundaries to such "
        f"functions; got {shape!r}."
    )


def _pairs(periodic: object) -> tuple[tuple[Place, Place], ...]:
    given = periodic or ()
    if not isinstance(given, list | tuple) or not all(isinstance(p, list | tuple) and len(p) == 2 for p in given):
        raise RfemError(f"`periodic` is a list of pairs of boundaries, such as [('xmin', 'xmax')]; got {periodic!r}.")
    return tuple((first, second) for first, second in given)


PROBLEMS: Catalogue[Problem] = Catalogue("problem", "rfem_problems", lambda item: isinstance(item, Problem))


def as_problem(problem: Problem | str) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, str):
        return PROBLEMS.get(problem)
    raise RfemError(f"Give a Problem or the name of a registered one; got {problem!r}.")
