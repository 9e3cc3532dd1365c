"""The backend "petsc": PETSc's Krylov solvers, through petsc4py."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import itertools
import sys
import threading
import warnings
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

import rfem_core as rfem

if TYPE_CHECKING:
    from petsc4py import PETSc

# Multigrid keeps its aggregates between matrices, which suits only a mesh that has changed little. They are built
# again once log(scales / the scales at that time) spreads over more than this.
MAX_SCALE_DRIFT = 0.3

# What takes the place of the defaults for a general matrix. No cheap preconditioner serves both fast flows and waves.
# PETSc's LU does not pivot, and GMRES makes up for that.
GENERAL_OPTIONS = {"ksp_type": "gmres", "pc_type": "lu", "pc_factor_shift_type": "nonzero"}
# This constant has the same value in Open MPI and in MPICH.
MPI_THREAD_SERIALIZED = 2
# PETSc is not thread-safe.
_lock = threading.RLock()
# PETSc has one database of options, in which each solver gets a prefix of its own.
_prefix_numbers = itertools.count()


@functools.cache
def _petsc() -> ModuleType:
    """Return the module PETSc. Importing it starts MPI and takes over signals, so that waits until it is used."""
    import petsc4py.lib

    if "petsc4py.PETSc" not in sys.modules:
        # Solves come one at a time, but from XLA's threads, and PETSc would promise MPI that they use the first only.
        with suppress(OSError, ValueError):
            library = ctypes.CDLL(petsc4py.lib.ImportPETSc().__file__)
            ctypes.c_int.in_dll(library, "PETSC_MPI_THREAD_REQUIRED").value = MPI_THREAD_SERIALIZED
        petsc4py.init(["rfem", "-no_signal_handler"])
    from petsc4py import PETSc

    return PETSc


class Petsc(rfem.HostBackend):
    """Conjugate gradients with algebraic multigrid, or GMRES, from PETSc. Any option passes, without its dash."""

    name = "petsc"
    general = True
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
        self._objects: _KrylovSolver | None = None
        self._given: dict[str, object] = {}
        self._is_general = False
        self._block_size = 1
        self._rigid_motions = np.ones((1, 1))

    def __getstate__(self) -> dict[str, object]:
        """Leave PETSc's objects out of a pickle or a copy, which then makes new ones for its first matrix."""
        return {**vars(self), "_objects": None}

    def with_options(self, **options: object) -> Petsc:
        changed = type(self)()
        changed._given = {**self._given, **{name.lstrip("-"): value for name, value in options.items()}}
        changed.options = {**self.options, **changed._given}
        return changed

    def missing(self) -> str | None:
        if importlib.util.find_spec("petsc4py") is None:
            return "in rfem's folder, run ci/system.sh (it installs compilers and MPI), then pip install '.[petsc]'."
        return None

    def for_pattern(self, pattern: rfem.Pattern) -> Petsc:
        _petsc()  # on the caller's thread, where MPI expects to start and to end
        prepared = self.with_options()
        prepared._block_size, prepared._rigid_motions = pattern.block_size, pattern.rigid_motions
        if pattern.general:
            prepared.options = {**self.options, **GENERAL_OPTIONS, **self._given}
            prepared._is_general = True
        return prepared

    def factorize(self, matrix: sparse.csr_array) -> Callable[..., np.ndarray]:
        """Return a function that solves (S^-1 A S^-1) (S x) = S^-1 b, with the scales S = sqrt(diag A).

        The unit diagonal makes PETSc's test of the residual fair to graded meshes, as the core's is.
        """
        diagonal = abs(matrix).sum(1) if self._is_general else matrix.diagonal()
        if not (diagonal > 0).all():
            raise ValueError("the matrix is singular or not positive definite: a diagonal entry is not positive")
        scales = np.sqrt(diagonal)
        row_lengths = np.diff(matrix.indptr)
        scaled_values = matrix.data / scales[matrix.indices] / np.repeat(scales, row_lengths)
        with _lock:
            if self._objects is None or not self._objects.has_pattern_of(matrix):
                self._objects = _KrylovSolver(matrix, self.options, self._is_general, self._block_size)
            solver = self._objects
            solver.set_matrix(scaled_values, scales, self._rigid_motions)
        return lambda rhs, transposed=False: solver.solve(rhs / scales, transposed) / scales

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        with _lock:
            return self.factorize(matrix)(rhs)


