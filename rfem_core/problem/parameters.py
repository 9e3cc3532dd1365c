"""Parameters, and vectors of their values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.util.arrays import Array, is_traced
from rfem_core.util.errors import RfemError, unknown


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
        if scale not in ("linear", "log"):
            raise unknown("parameter scale", scale, ("linear", "log"))
        try:
            self.low, self.high, self.scale = float(low), float(high), scale
            self.values = None if values is None else np.unique(np.asarray(values, float))
            chosen = None if default is None else float(default)
        except (TypeError, ValueError) as error:
            raise RfemError(f"A Parameter's range, default and values must be numbers: {error}") from None
        if not -np.inf < self.low < self.high < np.inf:
            raise RfemError(f"A Parameter needs finite limits with low < high; got {low} and {high}.")
        if scale == "log" and self.low <= 0:
            raise RfemError(f"A log-scaled Parameter needs low > 0; got {low}. Use scale='linear'.")
        if self.values is not None:
            if not len(self.values) or not self._covers(self.values).all():
                raise RfemError(f"A Parameter's `values` must lie between {low} and {high}; widen the range.")
            self.values = self.values.clip(self.low, self.high)
        self.default = float(self._at(0.5)) if chosen is None else chosen
        if not np.isfinite(self.default):
            raise RfemError(f"A Parameter's default must be finite; got {default}.")

    def _covers(self, values: Array) -> Array:
        return (values >= self.low - 1e-12 * abs(self.low)) & (values <= self.high + 1e-12 * abs(self.high))

    def _at(self, fraction: Array) -> Array:
        """The value at a fraction of the range, on this parameter's scale."""
        if self.scale == "log":
            return self.low ** (1 - fraction) * self.high**fraction
        return self.low * (1 - fraction) + self.high * fraction

    def _fraction(self, value: Array) -> Array:
        if self.scale == "log":
            return jnp.log(jnp.maximum(value, 1e-300) / self.low) / np.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def __repr__(self) -> str:
        return f"Parameter({self.low:g}, {self.high:g}, default={self.default:g}, scale={self.scale!r})"


def check_names(parameters: Mapping[str, Parameter], given: Any) -> None:
    if not isinstance(given, Mapping):
        raise RfemError(f"Give the parameters as a dict from name to value; got {type(given).__name__}.")
    for name in given:
        if name not in parameters:
            raise unknown("parameter", name, parameters)


def parameter_vector(parameters: Mapping[str, Parameter], given: Mapping[str, Any] | None) -> Float[Array, " p"]:
    """The values in the problem's order, with defaults for those not given."""
    given = {} if given is None else given
    check_names(parameters, given)
    xp = jnp if is_traced(dict(given)) else np
    values = []
    for name, parameter in parameters.items():
        value = given.get(name, parameter.default)
        try:
            valid = np.ndim(value) == 0 and (is_traced(value) or np.isfinite(float(value)))
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise RfemError(
                f"The parameter {name!r} must be one finite number; got {value!r}. For many values use "
                "model.solve_many or jax.vmap."
            )
        values.append(value if is_traced(value) else float(value))
    return xp.array(values, float)
