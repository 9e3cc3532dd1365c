"""What periodic boundaries and `zero_mean` ask of the data: that they repeat, and that the loads balance."""

from __future__ import annotations

from functools import partial

import jax
import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.discretisation import Discretisation, executable
from rfem_core.fem.assembler import residual, space_of
from rfem_core.fem.lifting import data_at_nodes
from rfem_core.fem.mean import imbalance
from rfem_core.fem.quadrature import Rule, ladder
from rfem_core.form.terms import all_true
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import written
from rfem_core.problem.parameters import ParameterVector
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


def _data_mismatch(discretisation: Discretisation, mesh: Mesh, parameters: ParameterVector) -> Array:
    """At each node, how far its data are from those of its partners, and from those that it gets from them."""
    form, space = discretisation.form, space_of(discretisation.assembler, "tie periodic boundaries")
    assert space.representatives is not None
    shared: list[Array] = list(np.zeros((form.components, space.node_count)))
    own = list(shared)
    is_given: list[Array] = list(np.zeros((form.components, space.node_count), bool))
    for condition in (*form.conditions, *form.pins):
        i, is_on = condition.component, space.nodes_on(mesh, condition)
        is_own = space.own_nodes(mesh, form.holding_place(condition))
        data = data_at_nodes(space, mesh, form.named(parameters), condition, is_on)
        shared[i], own[i] = ops.where(is_on, data, shared[i]), ops.where(is_own, data, own[i])
        is_given[i] = is_given[i] | is_own
    data, own_data = ops.stack(shared), ops.stack(own)
    from_partner = ops.absolute(data - data[:, space.representatives])
    from_own = ops.stack(is_given) * ops.absolute(data - own_data)
    return (from_partner + from_own).max(0) / (ops.absolute(own_data).max() + TINY)


def _imbalance(discretisation: Discretisation, rule: Rule, mesh: Mesh, parameters: ParameterVector) -> Array:
    assembler = discretisation.assembler
    space, p = space_of(assembler, "balance the loads"), discretisation.form.named(parameters)
    zero = np.zeros((space.form.components, space.node_count))
    return imbalance(space, mesh, residual(assembler, mesh, p, zero, rule))


def _rules(discretisation: Discretisation, points: int) -> list[Rule]:
    if not discretisation.assembler.integrands():
        return [Rule(discretisation.degree + 1)]
    largest = (points / discretisation.initial.cell_count) ** (1 / discretisation.form.dimension)
    return [rule for rule in ladder(discretisation.degree, min(largest, LONGEST_RULE)) if not rule.graded]


def is_consistent(discretisation: Discretisation, parameters: ParameterVector) -> Array | bool:
    """As `check_consistent`, for a compiled program."""
    form = discretisation.form
    passed: Array | bool = True
    if form.links and not form.is_homogeneous:
        mesh = form.placed(jax.device_put(discretisation.initial), parameters)
        passed = _data_mismatch(discretisation, mesh, parameters).max() <= DATA_MISMATCH
    if form.motions is not None:
        mesh = form.placed(jax.device_put(discretisation.initial), parameters)
        longest = _rules(discretisation, PROGRAM_POINTS)[-2:]
        passed = passed & _balances([_imbalance(discretisation, rule, mesh, parameters) for rule in longest])
    return passed


def _balances(shares: list[Array]) -> Array:
    """`shares` holds the imbalances by ever longer rules."""
    uncertainty = ops.absolute(shares[-1] - shares[-2]) if len(shares) > 1 else 0.0
    return all_true(ops.absolute(shares[-1]) <= IMBALANCE + uncertainty / UNCERTAIN_SHARE)


def check_consistent(discretisation: Discretisation, parameters: np.ndarray) -> None:
    form = discretisation.form
    if form.links and not form.is_homogeneous:
        mesh = discretisation.initial_at(parameters)
        mismatch = executable(discretisation, partial(_data_mismatch, discretisation))(mesh, parameters)
        if mismatch.max() > DATA_MISMATCH:
            point = np.asarray(space_of(discretisation.assembler).node_positions(mesh))[:, mismatch.argmax()]
            raise RfemError(
                f"The Dirichlet data of {form.name!r}{form.at_label(parameters)} are not periodic: they differ between "
                f"{written(point)} and its partner. Solve for the periodic part of the solution alone."
            )
    if form.motions is not None:
        _check_balance(discretisation, parameters)


def _check_balance(discretisation: Discretisation, parameters: np.ndarray) -> None:
    form = discretisation.form
    shares = []
    for rule in _rules(discretisation, HOST_POINTS):
        measure = executable(discretisation, partial(_imbalance, discretisation, rule))
        shares.append(measure(discretisation.initial_at(parameters), parameters))
        if np.abs(shares[-1]).max() <= IMBALANCE:
            return
    if not _balances(shares):
        what = "forces and their moments" if any(term.plane for term in form.terms) else "sources and the fluxes"
        raise RfemError(
            f"The loads of {form.name!r} do not balance{form.at_label(parameters)}, so with zero_mean it has no "
            f"solution: the {what} leave {np.abs(shares[-1]).max():.2g} of their size. Correct them, or hold the body "
            "by a Dirichlet or Robin condition. On facets that stand for a curve, lengths and areas are a little off."
        )
