"""Weak forms that are written out, for a PDE that the named terms do not cover."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.dependence import UNKNOWN, ScalarGraph
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.names import Place
from rfem_core.problem.coefficients import coefficient_value
from rfem_core.problem.terms import Blocks, Loads, Requirements, Term, is_semidefinite
from rfem_core.util.errors import RfemError, warn, whole_number

# A form that is this close to its linearisation, relative to its coefficients, is linear.
LINEARITY = 1e-10
# A polynomial is tried at functions of these sizes. At the second, its terms of the highest degree outweigh the others.
TRIED_SIZES = (1.0, 1e20)
# It is also tried with so many random values of its coefficients, and of the conditions that choose its branches.
POLYNOMIAL_TRIALS = 256

_CURE = "For a nonlinear problem, write it as rfem.Residual(form), or give its energy as rfem.Energy(density)."


class Field(NamedTuple):
    """A trial or test function at one point: a scalar and a vector, or for a vector field (m,) and (m, d)."""

    value: Array
    grad: Array

    @property
    def normal(self) -> Array:
        raise RfemError("Only a form on a boundary has a normal. Give it one, such as on='xmax'.")


class BoundaryField(Field):
    """A `Field` on a boundary. It has the outward `normal` too, and still unpacks as a pair."""

    outward: Array

    @property
    def normal(self) -> Array:
        return self.outward


def as_field(derivatives: Float[Array, "1+d m"], normal: Array | None = None) -> Field:
    if derivatives.shape[1] == 1:
        field = Field(derivatives[0, 0], derivatives[1:, 0])
    else:
        field = Field(derivatives[0], derivatives[1:].T)
    if normal is not None:
        field = BoundaryField(*field)
        field.outward = normal
    return field


def arbitrary_functions(x: Point, m: int) -> Float[np.ndarray, "2 1+d m"]:
    """Return the values and derivatives of two functions, with which to test a form."""
    return np.random.default_rng(0).normal(size=(2, 1 + len(x), m))


class Written(Term):
    """A term that is given by a user's function of the solution."""

    components: int | None
    _normal = None

    def _check(self, function: object) -> None:
        if not callable(function):
            raise RfemError(f"{type(self).__name__} takes a function; got {function!r}.")
        if self.region is not None and self.on is not None:
            raise RfemError(f"{type(self).__name__} takes `region` or `on`, not both.")

    def required_components(self, dimension: int) -> int | None:
        return None if self.components is None else whole_number("components", self.components, 1)

    def facing(self, normal: Any) -> Term:
        faced = copy.copy(self)
        faced._normal = normal
        return faced


@dataclass(eq=False, repr=False)
class WrittenForm(Written):
    form: Callable[..., Array]
    region: Place = field(default=None, kw_only=True)
    on: Place = field(default=None, kw_only=True)
    components: int | None = field(default=None, kw_only=True)

    # The number of functions that it takes, and what it must be in them.
    _function_count = 1
    _linearity = "linear in v"

    def __post_init__(self) -> None:
        self._check(self.form)

    def _integrand(self, x: Point, p: Case, *functions: Array) -> Array:
        fields = [as_field(jnp.asarray(derivatives), self._normal) for derivatives in functions]
        return coefficient_value(lambda x, p: self.form(*fields, x, p), x, p, f"The {type(self).__name__} form")

    def _equals(self, linearised: Callable[..., Array], coefficients: Array, x: Point, p: Case, m: int) -> Requirements:
        """Return the requirement that the integrand equals its linearisation, which has these coefficients."""
        passed = []
        for size in TRIED_SIZES:
            functions = size * arbitrary_functions(x, m)[: self._function_count]
            mismatch = (self._integrand(x, p, *functions) - linearised(*functions)) / size**self._function_count
            passed.append(ops.absolute(mismatch) <= LINEARITY * ops.absolute(coefficients).max())
        return {
            f"the form must be {self._linearity}; for a nonlinear one, use Residual or Energy": jnp.stack(passed).all()
        }


@dataclass(eq=False, repr=False)
class Bilinear(WrittenForm):
    """The integrand `form(u, v, x, p)` of a bilinear form; `u` and `v` have `.value` and `.grad`.

    It acts in the domain, in a `region`, or `on` a boundary, where `u` and `v` have the outward `.normal` too.
    `components` makes the solution a vector field. Unless it is `general`, it must be symmetric and coercive.
    """

    general: bool = field(default=False, kw_only=True)
    _function_count = 2
    _linearity = "bilinear in u and v"

    def _matrix(self, x: Point, p: Case, m: int) -> Float[Array, "1+d m 1+d m"]:
        """Return the second derivative of the integrand, in v and then in u."""
        zero = jnp.zeros((1 + len(x), m))
        return jax.jacfwd(jax.grad(lambda u, v: self._integrand(x, p, u, v), 1))(zero, zero)

    def blocks(self, x: Point, p: Case, m: int) -> Blocks:
        matrix = self._matrix(x, p, m)
        orders = range(1 + len(x))
        return {(a, b): matrix[a, :, b] for a in orders for b in orders}

    def requirements(self, x: Point, p: Case, m: int) -> Requirements:
        matrix = self._matrix(x, p, m)
        requirements = self._equals(lambda u, v: jnp.einsum("ai,aibj,bj", v, matrix, u), matrix, x, p, m)
        # Elasticity is definite only on symmetric gradients, so for vectors the assembled matrix decides.
        if m == 1 and not (self.general and self.on is not None):
            message = "the form is not coercive; its part in the gradients must not be negative"
            requirements[message] = is_semidefinite(matrix[1:, 0, 1:, 0])
        return requirements


