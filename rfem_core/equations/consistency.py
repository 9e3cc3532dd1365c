"""Checks that the data repeat across periodic boundaries, and that the loads balance under `zero_mean`."""

from __future__ import annotations

import jax
import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.fem.integrands import energy_integrands
from rfem_core.fem.lifting import data_at_nodes
from rfem_core.fem.mean import imbalance
from rfem_core.fem.operator import Operator
from rfem_core.fem.quadrature import Rule, rules_by_cost
from rfem_core.fem.space import Space
from rfem_core.fem.spaces import space_on
from rfem_core.form.terms import all_true
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import written
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError

MAX_DATA_MISMATCH = 1e-5  # between periodic partners, as a share of the Dirichlet data
MAX_IMBALANCE = 1e-6  # as a share of the size of the loads
UNCERTAIN_SHARE = 0.2  # an imbalance is put down to quadrature if a longer rule changes it by this share
HOST_POINTS = 2**20  # the most quadrature points that judge the loads on the host
PROGRAM_POINTS = 2**14  # the same, in a compiled program
ROTATION_DEGREES = {2: 6, 3: 4}  # by dimension: the highest order of a curved cell
LONGEST_RULE = 64  # the most points along an axis of a cell


def _data_mismatch(space: Space, mesh: Mesh, case: Case) -> Array:
    """Return how far the data of each node are from those of its partner, and from those that it takes from it."""
    form = space.form
    assert space.representatives is not None
    shared: list[Array] = list(np.zeros((form.components, space.node_count)))
    given = list(shared)
    is_given: list[Array] = list(np.zeros((form.components, space.node_count), bool))
    for condition in (*form.conditions, *form.pins):
        i, is_on = condition.component, space.nodes_on(mesh, condition)
        is_here = space.face_counts(mesh, form.holding_place(condition), with_partners=False) > 0
        data = data_at_nodes(space, mesh, case, condition, is_on)
        shared[i], given[i] = ops.where(is_on, data, shared[i]), ops.where(is_here, data, given[i])
        is_given[i] = is_given[i] | is_here
    data, given_data = ops.stack(shared), ops.stack(given)
    from_partner = ops.absolute(data - data[:, space.representatives])
    from_given = ops.stack(is_given) * ops.absolute(data - given_data)
    return (from_partner + from_given).max(0) / (ops.absolute(given_data).max() + TINY)


@cached_on_owner
def _with_rotations(space: Space) -> Space:
    """Return a space that holds the free motions. On curved cells a rotation is no polynomial of a low degree."""
    form = space.form
    assert form.motions is not None
    if not (space.initial.is_curved and form.motions.coefficients[:, :, 1:].any()):
        return space
    return space_on(form, space.initial, max(space.degree, ROTATION_DEGREES[form.dimension]))


def _imbalance(space: Space, rule: Rule, mesh: Mesh, case: Case) -> Array:
    return imbalance(space, mesh, Operator(space, mesh, case, rule).residual(np.zeros(space.free(mesh).shape)))


def _rules(space: Space, points: int) -> list[Rule]:
    if not energy_integrands(space, lifted=False):
        return [Rule(space.degree + 1)]
    largest = (points / space.initial.cell_count) ** (1 / space.form.dimension)
    return [rule for rule in rules_by_cost(space.degree, min(largest, LONGEST_RULE)) if not rule.graded]


def is_consistent(space: Space, case: Case) -> Array | bool:
    """Return whether `check_consistent` would pass, in a compiled program."""
    form = space.form
    passed: Array | bool = True
    if form.links and not form.is_homogeneous:
        mesh = form.placed(jax.device_put(space.initial), case)
        passed = _data_mismatch(space, mesh, case).max() <= MAX_DATA_MISMATCH
    if form.motions is not None:
        mesh = form.placed(jax.device_put(space.initial), case)
        space = _with_rotations(space)
        longest = _rules(space, PROGRAM_POINTS)[-2:]
        passed = passed & _balances([_imbalance(space, rule, mesh, case) for rule in longest])
    return passed


def _balances(shares: list[Array]) -> Array:
    """Return whether the loads balance, given their imbalances by ever longer rules."""
    uncertainty = ops.absolute(shares[-1] - shares[-2]) if len(shares) > 1 else 0.0
    return all_true(ops.absolute(shares[-1]) <= MAX_IMBALANCE + uncertainty / UNCERTAIN_SHARE)


def check_consistent(space: Space, case: Case) -> None:
    """Raise an `RfemError` if periodic data do not repeat, or if the loads on a free body do not balance."""
    form = space.form
    if form.links and not form.is_homogeneous:
        mesh = form.placed(space.initial, case)
        mismatch = np.asarray(_data_mismatch(space, mesh, case))
        if mismatch.max() > MAX_DATA_MISMATCH:
            point = np.asarray(space.node_positions(mesh))[:, mismatch.argmax()]
            raise RfemError(
                f"The Dirichlet data of {form.name!r}{form.at_label(case)} are not periodic: they differ between "
                f"{written(point)} and its partner. Solve for the periodic part of the solution alone."
            )
    if form.motions is not None:
        _check_balance(_with_rotations(space), case)


def _check_balance(space: Space, case: Case) -> None:
    form = space.form
    shares = []
    for rule in _rules(space, HOST_POINTS):
        with np.errstate(all="ignore"):
            shares.append(_imbalance(space, rule, form.placed(space.initial, case), case))
        if np.abs(shares[-1]).max() <= MAX_IMBALANCE:
            return
    if not _balances(shares):
        what = "forces and their moments" if form.is_elastic else "sources and the fluxes"
        raise RfemError(
            f"The loads of {form.name!r} do not balance{form.at_label(case)}, so with zero_mean it has no "
            f"solution: the {what} leave {np.abs(shares[-1]).max():.2g} of their size. Correct them, or hold the body "
            "by a Dirichlet or Robin condition. On facets that stand for a curve, lengths and areas are a little off."
        )
