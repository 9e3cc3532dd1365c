"""Parameters, and the cases that their values make."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, consecutive_slices, is_traced
from rfem_core.kernels.case import Case, written_value
from rfem_core.util.errors import RfemError, unknown, whole_number

SCALES = ("linear", "log")
# A value this little beyond an end, relative to that end, is only rounded and counts as in range.
RANGE_SLACK = 1e-12


class Parameter:
    """A number, or an array of numbers of this `shape`, that the problem depends on.

    `train` samples the range from `low` to `high`, evenly on the `"linear"` or `"log"` scale, or takes the
    explicit grid `values`. `solve` and `adapt` accept any value for which the problem is well posed, and use
    `default` (the middle of the range, if not given) where there is none.

    The entries of an array vary independently. Its `low`, `high` and `default` are broadcast to its shape.
    """

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        default: ArrayLike | None = None,
        scale: str = "linear",
        values: Sequence[float] | Array | None = None,
        *,
        shape: int | Sequence[int] = (),
    ) -> None:
        if scale not in SCALES:
            raise unknown("parameter scale", scale, SCALES)
        self.scale = scale
        lengths = shape if isinstance(shape, Sequence) else [shape]
        self.shape = tuple(whole_number("shape", length, 1) for length in lengths)
        self.low, self.high = self._spread(low, "low"), self._spread(high, "high")
        if not np.all(np.isfinite(self.low) & np.isfinite(self.high) & (self.low < self.high)):
            raise RfemError(f"A Parameter needs finite limits with low < high; got {low} and {high}.")
        if scale == "log" and np.any(self.low <= 0):
            raise RfemError(f"A log-scaled Parameter needs low > 0; got {low}. Use scale='linear'.")
        self.values = None if values is None else np.unique(_numbers(values))
        if self.values is not None:
            if not len(self.values) or not all(in_range(self, value).all() for value in self.values[[0, -1]]):
                raise RfemError(f"A Parameter's `values` must lie between {low} and {high}; widen the range.")
            self.values = self.values.clip(np.max(self.low), np.min(self.high))
        self.default = self._spread(value_at(self, 0.5) if default is None else default, "default")
        if not np.isfinite(self.default).all():
            raise RfemError(f"A Parameter's default must be finite; got {default}.")

    def _spread(self, given: ArrayLike, name: str) -> Any:
        """Return a float for a scalar parameter, and else an array of its shape."""
        numbers = _numbers(given)
        if not self.shape and numbers.size == 1:
            return numbers.item()
        try:
            return np.broadcast_to(numbers.copy(), self.shape)
        except ValueError:
            raise RfemError(
                f"A Parameter's `{name}` has the shape {numbers.shape}, which does not fit its shape {self.shape}. "
                f"Give one number, or shape={numbers.shape}."
            ) from None

    def __repr__(self) -> str:
        low, high, default = map(written_value, (self.low, self.high, self.default))
        shape = f", shape={self.shape}" if self.shape else ""
        return f"Parameter({low}, {high}, default={default}, scale={self.scale!r}{shape})"


def _numbers(given: Any) -> np.ndarray:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise RfemError(f"A Parameter's range, default and values must be numbers: {error}") from None


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the titles of a parameter's columns in a table: "k" for a number, and "k[0]", "k[1]" for an array."""
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]


