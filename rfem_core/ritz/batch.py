"""Many solves in one compiled call."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.assembly.quadrature import Rule
from rfem_core.mesh.base import Mesh
from rfem_core.ritz.accuracy import estimator
from rfem_core.ritz.devices import over_devices
from rfem_core.ritz.discretisation import Discretisation
from rfem_core.ritz.guard import quadrature_gap
from rfem_core.util.arrays import Array, padded, to_host

# From parameter values of shape (batch, p) to as many meshes, stacked.
Meshes = Callable[[Array], Mesh]


def copies(mesh: Mesh) -> Meshes:
    return lambda values: jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(values), *leaf.shape)), mesh)


class Batch:
    """Gives `energy`, `stored`, `status`, the quadrature `gap` and `admitted`; `values` and `estimate` on request."""

    def __init__(
        self,
        d: Discretisation,
        rule: Rule,
        lifted: bool = False,
        points: Array | None = None,
        estimate: Rule | None = None,
    ) -> None:
        self.points, lifted = points, lifted and d.lifts
        seconds = d.seconds(rule) + (0 if estimate is None else estimator(d).rich.seconds(estimate))
        seconds += 0 if points is None else 1e-7 * len(points) * d.degree**d.problem.dimension
        self.size = int(2 ** np.clip(np.floor(np.log2(0.012 / seconds)), seconds < 1, 8)) * jax.device_count()

        def one(points: Array | None, mesh: Mesh, values: Array) -> dict[str, Array]:
            state = d.state(mesh, values, rule, lifted)
            row = {"energy": state.energy, "stored": state.stored, "status": state.status}
            row["admitted"] = d.problem._admits(values).astype(float)
            if not lifted:
                row["gap"] = quadrature_gap(d, mesh, values, state, rule)
            if points is not None:
                row["values"] = d.assembler.evaluate(mesh, state.u, points)[0].T
            if estimate is not None:
                row["estimate"] = estimator(d)(mesh, values, state, estimate)
            return row

        def many(points: Array | None, meshes: Mesh, values: Array) -> dict[str, Array]:
            return over_devices(lambda *row: one(points, *row))(meshes, values)

        self.compiled = d.kept(("batch", rule, lifted, estimate), lambda: d.jit(many))

    def chunks(self, meshes: Meshes, values: Float[Array, "n p"]) -> Iterator[dict[str, Array]]:
        for start in range(0, len(values), self.size):
            rows = values[start : start + self.size]
            full = padded(rows, self.size)
            results = to_host(self.compiled(self.points, to_host(meshes(full)), full))
            yield {name: array[: len(rows)].copy() for name, array in results.items()}

    def __call__(self, meshes: Meshes, values: Float[Array, "n p"]) -> dict[str, Array]:
        chunks = list(self.chunks(meshes, values))
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
