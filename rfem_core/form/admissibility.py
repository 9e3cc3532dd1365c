"""Whether a problem is well posed for some parameter values, judged at sample points before any long work."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.form.bodies import bodies_of, hinge_message, hinge_of, linked_parts
from rfem_core.form.geometry import checked_domain, shape_tests
from rfem_core.form.supports import Motions, rigid_motions
from rfem_core.form.terms import CheckedTerm, all_true
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import STATE, Case
from rfem_core.mesh.domain import Domain, Samples
from rfem_core.mesh.names import written
from rfem_core.problem.terms import MATRIX_SLACK, Blocks, Requirements, is_positive_definite
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError

# Supports leave a motion free if its singular value is below this share of the largest, or of a unit displacement.
RANK_TOLERANCE = 1e-9
# The bound is wider with rollers, since the normals of a curve are known less exactly than positions.
ROLLER_RANK_TOLERANCE = 1e-4
_NOT_FINITE = "it gives NaN or infinity; look for a root, logarithm or division outside its range"


def _requirements(form: WeakForm, term: CheckedTerm, domain: Domain, case: Case) -> Requirements:
    """Return the requirements of a term, unless they depend on a field. `fem.fields` checks those, once it is known."""
    if set(term.requirements.fields) - {STATE}:
        return {}
    case = form.defaults | case.without_fields
    return term.requirements(form.inputs(term, domain if term.requirements.varies else None), case)


def is_admissible(form: WeakForm, case: Case) -> Array:
    """Return whether a case passes the tests of `check_admissible` that the parameters can change. It can be traced.

    Data that are not finite and a missing support need no test here, since the solve then fails.
    """
    domain = form.domain_at(case)
    tests = [test.constant(case) for _, test in form.requires]
    tests += [all_true(test.holds) for test in shape_tests(form, domain)]
    for term in form.terms:
        if term.requirements.used_names or (term.requirements.varies and form.shape.moves):
            tests += [all_true(passed) for passed in _requirements(form, term, domain, case).values()]
    return ops.namespace(tests).array(tests, bool).all()


def has_semidefinite_blocks(form: WeakForm, case: Case) -> Array:
    """Return whether no term is negative at any sample point, in which case the form cannot be indefinite."""
    terms = (term for term in form.terms if term.may_be_indefinite)
    blocks = (term.coefficients(form.inputs(term, form.domain_at(case)), case).blocks for term in terms)
    return all_true(ops.stack(list(map(are_semidefinite, blocks))))


def are_semidefinite(blocks: Blocks) -> Array:
    """Return whether symmetric blocks are nowhere negative, at all the points that their arrays end in."""
    xp = ops.namespace(blocks)
    orders = sorted({a for pair in blocks for a in pair})
    zero = 0 * ops.total(blocks.values())
    matrix = xp.concatenate([xp.concatenate([zero + blocks.get((a, b), 0) for b in orders], 1) for a in orders])
    matrix = matrix.reshape(len(matrix), len(matrix), -1)
    shift = MATRIX_SLACK * ops.absolute(matrix).max((0, 1)) + TINY
    return all_true(is_positive_definite(matrix + shift * np.eye(len(matrix))[..., None]))


def check_admissible(form: WeakForm, case: Case) -> None:
    """Raise an `RfemError` that says why, if the problem is ill posed."""
    label = form.case_label(case)
    for message, test in form.requires:
        if not test.constant(case):
            raise RfemError(f"The problem {label} is not well posed: {message}.")
    domain = checked_domain(form, case)
    actions = []
    for term in form.all_terms:
        samples = form.samples(term, domain)
        is_finite = _is_finite([] if term.coefficients.fields else term.coefficients(form.inputs(term, domain), case))
        requirements = _requirements(form, term, domain, case)
        for message, passed in requirements.items():
            _require(passed | ~is_finite, samples, label, term.label, message)
        failed = [message for message, passed in requirements.items() if not passed.all()]
        _require(is_finite, samples, label, term.label, ", or ".join([*failed, _NOT_FINITE]))
        actions.append(_action(form, term, domain, case))
    for condition in (support for support in form.supports if not support.data.fields):
        samples = form.samples(condition, domain)
        _require(_is_finite(condition.data(samples.points.T, case)), samples, label, condition.label, _NOT_FINITE)
    # What follows depends only on where the terms act, which rarely changes with the parameters.
    signature = b"".join(np.packbits(mask).tobytes() for action in actions for mask in action)
    if signature not in _sound_signatures(form):
        _check_ellipticity(form, label, actions)
        _check_support(form, label, actions)
        _sound_signatures(form)[:] = [signature]


@cached_on_owner
def _sound_signatures(form: WeakForm) -> list[bytes]:
    return []


def _is_finite(arrays: object) -> Bool[np.ndarray, " n"]:
    is_finite = np.ones(1, bool)
    for array in jax.tree.leaves(arrays):
        is_finite = is_finite & np.isfinite(array).reshape(-1, array.shape[-1]).all(0)
    return is_finite


def _require(passed: Array, samples: Samples, label: str, what: str, message: str) -> None:
    if not passed.all():
        raise RfemError(f"In {label}, {what} fails at x = {written(samples.points[np.argmin(passed)])}: {message}.")


class _Action(NamedTuple):
    """Where a term resists a gradient, and where it resists the value of each component. n is 1 if it is constant."""

    on_gradient: Bool[np.ndarray, " n"]
    on_value: Bool[np.ndarray, "n m"]


def _action(form: WeakForm, term: CheckedTerm, domain: Domain | None, case: Case) -> _Action:
    m = form.components
    function = term.norm or term.coefficients
    if function.fields or term.law is not None:  # then all counts that is not proved to be zero
        blocks = {key: 1.0 * ~is_zero[..., None] for key, is_zero in function.is_always_zero.blocks.items()}
    else:
        blocks = function(form.inputs(term, domain), case).blocks
    blocks = {} if term.is_mass else blocks
    on_gradient = np.zeros(1, bool)
    on_value = np.zeros((1, m), bool)
    for (a, b), block in blocks.items():
        if a == b == 0:
            on_value = np.diagonal(block) > 0
        elif a == b:
            on_gradient = on_gradient | (np.trace(block) > 0)
    return _Action(on_gradient, on_value)


def _selected(samples: Samples, mask: np.ndarray) -> Samples:
    mask = np.broadcast_to(mask, samples.parts.shape)
    return Samples(samples.points[mask], samples.parts[mask])


def _check_ellipticity(form: WeakForm, label: str, actions: list[_Action]) -> None:
    is_stiff = np.zeros(len(form.domain.components()), bool)
    for term, action in zip(form.terms, actions):
        if term.on is None:
            is_stiff[_selected(form.samples(term), action.on_gradient).parts] = True
    everywhere = form.domain.sample()
    message = (
        "no Diffusion, Elasticity, coercive Bilinear or other term in the gradient acts there; give every region one"
    )
    _require(is_stiff[everywhere.parts], everywhere, label, "ellipticity", message)


def _check_support(form: WeakForm, label: str, actions: list[_Action]) -> None:
    """Raise unless every connected piece is held against each motion that costs no energy."""
    pieces = _free_motions(form, actions)
    if any(len(motions.coefficients) for motions in pieces) and (hinge := hinge_of(form)) is not None:
        raise RfemError(f"In {label}, {hinge_message(hinge)} Join them by a face, part them, or hold each in place.")
    if form.modes:
        if sum(len(motions.coefficients) for motions in pieces) != form.rigid_modes:
            raise RfemError(
                f"In {label}, the body is held otherwise than at the defaults, so it has another number of rigid "
                "modes. Keep the stiffness of its supports above zero, or make a Problem for this case alone."
            )
        return
    for motions in pieces:
        if len(motions.coefficients):
            where = f" on the piece of the domain at {written(motions.centre)}" if len(pieces) > 1 else ""
            motion = "a rigid motion" if form.is_elastic else "a constant"
            other_cure = "" if form.is_general else " If the loads balance, zero_mean=True will do."
            raise RfemError(
                f"In {label}, nothing holds the solution in place{where}: {motion} can be added to it, "
                "so the system is singular. Add a support: a Dirichlet condition, or a Robin or Reaction term."
                + other_cure
            )


def free_motions(form: WeakForm) -> list[Motions]:
    """Return for each connected piece the motions that nothing resists at the default parameters."""
    case = form.defaults
    return _free_motions(form, [_action(form, term, None, case) for term in form.terms])


def _free_motions(form: WeakForm, actions: list[_Action]) -> list[Motions]:
    m = form.components
    axes = np.eye(m)
    # Points, each with the direction that is held there.
    supports = [(form.samples(condition), axes[condition.component]) for condition in form.held]
    for term, action in zip(form.terms, actions):
        supports += [(_selected(form.samples(term), action.on_value[:, i]), axes[i]) for i in range(m)]
    if form.rollers:
        rolling = form.domain.roller_samples([roller.on for roller in form.rollers])
        supports.append((rolling, rolling.normals))
    piece_of = bodies_of(form)
    everywhere = form.domain.sample()
    size = np.ptp(everywhere.points, axis=0).max() or 1.0

    found = []
    pieces, first_samples = np.unique(piece_of[everywhere.parts], return_index=True)
    for piece, centre in zip(pieces, everywhere.points[first_samples]):
        motions = rigid_motions(m, form.is_elastic, centre, size)
        count = len(motions.coefficients)
        # One row for each support, with the displacement that each motion gives it.
        rows = [np.zeros((count, count))]
        for samples, direction in supports:
            displacements = (np.asarray(motions.at(samples.points.T)).T * direction[..., None]).sum(1)
            rows.append(displacements[piece_of[samples.parts] == piece])
        for link in form.links:
            if piece in piece_of[linked_parts(form, link)]:
                rows.append((motions.coefficients[:, :, 1:] @ form.domain.coarse_mesh().period(link)).T)
        _, strengths, combinations = np.linalg.svd(np.concatenate(rows), full_matrices=False)
        tolerance = ROLLER_RANK_TOLERANCE if form.rollers else RANK_TOLERANCE
        found.append(motions.combined(combinations[strengths <= tolerance * max(strengths[0], 1.0)]))
    return found
