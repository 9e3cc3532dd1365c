"""The one immutable, checked form of a problem, which every later stage reads."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import jax
import numpy as np

from rfem_core.mesh.base import Mesh
from rfem_core.mesh.domain import Domain, Samples
from rfem_core.mesh.fitting import GivenDomain, as_domain, fit
from rfem_core.mesh.names import Without
from rfem_core.problem.checked_terms import CheckedTerm, all_true, checked_term
from rfem_core.problem.closures import summary
from rfem_core.problem.coefficients import Point, field_value
from rfem_core.problem.dirichlet import Condition, conditions_on
from rfem_core.problem.parameters import NamedValues, Parameter, ParameterDict, ParameterVector
from rfem_core.problem.pointwise import Pointwise
from rfem_core.problem.problem import Problem
from rfem_core.problem.terms import Term
from rfem_core.util.arrays import Array
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, warn


@dataclass(frozen=True, eq=False)
class WeakForm:
    """A problem whose functions have been traced.

    `terms` holds a `CheckedTerm` for each term, and `conditions` a `Condition` for each boundary and component of
    the Dirichlet data, in the order given. `components` is the number of components of the solution.
    """

    name: str
    domain: Domain
    components: int
    parameters: Mapping[str, Parameter]
    terms: tuple[CheckedTerm, ...]
    conditions: tuple[Condition, ...]
    # Each message of `Problem.requires`, with its test.
    requires: tuple[tuple[str, Pointwise[Array]], ...]
    exact_solution: Pointwise[Array] | None
    # Whether the user gave boundary data, and all are zero.
    is_zero_level: bool

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @cached_property
    def is_homogeneous(self) -> bool:
        """Whether all Dirichlet data are zero."""
        return all(condition.is_zero for condition in self.conditions)

    @property
    def may_be_indefinite(self) -> bool:
        return any(term.may_be_indefinite for term in self.terms)

    @cached_property
    def boundary_data(self) -> tuple[Condition, ...]:
        """The Dirichlet data, and the ambient values of Robin terms."""
        return (*self.conditions, *(datum for term in self.terms for datum in term.ambient))

    @cached_property
    def needs_lifting(self) -> bool:
        """Whether interpolation can miss the Dirichlet data."""
        return self.dimension > 1 and any(condition.data.varies for condition in self.conditions)

    @cached_property
    def samples(self) -> dict[CheckedTerm | Condition, Samples]:
        """Points where each term and each condition acts."""
        samples: dict[CheckedTerm | Condition, Samples] = {}
        samples.update({term: self.domain.sample(term.region, term.on) for term in self.terms})
        samples.update({datum: self.domain.sample(on=datum.on) for datum in self.boundary_data})
        return samples

    def holding_place(self, condition: Condition) -> Without:
        """The part of a condition's boundary that no later condition takes over."""
        later = self.conditions[self.conditions.index(condition) + 1 :]
        return Without(condition.on, tuple(other.on for other in later if other.component == condition.component))

    def anchor(self, part: CheckedTerm | Condition) -> np.ndarray:
        """A point at which the data of a term or a condition are finite."""
        return self.samples[part].points[0]

    def named(self, parameters: ParameterVector) -> ParameterDict:
        return NamedValues((name, parameters[i]) for i, name in enumerate(self.parameters))

    def label(self, parameters: ParameterVector) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.parameters, parameters))

    def at_label(self, parameters: ParameterVector) -> str:
        """The words that tell, in a message, which case is meant."""
        return f" at {self.label(parameters)}" if self.parameters else ""


@dataclass
class _Snapshot:
    form: WeakForm
    # Each term with the attributes that it had when it was traced.
    attributes: list[tuple[Term, dict[str, Any]]]
    # What the problem's functions closed over when they last gave the values of the form.
    closures: Hashable


def weak_form(problem: Problem) -> WeakForm:
    """The checked form of a problem. Its functions are traced on first use, and what they close over is then fixed."""
    return _snapshot(problem).form


def _snapshot(problem: Problem) -> _Snapshot:
    if "_snapshot" not in vars(problem):
        form = _traced(problem)
        attributes = [(term, dict(vars(term))) for term in problem.terms]
        vars(problem).setdefault("_snapshot", _Snapshot(form, attributes, _closures(problem)))
    return vars(problem)["_snapshot"]


