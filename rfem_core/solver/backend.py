"""What a solver backend implements. Differentiation and checking belong to the core."""

from __future__ import annotations

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from rfem_core.solver.pattern import Pattern
from rfem_core.util.errors import unknown


class Backend:
    """Solves symmetric positive definite systems. Derive from `HostBackend` or `DeviceBackend`.

    `name` selects the backend. `options` holds the options that it takes, with their defaults.

    A class that sets `general` also solves systems that are neither symmetric nor definite; a subclass must say so
    again. Their patterns are `general` too, and for their adjoints, whatever solves with a factorisation is given
    `transposed=True`.
    """

    name: str = ""
    options: Mapping[str, Any] = {}
    general: bool = False

    def with_options(self, **options: Any) -> Self:
        """A copy with some options changed."""
        for option in options:
            if option not in self.options:
                raise unknown(f"option of the {self.name} backend", option, self.options)
        changed = copy.copy(self)
        changed.options = {**self.options, **options}
        return changed

    def missing(self) -> str | None:
        """None if the backend can run; otherwise how to install what it lacks."""
        return None

    def cost(self, pattern: Pattern) -> float | None:
        """Roughly the seconds that one solve takes. `auto` picks the lowest, and never one that gives None."""
        return None

    def for_pattern(self, pattern: Pattern) -> Self:
        """The backend that solves all matrices of one pattern: return a copy that holds its analysis."""
        return self

    def __repr__(self) -> str:
        options = f" {dict(self.options)}" if self.options else ""
        return f"<backend {self.name}{options}>"


class HostBackend(Backend, ABC):
    """A backend that runs outside the compiled program, on NumPy arrays. Only `solve` is required.

    It is called by one thread at a time for each pattern, not always the main one, and must not call JAX.
    To report a failure, raise any exception.
    """

    @abstractmethod
    def solve(self, matrix: sparse.csr_array, rhs: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The solution of `matrix @ x = rhs`."""

    def factorize(self, matrix: sparse.csr_array) -> Callable[..., Float[np.ndarray, " n"]]:
        """A function that solves with `matrix`. The adjoint reuses it; it need only last until the next call."""
        return lambda rhs, transposed=False: self.solve(matrix.T.tocsr() if transposed else matrix.copy(), rhs)

    def factorize_batch(
        self, pattern: Pattern, values: Float[np.ndarray, "batch k"]
    ) -> Callable[..., Float[np.ndarray, "batch n"]]:
        """As `factorize`, for many matrices at once. Override it to solve them in parallel."""

        @functools.lru_cache(maxsize=1)
        def factorization(index: int) -> Callable[..., np.ndarray]:
            return self.factorize(pattern.matrix(values[index]))

        def solve(rhs: np.ndarray, **keywords: bool) -> np.ndarray:
            return np.array([factorization(i)(b.copy(), **keywords) if b.any() else b for i, b in enumerate(rhs)])

        return solve

    def solve_batch(
        self, pattern: Pattern, values: Float[np.ndarray, "batch k"], rhs: Float[np.ndarray, "batch loads n"]
    ) -> Float[np.ndarray, "batch loads n"]:
        """Several right-hand sides for each of many matrices, as training for a goal needs. No factor is reused."""
        solutions = []
        for matrix_values, loads in zip(values, rhs):
            solve = self.factorize_batch(pattern, matrix_values[None])
            solutions.append([solve(load[None].copy())[0] for load in loads])
        return np.array(solutions)


class DeviceBackend(Backend, ABC):
    """A backend written in JAX, which runs inside the compiled program. To report a failure, return NaN.

    One that is a `HostBackend` too solves single systems as such, and so compiles nothing for them.
    """

    @abstractmethod
    def factor(self, pattern: Pattern, values: Float[jax.Array, " k"]) -> Any:
        """Any pytree that `substitute` can solve with. The adjoint reuses it."""

    @abstractmethod
    def substitute(self, pattern: Pattern, factors: Any, rhs: Float[jax.Array, " n"]) -> Float[jax.Array, " n"]:
        """The solution for one right-hand side."""


def can_solve(backend: Backend, pattern: Pattern) -> bool:
    """A subclass may rely on a definite matrix where its base class does not."""
    return not pattern.general or bool(vars(type(backend)).get("general"))


def transpose_keywords(transposed: bool) -> dict[str, bool]:
    """The keywords of a solve. A backend for definite matrices gets none."""
    return {"transposed": True} if transposed else {}