def entries(parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """Return one scalar parameter for each column of a table."""
    columns: dict[str, Parameter] = {}
    for name, p in parameters.items():
        ranges = zip(*map(np.ravel, (p.low, p.high, p.default)))
        scalars = (
            [Parameter(low, high, default, p.scale, p.values) for low, high, default in ranges] if p.shape else [p]
        )
        columns.update(zip(entry_names(name, p.shape), scalars))
    return columns


def entry_count(parameters: Mapping[str, Parameter]) -> int:
    return sum(math.prod(parameter.shape) for parameter in parameters.values())


def in_range(parameter: Parameter, value: float | np.ndarray) -> np.ndarray:
    low = parameter.low - RANGE_SLACK * abs(parameter.low)
    high = parameter.high + RANGE_SLACK * abs(parameter.high)
    return np.logical_and(low <= value, value <= high)


def value_at(parameter: Parameter, fraction: float | np.ndarray) -> np.ndarray:
    """Return the value at a fraction of the range, on the parameter's scale."""
    if parameter.scale == "log":
        return np.asarray(parameter.low ** (1 - fraction) * parameter.high**fraction)
    return np.asarray(parameter.low * (1 - fraction) + parameter.high * fraction)


def fraction_of(parameter: Parameter, value: Array) -> Array:
    """Return the fraction of the range at which a value lies; the inverse of `value_at`."""
    if parameter.scale == "log":
        xp = ops.namespace(value)
        return xp.log(xp.maximum(value, TINY) / parameter.low) / np.log(parameter.high / parameter.low)
    return (value - parameter.low) / (parameter.high - parameter.low)


def uneven_step(parameter: Parameter) -> Any:
    """Return the length of the range. The entries of an array take unequal shares, so that no difference stays."""
    counts = np.arange(1, math.prod(parameter.shape) + 1).reshape(parameter.shape)
    return (parameter.high - parameter.low) * (1 + np.sqrt(counts) % 1)


def spread_cases(parameters: Mapping[str, Parameter], count: int) -> Float[np.ndarray, "n p"]:
    """Return corners of the ranges, and `count` more cases, as a table. Saved models depend on them.

    Case i lies at the fractions i sqrt(prime) mod 1, with one prime for each column (a Kronecker sequence).
    """
    size, sizes = entry_count(parameters), [math.prod(parameter.shape) for parameter in parameters.values()]
    primes = itertools.islice((n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1))), size)
    spread = np.arange(1, count + 1)[:, None] * np.sqrt(list(primes)) % 1
    one_high = np.eye(len(parameters)).repeat(sizes, 1)
    fractions = from_table(parameters, np.vstack([np.zeros(size), np.ones(size), one_high, 1 - one_high, spread]))
    return as_table(Case({name: value_at(parameter, fractions[name]) for name, parameter in parameters.items()}))


def check_names(parameters: Mapping[str, Parameter], given: object) -> None:
    if not isinstance(given, Mapping):
        raise RfemError(f"Give the parameters as a dict from name to value; got {type(given).__name__}.")
    for name in given:
        if name not in parameters:
            raise unknown("parameter", name, parameters)


def as_case(parameters: Mapping[str, Parameter], given: Mapping[str, Any] | None = None) -> Case:
    """Return the case for the values that users gave, with the defaults for those that they left out."""
    given = {} if given is None else given
    check_names(parameters, given)
    return Case({name: _checked_value(name, given.get(name, p.default), p.shape) for name, p in parameters.items()})


def end_cases(parameters: Mapping[str, Parameter]) -> list[Case]:
    """Return three cases: all parameters at their defaults, all at their lower ends, and all at their upper ends."""
    return [
        as_case(parameters, {name: getattr(parameter, end) for name, parameter in parameters.items()})
        for end in ("default", "low", "high")
    ]


def from_table(parameters: Mapping[str, Parameter], table: Float[Array, "... columns"]) -> Case:
    """Return the batch of cases for a table with a column for each of the `entries`; or for one row, its case."""
    spans = consecutive_slices([math.prod(parameter.shape) for parameter in parameters.values()])
    columns = zip(parameters.items(), spans)
    return Case({name: table[..., span].reshape(table.shape[:-1] + p.shape)[()] for (name, p), span in columns})


def _checked_value(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    with suppress(TypeError, ValueError):
        array = jnp.asarray(value, float) if is_traced(value) else np.array(value, float)
        if array.shape == shape and (is_traced(array) or np.isfinite(array).all()):
            return array if is_traced(array) else array[()]
        if shape and array.shape != shape:
            raise RfemError(
                f"The parameter {name!r} is an array of shape {shape}; got one of shape {array.shape}. Give all its "
                "entries. For many cases use solve_many or jax.vmap."
            )
    if shape:
        raise RfemError(f"The parameter {name!r} must be an array of finite numbers; got {value!r}.")
    shown = value.item() if isinstance(value, np.generic) else value
    cure = " For many values use solve_many or jax.vmap." if hasattr(value, "__len__") else ""
    raise RfemError(f"The parameter {name!r} must be one finite number; got {shown!r}.{cure}")


def as_table(cases: Case) -> Float[np.ndarray, "n columns"]:
    """Return the parameters of a batch as a table; the inverse of `from_table`."""
    return np.hstack([column.reshape(len(column), math.prod(column.shape[1:])) for column in cases.parameters.values()])


def as_columns(cases: Mapping[str, np.ndarray]) -> dict[str, Float[np.ndarray, " n"]]:
    """Return the columns of `as_table` by their titles."""
    titles = [title for name, column in cases.items() for title in entry_names(name, column.shape[1:])]
    return dict(zip(titles, as_table(Case(cases)).T))


def is_same_parameter(first: Parameter, second: Parameter) -> bool:
    names = "low", "high", "default", "scale", "shape"
    return all(np.array_equal(getattr(first, name), getattr(second, name)) for name in names)
