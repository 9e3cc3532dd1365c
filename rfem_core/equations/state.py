"""What a solve returns, and what a later solve may take from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Key
from rfem_core.mesh.base import Mesh
from rfem_core.solver.status import INACCURATE

# Entries that a case may hold for Newton's method: a `Start`, and a looser tolerance.
START, TOLERANCE = Key("start"), Key("tolerance of Newton's method")


class State(NamedTuple):
    """A finite element solution. `stored` is half its squared norm, and `status` is the linear solver's."""

    u: Float[Array, "m nodes"]
    energy: Array
    stored: Array
    status: Array
    # Unless a single mode was picked, all `modes` are there, and u is the lowest that is not rigid.
    eigenvalues: Float[Array, " count"] | None = None
    modes: Float[Array, "count m nodes"] | None = None
    # The solutions of the problems that it reads, each on its mesh; and the same as coefficients in its own space.
    sources: tuple[State, ...] = ()
    fields: tuple[Float[Array, "k nodes"], ...] = ()
    progress: tuple[Array, ...] | None = None  # of Newton's method

    def without_status(self) -> State:
        sources = tuple(source.without_status() for source in self.sources)
        return self._replace(status=np.zeros(()), sources=sources, progress=None)

    @property
    def is_rigid_mode(self) -> bool:
        return self.eigenvalues is not None and not self.stored > 0

    def mode(self, index: int) -> State:
        """Return the state of one of its modes."""
        assert self.modes is not None and self.eigenvalues is not None
        energy = self.eigenvalues[index] / 2
        return self._replace(u=self.modes[index], energy=energy, stored=ops.stop_gradient(energy), modes=None)

    def mapped(self, function: Callable[[Array], Array]) -> State:
        """Return the state with a function applied to each of its differentiable arrays."""
        arrays = {name: getattr(self, name) for name in ("u", "energy", "eigenvalues", "modes")}
        changed: dict[str, Any] = {name: function(array) for name, array in arrays.items() if array is not None}
        return self._replace(**changed)


def worst_status(status: Array, others: Iterable[Array]) -> Array:
    """Return the worst of a solver's status and those of other solvers.

    A status above `INACCURATE` stands for an exception that only its own solver can look up, so the others are capped.
    """
    return ops.stack([status, *(ops.namespace(other).minimum(other, INACCURATE) for other in others)]).max()


class Start(NamedTuple):
    """A solution from which Newton's method goes on, and the mesh that it is on, unless that is the same."""

    state: State
    mesh: Mesh | None = None
