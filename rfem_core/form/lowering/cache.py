"""The weak form of a problem, which is made on first use and then kept, and the check that the problem is unchanged."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, cast

import jax
import numpy as np

from rfem_core.arrays.types import untraced
from rfem_core.form.lowering.fields import check_chain, shares_mesh, warn_of_other_shape
from rfem_core.form.lowering.problem import traced_form
from rfem_core.form.points import Located
from rfem_core.form.weak_form import Source, WeakForm
from rfem_core.kernels.case import field_key
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.fitting import GivenDomain, as_domain, blocks_of, fit
from rfem_core.problem.parameters import end_cases
from rfem_core.problem.problem import Problem, has_shape
from rfem_core.problem.terms import Term
from rfem_core.util.caching import cached_on_owner, few_cached_on_owner
from rfem_core.util.errors import RfemError, warn

# A summary of closures looks through so many nested containers and functions.
DEEPEST = 8
# It looks at no more objects than these.
MOST_OBJECTS = 2000
# It takes no more bytes than these from an array.
MOST_BYTES = 2**16
# A function of a field is compared for so many values of that.
STAND_INS = 16
# The functions of these packages read nothing that users set.
_LIBRARIES = ("jax", "numpy", "scipy")
_CURE = "Make a new Problem, as with problem.replace(), or let the value be a Parameter."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Remeshed(Problem):
    """The `original` problem on another mesh, such as a refined one. Its form reuses what has been traced."""

    original: Problem

    def replace(self, **changes: Any) -> Problem:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Problem)}
        return Problem(**{**fields, **changes})

    @cached_property
    def shown(self) -> Problem:
        """The problem that a solution shows. With a shape, only the original mesh tells where the boundaries go."""
        return self.original if has_shape(self.original) else self.replace()


def remeshed(problem: Problem, domain: GivenDomain) -> Remeshed:
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
    return Remeshed(**{**fields, "domain": domain}, original=original_of(problem))


def original_of(problem: Problem) -> Problem:
    return problem.original if isinstance(problem, Remeshed) else problem


def problem_of(form: WeakForm) -> Problem:
    """Return the problem of a form that is not a derived one."""
    assert form.problem is not None
    return form.problem


@dataclass
class _Snapshot:
    form: WeakForm
    # Each term and output with the attributes that it had when it was traced.
    attributes: list[tuple[object, dict[str, Any]]]
    # What the problem's functions closed over when they last gave the values of the form.
    closures: Hashable


def weak_form(problem: Problem) -> WeakForm:
    """Return the checked form of a problem. Its functions are traced on first use, which fixes what they close over."""
    return _snapshot(problem).form


@cached_on_owner
def _snapshot(problem: Problem) -> _Snapshot:
    check_chain(problem)
    is_remeshed = isinstance(problem, Remeshed)
    form = (
        _on_other_mesh(weak_form(original_of(problem)), problem)
        if is_remeshed
        else traced_form(problem, _sources(problem))
    )
    object.__setattr__(form, "problem", problem)
    attributes = [(part, dict(vars(part))) for part in (*problem.terms, *problem.outputs.values())]
    return _Snapshot(form, attributes, _closures(problem))


def _sources(problem: Problem) -> tuple[Source, ...]:
    """Return the problem of each field, with the parameters of this one, and on a mesh that goes with its mesh."""
    original, sources = original_of(problem), []
    for name, given in original.fields.items():
        is_shared, source = shares_mesh(original, given), _as_source(original, name)
        if problem is not original and is_shared:
            source = remeshed(source, problem.domain)
        elif problem is not original:
            cells = (as_domain(each.domain).coarse_mesh().cell_count for each in (problem, original))
            source = _refined(source, int(math.log(operator.truediv(*cells), 2**problem.dimension) + 1 / 2))
        sources.append(Source(field_key(name), weak_form(source), is_shared))
    return tuple(sources)


@cached_on_owner
def _as_source(problem: Problem, name: str) -> Problem:
    warn_of_other_shape(problem, name)
    source = problem.fields[name]
    domain = problem.domain if shares_mesh(problem, source) else source.domain
    return source.replace(domain=domain, parameters=problem.parameters, outputs={})


@cached_on_owner
def _refined(problem: Problem, times: int) -> Problem:
    """Return the problem with each cell of its own mesh halved so many times. A box has no mesh of its own."""
    if times < 1 or blocks_of(problem.domain) is not None:
        return problem
    return remeshed(problem, cast(Any, _refined(problem, times - 1).domain).refined())


def _on_other_mesh(form: WeakForm, problem: Problem) -> WeakForm:
    if form.extras or form.outputs or form.shape.moves:  # these hold points and faces of their mesh
        return traced_form(problem, _sources(problem), form.shape)
    return dataclasses.replace(form, domain=as_domain(problem.domain))


def _closures(problem: Problem) -> Hashable:
    return _summary(problem.terms, problem.dirichlet, problem.outputs, problem.shape, problem.initial)


def check_unchanged(problem: Problem) -> None:
    """Tell the user of a change to the problem, which its form does not follow."""
    if have_data_changed(problem):
        warn(f"Data of {problem.name!r} have changed since it was first used, but it keeps their first values. {_CURE}")


def have_data_changed(problem: Problem) -> bool:
    """Return whether tracing its functions now would give other values. Raise if a term or an output has changed."""
    problem = original_of(problem)
    snapshot = _snapshot(problem)
    for term, attributes in snapshot.attributes:
        for name, value in attributes.items():
            if getattr(term, name, None) is not value:
                raise RfemError(
                    f"`{name}` of the {'term' if isinstance(term, Term) else 'output'} {term!r} has changed since "
                    f"{problem.name!r} was first used. {_CURE}"
                )
    if any(have_data_changed(problem_of(source.form)) for source in snapshot.form.sources):
        return True
    closures = _closures(problem)
    if closures == snapshot.closures:
        return False
    try:
        is_same = np.array_equal(
            _sampled(traced_form(problem, snapshot.form.sources)), _sampled(snapshot.form), equal_nan=True
        )
    except RfemError:
        is_same = False
    if is_same:
        snapshot.closures = closures
    return not is_same


def _sampled(form: WeakForm) -> np.ndarray:
    """Return all data at the sample points, for the defaults and the ends of the ranges."""
    arrays = [np.zeros(0)]
    for p in (case for end in end_cases(form.parameters) for case in form.with_stand_ins(end, STAND_INS)):
        arrays += jax.tree.leaves([term.data(form.inputs(term), p) for term in form.all_terms])
        arrays += [np.asarray(c.data(form.samples(c).points.T, p)) for c in form.supports]
        arrays += [output.probe(form.anchor(output.place), p) for output in form.outputs.values()]
        located: list[Located] = [*form.point_loads, *form.outputs.values()]
        arrays += [np.asarray(part.path.constant(p)) for part in located if part.path is not None]
        arrays.append(form.shape.probe(form.domain.coarse_mesh().at_rest(), p))
    return np.concatenate([np.ravel(array) for array in arrays])


def fitted(problem: Problem, mesh: object) -> tuple[Problem, Mesh | None]:
    """Return the problem and the mesh that users gave, made to share one domain. The mesh is at rest."""
    if mesh is None:
        return problem, None
    shape = untraced(partial(weak_form, problem)).shape if has_shape(problem) else None
    domain, mesh = fit(problem.domain, mesh, problem.name, shape)
    if domain is problem.domain:
        return problem, mesh
    return _on_domain(problem, _SameTopology(domain, mesh.topology)), mesh


@dataclass(frozen=True)
class _SameTopology:
    domain: GivenDomain = dataclasses.field(compare=False)
    topology: object


@few_cached_on_owner
def _on_domain(problem: Problem, other: _SameTopology) -> Problem:
    return remeshed(problem, other.domain)


def _summary(*roots: object) -> Hashable:
    """Return a cheap summary of what functions close over, which changes if tracing them may give other values."""
    seen: set[int] = set()

    def of(item: object, depth: int) -> Hashable:
        if isinstance(item, int | float | str | np.generic | None):
            return repr(item)
        if isinstance(item, np.ndarray):
            return item.shape, item.ravel()[:: 1 + item.nbytes // MOST_BYTES].tobytes()
        if depth > DEEPEST or id(item) in seen or len(seen) > MOST_OBJECTS:
            return None
        seen.add(id(item))
        parts = _parts(item)
        return id(item) if parts is None else tuple(of(part, depth + 1) for part in parts)

    return tuple(of(root, 0) for root in roots)


def _parts(item: object) -> Iterable[object] | None:
    """Return what an object holds, or None if it is not looked into."""
    if isinstance(item, list | tuple):
        return item[:MOST_OBJECTS]
    if isinstance(item, Mapping):
        return [part for pair in list(item.items())[:MOST_OBJECTS] for part in pair]
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, MethodType):
        return item.__func__, item.__self__
    if isinstance(item, ModuleType | type) or str(getattr(item, "__module__", "")).split(".")[0] in _LIBRARIES:
        return None
    if isinstance(item, FunctionType):
        return [*_closed_over(item), item.__defaults__, *(item.__globals__.get(name) for name in _names(item.__code__))]
    return list(vars(item).values()) if hasattr(item, "__dict__") else None


def _closed_over(function: FunctionType) -> list[object]:
    try:
        return [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # a variable that is not set
        return []


def _names(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return [*code.co_names, *inner]
