"""LAPACK's banded Cholesky routines, called without the interpreter lock.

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
    info = _call("dpbtrf", size, bandwidth, band, stride)
    diagonal = band[: size * stride : stride]
    return info == 0 and bool(np.isfinite(diagonal).all())


def substitute_band(factor: np.ndarray, size: int, bandwidth: int, rhs: np.ndarray) -> None:
    """Overwrite one contiguous right-hand side b with x, where L L^T x = b."""
    rhs_count = 1
    _call("dpbtrs", size, bandwidth, rhs_count, factor, bandwidth + 1, rhs, max(size, 1))


def _call(name: str, *arguments: int | np.ndarray) -> int:
    """Call `name(uplo, *arguments, info)` on the lower triangle, and return `info`."""
    info = _INTEGER()
    pointers = [_LOWER_TRIANGLE, *map(_pointer, arguments), ctypes.byref(info)]
    _routine(name, len(pointers))(*pointers)
    return info.value


def _pointer(argument: int | np.ndarray) -> object:
    if isinstance(argument, np.ndarray):
        return argument.ctypes.data
    return ctypes.byref(_INTEGER(argument))


@functools.cache
def _routine(name: str, argument_count: int) -> Callable[..., None]:
    """The C function that Cython exports in a capsule. Fortran takes every argument by its address."""
    get_name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = get_name_type(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = get_pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))

    capsule = cython_lapack.__pyx_capi__[name]
    routine_type = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * argument_count)
    return routine_type(get_pointer(capsule, get_name(capsule)))
