"""The form that a problem stands for, which is fixed when it is first used."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from rfem_core.arrays.types import untraced
from rfem_core.form.lowering.closures import summary
from rfem_core.form.lowering.problem import traced_form
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.fitting import GivenDomain, as_domain, fit
from rfem_core.problem.problem import Problem, has_shape
from rfem_core.problem.terms import Term
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError, warn


@dataclass
class _Snapshot:
    form: WeakForm
    # Each term and output with the attributes that it had when it was traced.
    attributes: list[tuple[object, dict[str, Any]]]
    # What the problem's functions closed over when they last gave the values of the form.
    closures: Hashable


def weak_form(problem: Problem) -> WeakForm:
    """The checked form of a problem. Its functions are traced on first use, and what they close over is then fixed."""
    return _snapshot(problem).form


def _snapshot(problem: Problem) -> _Snapshot:
    if "_snapshot" not in vars(problem):
        form = traced_form(problem, vars(problem).get("_shape"))
        attributes = [(part, dict(vars(part))) for part in (*problem.terms, *problem.outputs.values())]
        vars(problem).setdefault("_snapshot", _Snapshot(form, attributes, _closures(problem)))
    return vars(problem)["_snapshot"]


def _closures(problem: Problem) -> Hashable:
    return summary(problem.terms, problem.dirichlet, problem.outputs, problem.shape)


def check_unchanged(problem: Problem) -> None:
    """Tell the user of a change to the problem, which its form does not follow."""
    snapshot = _snapshot(problem)
    cure = "Make a new Problem, as with problem.replace(), or let the value be a Parameter."
    for term, attributes in snapshot.attributes:
        for name, value in attributes.items():
            if getattr(term, name, None) is not value:
                raise RfemError(
                    f"`{name}` of the {'term' if isinstance(term, Term) else 'output'} {term!r} has changed since "
                    f"{problem.name!r} was first used. {cure}"
                )
    closures = _closures(problem)
    if closures == snapshot.closures:
        return
    try:
        is_same = np.array_equal(_sampled(traced_form(problem)), _sampled(snapshot.form), equal_nan=True)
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
        arrays += jax.tree.leaves([term.coefficients(form.inputs(term), p) for term in form.all_terms])
        arrays += [np.asarray(c.data(form.samples(c).points.T, p)) for c in form.supports]
        arrays += [output.probe(form.anchor(output.place), p) for output in form.outputs.values()]
        if form.shape is not None:
            arrays.append(form.shape.probe(form.domain.coarse_mesh().at_rest(), p))
    return np.concatenate([np.ravel(array) for array in arrays])


def fitted(problem: Problem, mesh: Any) -> tuple[Problem, Mesh | None]:
    """The problem and the mesh that users gave, made to share one domain. The mesh is at rest."""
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


@cached_on_owner
def _on_domain(problem: Problem, other: _SameTopology) -> Problem:
    """The problem on another domain, with the functions that are already traced unless they depend on it."""
    if weak_form(problem).shape is not None:
        return standing_in(problem, other.domain)
    moved = problem.replace(domain=other.domain)
    if weak_form(problem).depends_on_domain:
        return moved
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


def standing_in(problem: Problem, domain: GivenDomain) -> Problem:
    """The problem on a mesh that rfem has made of its domain. Users still see the one that they gave."""
    other = problem.replace(domain=domain)
    vars(other)["_given"] = as_given_problem(problem)
    vars(other)["_shape"] = weak_form(problem).shape
    return other


def as_given_problem(problem: Problem) -> Problem:
    return vars(problem).get("_given", problem)
