"""Terms as the core uses them: traced, checked and fixed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from rfem_core.mesh.names import Place
from rfem_core.problem.coefficients import Point, SecondDerivative, Separable, coefficient_value, factor_value
from rfem_core.problem.dirichlet import Condition, conditions_on
from rfem_core.problem.parameters import ParameterDict
from rfem_core.problem.pointwise import Pointwise
from rfem_core.problem.terms import Blocks, Elasticity, Loads, Neumann, Requirements, Robin, Source, Term
from rfem_core.util import ops
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError

# Mirrored entries may differ by this share of their own size, and by this share of the largest entry.
ASYMMETRY = 1e-10
ASYMMETRY_FLOOR = 1e-15


class Coefficients(NamedTuple):
    """The `blocks` and the `loads` of a `Term`, with their full shapes."""

    blocks: Blocks
    loads: Loads


class Factor(NamedTuple):
    """A function of one coordinate. If it is given as w'', there are `w` and its `slope` too."""

    value: Pointwise[Array]
    w: Pointwise[Array] | None = None
    slope: Pointwise[Array] | None = None


@dataclass(frozen=True, eq=False)
class CheckedTerm:
    """A term with its `region` and `on`. `coefficients(points, p)` gives its `blocks` and `loads` at points (d, n).

    Each array then ends in an axis of points, which has length 1 unless `coefficients.varies`.
    """

    label: str
    region: Place
    on: Place
    coefficients: Pointwise[Coefficients]
    requirements: Pointwise[Requirements]
    # Whether only the assembled matrix can show that the term leaves the problem coercive.
    may_be_indefinite: bool
    ignores_rotations: bool
    # The load as a sum of products, with one factor for each axis; empty if it is not given so.
    products: tuple[tuple[Factor, ...], ...]
    # For a Robin term, the value of each component at which it lets nothing through.
    ambient: tuple[Condition, ...] = ()

    @cached_property
    def acts_on_value(self) -> bool:
        """Whether adding a constant to u can change its part of a(u, v)."""
        blocks = [key for key in self.coefficients.shapes.blocks if key[1] == 0]
        return any(not self.coefficients.is_always_zero.blocks[key].all() for key in blocks)

    @property
    def has_blocks(self) -> bool:
        return bool(self.coefficients.shapes.blocks)

    @property
    def has_loads(self) -> bool:
        return bool(self.coefficients.shapes.loads)

    @property
    def derivatives(self) -> set[int]:
        """Which of the value (0) and the derivatives (1 to d) it uses."""
        blocks, loads = self.coefficients.shapes
        return {a for pair in blocks for a in pair} | set(loads)


def checked_term(term: Term, m: int, dimension: int, names: Sequence[str]) -> CheckedTerm:
    what = f"The term {term!r}"
    if type(term).blocks is Term.blocks and type(term).loads is Term.loads:
        raise RfemError(f"{what} adds nothing. Give its class a method `blocks` or `loads`, with just that name.")
    coefficients = Pointwise(lambda x, p: _coefficients(term, x, p, m), dimension, names, what)
    may_be_indefinite = bool(coefficients.shapes.blocks) and not term.coercive

    def requirements(x: Point, p: ParameterDict) -> Requirements:
        tests = {message: all_true(passed) for message, passed in term.requirements(x, p, m).items()}
        if may_be_indefinite:
            message = "the form is not symmetric, so it has no Ritz energy; it must not change when u and v are swapped"
            tests[message] = _is_symmetric(coefficients.at(x, p).blocks)
        return tests

    return CheckedTerm(
        label=repr(term),
        region=term.region,
        on=term.on,
        coefficients=coefficients,
        requirements=Pointwise(requirements, dimension, names, what),
        may_be_indefinite=may_be_indefinite,
        ignores_rotations=isinstance(term, Elasticity),
        products=tuple(tuple(_factor(f, names, what) for f in factors) for factors in _products(term)),
        ambient=conditions_on(term.on, term.ambient, m, dimension, names) if isinstance(term, Robin) else (),
    )


def all_true(passed: Any) -> Array:
    return ops.namespace(passed).asarray(passed, bool).all()


def _coefficients(term: Term, x: Point, p: ParameterDict, m: int) -> Coefficients:
    orders = range(1 + len(x))
    blocks = {}
    for key, given in _checked_keys(term, "blocks", term.blocks(x, p, m), [(a, b) for a in orders for b in orders]):
        block = coefficient_value(given, x, p, f"Block {key} of {term!r}", (), (m, m))
        blocks[key] = block if block.ndim else block * np.eye(m)
    loads = {}
    for key, given in _checked_keys(term, "loads", term.loads(x, p, m), orders):
        shape = (m,) if m > 1 else ()
        loads[key] = coefficient_value(given, x, p, f"Load {key} of {term!r}", shape).reshape(m)
    return Coefficients(blocks, loads)


def _checked_keys(term: Term, method: str, given: object, allowed: Sequence[Any]) -> list[tuple[Any, Any]]:
    if not isinstance(given, Mapping) or not all(key in allowed for key in given):
        found = f"the keys {list(given)}" if isinstance(given, Mapping) else repr(given)
        raise RfemError(
            f"`{method}` of {term!r} must return a dict with keys from {allowed[0]} to {allowed[-1]}, where 0 is "
            f"the value and a is the derivative along axis a; got {found}."
        )
    return list(given.items())


def _is_symmetric(blocks: Blocks) -> Array:
    xp = ops.namespace(blocks)
    entries = xp.stack(list(blocks.values()))
    mirrored = xp.stack([blocks.get((b, a), 0 * block).T for (a, b), block in blocks.items()])
    allowed = ASYMMETRY * (abs(entries) + abs(mirrored)) + ASYMMETRY_FLOOR * abs(entries).max()
    return (abs(entries - mirrored) <= allowed).all()


def _products(term: Term) -> Sequence[Sequence[Any]]:
    """A subclass that writes its own loads is taken at its word, and not for a product."""
    data = None
    if isinstance(term, Source) and type(term).loads is Source.loads:
        data = term.f
    elif isinstance(term, Neumann) and type(term).loads is Neumann.loads:
        data = term.g
    if isinstance(data, SecondDerivative):
        return [(data,)]
    return data.products if isinstance(data, Separable) else ()


def _factor(given: Any, names: Sequence[str], what: str) -> Factor:
    def of_one_coordinate(function: Any) -> Pointwise[Array]:
        return Pointwise(lambda x, p: factor_value(function, x[0], p), 1, names, what)

    if not isinstance(given, SecondDerivative):
        return Factor(of_one_coordinate(given))
    return Factor(of_one_coordinate(given), of_one_coordinate(given.w), of_one_coordinate(jax.grad(given.w)))
