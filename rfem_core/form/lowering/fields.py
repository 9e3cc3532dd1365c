"""The problems whose solutions are the `fields` of another."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfem_core.mesh.fitting import GivenDomain, as_domain, blocks_of
from rfem_core.problem.problem import Problem
from rfem_core.util.errors import RfemError, warn


def check_chain(problem: Problem, later: Sequence[Problem] = ()) -> None:
    """Raise unless each field can be solved before the problem that reads it."""
    if problem in later:
        loop = " needs ".join(repr(each.name) for each in (*later[later.index(problem) :], problem))
        raise RfemError(
            f"The `fields` form a loop: {loop}. A chain is solved one problem after another. For problems that act on "
            "each other, write one Residual with a component for each."
        )
    for source in problem.fields.values():
        check_chain(source, (*later, problem))


def shares_mesh(problem: Problem, source: Problem) -> bool:
    """Return whether a source is solved on the problem's mesh: if both have one domain, one shape and one period."""
    is_alike = problem.shape == source.shape and problem.periodic == source.periodic
    return is_alike and _is_same_domain(problem.domain, source.domain)


def warn_of_other_shape(problem: Problem, name: str) -> None:
    """Warn if the problem of a field has the same domain but another shape, since a shape is easily forgotten."""
    source = problem.fields[name]
    if problem.shape != source.shape and _is_same_domain(problem.domain, source.domain):
        warn(
            f"{problem.name!r} and the problem of its field {name!r} have the same domain but not the same `shape`, so "
            "they are solved as two different bodies. If they are one body, give both the same object as `shape`, as "
            "with shape=heat.shape. Two functions count as different even if they have the same formula."
        )


def _is_same_domain(first: GivenDomain, second: GivenDomain) -> bool:
    if blocks_of(first) is None or blocks_of(second) is None:
        return as_domain(first).coarse_mesh().topology is as_domain(second).coarse_mesh().topology
    arrays = as_domain(first).arrays(), as_domain(second).arrays()
    return repr(first) == repr(second) and all(
        np.array_equal(array, arrays[1][name]) for name, array in arrays[0].items()
    )
