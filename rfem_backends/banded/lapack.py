"""LAPACK's banded Cholesky and LU routines, called without the interpreter lock.

SciPy's own wrappers hold that lock; its C entry points, called through ctypes, do not.

A band of bandwidth b is a flat array that holds A[i, j], for j <= i <= j + b, at j (b + 1) + (i - j).
"""

from __future__ import annotations

import ctypes
import functools
import sys
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_lapack

_LOWER_TRIANGLE = b"L"
# LAPACK may be built for 32 or 64 bits. With the low bytes first, the wider one serves both for sizes and for `info`.
_INTEGER = ctypes.c_int64 if sys.byteorder == "little" else ctypes.c_int


def factorize_band(band: np.ndarray, size: int, bandwidth: int) -> bool:
    """Overwrite A with L, where A = L L^T. False if A is not positive definite, or not finite."""
    stride = bandwidth + 1
    info = _call("dpbtrf", _LOWER_TRIANGLE, size, bandwidth, band, stride)
    diagonal = band[: size * stride : stride]
    return info == 0 and bool(np.isfinite(diagonal).all())


def substitute_band(factor: np.ndarray, size: int, bandwidth: int, rhs: np.ndarray) -> None:
    """Overwrite one contiguous right-hand side b with x, where L L^T x = b."""
    rhs_count = 1
    _call("dpbtrs", _LOWER_TRIANGLE, size, bandwidth, rhs_count, factor, bandwidth + 1, rhs, max(size, 1))


def factorize_general_band(band: np.ndarray, size: int, bandwidth: int) -> np.ndarray | None:
    """Overwrite A with its LU factors, and return the pivots; None if A is singular.

    Here the band holds A[i, j] at j (3 b + 1) + 2 b + (i - j), which leaves room for what pivoting fills in.
    """
    pivots = np.zeros(size, np.int64)  # room for integers of either width
    return None if _call("dgbtrf", size, size, bandwidth, bandwidth, band, 3 * bandwidth + 1, pivots) else pivots


def substitute_general_band(
    factor: np.ndarray, pivots: np.ndarray, bandwidth: int, rhs: np.ndarray, transposed: bool
) -> None:
    """Overwrite one contiguous right-hand side with the solution."""
    size, rhs_count, which = len(pivots), 1, b"T" if transposed else b"N"
    _call("dgbtrs", which, size, bandwidth, bandwidth, rhs_count, factor, 3 * bandwidth + 1, pivots, rhs, size)


def _call(name: str, *arguments: bytes | int | np.ndarray) -> int:
    """Call `name(*arguments, info)`, and return `info`."""
    info = _INTEGER()
    pointers = [*map(_pointer, arguments), ctypes.byref(info)]
    _routine(name, len(pointers))(*pointers)
    return info.value


def _pointer(argument: bytes | int | np.ndarray) -> object:
    if isinstance(argument, bytes):
        return argument
    if isinstance(argument, np.ndarray):
        return argument.ctypes.data
    return ctypes.byref(_INTEGER(argument))


@functools.cache
def _routine(name: str, argument_count: int) -> Callable[..., None]:
    """Return the C function that Cython exports in a capsule. Fortran takes every argument by its address."""
    get_name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = get_name_type(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = get_pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))

    capsule = cython_lapack.__pyx_capi__[name]
    routine_type = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * argument_count)
    return routine_type(get_pointer(capsule, get_name(capsule)))
