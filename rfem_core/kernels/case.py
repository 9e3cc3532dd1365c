"""The values that a function f(x, p) takes beside its point."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

from jaxtyping import Float

from rfem_core.arrays.types import Array
from rfem_core.util.errors import unknown

# The `p` of a coefficient f(x, p): each parameter's value, by name.
ParameterDict: TypeAlias = Mapping[str, Array]


class NamedValues(dict[str, Array]):
    """A `ParameterDict` with a helpful error for a misspelt name."""

    def __missing__(self, name: str) -> Array:
        raise unknown("parameter", name, self, "Declare it in Problem(parameters=...).")


Point: TypeAlias = Float[Array, " d"]