def _closures(problem: Problem) -> Hashable:
    return summary(problem.terms, problem.dirichlet)


def check_unchanged(problem: Problem) -> None:
    """Tell the user of a change to the problem, which its form does not follow."""
    snapshot = _snapshot(problem)
    cure = "Make a new Problem, as with problem.replace(), or let the value be a Parameter."
    for term, attributes in snapshot.attributes:
        for name, value in attributes.items():
            if getattr(term, name, None) is not value:
                raise RfemError(
                    f"`{name}` of the term {term!r} has changed since {problem.name!r} was first used. {cure}"
                )
    closures = _closures(problem)
    if closures == snapshot.closures:
        return
    try:
        is_same = np.array_equal(_sampled(_traced(problem)), _sampled(snapshot.form), equal_nan=True)
    except RfemError:
        is_same = False
    if is_same:
        snapshot.closures = closures
    else:
        warn(f"Data of {problem.name!r} have changed since it was first used, but it keeps their first values. {cure}")


def _sampled(form: WeakForm) -> np.ndarray:
    """All data at the sample points, for the defaults and the ends of the ranges."""
    arrays = [np.zeros(0)]
    for end in ("default", "low", "high"):
        p = form.named(np.array([getattr(parameter, end) for parameter in form.parameters.values()]))
        arrays += jax.tree.leaves([term.coefficients(form.samples[term].points.T, p) for term in form.terms])
        arrays += [np.asarray(c.data(form.samples[c].points.T, p)) for c in form.conditions]
    return np.concatenate([np.ravel(array) for array in arrays])


def _traced(problem: Problem) -> WeakForm:
    m, dimension, names = problem.components, problem.dimension, list(problem.parameters)

    def traced_test(test: Any) -> Pointwise[Array]:
        return Pointwise(lambda x, p: all_true(test(p)), dimension, names, "A test in `requires`")

    def exact(x: Point, p: ParameterDict) -> Array:
        assert problem.exact_solution is not None
        return field_value(problem.exact_solution, x, p, "The exact solution", m)

    exact_solution = None
    if problem.exact_solution is not None:
        exact_solution = Pointwise(exact, dimension, names, "The exact solution")
    terms = tuple(checked_term(term, m, dimension, names) for term in problem.terms)
    conditions = tuple(
        c for on, given in problem.dirichlet.items() for c in conditions_on(on, given, m, dimension, names)
    )
    boundary_data = [*conditions, *(datum for term in terms for datum in term.ambient)]
    return WeakForm(
        name=problem.name,
        domain=as_domain(problem.domain),
        components=m,
        parameters=MappingProxyType(dict(problem.parameters)),
        terms=terms,
        conditions=conditions,
        requires=tuple((message, traced_test(test)) for message, test in problem.requires.items()),
        exact_solution=exact_solution,
        is_zero_level=bool(boundary_data) and all(datum.fixed_value == 0 for datum in boundary_data),
    )


def fitted(problem: Problem, mesh: Any) -> tuple[Problem, Mesh | None]:
    """The problem and the mesh that users gave, made to share one domain."""
    if mesh is None:
        return problem, None
    domain, mesh = fit(problem.domain, mesh, problem.name)
    if domain is problem.domain:
        return problem, mesh
    return _on_domain(problem, _SameTopology(domain, mesh.topology)), mesh


@dataclass(frozen=True)
class _SameTopology:
    domain: GivenDomain = dataclasses.field(compare=False)
    topology: object


@cached_on_owner
def _on_domain(problem: Problem, other: _SameTopology) -> Problem:
    """The problem on another domain, with the functions that are already traced."""
    moved = problem.replace(domain=other.domain)
    form = dataclasses.replace(weak_form(problem), domain=as_domain(other.domain))
    vars(moved)["_snapshot"] = dataclasses.replace(_snapshot(problem), form=form)
    return moved


@cached_on_owner
def with_form(problem: Problem, form: WeakForm) -> Problem:
    """A copy of the problem that stands for another form."""
    if form is weak_form(problem):
        return problem
    other = problem.replace()
    vars(other)["_snapshot"] = dataclasses.replace(_snapshot(problem), form=form)
    return other