class Linear(WrittenForm):
    """The integrand `form(v, x, p)` of a linear form; `v` has `.value` and `.grad`. See `Bilinear` for the rest."""

    def _vector(self, x: Point, p: Case, m: int) -> Float[Array, "1+d m"]:
        return jax.grad(lambda v: self._integrand(x, p, v))(jnp.zeros((1 + len(x), m)))

    def loads(self, x: Point, p: Case, m: int) -> Loads:
        return dict(enumerate(self._vector(x, p, m)))

    def requirements(self, x: Point, p: Case, m: int) -> Requirements:
        vector = self._vector(x, p, m)
        return self._equals(lambda v: (vector * v).sum(), vector, x, p, m)


def prove_linear(term: WrittenForm, dimension: int, m: int, defaults: Case) -> None:
    """Raise unless the trace of the form shows that it is linear in each function, and warn if it cannot tell.

    Samples alone cannot show that: a table may be linear wherever it is tried, and the coefficient of u^3 may be zero.
    So the form must be a polynomial in its functions, of degree 1 in each whatever values its coefficients take.
    """
    shape = (term._function_count, 1 + dimension, m)

    def integrand(z: Array, p: Case) -> Array:
        x, normal, functions = z[:dimension], z[dimension : 2 * dimension], z[2 * dimension :].reshape(shape)
        return (term if term.on is None else cast(WrittenForm, term.facing(normal)))._integrand(x, p, *functions)

    size = 2 * dimension + math.prod(shape)
    traced = Pointwise(integrand, size, defaults, f"The term {term!r}", dimension)
    bits = (1 << size) - (1 << 2 * dimension)
    others = {node.operation for node in traced.graph.steps if not node.is_polynomial_in(bits)}
    if others - {UNKNOWN}:
        raise RfemError(
            f"The form of {term!r} must be {term._linearity}, but it applies `{min(others - {UNKNOWN})}` to a value or "
            f"a gradient. {_CURE}"
        )
    if not others and not _has_degree_one(traced.graph, bits, shape):
        raise RfemError(
            f"The form of {term!r} must be {term._linearity}, but for some values of its coefficients it has a part of "
            f"another degree. {_CURE}"
        )
    if others and not all(_is_transposable(term, index, dimension, m, defaults) for index in range(shape[0])):
        warn(
            f"rfem cannot prove that the form of {term!r} is {term._linearity}, and has only tried some values. If it "
            "is not, the solution is wrong. Keep values and gradients out of loops and custom functions."
        )


def _has_degree_one(graph: ScalarGraph, bits: int, shape: tuple[int, ...]) -> bool:
    """Return whether f(2 u, 3 v) = 6 f(u, v), for random functions and coefficients (Schwartz and Zippel's test)."""
    functions = np.random.default_rng(0).uniform(1, 2, (shape[0], math.prod(shape[1:]), POLYNOMIAL_TRIALS))
    factors = np.array([2.0, 3.0])[: shape[0]]
    plain, scaled = (
        graph.with_random_coefficients(bits, values.reshape(-1, POLYNOMIAL_TRIALS))
        for values in (functions, factors[:, None, None] * functions)
    )
    return bool(np.abs(scaled - factors.prod() * plain).max() <= LINEARITY * np.abs(scaled).max())


def _is_transposable(term: WrittenForm, index: int, dimension: int, m: int, defaults: Case) -> bool:
    """Return whether JAX can transpose the form in one of its functions, which it can only if that enters linearly."""
    faced = term if term.on is None else cast(WrittenForm, term.facing(np.eye(dimension)[0]))

    def transposed(x: Point, p: Case, functions: list[Array]) -> Any:
        def of_one(function: Array) -> Array:
            return faced._integrand(x, p, *functions[:index], function, *functions[index + 1 :])

        return jax.linear_transpose(of_one, functions[index])(1.0)

    x = np.ones(dimension)
    try:
        jax.eval_shape(transposed, x, defaults, list(arbitrary_functions(x, m)[: term._function_count]))
    except Exception:
        return False
    return True
