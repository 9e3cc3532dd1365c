"""The one differentiable, checked linear solve that serves every backend."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.solver.backend import Backend, DeviceBackend, HostBackend
from rfem_core.solver.host import FIRST_TICKET, HostCall
from rfem_core.solver.pattern import Pattern
from rfem_core.util.arrays import EPSILON, Array
from rfem_core.util.errors import RfemError, SolverError

# Statuses. From INACCURATE up they blame the backend; below, the matrix, which a wild trial mesh can spoil.
SOLVED, NOT_FINITE, SINGULAR, INACCURATE = 0, 1, 2, 3
RESIDUAL = 1e-6

_CAUSES = {
    NOT_FINITE: "got a system with NaN or infinite entries. Check the coefficients, and the mesh.",
    SINGULAR: (
        "found the matrix singular or not positive definite, or returned NaN. Check that the solution is held "
        "in place and that the coefficients are positive; if they are, try another backend."
    ),
    INACCURATE: (
        f"returned a vector that does not solve the system: its scaled residual is above {RESIDUAL:g}. If it "
        "iterates, it did not converge: tighten its tolerance, or use a direct backend such as 'scipy'."
    ),
}


def solution_status(pattern: Pattern, values: Array, rhs: Array, x: Array) -> Array:
    """Judge x on the system scaled to a unit diagonal, where tiny and large cells count alike."""
    diagonal = values[: pattern.size]
    residual = ((rhs - pattern.multiply(values, x)) ** 2 / diagonal).sum()
    load, size, work = (rhs**2 / diagonal).sum(), (x**2 * diagonal).sum(), (x * rhs).sum()
    accurate = residual <= RESIDUAL**2 * load + (1e3 * EPSILON) ** 2 * size
    # A singular matrix yields a huge vector with a small residual, but its energy is lost in rounding.
    regular = work >= 4 * EPSILON * size
    status = jnp.where(accurate, jnp.where(regular, SOLVED, SINGULAR), INACCURATE)
    status = jnp.where(jnp.isfinite(size) & (diagonal > 0).all(), status, SINGULAR)
    return jnp.where(jnp.isfinite(values.sum() + rhs.sum()), status, NOT_FINITE)


class LinearSolver:
    """Solves matrices of one pattern, under `jit`, `vmap`, `scan` and `grad`."""

    def __init__(self, backend: Backend, pattern: Pattern) -> None:
        self.name, self.pattern = backend.name or type(backend).__name__, pattern
        with self._blaming():
            self.backend = backend.for_pattern(pattern) if pattern.size else backend
        self._host = HostCall(self.backend, pattern) if isinstance(self.backend, HostBackend) else None
        self._solve = jax.custom_vjp(self._checked)
        self._solve.defvjp(self._forward, self._backward)

    def __call__(self, values: Float[Array, " k"], rhs: Float[Array, " n"]) -> tuple[Float[Array, " n"], Array]:
        """The solution and its status. Unless that is `SOLVED`, the solution is NaN."""
        if not self.pattern.size:
            return rhs, jnp.zeros(())
        factors = None
        if isinstance(self.backend, DeviceBackend):
            with self._blaming():
                factors = self.backend.factor(self.pattern, jax.lax.stop_gradient(values))
        return self._solve(factors, values, rhs)

    def _checked(self, factors: Any, values: Array, rhs: Array) -> tuple[Array, Array]:
        if self._host is not None:
            x, ticket = self._host(values, rhs)
        else:
            assert isinstance(self.backend, DeviceBackend)
            with self._blaming():
                x, ticket = self.backend.substitute(self.pattern, factors, rhs).reshape(rhs.shape), 0.0
        status = jnp.maximum(ticket, solution_status(self.pattern, values, rhs, x)).astype(float)
        return jnp.where(status == SOLVED, x, jnp.nan), status

    def _forward(self, factors: Any, values: Array, rhs: Array) -> Any:
        x, status = self._solve(factors, values, rhs)
        return (x, status), (factors, values, x)

    def _backward(self, saved: Any, cotangents: tuple[Array, Array]) -> tuple[None, Array, Array]:
        """With A symmetric, the adjoint solves A y = g, and the cotangent of A is -y x^T."""
        factors, values, x = saved
        y = self._solve(factors, values, cotangents[0])[0]
        (x_row, x_col), (y_row, y_col) = self.pattern._at_ends(x), self.pattern._at_ends(y)
        both = y_row * x_col + y_col * x_row
        return None, -both.at[: self.pattern.size].multiply(0.5), y

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except RfemError:
            raise
        except Exception as error:
            raise SolverError(f"The backend {self.name!r} failed with {type(error).__name__}: {error}") from error

    def raise_for(self, statuses: Array, context: str = "") -> None:
        """Raise a `SolverError` for the worst of these statuses, if it is a failure."""
        status = int(np.max(statuses, initial=SOLVED))
        if status >= FIRST_TICKET and self._host is not None:
            error = self._host.failures.get(status, RuntimeError("see the message of the process where it ran"))
            if isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt
            message = f"The backend {self.name!r} failed{context} with {type(error).__name__}: {error}"
            raise SolverError(message) from error
        if status != SOLVED:
            raise SolverError(f"The backend {self.name!r}{context} {_CAUSES[status]}")
