"""What is compiled, and with which options of XLA."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax

# By default XLA hands sums to a library that is several times slower on short axes, such as a point's coordinates.
_POINTWISE_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT"}

Class = TypeVar("Class", bound=type)
_host_classes: set[type] = set()


def host_capable(kind: Class) -> Class:
    """Marks a class that is written with `ops`. A subclass is not, since it may use `jax.numpy`."""
    _host_classes.add(kind)
    return kind


def runs_on_host(item: object) -> bool:
    """Whether its methods take NumPy and taped arrays, and so need no compilation."""
    return type(item) in _host_classes


def jit(function: Callable[..., Any], pointwise: bool) -> Any:
    """`jax.jit` for a function that no other compiled function calls.

    `pointwise` tunes it for evaluating users' functions at many points.
    """
    return jax.jit(function, compiler_options=_pointwise_options() if pointwise else None)


@cache
def _pointwise_options() -> dict[str, str] | None:
    try:
        jax.jit(lambda x: x, compiler_options=_POINTWISE_OPTIONS).lower(0.0).compile()
    except Exception:  # this XLA has no such option
        return None
    return _POINTWISE_OPTIONS
