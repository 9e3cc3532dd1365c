"""The operations of a program. All act on floats: a truth value is 1 or 0. Saved models depend on their names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.kernels.entrywise import in_numpy


class Entrywise(NamedTuple):
    """An operation on scalars. In C, its operands are a, b and c."""

    operand_count: int
    in_c: str
    in_jax: Callable[..., Any]
    in_numpy: Callable[..., Any]


def _of_libm(name: str, operand_count: int = 1, c_name: str = "") -> Entrywise:
    in_c = f"{c_name or name}({', '.join('abc'[:operand_count])})"
    return Entrywise(operand_count, in_c, getattr(jax.lax, name, None) or getattr(jnp, name), in_numpy(name, {}))


def _infix(name: str, sign: str) -> Entrywise:
    return Entrywise(2, f"a {sign} b", getattr(jax.lax, name), in_numpy(name, {}))


_LIBM = "acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor log log1p log2 sin sinh sqrt"
ENTRYWISE = {
    **{name: _of_libm(name) for name in [*_LIBM.split(), "tan", "tanh"]},
    **{
        name: _infix(name, sign)
        for name, sign in zip(("mul", "div", "eq", "ne", "lt", "le"), ["*", "/", "==", "!=", "<", "<="])
    },
    "abs": _of_libm("abs", 1, "fabs"),
    "atan2": _of_libm("atan2", 2),
    "pow": _of_libm("pow", 2),
    "rem": _of_libm("rem", 2, "fmod"),
    "copy": Entrywise(1, "a", jnp.asarray, np.asarray),
    "trunc": Entrywise(1, "trunc(a)", jnp.trunc, np.trunc),
    "round": Entrywise(1, "nearbyint(a)", jnp.round, np.rint),
    "logistic": Entrywise(1, "1 / (1 + exp(-a))", jax.lax.logistic, in_numpy("logistic", {})),
    # Unlike fmax and fmin, these pass a NaN on.
    "max": Entrywise(2, "a > b || a != a ? a : b", jnp.maximum, np.maximum),
    "min": Entrywise(2, "a < b || a != a ? a : b", jnp.minimum, np.minimum),
    "where": Entrywise(3, "a != 0 ? b : c", lambda a, b, c: jnp.where(a != 0, b, c), np.where),
}

# Entry i of the result is that entry of the second operand which entry i of the first counts from 0.
LOOK_UP = "look_up"
# A part of a user's function that is left to JAX. A program with one can be neither saved nor exported.
CALL = "call"
