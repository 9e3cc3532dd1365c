"""The one differentiable, checked linear solve that serves every backend."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.solver.backend import Backend, DeviceBackend, HostBackend
from rfem_core.solver.host import HostCall
from rfem_core.solver.pattern import Pattern, at_rows_and_cols
from rfem_core.solver.status import CAUSES, FIRST_TICKET, INACCURATE, SOLVED, solution_status
from rfem_core.util import ops
from rfem_core.util.arrays import Array, Scalar, to_host
from rfem_core.util.errors import RfemError, SolverError


class Solved(NamedTuple):
    """Unless `status` is `SOLVED`, `x` is NaN."""

    x: Float[Array, "... n"]
    status: Array


class LinearSolver:
    """Solves matrices of one pattern: on NumPy arrays, and under `jit`, `vmap`, `scan` and `grad`."""

    def __init__(self, backend: Backend, pattern: Pattern) -> None:
        self.name = backend.name or type(backend).__name__
        self.pattern = pattern
        with self._blaming_backend():
            self.backend = backend.for_pattern(pattern) if pattern.size else backend
        self._host_call = HostCall(self.backend, pattern) if isinstance(self.backend, HostBackend) else None
        self._compiled = jax.jit(self._in_program)
        self._differentiable = jax.custom_vjp(self._substitute)
        self._differentiable.defvjp(self._forward, self._backward)

    def __call__(self, values: Float[Array, " k"], rhs: Float[Array, "... n"]) -> Solved:
        """Solve for one right-hand side, or for each row of `rhs` with one factorisation."""
        if not self.pattern.size:
            return Solved(rhs, np.zeros(()))
        loads = rhs.reshape(-1, self.pattern.size)
        if ops.on_jax(values, rhs):
            solved = self._in_program(jnp.asarray(values), jnp.asarray(loads))
        elif self._host_call is not None:
            solved = self._checked(values, loads, *self._host_call(values, loads))
        else:
            solved = to_host(self._compiled(values, loads))
        return Solved(solved.x.reshape(rhs.shape), solved.status)

    def _in_program(self, values: jax.Array, loads: jax.Array) -> Solved:
        factors = None
        if isinstance(self.backend, DeviceBackend):
            with self._blaming_backend():
                factors = self.backend.factor(self.pattern, jax.lax.stop_gradient(values))
        return self._differentiable(factors, values, loads)

    def _substitute(self, factors: Any, values: jax.Array, loads: jax.Array) -> Solved:
        if not isinstance(self.backend, DeviceBackend):
            assert self._host_call is not None
            return self._checked(values, loads, *self._host_call(values, loads))
        with self._blaming_backend():
            x = jnp.stack([self.backend.substitute(self.pattern, factors, b).reshape(b.shape) for b in loads])
        return self._checked(values, loads, x, 0.0)

    def _checked(self, values: Array, loads: Array, x: Array, ticket: Scalar) -> Solved:
        xp = ops.namespace(values, x)
        status = xp.asarray(ticket, float)
        for i in range(len(loads)):
            status = xp.maximum(status, solution_status(self.pattern, values, loads[i], x[i]))
        return Solved(xp.where(status == SOLVED, x, np.nan), status)

    def _forward(self, factors: Any, values: jax.Array, loads: jax.Array) -> tuple[Solved, tuple[Any, Array, Array]]:
        solved = self._differentiable(factors, values, loads)
        return solved, (factors, values, solved.x)

    def _backward(self, saved: tuple[Any, Array, Array], cotangent: Solved) -> tuple[None, Array, Array]:
        """With A symmetric, the adjoint solves A y = g, and the cotangent of A is -y x^T."""
        factors, values, solutions = saved
        adjoints = self._differentiable(factors, values, cotangent.x).x
        products = []
        for x, y in zip(solutions, adjoints):
            x_at_rows, x_at_cols = at_rows_and_cols(self.pattern, x)
            y_at_rows, y_at_cols = at_rows_and_cols(self.pattern, y)
            products.append(y_at_rows * x_at_cols + y_at_cols * x_at_rows)
        # A value off the diagonal stands for two entries, and one on it for a single entry.
        return None, -ops.total(products).at[: self.pattern.size].multiply(0.5), adjoints

    @contextmanager
    def _blaming_backend(self) -> Iterator[None]:
        try:
            yield
        except RfemError:
            raise
        except Exception as error:
            raise SolverError(f"The backend {self.name!r} failed with {type(error).__name__}: {error}") from error

    def raise_for(self, statuses: Scalar, context: str = "") -> None:
        """Raise a `SolverError` for the worst of these statuses, if it is a failure."""
        status = int(np.max(statuses, initial=SOLVED))
        if status >= FIRST_TICKET and self._host_call is not None:
            error = self._host_call.failures.get(status, RuntimeError("see the message of the process where it ran"))
            if isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt
            message = f"The backend {self.name!r} failed{context} with {type(error).__name__}: {error}"
            raise SolverError(message) from error
        if status != SOLVED:
            raise SolverError(f"The backend {self.name!r}{context} {CAUSES[status]}")

    def raise_for_backend(self, statuses: Scalar, context: str) -> None:
        """As `raise_for`, but only where the backend is to blame, and not the matrix."""
        if np.max(statuses, initial=SOLVED) >= INACCURATE:
            self.raise_for(statuses, context)
