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
from rfem_core.solver.pattern import Pattern, matrix_product
from rfem_core.solver.status import CAUSES, FIRST_TICKET, INACCURATE, SOLVED, solution_status
from rfem_core.util import ops
from rfem_core.util.arrays import Array, Scalar, to_host
from rfem_core.util.errors import RfemError, SolverError


class Solved(NamedTuple):
    """Unless `status` is `SOLVED`, `x` is NaN."""

    x: Float[Array, "... n"]
    status: Array


class LinearSolver:
    """Solves matrices of one pattern: on NumPy arrays, and under `jit`, `vmap`, `scan` and derivatives."""

    def __init__(self, backend: Backend, pattern: Pattern) -> None:
        self.name = backend.name or type(backend).__name__
        self.pattern = pattern
        with self._blaming_backend():
            self.backend = backend.for_pattern(pattern) if pattern.size else backend
        self._host_call = HostCall(self.backend, pattern) if isinstance(self.backend, HostBackend) else None
        self._compiled = jax.jit(self._in_program)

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
        """Each derivative of A x = b is another solve with A, such as A dx = db - dA x, so one factor serves all."""
        held = jax.lax.stop_gradient(values)
        factors = None
        if isinstance(self.backend, DeviceBackend):
            with self._blaming_backend():
                factors = self.backend.factor(self.pattern, held)

        def product(x: jax.Array) -> jax.Array:
            return jnp.stack([matrix_product(self.pattern, values, row) for row in x])

        def solve(_: object, rhs: jax.Array) -> tuple[Array, Array]:
            x, status = self._substitute(factors, held, rhs)
            return x, status

        return Solved(*jax.lax.custom_linear_solve(product, loads, solve, symmetric=True, has_aux=True))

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