class _KrylovSolver:
    """PETSc's matrix, vectors and solver for one pattern, which every step reuses."""

    def __init__(
        self, matrix: sparse.csr_array, options: Mapping[str, object], is_general: bool, block_size: int
    ) -> None:
        petsc = _petsc()
        self.indptr = matrix.indptr.astype(petsc.IntType, casting="same_kind")
        self.indices = matrix.indices.astype(petsc.IntType, casting="same_kind")
        csr = (self.indptr, self.indices, matrix.data)
        self.matrix = petsc.Mat().createAIJ(matrix.shape, block_size, csr=csr, comm=petsc.COMM_SELF)
        if not is_general:
            self.matrix.setOption(petsc.Mat.Option.SPD, True)
        self.x, self.b = self.matrix.createVecs()
        self.scales_at_setup: np.ndarray | None = None

        prefix = f"rfem{next(_prefix_numbers)}_"
        self.ksp = petsc.KSP().create(petsc.COMM_SELF)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(self.matrix)

        self.options = dict(options)
        if self.options["ksp_type"] == "preonly":
            del self.options["ksp_norm_type"]
        self.unchecked = [
            name for name in self.options if name not in Petsc.options | (GENERAL_OPTIONS if is_general else {})
        ]
        self.database = database = petsc.Options(prefix)
        for name, value in self.options.items():
            database[name] = value
        weakref.finalize(self, _destroy, database, list(self.options), self.ksp, self.matrix, self.x, self.b)
        self.ksp.setFromOptions()

    def has_pattern_of(self, matrix: sparse.csr_array) -> bool:
        return np.array_equal(self.indptr, matrix.indptr) and np.array_equal(self.indices, matrix.indices)

    def set_matrix(self, scaled_values: np.ndarray, scales: np.ndarray, rigid_motions: np.ndarray) -> None:
        self.matrix.setValuesCSR(self.indptr, self.indices, scaled_values)
        self.matrix.assemble()
        if self.scales_at_setup is None or np.ptp(np.log(scales / self.scales_at_setup)) > MAX_SCALE_DRIFT:
            self.scales_at_setup = scales
            self._reset_multigrid(scales[:, None] * rigid_motions)

    def _reset_multigrid(self, motions: np.ndarray) -> None:
        """Have the aggregates built again, for this near null space of the scaled matrix."""
        vectors = []
        for column in np.linalg.qr(motions)[0].T:
            self.b.array[:] = column
            vectors.append(self.b.copy())
        near_null_space = _petsc().NullSpace().create(vectors=vectors, comm=self.matrix.comm)
        self.matrix.setNearNullSpace(near_null_space)
        for petsc_object in (near_null_space, *vectors):
            petsc_object.destroy()
        if self.options["pc_type"] == "gamg":
            # A change of type discards the aggregates.
            self.ksp.pc.setType("none")
            self.ksp.pc.setFromOptions()

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        with _lock:
            magnitude = np.abs(rhs).max() or 1.0
            self.b.array[:] = rhs / magnitude
            (self.ksp.solveTranspose if transposed else self.ksp.solve)(self.b, self.x)
            self._check_options()
            self._check_convergence()
            return self.x.array * magnitude

    def _check_options(self) -> None:
        """Warn of unused options, which PETSc passes over in silence. Some are read only by the first solve."""
        unused = [name for name in self.unchecked if not self.database.used(name)]
        self.unchecked = []
        if unused:
            warnings.warn(
                f"PETSc did not use the options {unused}. Check their spelling.", rfem.RfemWarning, stacklevel=2
            )

    def _check_convergence(self) -> None:
        """Raise if the iteration failed, which PETSc itself does not."""
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            names = {code: name for name, code in vars(_petsc().KSP.ConvergedReason).items() if name.isupper()}
            raise RuntimeError(
                f"KSP did not converge: {names.get(reason, reason)} after {self.ksp.getIterationNumber()} "
                "iterations. Raise ksp_max_it, or choose another pc_type, such as lu."
            )


def _destroy(database: PETSc.Options, option_names: list[str], *petsc_objects: PETSc.Object) -> None:
    with _lock:
        if _petsc().Sys.isFinalized():
            return
        for name in option_names:
            database.delValue(name)
        for petsc_object in petsc_objects:
            petsc_object.destroy()
