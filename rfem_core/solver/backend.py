"""The interfaces that a solver backend implements, and the choice of a backend by its name or its cost."""

from __future__ import annotations

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self
from weakref import WeakValueDictionary

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy import sparse

from rfem_core.plugins.catalogue import Catalogue
from rfem_core.solver.pattern import Pattern
from rfem_core.util.errors import RfemError, unknown
from rfem_core.util.memory import total_bytes

# For `auto`, a solve may take so many bytes at no cost, and each further one is as bad as so many seconds.
FREE_BYTES = 3e8
SECONDS_PER_BYTE = 4e-9


class Backend:
    """Solves symmetric positive definite systems. Derive from `HostBackend` or `DeviceBackend`.

    `name` selects the backend. `options` holds the options that it takes, with their defaults.

    A class that sets `general` also solves systems that are neither symmetric nor definite; a subclass must say so
    again. Their patterns are `general` too, and for their adjoints, whatever solves with a factorisation is given
    `transposed=True`.

    If a host backend sets `iterative`, the function from its `factorize_batch` is given `tolerance=` where a rough
    solution is enough. It may then stop once the residual has fallen by that factor.
    """

    name: str = ""
    options: Mapping[str, Any] = {}
    general: bool = False
    iterative: bool = False

    def with_options(self, **options: Any) -> Self:
        """Return a copy with some options changed."""
        for option in options:
            if option not in self.options:
                raise unknown(f"option of the {self.name} backend", option, self.options)
        changed = copy.copy(self)
        changed.options = {**self.options, **options}
        return changed

    def missing(self) -> str | None:
        """Return None if the backend can run, and otherwise how to install what it lacks."""
        return None

    def cost(self, pattern: Pattern) -> float | None:
        """Return roughly the seconds of one solve. `auto` picks the lowest, and never a backend that returns None."""
        return None

    def bytes_needed(self, pattern: Pattern) -> float:
        """Return roughly the bytes of one solve; 0 if they are not known. `auto` counts them against the backend."""
        return 0.0

    def fits_in_memory(self, pattern: Pattern) -> bool:
        """Return whether there is memory for one solve. Override this for a solver that uses that of a GPU."""
        return self.bytes_needed(pattern) <= total_bytes()

    def for_pattern(self, pattern: Pattern) -> Self:
        """Return the backend for all matrices of one pattern: itself, or a copy that holds the pattern's analysis."""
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
        """Return the solution of `matrix @ x = rhs`."""

    def factorize(self, matrix: sparse.csr_array) -> Callable[..., Float[np.ndarray, " n"]]:
        """Return a function that solves with `matrix`. The adjoint reuses it. It need only last until the next call."""
        return lambda rhs, transposed=False: self.solve(matrix.T.tocsr() if transposed else matrix.copy(), rhs)

    def factorize_batch(
        self, pattern: Pattern, values: Float[np.ndarray, "batch k"]
    ) -> Callable[..., Float[np.ndarray, "batch n"]]:
        """Return a function that solves with many matrices at once. Override this to solve them in parallel."""

        @functools.lru_cache(maxsize=1)
        def factorization(index: int) -> Callable[..., np.ndarray]:
            return self.factorize(pattern.matrix(values[index]))

        def solve(rhs: np.ndarray, **keywords: bool) -> np.ndarray:
            return np.array([factorization(i)(b.copy(), **keywords) if b.any() else b for i, b in enumerate(rhs)])

        return solve

    def solve_batch(
        self, pattern: Pattern, values: Float[np.ndarray, "batch k"], rhs: Float[np.ndarray, "batch loads n"]
    ) -> Float[np.ndarray, "batch loads n"]:
        """Solve several right-hand sides for each of many matrices, as training for a goal needs. No factor is kept."""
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
    def factor(self, pattern: Pattern, values: Float[jax.Array, " k"]) -> PyTree:
        """Return the factors, as any pytree that `substitute` can solve with. The adjoint reuses them."""

    @abstractmethod
    def substitute(self, pattern: Pattern, factors: PyTree, rhs: Float[jax.Array, " n"]) -> Float[jax.Array, " n"]:
        """Return the solution for one right-hand side."""


def can_solve(backend: Backend, pattern: Pattern) -> bool:
    """Return whether the backend takes this pattern. `general` is not inherited: a subclass may need definiteness."""
    return not pattern.general or bool(vars(type(backend)).get("general"))


def transpose_keywords(transposed: bool) -> dict[str, bool]:
    """Return the keywords of a solve. There are none unless it is transposed, since not every backend takes them."""
    return {"transposed": True} if transposed else {}


BACKENDS: Catalogue[Backend] = Catalogue("backend", "rfem_backends", lambda item: isinstance(item, Backend))
# Equal options give the same instance, and so the same compiled programs, for as long as anything holds it.
_configured: WeakValueDictionary[Hashable, Backend] = WeakValueDictionary()


def get_backend(name: str, /, **options: Any) -> Backend:
    """Return the registered backend of this name, with these options."""
    known = BACKENDS.entries()
    if not isinstance(name, str) or name not in known:
        raise unknown("backend", name, ["auto", *known])
    if not options:
        return known[name]
    settings = tuple(sorted(options.items()))
    try:
        if (backend := _configured.get((known[name], settings))) is None:
            backend = _configured[known[name], settings] = known[name].with_options(**dict(settings))
        return backend
    except TypeError:  # an unhashable option
        return known[name].with_options(**options)


def as_backend(backend: Backend | str) -> Backend | None:
    """Return the backend that a user's argument names, checked to be available; or None for `auto`."""
    if isinstance(backend, str):
        if backend == "auto":
            return None
        backend = get_backend(backend)
    if not isinstance(backend, HostBackend | DeviceBackend):
        raise RfemError(f"`backend` must be a name, or an instance of HostBackend or DeviceBackend; got {backend!r}.")
    cure = backend.missing()
    if cure is not None:
        raise RfemError(f"The backend {backend.name!r} is not available: {cure}")
    return backend


def fastest_backend(pattern: Pattern, kind: type[Backend] = Backend) -> Backend:
    """Return what `auto` picks: the available backend of this kind that expects to take least time and memory."""

    def price(cost: float, backend: Backend) -> tuple[bool, float]:
        surcharge = SECONDS_PER_BYTE * max(backend.bytes_needed(pattern) - FREE_BYTES, 0.0)
        return not backend.fits_in_memory(pattern), cost + surcharge

    candidates = [backend for backend in BACKENDS.entries().values() if isinstance(backend, kind)]
    offers = [(backend.cost(pattern), backend) for backend in candidates if can_solve(backend, pattern)]
    bids = [(price(cost, backend), backend) for cost, backend in offers if cost is not None]
    for _, backend in sorted(bids, key=lambda bid: bid[0]):
        if backend.missing() is None:
            return backend
    raise RfemError("No solver backend is registered. Install rfem with pip, so that its entry points exist.")


def check_fits(backend: Backend, pattern: Pattern) -> None:
    """Raise an `RfemError` if one solve would take more memory than this machine has."""
    if backend.fits_in_memory(pattern):
        return
    best, cure = fastest_backend(pattern), "fewer elements, or a lower degree"
    if best.fits_in_memory(pattern):
        cure = f"backend={best.name!r}, or {cure}"
    raise RfemError(
        f"A solve of {pattern.size:,} unknowns with the backend {backend.name!r} needs about "
        f"{backend.bytes_needed(pattern) / 1e9:.2g} GB, and this machine has {total_bytes() / 1e9:.2g} GB. Use {cure}."
    )
