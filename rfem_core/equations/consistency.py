"""What periodic boundaries and `zero_mean` ask of the data: that they repeat, and that the loads balance."""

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
from rfem_core.form.terms import all_true
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import written
from rfem_core.util.errors import RfemError

# As shares of the data, and of the loads.
DATA_MISMATCH = 1e-5
IMBALANCE = 1e-6
# An imbalance may be that of the quadrature if a longer rule changes it by this share of itself.
UNCERTAIN_SHARE = 0.2
# The most points of the rule that judges the loads: on the host, and in a compiled program.
HOST_POINTS = 2**20
PROGRAM_POINTS = 2**14
LONGEST_RULE = 64


def _data_mismatch(space: Space, mesh: Mesh, case: Case) -> Array:
    """At each node, how far its data are from those of its partners, and from those that it gets from them."""
    form = space.form
    assert space.representatives is not None
    shared: list[Array] = list(np.zeros((form.components, space.node_count)))
    own = list(shared)
    is_given: list[Array] = list(np.zeros((form.components, space.node_count), bool))
    for condition in (*form.conditions, *form.pins):
        i, is_on = condition.component, space.nodes_on(mesh, condition)
        is_own = space.face_counts(mesh, form.holding_place(condition), with_partners=False) > 0
        data = data_at_nodes(space, mesh, case, condition, is_on)
        shared[i], own[i] = ops.where(is_on, data, shared[i]), ops.where(is_own, data, own[i])
        is_given[i] = is_given[i] | is_own
    data, own_data = ops.stack(shared), ops.stack(own)
    from_partner = ops.absolute(data - data[:, space.representatives])
    from_own = ops.stack(is_given) * ops.absolute(data - own_data)
    return (from_partner + from_own).max(0) / (ops.absolute(own_data).max() + TINY)


def _imbalance(space: Space, rule: Rule, mesh: Mesh, case: Case) -> Array:
    return imbalance(space, mesh, Operator(space, mesh, case, rule).residual(np.zeros(space.free(mesh).shape)))


def _rules(space: Space, points: int) -> list[Rule]:
    if not energy_integrands(space, False):
        return [Rule(space.degree + 1)]
    largest = (points / space.initial.cell_count) ** (1 / space.form.dimension)
    return [rule for rule in rules_by_cost(space.degree, min(largest, LONGEST_RULE)) if not rule.graded]


def is_consistent(space: Space, case: Case) -> Array | bool:
    """As `check_consistent`, for a compiled program."""
    form = space.form
    passed: Array | bool = True
    if form.links and not form.is_homogeneous:
        mesh = form.placed(jax.device_put(space.initial), case)
        passed = _data_mismatch(space, mesh, case).max() <= DATA_MISMATCH
    if form.motions is not None:
        mesh = form.placed(jax.device_put(space.initial), case)
        longest = _rules(space, PROGRAM_POINTS)[-2:]
        passed = passed & _balances([_imbalance(space, rule, mesh, case) for rule in longest])
    return passed


def _balances(shares: list[Array]) -> Array:
    """`shares` holds the imbalances by ever longer rules."""
    uncertainty = ops.absolute(shares[-1] - shares[-2]) if len(shares) > 1 else 0.0
    return all_true(ops.absolute(shares[-1]) <= IMBALANCE + uncertainty / UNCERTAIN_SHARE)


def check_consistent(space: Space, case: Case) -> None:
    form = space.form
    if form.links and not form.is_homogeneous:
        mesh = form.placed(space.initial, case)
        mismatch = np.asarray(_data_mismatch(space, mesh, case))
        if mismatch.max() > DATA_MISMATCH:
            point = np.asarray(space.node_positions(mesh))[:, mismatch.argmax()]
            raise RfemError(
                f"The Dirichlet data of {form.name!r}{form.at_label(case)} are not periodic: they differ between "
                f"{written(point)} and its partner. Solve for the periodic part of the solution alone."
            )
    if form.motions is not None:
        _check_balance(space, case)


def _check_balance(space: Space, case: Case) -> None:
    form = space.form
    shares = []
    for rule in _rules(space, HOST_POINTS):
        with np.errstate(all="ignore"):
            shares.append(_imbalance(space, rule, form.placed(space.initial, case), case))
        if np.abs(shares[-1]).max() <= IMBALANCE:
            return
    if not _balances(shares):
        what = "forces and their moments" if any(term.plane for term in form.terms) else "sources and the fluxes"
        raise RfemError(
            f"The loads of {form.name!r} do not balance{form.at_label(case)}, so with zero_mean it has no "
            f"solution: the {what} leave {np.abs(shares[-1]).max():.2g} of their size. Correct them, or hold the body "
            "by a Dirichlet or Robin condition. On facets that stand for a curve, lengths and areas are a little off."
        )
