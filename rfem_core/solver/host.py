"""The call from a compiled program to a backend on the host."""

from __future__ import annotations

import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Float

from rfem_core.solver.backend import HostBackend
from rfem_core.solver.pattern import Pattern
from rfem_core.util.arrays import Array

FIRST_TICKET = 16
_REMEMBERED = 32


class HostCall:
    """An exception cannot cross a compiled program, so it stays here and its ticket travels instead."""

    def __init__(self, backend: HostBackend, pattern: Pattern) -> None:
        self.backend, self.pattern = backend, pattern
        self.failures: dict[int, BaseException] = {}
        self._ticket = FIRST_TICKET
        self._lock = threading.Lock()
        self._latest: tuple[np.ndarray, Callable[[Array], Array]] | None = None

    def __call__(self, values: Float[Array, " k"], rhs: Float[Array, " n"]) -> tuple[Float[Array, " n"], Array]:
        """The solution, and a ticket or zero."""
        shape = jax.ShapeDtypeStruct((self.pattern.size + 1,), np.float64)
        if jax.default_backend() == "cpu":  # works on XLA's own buffers, at a fraction of pure_callback's overhead
            packed = buffer_callback(self._fill, shape, vmap_method="broadcast_all")(values, rhs)
        else:
            packed = jax.pure_callback(self._solve, shape, values, rhs, vmap_method="broadcast_all")
        return packed[:-1], packed[-1]

    def _fill(self, context: object, out: Array, values: Array, rhs: Array) -> None:
        np.asarray(out)[...] = self._solve(values, rhs)

    def _solve(self, values: Array, rhs: Array) -> np.ndarray:
        n, values, rhs = self.pattern.size, np.asarray(values), np.asarray(rhs)
        shape, values, rhs = ((*rhs.shape[:-1], n + 1), values.reshape(-1, values.shape[-1]), rhs.reshape(-1, n))
        # Any entry that is not finite spoils the diagonal too, or else the check that follows the solve.
        finite = np.isfinite(values[:, :n].sum(1) + rhs.sum(1))
        packed = np.zeros((len(rhs), n + 1))
        if not finite.all():
            packed[~finite, :n], values, rhs = np.nan, values[finite], rhs[finite]
        if rhs.any():
            with self._lock:
                packed[finite] = self._attempt(values, rhs)
        return packed.reshape(shape)

    def _attempt(self, values: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        packed = np.zeros((len(rhs), self.pattern.size + 1))
        try:
            if self._latest is None or not np.array_equal(self._latest[0], values):
                self._latest, kept = None, values.copy()
                self._latest = kept, self.backend.factorize_batch(self.pattern, kept)
            solution = np.asarray(self._latest[1](rhs.copy()), float)
            if solution.shape != rhs.shape:
                raise ValueError(f"it returned shape {solution.shape[1:]} for a system of order {rhs.shape[1]}")
            packed[:, :-1] = solution
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            self._latest = None
            self._ticket += 1
            self.failures.pop(self._ticket - _REMEMBERED, None)
            self.failures[self._ticket] = error
            packed[:, :-1], packed[:, -1] = np.nan, self._ticket
        return packed
