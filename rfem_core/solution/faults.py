"""What goes wrong in a traced solve. A compiled program cannot raise, so each fault gives NaN and keeps its reason."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from rfem_core.arrays.types import Array
from rfem_core.arrays.undefined import undefined_where, with_nan_slopes
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.util.errors import listed


class Fault(NamedTuple):
    """A reason for NaN in the derivatives of some `order` and higher. Order 0 stands for the values."""

    order: int
    reason: str
    output: str = ""  # the one output that it spoils; by default all results
    # It spoils the derivatives in one parameter, or in the node positions; by default in both.
    parameter: str = ""
    is_in_nodes: bool = False

    def culprits(self, mesh: Mesh, case: Case) -> Any:
        if self.parameter:
            return case[self.parameter]
        return mesh.at_rest() if self.is_in_nodes else (mesh, case)


# 1 for each fault that has occurred, and 0 for the others. They are floats, so that a solution can be differentiated.
Faults: TypeAlias = dict[Fault, Array]


def spoilt(value: Array, faults: Faults, mesh: Mesh, case: Case, output: str = "") -> Array:
    """Return a result with NaN for all that the faults spoil. `output` is its name, if it is an output."""
    for fault, has_occurred in faults.items():
        if fault.output not in ("", output):
            continue
        if fault.order:
            value = undefined_where(has_occurred > 0, value, fault.culprits(mesh, case), (mesh, case), fault.order)
        else:
            value = jnp.where(has_occurred > 0, np.nan, value)
    return with_nan_slopes(value, (mesh, case))


def explanation(faults: Faults) -> str:
    """Return one line for each fault that has occurred. For a batch, it names the rows."""
    lines = []
    for fault, has_occurred in sorted(faults.items(), key=lambda item: item[0]):
        if np.any(has_occurred):
            rows = f" Rows: {listed(map(str, np.flatnonzero(has_occurred)))}." if np.ndim(has_occurred) else ""
            lines.append(fault.reason + rows)
    return "\n".join(lines)
