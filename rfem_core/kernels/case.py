"""The case: all that varies from one solve of a problem to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array
from rfem_core.util.errors import unknown

Point: TypeAlias = Float[Array, " d"]


ENTRIES_SHOWN = 4  # of an array, in a message


def written_value(value: Any) -> str:
    """Return a number, or the first entries of an array, as messages show them."""
    words = [f"{entry:.6g}" for entry in np.ravel(value)[:ENTRIES_SHOWN]] + ["..."] * (np.size(value) > ENTRIES_SHOWN)
    return f"[{', '.join(words)}]" if np.ndim(value) else words[0]


@dataclass(frozen=True)
class Key:
    """The key of an entry that rfem adds to a case. It cannot clash with the name of a parameter.

    A field varies in space. At one point it is a jet: an array of shape (1 + d, m), of its value and its derivatives.
    """

    meaning: str
    output: str = ""
    is_field: bool = False


STATE = Key("solution", is_field=True)  # the function at which the nonlinear terms are taken


def field_key(name: str) -> Key:
    """Return the key of the solution of another problem, which users read as `p[name]`."""
    return Key("field", name, is_field=True)


def is_field_key(key: object) -> bool:
    return isinstance(key, Key) and key.is_field


class Case(dict[Any, Any]):
    """The `p` of a function f(x, p), and a JAX pytree that keeps its order.

    It holds each parameter under its name. Under a `Key` it holds what a derived form or an objective keeps fixed,
    such as the linearisation point of a dual problem. An entry is a number, an array or a tree of arrays.
    In a batch of cases, every array has a leading axis of rows.
    """

    def __missing__(self, name: object) -> Any:
        if isinstance(name, str) and field_key(name) in self:
            value = self[field_key(name)][0]
            return value if len(value) > 1 else value[0]
        fields = [key.output for key in self.fields if key != STATE]
        raise unknown(
            "parameter", name, [*self.parameters, *fields], "Declare it in Problem(parameters=...), or in `fields`."
        )

    def __or__(self, entries: Any) -> Case:
        return Case({**self, **entries})

    @property
    def parameters(self) -> Case:
        """The entries that users know: the parameters alone."""
        return Case({name: value for name, value in self.items() if isinstance(name, str)})

    @property
    def fields(self) -> Case:
        return Case({key: value for key, value in self.items() if is_field_key(key)})

    def without(self, *keys: object) -> Case:
        return Case({key: value for key, value in self.items() if key not in keys})

    @property
    def without_fields(self) -> Case:
        return self.without(*self.fields)

    @property
    def label(self) -> str:
        """The parameters as messages show them, such as "k = 2, h = 0.1"."""
        return ", ".join(f"{name} = {written_value(value)}" for name, value in self.parameters.items())

    @property
    def row_count(self) -> int:
        return len(jax.tree.leaves(self)[0])

    def rows(self, index: Any) -> Case:
        """Return one case of a batch for a whole number, and a smaller batch for any other NumPy index."""
        return jax.tree.map(lambda column: column[index], self)

    def each_row(self) -> list[Case]:
        return [self.rows(i) for i in range(self.row_count)]


jax.tree_util.register_pytree_node(
    Case, lambda case: (tuple(case.values()), tuple(case)), lambda keys, values: Case(zip(keys, values))
)


def concatenated(batches: Sequence[Case]) -> Case:
    """Return one batch with the rows of several."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *batches)
