"""What is compiled, and with which options of XLA."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias, TypeVar

import jax

Option: TypeAlias = str | int | bool

# A program has hundreds of small loops. At this level they compile in a quarter less time, and run as fast.
_QUICK_OPTIONS: dict[str, Option] = {"xla_backend_optimization_level": 2}
# With its older code generator, a program with gradients compiles in a third less time. That costs a fifth of the
# speed on long vectors with little arithmetic, as an interval has, and about a twentieth elsewhere.
_OLDER_GENERATOR: dict[str, Option] = {"xla_cpu_use_fusion_emitters": False}
# By default XLA hands sums to a library that is several times slower on short axes, such as a point's coordinates.
_POINTWISE_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT"}

Class = TypeVar("Class", bound=type)
_host_classes: set[type] = set()


def host_capable(kind: Class) -> Class:
    """Mark a class as written with `ops`. A subclass is not marked, since it may use `jax.numpy`."""
    _host_classes.add(kind)
    return kind


def runs_on_host(item: object) -> bool:
    """Return whether the item's methods take NumPy and taped arrays, and so need no compilation."""
    return type(item) in _host_classes


def jit(function: Callable[..., Any], *, pointwise: bool, older_generator: bool = True) -> Any:
    """Return `jax.jit(function)` with tuned options, for a function that no other compiled function calls.

    `pointwise` tunes it for evaluating users' functions at many points.
    """
    wanted = {
        **_QUICK_OPTIONS,
        **(_POINTWISE_OPTIONS if pointwise else {}),
        **(_OLDER_GENERATOR if older_generator else {}),
    }
    return jax.jit(function, compiler_options={name: value for name, value in wanted.items() if _is_known(name, value)})


@cache
def _is_known(name: str, value: Option) -> bool:
    """Return whether this version of XLA has the option."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
    except Exception:
        return False
    return True
