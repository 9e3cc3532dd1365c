"""A finite element function, and its quantities at the points of a patch or at any points."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, inside_trace, is_traced, padded, to_host
from rfem_core.arrays.undefined import with_nan_slopes
from rfem_core.equations.base import Equation
from rfem_core.equations.jumps import Jumps, jumps_of
from rfem_core.equations.state import State
from rfem_core.fem.patch import Patch
from rfem_core.fem.pieces import Piece
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.space import Space
from rfem_core.form.lowering.outputs import traced_quantity
from rfem_core.form.outputs import Quantity
from rfem_core.form.weak_form import WeakForm, whole_domain
from rfem_core.kernels.case import Case
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.names import AXES
from rfem_core.util.caching import CacheOwner, cached_on_owner
from rfem_core.util.errors import RfemError, unknown


class Function(NamedTuple):
    """A finite element function, with the case that it was solved for."""

    space: Space
    mesh: Mesh
    case: Case
    u: Float[Array, "m nodes"]


def function_of(equation: Equation, mesh: Mesh, case: Case, state: State) -> Function:
    return Function(equation.space, mesh, equation.case_at(mesh, case, state), state.u)


def state_on(patch: Patch, function: Function, orders: Sequence[int]) -> list[Array]:
    """Return D_a u, ordered by a and then by component, with zeros for the orders that are left out."""
    form = function.space.form
    derivatives = patch.derivatives(function.u, orders) if orders else {}
    if form.offset is not None and 0 in derivatives:
        derivatives[0] = derivatives[0] + ops.along(form.offset.constant(function.case), 0, 1 + patch.ndim)
    zeros = np.zeros(form.components)
    return [derivatives.get(a, zeros)[i] for a in range(1 + form.dimension) for i in range(form.components)]


def further_inputs(patch: Patch, quantity: Quantity, function: Function) -> list[Array]:
    """Return the inputs of a quantity that follow the coordinates."""
    return [*patch.surroundings(quantity.uses_normal, quantity.masks), *state_on(patch, function, quantity.orders)]


def quantity_on(patch: Patch, quantity: Quantity, function: Function, mask: Array | None, anchor: np.ndarray) -> Array:
    """Return a quantity at all points of a patch, and zero where masked. It must be defined at `anchor`."""
    return patch.sample(quantity.function, function.case, mask, anchor, further_inputs(patch, quantity, function))


def quantity_in(piece: Piece, patch: Patch, quantity: Quantity, function: Function) -> Array:
    """Return a quantity on a patch of a piece from `pieces_at`."""
    [place] = piece.terms
    return quantity_on(patch, quantity, function, patch.mask(place), function.space.form.anchor(place))


def quantity_in_cells(
    cells: Int[Array, " n"], points: Float[Array, "n d"], shares: Array, quantity: Quantity, function: Function
) -> Float[Array, "entries n"]:
    """Return a quantity at one point in each of these stored cells, times the share of that cell."""
    space, entries = function.space, quantity.function.shapes.size
    anchor = space.form.anchor(whole_domain(space.form))
    return shares * ops.total(
        quantity_on(patch, quantity, function, is_here & (shares > 0), anchor).reshape(entries, -1)
        for patch, is_here in space.patches_at(function.mesh, cells, points)
    )


def quantity_at(points: Float[Array, "n d"], quantity: Quantity, function: Function) -> Float[Array, "n ..."]:
    """Return a quantity at points, as the mean over the cells that hold each; NaN outside the domain."""
    shape, count = quantity.function.shapes.shape, len(points)
    point, cell, share = ops.stop_gradient(function.mesh).holding(ops.stop_gradient(points))
    if not len(point):
        return np.full((count, *shape), np.nan)
    weighted = quantity_in_cells(cell, ops.take(points, point), share, quantity, function)
    zeros = ops.namespace(weighted).zeros(count)
    sums = ops.stack([ops.add_at(zeros, point, row) for row in weighted])
    return ops.where(ops.add_at(zeros, point, share) > 0, sums, np.nan).T.reshape(count, *shape)


@cached_on_owner
def state_quantity(form: WeakForm) -> Quantity:
    """Return the quantity D_a u, of shape (1 + d, m)."""
    d, m = form.dimension, form.components
    return Quantity(Pointwise(lambda z, p: z[d:].reshape(1 + d, m), d + (1 + d) * m, Case(), "u"), d, False, ())


_ALIASES = {"value": "u", "deformed": "u", "displacement": "u"}


def _components(form: WeakForm) -> dict[str, tuple[str, tuple[int, ...]]]:
    """Return, for the name of each field, the attribute of `u` and the index into it."""
    names: dict[str, tuple[str, tuple[int, ...]]] = {"u": ("value", ())}
    for i in range(form.components if form.components > 1 else 0):
        names[f"u_{i}"] = ("value", (i,))
    for i, axis in enumerate(AXES[: form.components] if form.components > 1 else ""):
        names[axis] = names[f"u{axis}"] = names[f"u_{axis}"] = ("value", (i,))
    names.update({name: (name, ()) for name in ("flux", "stress", "strain", "von_mises")})
    if form.components == 1:
        names.update({f"flux_{axis}": ("flux", (a,)) for a, axis in enumerate(AXES[: form.dimension])})
    for tensor, (a, b) in itertools.product(("stress", "strain"), itertools.product(range(3), repeat=2)):
        names[f"{tensor}_{AXES[a]}{AXES[b]}"] = (tensor, (a, b))
    return names


def chain_fields(form: WeakForm) -> dict[str, WeakForm]:
    """Return the form of each field of a chain by its name, unless that is the name of a quantity of the solution."""
    taken = _components(form).keys() | _ALIASES.keys()
    return {source.key.output: source.form for source in form.sources if source.key.output not in taken}


@cached_on_owner
def named_field(form: WeakForm, name: str) -> Quantity:
    """Return a quantity of the solution, or a field of a chain, by its name."""
    known, of_chain = _components(form), chain_fields(form)
    if name in of_chain:
        count = of_chain[name].components
        return traced_quantity(lambda u, x, p: p[name], form, f"The field {name!r}", shapes=[(count,) * (count > 1)])
    if _ALIASES.get(name, name) not in known:
        shown = [field for field in known if not re.fullmatch(r"u_?.|(stress|strain)_(?!xx|xy).*", field)]
        raise unknown("field", name, [*shown, *of_chain, "deformed"], "Other components are named alike.")
    attribute, index = known[_ALIASES.get(name, name)]
    m, d = form.components, form.dimension
    shapes = {"value": (m,) * (m > 1), "flux": (m,) * (m > 1) + (d,), "stress": (3, 3), "strain": (3, 3)}
    shape = () if index else shapes.get(attribute, ())
    return traced_quantity(lambda u, x, p: getattr(u, attribute)[index], form, f"The field {name!r}", shapes=[shape])


# Points are evaluated in groups with about this many local coefficients, which bounds the memory.
COEFFICIENTS_AT_ONCE = 2**18
# A plugin's assembler is compiled for groups of this many points.
COMPILED_POINTS = 1024


@dataclass(frozen=True, eq=False)
class Result(CacheOwner):
    mesh: Mesh
    given_case: Case
    state: State
    equation: Equation
    rule: Rule
    goal: tuple[str, ...] = ()  # the outputs that its mesh was chosen for
    # Where it may have a kink in its parameters: a batch of itself, and of the results just before and after it.
    sides: Result | None = None

    @property
    def case(self) -> Case:
        """The case with the fields of this solution. Those are no part of the pytree, since they hold a space."""
        return self.equation.case_at(self.mesh, self.given_case, self.state)

    @property
    def function(self) -> Function:
        return function_of(self.equation, self.mesh, self.given_case, self.state)

    @cached_property
    def jumps(self) -> Jumps:
        """The jumps in its Dirichlet data that matter."""
        return jumps_of(self.equation, self.case, to_host((self.mesh, self.state.u)))

    def derivatives(self, points: Float[Array, "n d"]) -> Float[Array, "n m 1+d"]:
        """Return the value and the derivatives at points."""
        equation = self.equation
        if is_traced(self, points) or inside_trace():
            evaluate = _traced_evaluation(equation)
            return self._traced(lambda result: evaluate(result.mesh, result.state.u, points).transpose(2, 1, 0), points)
        self._require_single()
        form = equation.form
        is_compiled = not equation.runs_on_host
        size = COMPILED_POINTS if is_compiled else COEFFICIENTS_AT_ONCE // (equation.degree + 1) ** form.dimension
        mesh, u = to_host((self.mesh, self.state.u))
        on_host = equation.on_host(equation.space.evaluate)
        parts: list[Array] = [np.zeros((0, form.components, 1 + form.dimension))]
        for start in range(0, len(points), size):
            group = np.asarray(points[start : start + size])
            parts.append(on_host(mesh, u, padded(group, size) if is_compiled else group).T)
        return np.concatenate(parts)[: len(points)]

    def quantity(self, quantity: Quantity, points: Float[Array, "n d"]) -> Float[Array, "n ..."]:
        """Return a quantity at points, as the mean over the cells that hold each."""
        equation = self.equation
        if is_traced(self, points) or inside_trace():
            points = jax.device_put(points)
            return self._traced(lambda result: quantity_at(points, quantity, jax.device_put(result).function), points)
        self._require_single()
        function = to_host(self).function
        size = COEFFICIENTS_AT_ONCE // (equation.degree + 1) ** equation.form.dimension
        groups = np.array_split(np.asarray(points), 1 + len(points) // size)
        with np.errstate(all="ignore"):
            return np.concatenate([quantity_at(group, quantity, function) for group in groups])

    def _traced(self, evaluate: Callable[[Result], Array], points: Array) -> Array:
        """Return what `evaluate` gives at these points, with the derivatives of both `sides`, and none outside."""
        values = evaluate(self) if self.sides is None else mean_of_sides(jax.vmap(evaluate)(self.sides))
        return with_nan_slopes(values, (self.mesh, self.given_case, points))

    def _require_single(self) -> None:
        if np.ndim(self.state.energy):
            raise RfemError("This holds a batch of solutions. Evaluate it inside the function that jax.vmap maps.")


jax.tree_util.register_dataclass(Result, ["mesh", "given_case", "state", "sides"], ["equation", "rule", "goal"])


def mean_of_sides(batch: Float[Array, "3 ..."]) -> Array:
    """Return the first of three arrays, with the mean derivative of the other two, where those are defined."""
    sides = ops.where(jax.numpy.isnan(batch[1:]), batch[0], batch[1:])
    return ops.with_value(batch[0], sides.mean(0))


@cached_on_owner
def _traced_evaluation(equation: Equation) -> Callable[[Mesh, Array, Array], Array]:
    return jax.jit(equation.space.evaluate)


def as_points(points: object, dimension: int) -> Float[Array, "n d"]:
    """Return the user's points as an array. A flat one lists the points of an interval, or is one point."""
    try:
        array = (jax.numpy if is_traced(points) else np).asarray(points, float)
    except (TypeError, ValueError) as error:
        raise RfemError(f"Points must be numbers of shape (n, {dimension}): {error}") from None
    if array.ndim < 2 and (dimension == 1 or array.size in (0, dimension)):
        array = array.reshape(-1, dimension)
    if array.ndim != 2 or array.shape[1] != dimension:
        raise RfemError(f"Points must have shape (n, {dimension}); got {array.shape}.")
    return array
