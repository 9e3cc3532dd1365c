"""The one differentiable, checked linear solve that serves every backend."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, Scalar, to_host
from rfem_core.solver.backend import Backend, DeviceBackend, HostBackend, can_solve, check_fits, transpose_keywords
from rfem_core.solver.host import HostCall
from rfem_core.solver.krylov import flexible_gmres
from rfem_core.solver.pattern import Pattern, matrix_product, transposed_values
from rfem_core.solver.status import FIRST_TICKET, INACCURATE, NOT_CONVERGED, SOLVED, cause_of, solution_status
from rfem_core.util.errors import RfemError, SolverError

# The residual that a rough solve asks for, and the one that it accepts. Backends measure it in norms of their own.
ROUGH_TOLERANCE = 1e-4
ROUGH_RESIDUAL = 1e-2
# Newton's method reuses the factors of a matrix that is at least so large, for up to so many steps of GMRES.
MIN_REUSED_SIZE, MIN_REUSED_BAND, MAX_REUSED_STEPS = 2000, 150, 10


class Solved(NamedTuple):
    """A solution and its status. Unless `status` is `SOLVED`, `x` is NaN."""

    x: Float[Array, "... n"]
    status: Array


class LinearSolver:
    """Solves matrices of one pattern: on NumPy arrays, and under `jit`, `vmap`, `scan` and derivatives."""

    def __init__(self, backend: Backend, pattern: Pattern) -> None:
        self.name = backend.name or type(backend).__name__
        self.pattern = pattern
        if not can_solve(backend, pattern):
            raise RfemError(
                f"The backend {self.name!r} solves only symmetric positive definite systems, and this problem has "
                "another kind. Use backend='auto', or one that is `general`, such as 'scipy'."
            )
        check_fits(backend, pattern)
        with self._blaming_backend():
            self.backend = backend.for_pattern(pattern) if pattern.size else backend
        self.host_call = HostCall(self.backend, pattern) if isinstance(self.backend, HostBackend) else None
        self._compiled = jax.jit(self._in_program, static_argnums=2)

    def __call__(self, values: Float[Array, " k"], rhs: Float[Array, "... n"], transposed: bool = False) -> Solved:
        """Solve for one right-hand side, or for each row of `rhs` with one factorisation."""
        if not self.pattern.size:
            return Solved(rhs, np.zeros(()))
        loads = rhs.reshape(-1, self.pattern.size)
        transposed = transposed and self.pattern.general
        if ops.on_jax(values, rhs):
            solved = self._in_program(jnp.asarray(values), jnp.asarray(loads), transposed)
        elif self.host_call is not None:
            solved = self._on_host(values, loads, transposed)
        else:
            solved = to_host(self._compiled(values, loads, transposed))
        return Solved(solved.x.reshape(rhs.shape), solved.status)

    def for_newton(
        self, values: Float[Array, " k"], rhs: Float[Array, " n"], tolerance: Any, *, follows_like: Array
    ) -> Solved:
        """Solve for a correction, with no derivative, and only to a relative `tolerance` where that saves time.

        If it `follows_like` matrices, the latest factors may serve as a preconditioner. The status may decide what a
        program does next. That of a differentiable solve may not, since `vmap` batches it with the tangents.
        """
        if not self.pattern.size:
            return self(values, rhs)
        if not ops.on_jax(values, rhs):
            if self.backend.iterative:
                return self.roughly(np.asarray(values), np.asarray(rhs), float(tolerance))
            is_costly = self.pattern.size >= MIN_REUSED_SIZE and self.pattern.band[0] >= MIN_REUSED_BAND
            return (is_costly and follows_like and self._by_latest_factors(values, rhs, tolerance)) or self(values, rhs)
        values = jnp.asarray(values)
        x, status = self._substitute(self._factors(values), values, jnp.asarray(rhs)[None], False)
        return Solved(x[0], status)

    def _by_latest_factors(self, values: Any, rhs: Any, tolerance: float) -> Solved | None:
        """Solve roughly by GMRES, with the latest factors. Return None if that takes too many steps."""
        latest = None if self.host_call is None else self.host_call.latest_values
        if latest is None or not np.isfinite(values.sum() + rhs.sum()):
            return None
        with self._blaming_backend(), self.factorisation(latest) as solve:
            x, is_met = flexible_gmres(self.pattern.matrix(values), rhs, solve, tolerance, steps=MAX_REUSED_STEPS)
        is_solved = is_met and solution_status(self.pattern, values, rhs, x, ROUGH_RESIDUAL) == SOLVED
        return Solved(x, np.zeros(())) if is_solved else None

    def _factors(self, values: jax.Array) -> PyTree:
        with self._blaming_backend():
            return self.backend.factor(self.pattern, values) if isinstance(self.backend, DeviceBackend) else None

    def roughly(
        self, values: Float[np.ndarray, " k"], rhs: Float[np.ndarray, " n"], tolerance: float = ROUGH_TOLERANCE
    ) -> Solved:
        """Solve to a few digits, with a backend that is `iterative`. That is enough for a small correction."""
        assert self.host_call is not None
        [x], ticket = self.host_call(values, rhs[None], tolerance=tolerance)
        return Solved(x, np.maximum(ticket, solution_status(self.pattern, values, rhs, x, ROUGH_RESIDUAL)))

    def _in_program(self, values: jax.Array, loads: jax.Array, transposed: bool) -> Solved:
        """Solve under JAX. Each derivative of A x = b is a solve with A, A dx = db - dA x, so one factor serves all."""
        held = jax.lax.stop_gradient(values)
        factors = self._factors(held)

        def product(x: jax.Array) -> jax.Array:
            return jnp.stack([matrix_product(self.pattern, self._oriented(values, transposed), row) for row in x])

        def solve(is_transposed: bool, _: object, rhs: jax.Array) -> tuple[Array, Array]:
            x, status = self._substitute(factors, held, rhs, is_transposed)
            return x, status

        is_symmetric = not self.pattern.general
        adjoint = None if is_symmetric else partial(solve, not transposed)
        forward = partial(solve, transposed)
        x, status = jax.lax.custom_linear_solve(product, loads, forward, adjoint, is_symmetric, has_aux=True)
        return Solved(x, status)

    def _oriented(self, values: Array, transposed: bool) -> Array:
        return transposed_values(self.pattern, values) if transposed else values

    def _on_host(self, values: Array, loads: Array, transposed: bool) -> Solved:
        assert self.host_call is not None
        x, ticket = self.host_call(values, loads, **transpose_keywords(transposed))
        return self._checked(values, loads, transposed, x, ticket)

    def _substitute(self, factors: PyTree, values: jax.Array, loads: jax.Array, transposed: bool) -> Solved:
        if not isinstance(self.backend, DeviceBackend):
            return self._on_host(values, loads, transposed)
        with self._blaming_backend():
            substitute, keywords = self.backend.substitute, transpose_keywords(transposed)
            x = jnp.stack([substitute(self.pattern, factors, b, **keywords).reshape(b.shape) for b in loads])
        return self._checked(values, loads, transposed, x, 0.0)

    def _checked(self, values: Array, loads: Array, transposed: bool, x: Array, ticket: Scalar) -> Solved:
        values = self._oriented(values, transposed)
        xp = ops.namespace(values, x)
        status = xp.asarray(ticket, float)
        for i in range(len(loads)):
            status = xp.maximum(status, solution_status(self.pattern, values, loads[i], x[i]))
        return Solved(xp.where(status == SOLVED, x, np.nan), status)

    @contextmanager
    def factorisation(self, values: Float[np.ndarray, " k"]) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        """Yield a function that solves NumPy vectors with this matrix, for many solves in turn. They are unchecked."""
        if self.host_call is not None:
            with self.host_call.factorisation(values) as solve:
                yield solve
        else:
            factor, substitute = self._compiled_parts
            factors = factor(values)
            yield lambda rhs: np.array(substitute(factors, rhs))

    @cached_property
    def _compiled_parts(self) -> tuple[Callable[..., PyTree], Callable[..., jax.Array]]:
        assert isinstance(self.backend, DeviceBackend)
        factor = jax.jit(partial(self.backend.factor, self.pattern))
        return factor, jax.jit(partial(self.backend.substitute, self.pattern))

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
        if status >= FIRST_TICKET and self.host_call is not None:
            error = self.host_call.failures.get(status, RuntimeError("see the message of the process where it ran"))
            if isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt
            message = f"The backend {self.name!r} failed{context} with {type(error).__name__}: {error}"
            raise SolverError(message) from error
        if status == NOT_CONVERGED:
            raise SolverError(f"Newton's method did not converge{context}. Solve a case alone to see how far it gets.")
        if status != SOLVED:
            raise SolverError(f"The backend {self.name!r}{context} {cause_of(status, self.pattern)}")

    def raise_for_backend(self, statuses: Scalar, context: str) -> None:
        """Raise as `raise_for` does, but only if the backend is to blame, and not the matrix."""
        if np.max(statuses, initial=SOLVED) >= INACCURATE:
            self.raise_for(statuses, context)
