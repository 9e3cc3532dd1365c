"""All that a reduced model holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from rfem_core.problem.parameters import Parameter
from rfem_core.programs.program import Program
from rfem_core.programs.running import BatchRunner
from rfem_core.reduction.full_order import FullOrder
from rfem_core.reduction.support import Support
from rfem_core.training.storage import Contents
from rfem_core.util.caching import CacheOwner, cached_on_owner


class Layout:
    """Where the results of a model's program stand. Saved models depend on it.

    `changes` are the relative differences from a richer reduced model: in the energy norm, and then of each output.
    `weights` are those of the trial functions in the solution, or in each mode in turn.
    """

    def __init__(self, output_count: int) -> None:
        self.energy = 0
        self.outputs = slice(1, 1 + output_count)
        self.changes = slice(self.outputs.stop, self.outputs.stop + 1 + output_count)
        self.weights = slice(self.changes.stop, None)


@dataclass(eq=False)
class ReducedRecord(CacheOwner):
    """Holds the program, and `full`: the full-order model, or without the problem what the file holds of that.

    An estimate adds the `mesh_errors` of the full-order model to `scale` times the changes that the program gives.
    """

    name: str
    parameters: Mapping[str, Parameter]
    output_names: Sequence[str]
    mode_count: int
    program: Program
    size: int
    trial: Float[np.ndarray, "count m nodes"]
    mesh_errors: Float[np.ndarray, " 1+outputs"]
    scale: float
    settings: dict[str, Any]
    evaluation: dict[str, Any]
    full: FullOrder | Contents
    support: Support | None = None  # of the user's own samples

    @property
    def layout(self) -> Layout:
        return Layout(len(self.output_names))

    @property
    def eigenvalue_names(self) -> list[str]:
        return [f"eigenvalue_{i}" for i in range(self.mode_count)]

    @cached_on_owner
    def runner(self, stop: int | None) -> BatchRunner:
        """Return the function that gives the results before `stop`, for a table of cases."""
        return BatchRunner(self.program.only(slice(stop)))

    def estimates(self, changes: Float[np.ndarray, "1+outputs cases"]) -> Float[np.ndarray, "1+outputs cases"]:
        return with_mesh_errors(self.scale * changes, self.mesh_errors)


def with_mesh_errors(errors: Float[np.ndarray, "1+outputs cases"], of_mesh: np.ndarray) -> np.ndarray:
    """Return errors against the exact solution, from those against the full-order model and the errors of that."""
    return np.vstack([np.hypot(errors[:1], of_mesh[0]), errors[1:] + of_mesh[1:, None]])
