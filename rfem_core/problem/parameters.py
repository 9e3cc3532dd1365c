"""Parameters, and the cases that their values make."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, is_traced
from rfem_core.kernels.case import Case
from rfem_core.util.errors import RfemError, unknown

SCALES = ("linear", "log")
# A value this little beyond an end, relative to that end, is only rounded and counts as in range.
RANGE_SLACK = 1e-12


class Parameter:
    """A scalar that the problem depends on.

    `train` samples the range from `low` to `high`, evenly on the `"linear"` or `"log"` scale, or takes the
    explicit grid `values`. `solve` and `adapt` accept any value for which the problem is well posed, and use
    `default` (the middle of the range, if not given) where there is none.
    """

    def __init__(
        self,
        low: float,
        high: float,
        default: float | None = None,
        scale: str = "linear",
        values: Sequence[float] | Array | None = None,
    ) -> None:
        if scale not in SCALES:
            raise unknown("parameter scale", scale, SCALES)
        self.scale = scale
        try:
            self.low = float(low)
            self.high = float(high)
            self.values = None if values is None else np.unique(np.asarray(values, float))
            given_default = None if default is None else float(default)
        except (TypeError, ValueError) as error:
            raise RfemError(f"A Parameter's range, default and values must be numbers: {error}") from None
        if not -np.inf < self.low < self.high < np.inf:
            raise RfemError(f"A Parameter needs finite limits with low < high; got {low} and {high}.")
        if scale == "log" and self.low <= 0:
            raise RfemError(f"A log-scaled Parameter needs low > 0; got {low}. Use scale='linear'.")
        if self.values is not None:
            if not len(self.values) or not in_range(self, self.values).all():
                raise RfemError(f"A Parameter's `values` must lie between {low} and {high}; widen the range.")
            self.values = self.values.clip(self.low, self.high)
        self.default = float(value_at(self, 0.5)) if given_default is None else given_default
        if not np.isfinite(self.default):
            raise RfemError(f"A Parameter's default must be finite; got {default}.")

    def __repr__(self) -> str:
        return f"Parameter({self.low:g}, {self.high:g}, default={self.default:g}, scale={self.scale!r})"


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


def spread_cases(parameters: Mapping[str, Parameter], count: int) -> Float[np.ndarray, "n p"]:
    """Return corners of the ranges, and `count` more cases, as a table. Saved models depend on them.

    Case i lies at the fractions i sqrt(prime) mod 1, with one prime for each parameter (a Kronecker sequence).
    """
    size = len(parameters)
    primes = itertools.islice((n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1))), size)
    spread = np.arange(1, count + 1)[:, None] * np.sqrt(list(primes)) % 1
    fractions = np.vstack([np.zeros(size), np.ones(size), np.eye(size), 1 - np.eye(size), spread])
    return np.column_stack([value_at(p, column) for p, column in zip(parameters.values(), fractions.T)])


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
    return Case({name: _checked_value(name, given.get(name, p.default)) for name, p in parameters.items()})


def end_cases(parameters: Mapping[str, Parameter]) -> list[Case]:
    """Return three cases: all parameters at their defaults, all at their lower ends, and all at their upper ends."""
    return [
        as_case(parameters, {name: getattr(parameter, end) for name, parameter in parameters.items()})
        for end in ("default", "low", "high")
    ]


def from_table(parameters: Mapping[str, Parameter], table: Float[np.ndarray, "... p"]) -> Case:
    """Return the batch of cases for a table with one column for each parameter; or for one row, its case."""
    return Case(zip(parameters, table.T))


def _checked_value(name: str, value: Any) -> Any:
    try:
        if np.ndim(value) == 0 and is_traced(value):
            return jnp.asarray(value, float)
        if np.ndim(value) == 0 and np.isfinite(float(value)):
            return np.float64(value)
    except (TypeError, ValueError):
        pass
    cure = " For many values use model.solve_many or jax.vmap." if hasattr(value, "__len__") else ""
    raise RfemError(f"The parameter {name!r} must be one finite number; got {value!r}.{cure}")


def as_table(cases: Case) -> Float[np.ndarray, "n p"]:
    """Return the parameters of a batch as a table; the inverse of `from_table`."""
    return np.column_stack(list(cases.parameters.values()))
