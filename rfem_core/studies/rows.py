"""The results of many cases, with one row for each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.equations.base import Equation
from rfem_core.equations.norm import Norm
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.base import Mesh


class Rows(NamedTuple):
    """The results of cases. All but the energy and the outputs are there only on request."""

    energy: Float[Array, " n"]
    values: Float[Array, "n points m"] | None
    estimate: Float[Array, " n"] | None
    measures: Float[Array, "n 3"] | None  # the unknowns, and the `size` and `is_homogeneous` of the norm
    outputs: Float[Array, "n outputs"]
    output_estimates: Float[Array, "n outputs"] | None


class Outcome(NamedTuple):
    """The results of a sweep. A case that failed has NaN in `rows`, and its reason in `failures`."""

    rows: Rows
    failures: dict[int, str]
    warnings: dict[int, str]  # of cases that were solved

    def store(self, where: int | slice | np.ndarray, new: Rows) -> None:
        for column, entries in zip(self.rows, new):
            if isinstance(column, np.ndarray):
                column[where] = entries

    def fail(self, row: int, reason: str) -> None:
        self.failures[row] = reason
        self.store(row, Rows(*[np.full((), np.nan)] * len(Rows._fields)))


def empty_outcome(
    form: WeakForm, count: int, points: Array | None, *, estimate: bool, measured: bool = False
) -> Outcome:
    """Return the room for the results of so many cases."""
    outputs = np.empty((count, len(form.outputs)))
    rows = Rows(
        energy=np.empty(count),
        values=None if points is None else np.empty((count, len(points), form.components)),
        estimate=np.empty(count) if estimate else None,
        measures=np.empty((count, 3)) if measured else None,
        outputs=outputs,
        output_estimates=np.empty(outputs.shape) if estimate else None,
    )
    return Outcome(rows, {}, {})


def norm_measures(equation: Equation, mesh: Mesh, norm: Norm) -> Array:
    return ops.stack([equation.space.free(mesh).sum(), norm.size, norm.is_homogeneous]).astype(float)


def as_row(outputs: Mapping[str, Any]) -> Array:
    return ops.stack(list(outputs.values())) if outputs else np.zeros(0)
