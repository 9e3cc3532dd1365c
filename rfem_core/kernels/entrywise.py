"""JAX's entrywise operations, in NumPy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np


def _special(name: str, x: np.ndarray) -> np.ndarray:
    from scipy import special

    return getattr(special, name)(x)


def _integer_power(x: np.ndarray, exponent: int) -> np.ndarray:
    """Return x ** exponent by repeated squaring, which is many times faster than NumPy's power."""
    if exponent < 0:
        return 1 / _integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else np.ones_like(x)
    square = _integer_power(x * x, exponent // 2)
    return square * x if exponent % 2 else square


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


_SAME_NAME = "abs add cbrt ceil cos cosh exp exp2 expm1 floor log log1p log2 sign sin sinh sqrt square tan tanh"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "acos": np.arccos,
    "acosh": np.arccosh,
    "and": np.bitwise_and,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "div": np.divide,
    "eq": np.equal,
    "erf": partial(_special, "erf"),
    "erfc": partial(_special, "erfc"),
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select,
    "stop_gradient": lambda x: x,
    "sub": np.subtract,
}
ENTRYWISE = frozenset([*_FUNCTIONS, "convert_element_type", "integer_pow"])


def in_numpy(name: str, settings: Mapping[str, Any]) -> Callable[..., Any]:
    """Return the NumPy function of an entrywise operation. It must not be asked to divide whole numbers."""
    if name == "convert_element_type":
        return lambda x: x.astype(settings["new_dtype"])
    if name == "integer_pow":
        return partial(_integer_power, exponent=settings["y"])
    return _FUNCTIONS[name]
