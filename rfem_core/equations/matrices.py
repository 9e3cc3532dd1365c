"""The matrix of an operator, which the rows of a sweep share for as long as only their loads differ."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from rfem_core.fem.operator import Operator
from rfem_core.fem.unknowns import SparseMatrix, Unknowns
from rfem_core.form.weak_form import WeakForm
from rfem_core.util.terminal import show_stage

# The latest matrix of each set of unknowns, after all that it depends on.
_kept: ContextVar[dict[Unknowns, tuple[object, SparseMatrix]] | None] = ContextVar("kept_matrices", default=None)


@contextmanager
def sharing_matrices() -> Iterator[None]:
    """Keep the latest matrix of each equation within this block. Its solver then keeps the factors too."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def _reads_fields(form: WeakForm) -> bool:
    return any(term.has_blocks and term.coefficients.fields for term in form.terms)


def names_in_matrix(form: WeakForm) -> list[Any]:
    """Return the entries of a case that the coefficients of the matrix may read."""
    if _reads_fields(form):
        return list(form.parameters)
    return list(dict.fromkeys(name for term in form.terms if term.has_blocks for name in term.coefficients.used_names))


def matrix_of(operator: Operator, unknowns: Unknowns) -> SparseMatrix:
    """Assemble the Jacobian of a linear operator, unless it has been kept."""
    kept, jacobian = _kept.get(), operator.jacobian()
    if kept is None or jacobian.is_compiled or _reads_fields(operator.form):
        show_stage("assembling")
        return unknowns.assemble(jacobian, operator.free())
    arrays = jax.tree.leaves((operator.mesh, [operator.case[name] for name in names_in_matrix(operator.form)]))
    inputs = operator.rule, [np.asarray(array).tobytes() for array in arrays]
    if unknowns not in kept or kept[unknowns][0] != inputs:
        kept.pop(unknowns, None)  # frees its memory before the next is made
        kept[unknowns] = inputs, unknowns.assemble(jacobian, operator.free())
    return kept[unknowns][1]
