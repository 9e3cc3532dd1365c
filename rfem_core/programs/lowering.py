"""From a JAX function to a program, by way of its trace."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from scipy import sparse

from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.kernels.dependence import operation_of
from rfem_core.kernels.rearranging import REARRANGEMENTS, rearranged
from rfem_core.kernels.windows import strides_of, windows_of
from rfem_core.programs.affine import Affine
from rfem_core.programs.builder import Builder
from rfem_core.programs.entrywise import KNOWN_ENTRYWISE, entrywise
from rfem_core.programs.operations import CALL, LOOK_UP
from rfem_core.programs.program import Call, Program

REDUCTIONS = {"reduce_max": "max", "reduce_or": "max", "reduce_min": "min", "reduce_and": "min", "reduce_prod": "mul"}
# The operations that only hold another program.
WRAPPERS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
MAX_UNROLLED = 256  # the turns of a loop
# A factor of a matrix product becomes variables of its own if its entries have more terms than this.
MAX_REPEATED_TERMS = 16


class Value(NamedTuple):
    """An array whose entries are those of `vector` at `places`. Rearranging it changes only the places."""

    vector: Affine
    places: np.ndarray

    @staticmethod
    def shaped(vector: Affine, shape: Sequence[int]) -> Value:
        return Value(vector, np.arange(len(vector)).reshape(shape))

    @staticmethod
    def constant(array: Any) -> Value:
        return Value.shaped(Affine.constant(array), np.shape(array))

    def flat(self) -> Affine:
        return self.vector[np.ravel(self.places)]

    def with_places(self, places: np.ndarray) -> Value:
        return Value(self.vector, np.asarray(places))


def program_of(function: Callable[[Array], Array], input_count: int) -> Program:
    """Return the program of a JAX function from a vector to a vector."""
    builder = Builder(input_count)
    trace = jax.make_jaxpr(function)(np.ones(input_count))
    [result] = _results(builder, trace, [Value.shaped(builder.inputs, [-1])], "")
    return builder.program(result.flat())


def _results(builder: Builder, trace: Any, inputs: Sequence[Value], scope: str) -> list[Value]:
    body = getattr(trace, "jaxpr", trace)
    values = dict(zip(body.invars, inputs)) | dict(
        zip(body.constvars, map(Value.constant, getattr(trace, "consts", ())))
    )

    def read(atom: Any) -> Value:
        return Value.constant(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in _needed_equations(body):
        operands, inner_scope = list(map(read, equation.invars)), scope or str(equation.source_info.name_stack)
        results = _lowered(builder, equation, operands, inner_scope)
        values.update(zip(equation.outvars, results or _left_to_jax(builder, equation, operands, inner_scope)))
    return list(map(read, body.outvars))


def _needed_equations(body: Any) -> list[Any]:
    needed, equations = {id(atom) for atom in body.outvars}, []
    for equation in reversed(body.eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def _lowered(builder: Builder, equation: Any, operands: list[Value], scope: str) -> list[Value] | None:
    """Return the results of one operation; None if it is unknown here."""
    name, settings, first = operation_of(equation.primitive), equation.params, equation.outvars[0].aval
    if name in WRAPPERS:
        return _results(builder, settings.get("jaxpr") or settings["call_jaxpr"], operands, scope)
    if name == "call_hi_primitive":  # newer JAX keeps some functions, such as searchsorted, whole until it compiles
        shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
        expanded = jax.make_jaxpr(partial(equation.primitive.to_lojax, **settings))(*shapes)
        return _results(builder, expanded, operands, scope)
    if name == "scan":
        return _unrolled(builder, equation, operands, scope) if 0 < settings["length"] <= MAX_UNROLLED else None
    if name == "iota":
        return [Value.constant(np.indices(first.shape)[settings["dimension"]])]
    if name in REARRANGEMENTS:
        vector, places = _together(operands)
        parts = rearranged(name, places, settings, first)
        return None if parts is None else [Value(vector, np.asarray(part)) for part in parts]
    result: Affine | None
    if name in ("gather", "dynamic_slice"):
        result = (_gathered if name == "gather" else _sliced)(builder, operands, settings, first.shape)
    elif name == "dot_general":
        result = _product(builder, operands, settings["dimension_numbers"])
    elif name in REDUCTIONS or name == "reduce_sum":
        result = _reduced(builder, REDUCTIONS.get(name), operands[0], settings["axes"], first.size)
    elif name == "cumsum":
        return [_running_sums(operands[0], settings["axis"], settings["reverse"])]
    else:
        if name not in KNOWN_ENTRYWISE:
            return None
        flat = [operand.with_places(np.broadcast_to(operand.places, first.shape)).flat() for operand in operands]
        result = entrywise(builder, name, flat, settings, equation.invars[0].aval.dtype.kind, first.dtype.kind)
    return None if result is None else [Value.shaped(result, first.shape)]


def _together(operands: Sequence[Value]) -> tuple[Affine, list[np.ndarray]]:
    """Return one vector that holds all the values, and the places of each in it."""
    if all(operand.vector is operands[0].vector for operand in operands):
        return operands[0].vector, [operand.places for operand in operands]
    spans = consecutive_slices([operand.places.size for operand in operands])
    places = [np.arange(span.start, span.stop).reshape(each.places.shape) for span, each in zip(spans, operands)]
    return Affine.joined([operand.flat() for operand in operands]), places


def _unrolled(builder: Builder, equation: Any, operands: list[Value], scope: str) -> list[Value]:
    """Write out a loop. Its operands are constants, then a state, and then arrays with one row for each turn."""
    body, turns = equation.params["jaxpr"], list(range(equation.params["length"]))
    state_count = sum(inner.ndim == outer.aval.ndim for inner, outer in zip(body.out_avals, equation.outvars))
    fixed_count = sum(inner.ndim == outer.aval.ndim for inner, outer in zip(body.in_avals, equation.invars))
    constants, state = operands[: fixed_count - state_count], operands[fixed_count - state_count : fixed_count]
    rows = {}
    for turn in turns[:: -1 if equation.params["reverse"] else 1]:
        of_turn = [operand.with_places(operand.places[turn]) for operand in operands[fixed_count:]]
        results = _results(builder, body, [*constants, *state, *of_turn], scope)
        state, rows[turn] = results[:state_count], results[state_count:]
    stacks = map(_together, zip(*(rows[turn] for turn in turns)))
    return [*state, *(Value(vector, np.stack(places)) for vector, places in stacks)]


def _reduced(builder: Builder, operation: str | None, value: Value, axes: Sequence[int], size: int) -> Affine:
    """Return the sums over some axes, or else the results of this operation over them."""
    if not value.places.size:
        return Affine.constant(np.full(size, 0.0 if operation in (None, "max") else 1.0))
    runs = value.with_places(np.moveaxis(value.places, axes, range(-len(axes), 0))).flat()
    return runs.sums(len(runs) // size) if operation is None else builder.reduced(operation, runs, len(runs) // size)


def _running_sums(value: Value, axis: int, reverse: bool) -> Value:
    last = np.moveaxis(value.places, axis, -1)
    lower = np.tri(last.shape[-1])
    matrix = sparse.kron(sparse.eye_array(math.prod(last.shape[:-1])), lower.T if reverse else lower)
    sums = Value.shaped(value.with_places(last).flat().mapped(matrix), last.shape)
    return sums.with_places(np.moveaxis(sums.places, -1, axis))


def _product(builder: Builder, operands: list[Value], dimension_numbers: Any) -> Affine:
    """Return a matrix product, as the sums of its products of entries."""
    factors = []
    for (vector, places), summed, batched in zip(operands, *dimension_numbers):
        others = [axis for axis in range(places.ndim) if axis not in (*summed, *batched)]
        lengths = [math.prod(places.shape[axis] for axis in axes) for axes in (batched, others, summed)]
        factors.append(Value(vector, places.transpose([*batched, *others, *summed]).reshape(lengths)))
    (batch, rows, length), (_, columns, _) = (factor.places.shape for factor in factors)
    if not batch * rows * columns * length:
        return Affine.constant(np.zeros(batch * rows * columns))
    left, right = _compact(builder, factors[0], columns), _compact(builder, factors[1], rows)
    places = np.broadcast_arrays(left.places[:, :, None], right.places[:, None])
    return builder.applied("mul", left.with_places(places[0]).flat(), right.with_places(places[1]).flat()).sums(length)


def _compact(builder: Builder, value: Value, uses: int) -> Value:
    """Return the same value. If a few long sums are used often, they are computed once, and not folded in."""
    vector = value.flat()
    term_count = len(np.unique(vector.matrix.indices))
    is_long = vector.matrix.nnz > MAX_REPEATED_TERMS * len(vector) and term_count > 2 * len(vector)
    return Value.shaped(builder.applied("copy", vector), value.places.shape) if is_long and uses > 1 else value


def _offsets(builder: Builder, starts: Value, axes: Sequence[int], shape: Any, sizes: Sequence[int]) -> Affine:
    """Return where slices begin in the flattened array. As in JAX, a slice that would not fit is moved inside."""
    count, strides = starts.places.size // len(axes), strides_of(shape)
    highest = np.tile([shape[axis] - sizes[axis] for axis in axes], count)
    at_least = builder.applied("max", starts.flat(), Affine.constant(0 * highest))
    inside = builder.applied("min", at_least, Affine.constant(highest))
    return inside.scaled(np.tile([strides[axis] for axis in axes], count)).sums(len(axes))


def _entries_at(builder: Builder, table: Value, indices: Affine) -> Affine:
    if indices.is_constant.all():
        return table.with_places(table.places.ravel()[indices.constant_parts.astype(int)]).flat()
    return builder.step(LOOK_UP, len(indices), indices, table.flat())


def _sliced(builder: Builder, operands: list[Value], settings: Any, shape: tuple[int, ...]) -> Affine:
    table, (vector, places) = operands[0], _together(operands[1:])
    start = _offsets(builder, Value(vector, np.stack(places)), range(len(shape)), table.places.shape, shape)
    within = np.ravel_multi_index(np.indices(shape), table.places.shape).ravel()
    return _entries_at(builder, table, start[0 * within] + Affine.constant(within))


def _gathered(builder: Builder, operands: list[Value], settings: Any, shape: tuple[int, ...]) -> Affine:
    """Return XLA's gather, in which each entry of the result has a slice, and a place within that."""
    (table, starts), numbers = operands, settings["dimension_numbers"]
    if not math.prod(shape):
        return Affine.constant([])
    row, within, axes = windows_of(numbers, table.places.shape, starts.places.shape, shape)
    offsets = _offsets(builder, starts, axes, table.places.shape, settings["slice_sizes"])
    return _entries_at(builder, table, offsets[row.ravel()] + Affine.constant(within))


def _left_to_jax(builder: Builder, equation: Any, operands: list[Value], scope: str) -> list[Value]:
    """Return the results of an unknown operation: at once if its operands are constant, and else by a `CALL`."""
    arrays, results = [atom.aval for atom in equation.invars], [atom.aval for atom in equation.outvars]

    def function(*flat: Array) -> jax.Array:
        arguments = [jnp.reshape(entries, array.shape).astype(array.dtype) for entries, array in zip(flat, arrays)]
        returned = equation.primitive.bind(*arguments, **equation.params)
        return jnp.concatenate([jnp.ravel(array).astype(float) for array in jax.tree.leaves(returned)])

    flat, spans = [operand.flat() for operand in operands], consecutive_slices([array.size for array in results])
    if all(vector.is_constant.all() for vector in flat):
        vector = Affine.constant(function(*(vector.constant_parts for vector in flat)))
    else:
        label = f"`{equation.primitive.name}` in {scope.split('/')[0] or 'the shape'}"
        vector = builder.step(CALL, spans[-1].stop, *flat, call=Call(function, label))
    return [Value.shaped(vector[span], array.shape) for span, array in zip(spans, results)]
