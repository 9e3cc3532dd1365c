"""The sparse system for the unknowns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.solver.pattern import Pattern, with_identity_rows


class System(NamedTuple):
    """A linear system: the `values` of a matrix with the assembler's `pattern`, and its `rhs`.

    With x its solution, the coefficients are `assembler.prescribed(mesh, p) + expand(x)`.
    """

    values: Float[Array, " k"]
    rhs: Float[Array, " n"]
    expand: Callable[[Float[Array, " n"]], Float[Array, "m nodes"]]


def deactivated(pattern: Pattern, systems: list[System], is_active: Bool[Array, " n"]) -> list[System]:
    """Systems of one matrix, in which each unknown that is not active has the equation x = 0.

    So the pattern stays the same while the nodes that lie in a hole, or on its boundary, change.
    """
    if isinstance(is_active, np.ndarray) and is_active.all():
        return systems
    values = with_identity_rows(pattern, systems[0].values, is_active)
    return [System(values, ops.where(is_active, system.rhs, 0.0), system.expand) for system in systems]
