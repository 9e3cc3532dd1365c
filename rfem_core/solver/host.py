"""The call to a backend on the host, from NumPy code or from a compiled program."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.solver.backend import HostBackend
from rfem_core.solver.pattern import Pattern
from rfem_core.solver.status import FIRST_TICKET
from rfem_core.util.terminal import show_stage

MAX_FAILURES_KEPT = 32  # each holds a traceback, and with it the arrays of its solve
LARGE_MATRIX = 1_000_000  # values; only the latest factors of such matrices are kept, whatever their patterns


class _Factorisation(NamedTuple):
    values: Float[np.ndarray, "batch k"]
    solve: Callable[..., np.ndarray]


class HostCall:
    """Calls a host backend for the matrices of one pattern.

    An exception cannot cross a compiled program. So it stays in `failures`, and its number there, the ticket, is
    returned as the status.
    """

    _latest_large: ClassVar[Callable[[], HostCall | None]] = staticmethod(lambda: None)

    def __init__(self, backend: HostBackend, pattern: Pattern) -> None:
        self.backend = backend
        self.pattern = pattern
        self.failures: dict[int, BaseException] = {}
        self._ticket = FIRST_TICKET
        self._lock = threading.Lock()
        self._latest: _Factorisation | None = None

    def __call__(
        self, values: Float[Array, " k"], rhs: Float[Array, "loads n"], **keywords: Any
    ) -> tuple[Array, Array]:
        """Return the solution for each load, and the ticket of a failure or zero. The backend gets the keywords."""
        if ops.on_jax(values, rhs):
            packed = self._from_program(keywords, values, rhs)
        else:
            packed = self._solve(keywords, values, rhs)
        return packed[:, :-1], packed[0, -1]

    def _from_program(self, keywords: dict[str, Any], values: Array, rhs: Array) -> Array:
        shape = jax.ShapeDtypeStruct((len(rhs), self.pattern.size + 1), np.float64)
        buffer_callback = _buffer_callback() if jax.default_backend() == "cpu" else None
        if buffer_callback is None:
            return jax.pure_callback(partial(self._solve, keywords), shape, values, rhs, vmap_method="expand_dims")
        return buffer_callback(partial(self._fill, keywords), shape, vmap_method="expand_dims")(values, rhs)

    def _fill(self, keywords: dict[str, Any], context: object, out: Array, values: Array, rhs: Array) -> None:
        np.asarray(out)[...] = self._solve(keywords, values, rhs)

    def _solve(
        self, keywords: dict[str, Any], given_values: Float[Array, "... k"], given_rhs: Float[Array, "... loads n"]
    ) -> np.ndarray:
        """Return each solution, followed by the ticket. One matrix with a batch of loads is factorised once."""
        n, k = self.pattern.size, len(self.pattern.rows)
        values, rhs = np.asarray(given_values), np.asarray(given_rhs)
        batch = np.broadcast_shapes(values.shape[:-1], rhs.shape[:-2])
        shape = (*batch, rhs.shape[-2])
        values = (values if values.size == k else np.broadcast_to(values, (*batch, k))).reshape(-1, k)
        rhs = np.broadcast_to(rhs, (*shape, n)).reshape(len(values), -1, n)
        packed = np.zeros((*rhs.shape[:2], n + 1))
        # Any entry that is not finite spoils the diagonal too, or else the check that follows the solve.
        is_finite = np.isfinite(values[:, :n].sum(1))
        is_sound = is_finite[:, None] & np.isfinite(rhs.sum(2))
        if not is_sound.all():
            values, rhs = values[is_finite], np.where(is_sound[..., None], rhs, 0.0)[is_finite]
        if rhs.any():
            with self._lock:
                packed[is_finite] = self._attempt(values, rhs, keywords)
        packed[~is_sound, :n] = np.nan
        return packed.reshape(*shape, n + 1)

    def _attempt(self, values: np.ndarray, rhs: np.ndarray, keywords: dict[str, Any]) -> np.ndarray:
        """Call the backend. Whatever it raises turns into NaN and a ticket."""
        packed = np.zeros((*rhs.shape[:2], self.pattern.size + 1))
        load_count = rhs.shape[1]
        try:
            if load_count > 1 and len(values) > 1 and not self.pattern.general:
                self._latest = None
                packed[..., :-1] = _checked_shape(
                    self.backend.solve_batch(self.pattern, values.copy(), rhs.copy()), rhs.shape
                )
            else:
                solve = partial(self._factorised(values), **keywords)
                for load in range(load_count):
                    packed[:, load, :-1] = _checked_shape(solve(rhs[:, load].copy()), rhs[:, load].shape)
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            packed[..., :-1] = np.nan
            packed[..., -1] = self.ticket_for(error)
        return packed

    @property
    def latest_values(self) -> Float[np.ndarray, " k"] | None:
        """The matrix whose factors it holds, if that is a single one."""
        latest = self._latest
        return latest.values[0] if latest is not None and len(latest.values) == 1 else None

    def ticket_for(self, error: BaseException) -> int:
        self._latest = None
        self._ticket += 1
        self.failures.pop(self._ticket - MAX_FAILURES_KEPT, None)
        self.failures[self._ticket] = error
        return self._ticket

    @contextmanager
    def factorisation(self, values: Float[np.ndarray, " k"]) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        """Yield a function that solves with this matrix, for many solves in turn. They are not checked."""
        with self._lock:
            solve = self._factorised(values[None])
            yield lambda rhs: _checked_shape(solve(rhs[None].copy()), (1, len(rhs)))[0]

    def _factorised(self, values: np.ndarray) -> Callable[..., np.ndarray]:
        """Return a function that solves with these matrices. The latest factors are reused, as by an adjoint."""
        latest = self._latest
        if latest is None or not np.array_equal(latest.values, values):
            latest = self._latest = None  # frees its memory before the next is made
            if len(self.pattern.rows) >= LARGE_MATRIX:
                if (other := HostCall._latest_large()) is not None:
                    other._latest = None
                HostCall._latest_large = weakref.ref(self)
            show_stage(f"solving for {self.pattern.size:,} unknowns with {self.backend.name}")
            kept_values = values.copy()
            latest = self._latest = _Factorisation(kept_values, self.backend.factorize_batch(self.pattern, kept_values))
        return latest.solve


def _buffer_callback() -> Callable | None:
    """Return JAX's callback on XLA's buffers, which has less overhead than `pure_callback`; None if JAX lacks it."""
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        return None
    return buffer_callback


def _checked_shape(returned: object, shape: tuple[int, ...]) -> np.ndarray:
    solution = np.asarray(returned, float)
    if solution.shape != shape:
        raise ValueError(f"it returned shape {solution.shape[1:]} for a system of order {shape[-1]}")
    return solution
