"""Quadrature points in cells, and the weak form at them."""

from __future__ import annotations

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.form.terms import CheckedTerm
from rfem_core.form.weak_form import WeakForm
from rfem_core.kernels.case import Case
from rfem_core.kernels.pointwise import Jets, Pointwise
from rfem_core.problem.terms import Blocks, Coefficients, Loads

Output = TypeVar("Output")
# D_a u by a, where D_0 is the value and D_1 to D_d are the derivatives along the axes.
Derivatives: TypeAlias = dict[int, Float[Array, "m ..."]]


class Energy(NamedTuple):
    """The `stored` energy a(u, u) / 2, and the `work` l(u)."""

    stored: Array
    work: Array


class Patch(ABC):
    """The quadrature points of some cells, with their weights and with functions at them.

    All arrays end in `ndim` axes that broadcast against each other: first those of points, then of cells.
    """

    ndim: int
    degree: int  # of the functions that it evaluates

    @property
    @abstractmethod
    def points(self) -> Float[Array, "d ..."]: ...

    @property
    @abstractmethod
    def weights(self) -> Float[Array, "..."]: ...

    @property
    @abstractmethod
    def normals(self) -> Sequence[Array]:
        """On faces, each component of the outward normal."""

    @abstractmethod
    def derivatives(self, u: Float[Array, "m nodes"], orders: Iterable[int]) -> Derivatives:
        """Return D_a u for each a in `orders`."""

    @abstractmethod
    def mask(self, term: CheckedTerm) -> Bool[Array, "..."] | None:
        """Return the cells in which a term acts; None for all."""

    def chain_rule(self, a: int) -> dict[int, Array | float]:
        """Return the factor of each reference derivative in D_a. A patch of chosen cells has this."""
        raise NotImplementedError

    def pulled_back(self, blocks: Blocks, factor: Array) -> Blocks:
        """Return the blocks for the reference derivatives, times a factor at each point."""
        parts: dict[tuple[int, int], list[Array]] = {}
        for (a, b), block in blocks.items():
            for (r, left), (s, right) in itertools.product(self.chain_rule(a).items(), self.chain_rule(b).items()):
                parts.setdefault((r, s), []).append(block * (left * right * factor))
        return {pair: ops.total(terms) for pair, terms in parts.items()}

    def reweighted(self, factors: Float[Array, " cells"]) -> Self:
        """Return the patch with the weights in each cell multiplied by a factor. Its last axis runs over the cells."""
        patch = copy.copy(self)
        vars(patch)["weights"] = self.weights * factors
        return patch

    def surroundings(self, uses_normal: bool, masks: Sequence[CheckedTerm]) -> list[Array]:
        """Return the inputs that follow the coordinates; see `CheckedTerm`."""
        acting = [self.mask(term) for term in masks]
        return [
            *(self.normals if uses_normal else ()),
            *(np.ones(()) if mask is None else 1.0 * mask for mask in acting),
        ]

    def sample(
        self, function: Pointwise[Output], p: Case, mask: Array | None, anchor: np.ndarray, more: Sequence[Array] = ()
    ) -> Output:
        """Return `function` at every point, and zero where masked.

        Masked points move to `anchor`, where the function is finite.
        `more` holds its inputs after the coordinates.
        """
        if isinstance(mask, np.ndarray) and mask.all():
            mask = None
        if more:
            anchor = np.append(anchor, np.ones(len(more)))
        points: Array = anchor.reshape(-1, *[1] * self.ndim)
        if function.varies:
            inputs = ops.stack([*self.points, *more]) if more else self.points
            points = inputs if mask is None else ops.where(mask, inputs, points)
        if function.fields:
            p = p | {
                key: self._jets(p[key], orders, mask, function.example[key])
                for key, orders in function.field_orders.items()
            }
        values = function(points, p)
        if mask is None:
            return values
        return jax.tree.map(lambda value: ops.where(mask, value, 0.0), values)

    def _jets(self, field: Any, orders: list[int], mask: Array | None, stand_in: np.ndarray) -> Jets:
        """Return some derivatives of a field, with zeros for the others. Masked points take the stand-in."""
        if isinstance(field, Jets):
            jets = field.values
        else:
            assert field.space.degree == self.degree, "see `fields_in`"
            derivatives, zeros = self.derivatives(field.u, orders), np.zeros((stand_in.shape[1], *[1] * self.ndim))
            jets = ops.stack([derivatives.get(a, zeros) for a in range(len(stand_in))])
        return Jets(
            jets if mask is None else ops.where(mask, jets, stand_in.reshape(*stand_in.shape, *[1] * self.ndim))
        )

    def energy(self, coefficients: Coefficients, u: Float[Array, "km nodes"], count: int = 1) -> Energy:
        """Integrate a(u, u) / 2 and l(u). Derivatives are formed first, so that nothing cancels on a graded mesh.

        `u` may hold `count` functions, one after another. Their stored energies add up, and the first does the work.
        """
        derivatives = every = self.derivatives(u, orders_in(coefficients))
        if count > 1:
            every = {
                a: ops.moveaxis(stack.reshape(count, -1, *stack.shape[1:]), 0, 1) for a, stack in derivatives.items()
            }
        stored = self.integral(bilinear_density(coefficients.blocks, every, every)) / 2
        return Energy(stored, self.integral(linear_density(coefficients.loads, derivatives)))

    def integral(self, density: Array | float) -> Array:
        if isinstance(density, float):  # the sum of no terms
            return np.zeros(())
        return (self.weights * density).sum()


def orders_in(coefficients: Coefficients) -> list[int]:
    return sorted({a for pair in coefficients.blocks for a in pair} | set(coefficients.loads))


def bilinear_density(blocks: Blocks, u: Derivatives, v: Derivatives) -> Array:
    """Return sum_ab D_a v . blocks[a, b] D_b u."""
    fluxes: dict[tuple[int, int], list[Array]] = {}
    for (a, b), block in blocks.items():
        # Most entries of an elastic block are zero.
        is_known = type(block) is np.ndarray and len(block) > 1 and block.any()
        for i, j in itertools.product(range(len(block)), repeat=2):
            if not is_known or block[i, j].any():
                fluxes.setdefault((a, i), []).append(block[i, j] * u[b][j])
    return ops.total(v[a][i] * ops.total(parts) for (a, i), parts in fluxes.items())


def linear_density(loads: Loads, v: Derivatives) -> Array:
    """Return sum_a loads[a] . D_a v."""
    return ops.total(load[i] * v[a][i] for a, load in loads.items() for i in range(len(load)))


def true_weights(form: WeakForm, patch: Patch, place: CheckedTerm) -> Array:
    """Return the weights of an integral over a place: zero outside it, and with 2 pi r if it is revolved."""
    weights, mask = patch.weights, patch.mask(place)
    if form.is_axisymmetric:
        weights = 2 * np.pi * patch.points[0] * weights
    return weights if mask is None else ops.where(mask, weights, 0.0)
