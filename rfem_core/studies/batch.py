"""Many cases in one compiled call."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from rfem_core.arrays import compiler
from rfem_core.arrays.devices import over_devices
from rfem_core.arrays.types import Array, padded, to_host
from rfem_core.equations.base import Equation
from rfem_core.equations.cost import is_slow_to_compile
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.util.caching import cached_on_owner

Row = TypeVar("Row")

# A call takes about this many nominal seconds on each device, which repays its overhead and stays in the cache.
BATCH_SECONDS = 0.012
LARGEST_BATCH = 256
# Cases that take less than this come at least in pairs, one for each of two cores.
PAIRED_SECONDS = 1.0
# A sweep of fewer rows is solved before its program would be compiled.
MIN_COMPILED_ROWS = 200
# If compiling is slow, work that will not be repeated stays on the host up to so many solves.
MAX_HOST_SOLVES = 1000


@dataclass(frozen=True, eq=False)
class MeshFamily:
    """A mesh for each case: `one` gives it for a case, and `many` gives them stacked for a batch."""

    one: Callable[[Case], Mesh]
    many: Callable[[Case], Mesh]


def stays_on_host(equation: Equation, solves: int) -> bool:
    """Return whether so many solves take less time on the host than compiling a program for them."""
    return is_slow_to_compile(equation) and solves <= MAX_HOST_SOLVES


@cached_on_owner
def _placer(form: WeakForm) -> Callable[[Mesh, Case], Mesh]:
    return compiler.jit(jax.vmap(form.placed, (None, 0)), pointwise=False, older_generator=False)


def constant_family(form: WeakForm, mesh: Mesh) -> MeshFamily:
    """Return the family of one mesh, placed in the shape of each case."""
    if form.shape.moves:
        return MeshFamily(partial(form.placed, mesh), partial(_placer(form), mesh.at_rest()))

    def copies(cases: Case) -> Mesh:
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (cases.row_count, *leaf.shape)), mesh)

    return MeshFamily(lambda case: mesh, copies)


class Batch(Generic[Row]):
    """Compiles `row(shared, mesh, case)`, a tree of floats that takes these nominal `seconds`, for many cases.

    Unless it `is_sweep`, it runs so briefly that the time to compile it counts for more.
    """

    def __init__(
        self,
        equation: Equation,
        row: Callable[[Any, Mesh, Case], Row],
        seconds: float,
        *,
        largest: int = LARGEST_BATCH,
        is_sweep: bool = True,
    ) -> None:
        fitting = 2 ** np.floor(np.log2(BATCH_SECONDS / seconds))
        least = 2 if seconds < PAIRED_SECONDS else 1
        self.size = int(np.clip(fitting, least, min(largest, LARGEST_BATCH))) * jax.device_count()

        def rows(shared: Array | None, meshes: Mesh, cases: Case) -> Row:
            return over_devices(partial(row, shared))(meshes, cases)

        self._row = row
        self._program = equation.compiled(rows, is_sweep=is_sweep)

    def chunks(
        self, meshes: MeshFamily, cases: Case, shared: Array | None = None, *, on_host: bool = False
    ) -> Iterator[Row]:
        """Yield the rows of each batch in turn. `on_host` computes them one by one, and compiles nothing."""
        size = 1 if on_host else self.size
        for start in range(0, cases.row_count, size):
            indices = np.arange(start, min(start + size, cases.row_count))
            full = cases.rows(padded(indices, size))
            if on_host:
                with np.errstate(all="ignore"):
                    row = self._row(shared, meshes.one(full.rows(0)), full.rows(0))
                rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], row)
            else:
                rows = self._program(shared, to_host(meshes.many(full)), full)
            yield jax.tree.map(itemgetter(slice(len(indices))), to_host(rows))

    def __call__(self, meshes: MeshFamily, cases: Case, *, on_host: bool = False) -> Row:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self.chunks(meshes, cases, on_host=on_host))
