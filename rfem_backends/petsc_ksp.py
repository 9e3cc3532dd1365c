"""PETSc's Krylov solvers, through petsc4py."""

from __future__ import annotations

import functools
import importlib.util
import itertools
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import rfem_core as rfem

# PETSc is not thread-safe.
_lock = threading.RLock()
_prefixes = itertools.count()


@functools.cache
def _petsc() -> Any:
    """Importing PETSc starts MPI and takes over signals, so it waits until the backend is used."""
    import petsc4py

    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init(["rfem", "-no_signal_handler"])
    from petsc4py import PETSc

    return PETSc


class Petsc(rfem.HostBackend):
    """Conjugate gradients with algebraic multigrid from PETSc. Every PETSc option passes through, without its dash."""

    name = "petsc"
    options = {
        "ksp_type": "cg",
        "ksp_rtol": 1e-10,
        "ksp_max_it": 2000,
        "ksp_norm_type": "unpreconditioned",
        "pc_type": "gamg",
        # Graded meshes have stretched cells, so coarsen along the strong couplings only.
        "pc_gamg_threshold": 0.05,
    }

    def __init__(self) -> None:
        self._objects: _Objects | None = None

    def with_options(self, **options: Any) -> Petsc:
        changed = type(self)()
        changed.options = {**self.options, **{name.lstrip("-"): value for name, value in options.items()}}
        return changed

    def missing(self) -> str | None:
        if importlib.util.find_spec("petsc4py") is None:
            return "in rfem's folder, run ci/system.sh (it installs compilers and MPI), then pip install '.[petsc]'."
        return None

    def for_pattern(self, pattern: rfem.Pattern) -> Petsc:
        _petsc()  # on the caller's thread, where MPI expects to start and to end
        return self.with_options()

    def factorize(self, matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
        # A unit diagonal makes PETSc's test of the residual fair to graded meshes, as the core's is.
        diagonal = matrix.diagonal()
        if not (diagonal > 0).all():
            raise ValueError("the matrix is singular or not positive definite: a diagonal entry is not positive")
        weights = np.sqrt(diagonal)
        scaled = matrix.data / weights[matrix.indices] / np.repeat(weights, np.diff(matrix.indptr))
        with _lock:
            if self._objects is None or not self._objects.fits(matrix):
                self._objects = _Objects(matrix, dict(self.options))
            objects = self._objects
            objects.update(scaled, weights)
        return lambda rhs: objects.solve(rhs / weights) / weights

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        with _lock:
            return self.factorize(matrix)(rhs)


class _Objects:
    """The matrix, vectors and solver of one pattern, which every step reuses."""

    def __init__(self, matrix: sparse.csr_array, options: dict[str, Any]) -> None:
        petsc = _petsc()
        self.indptr, self.indices = (
            a.astype(petsc.IntType, casting="same_kind") for a in (matrix.indptr, matrix.indices)
        )
        self.matrix = petsc.Mat().createAIJ(
            matrix.shape, csr=(self.indptr, self.indices, matrix.data), comm=petsc.COMM_SELF
        )
        self.matrix.setOption(petsc.Mat.Option.SPD, True)
        self.x, self.b = self.matrix.createVecs()
        self.ksp = petsc.KSP().create(petsc.COMM_SELF)
        self.prefix, self.options = f"rfem{next(_prefixes)}_", options
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.setOperators(self.matrix)
        self.weights: np.ndarray | None = None
        database = petsc.Options(self.prefix)
        if options["ksp_type"] == "preonly":
            options.pop("ksp_norm_type")
        for name, value in options.items():
            database[name] = value
        weakref.finalize(self, _destroy, database, list(options), self.ksp, self.matrix, self.x, self.b)
        self.ksp.setFromOptions()

    def fits(self, matrix: sparse.csr_array) -> bool:
        return np.array_equal(self.indptr, matrix.indptr) and np.array_equal(self.indices, matrix.indices)

    def update(self, values: np.ndarray, weights: np.ndarray) -> None:
        self.matrix.setValuesCSR(self.indptr, self.indices, values)
        self.matrix.assemble()
        # Multigrid keeps its aggregates between matrices, which suits only a mesh that has changed little.
        if self.weights is None or np.ptp(np.log(weights / self.weights)) > 0.3:
            self.weights, self.b.array[:] = weights, weights / np.linalg.norm(weights)
            smooth = self.b.copy()  # the constant function, after scaling
            space = _petsc().NullSpace().create(vectors=[smooth], comm=self.matrix.comm)
            self.matrix.setNearNullSpace(space)
            space.destroy()
            smooth.destroy()
            if self.options["pc_type"] == "gamg":
                self.ksp.pc.setType("none")
                self.ksp.pc.setFromOptions()

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        with _lock:
            size = np.abs(rhs).max() or 1.0
            self.b.array[:] = rhs / size
            self.ksp.solve(self.b, self.x)
            # PETSc raises nothing when an iteration fails.
            if (reason := self.ksp.getConvergedReason()) < 0:
                names = {value: name for name, value in vars(_petsc().KSP.ConvergedReason).items() if name.isupper()}
                raise RuntimeError(
                    f"KSP did not converge: {names.get(reason, reason)} after {self.ksp.getIterationNumber()} "
                    "iterations. Raise ksp_max_it, or choose another pc_type, such as cholesky."
                )
            return self.x.array * size


def _destroy(database: Any, names: list[str], *objects: Any) -> None:
    with _lock:
        if not _petsc().Sys.isFinalized():
            for name in names:
                database.delValue(name)
            for item in objects:
                item.destroy()
