"""General weak forms, for a PDE that the named terms do not cover."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.problem.coefficients import Point, Values, evaluate
from rfem_core.problem.terms import Blocks, Loads, Term
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError, whole_number


class Field(NamedTuple):
    """A trial or test function at one point: a scalar and a vector, or for a vector field (m,) and (m, d)."""

    value: Array
    grad: Array


def _field(jet: Float[Array, "1+d m"]) -> Field:
    return Field(jet[0, 0], jet[1:, 0]) if jet.shape[1] == 1 else Field(jet[0], jet[1:].T)


def _trial_jets(x: Point, m: int) -> Float[Array, "2 1+d m"]:
    return np.random.default_rng(0).normal(size=(2, 1 + len(x), m))


@dataclass(eq=False, repr=False)
class _Form(Term):
    form: Callable[..., Array]
    region: Any = field(default=None, kw_only=True)
    on: Any = field(default=None, kw_only=True)
    components: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.form):
            raise RfemError(f"{type(self).__name__} takes a function; got {self.form!r}.")
        if self.region is not None and self.on is not None:
            raise RfemError(f"{type(self).__name__} takes `region` or `on`, not both.")

    def _components(self, dimension: int) -> int:
        return 0 if self.components is None else whole_number("components", self.components, 1)

    def _integrand(self, x: Point, p: Values, *jets: Array) -> Array:
        fields = [_field(jnp.asarray(jet)) for jet in jets]
        return evaluate(lambda x, p: self.form(*fields, x, p), x, p, f"The {type(self).__name__} form")


class Bilinear(_Form):
    """The integrand `form(u, v, x, p)` of a symmetric bilinear form; `u` and `v` have `.value` and `.grad`.

    It acts in the domain, in a `region`, or `on` a boundary. `components` makes the solution a vector field.
    """

    def _matrix(self, x: Point, p: Values, m: int) -> Float[Array, "1+d m 1+d m"]:
        zero = jnp.zeros((1 + len(x), m))
        return jax.jacfwd(jax.grad(lambda u, v: self._integrand(x, p, u, v), 1))(zero, zero)

    def _blocks(self, x: Point, p: Values, m: int) -> Blocks:
        matrix, orders = self._matrix(x, p, m), range(1 + len(x))
        return {(a, b): matrix[a, :, b] for a in orders for b in orders}

    def _requirements(self, x: Point, p: Values, m: int) -> dict[str, Array]:
        matrix, (u, v) = self._matrix(x, p, m), _trial_jets(x, m)
        size, mirrored = jnp.abs(matrix).max(), matrix.transpose(2, 3, 0, 1)
        mismatch = self._integrand(x, p, u, v) - jnp.einsum("ai,aibj,bj", v, matrix, u)
        gradients = matrix[1:, :, 1:].reshape(len(x) * m, -1)
        return {
            "the form must be bilinear in u and v": jnp.abs(mismatch) <= 1e-10 * size,
            "the form is not symmetric, so it has no Ritz energy; it must not change when u and v are swapped": (
                jnp.abs(matrix - mirrored) <= 1e-10 * (jnp.abs(matrix) + jnp.abs(mirrored)) + 1e-15 * size
            ).all(),
            # Elasticity is definite only on symmetric gradients, so the assembled matrix decides for vectors.
            "the form is not coercive; its part in the gradients must not be negative": (
                (m > 1) | (jnp.linalg.eigvalsh(gradients)[0] >= -1e-12 * jnp.abs(gradients).max())
            ),
        }


class Linear(_Form):
    """The integrand `form(v, x, p)` of a linear form; `v` has `.value` and `.grad`. Keywords as for `Bilinear`."""

    def _vector(self, x: Point, p: Values, m: int) -> Float[Array, "1+d m"]:
        return jax.grad(lambda v: self._integrand(x, p, v))(jnp.zeros((1 + len(x), m)))

    def _loads(self, x: Point, p: Values, m: int) -> Loads:
        return dict(enumerate(self._vector(x, p, m)))

    def _requirements(self, x: Point, p: Values, m: int) -> dict[str, Array]:
        vector, v = self._vector(x, p, m), _trial_jets(x, m)[0]
        mismatch = self._integrand(x, p, v) - (vector * v).sum()
        return {"the form must be linear in v": jnp.abs(mismatch) <= 1e-10 * jnp.abs(vector).max()}
