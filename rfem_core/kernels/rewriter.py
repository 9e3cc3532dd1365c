"""Rewrites a traced function of one point as operations on scalars.

Such a function is full of tiny arrays, the more so if it takes derivatives. Spelt out, their zeros and their unused
entries cost nothing, and what is left runs on whole vectors of points: in NumPy, with no compilation, and in XLA
as one loop.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Primitive

from rfem_core.arrays.types import Array
from rfem_core.kernels.entrywise import ENTRYWISE, in_numpy

# A function with a larger array, or with more operations on scalars, is left as it is.
LARGEST_ARRAY = 256
MOST_OPERATIONS = 2000

REDUCTIONS = {"reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max, "reduce_min": lax.min}


class _Unsupported(Exception):
    pass


@dataclass(frozen=True, eq=False)
class _Node:
    """An operation on scalars; or with no primitive, an entry of the inputs."""

    primitive: Primitive | None = None
    operands: tuple[Entry, ...] = ()
    settings: tuple[tuple[str, Any], ...] = ()


Entry: TypeAlias = _Node | np.generic
Binary: TypeAlias = Callable[[Any, Any], Any]


class _Instruction(NamedTuple):
    """A node on the host. `finished` are the entries that no later node needs."""

    node: _Node
    function: Callable[..., Any]
    finished: set[_Node]


def _entries(values: Any, dtype: Any) -> np.ndarray:
    """An array of objects, each a NumPy scalar."""
    array = np.asarray(values, dtype)
    if array.size > LARGEST_ARRAY:
        raise _Unsupported
    return _mapped(array.dtype.type, array)


def _mapped(function: Callable[..., Entry], *arrays: np.ndarray) -> np.ndarray:
    operands = np.broadcast_arrays(*arrays)
    result = np.empty(operands[0].shape, object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(operand[index] for operand in operands))
    return result


@functools.cache
def _equation_of(operation: Binary) -> Any:
    """The settings of a primitive differ between versions of JAX, so JAX is asked for them."""
    return jax.make_jaxpr(operation)(np.float64(1), np.float64(1)).eqns[-1]


def _equals(entry: Entry, number: int) -> bool:
    return not isinstance(entry, _Node) and entry == number


class ScalarProgram:
    """Called with the inputs of the traced function, it gives its outputs."""

    def __init__(self, program: ClosedJaxpr) -> None:
        # In the order of their making, in which each comes after its operands.
        self._nodes: dict[Hashable, _Node] = {}
        self._inputs = [_mapped(lambda _: _Node(), np.empty(shape.shape)) for shape in program.in_avals]
        self._outputs = self._expanded(program, self._inputs)
        needed = {entry for output in self._outputs for entry in output.flat if isinstance(entry, _Node)}
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(operand for operand in node.operands if isinstance(operand, _Node))
        self._steps = [node for node in self._nodes.values() if node in needed]
        self.used_inputs = [entry in needed for entries in self._inputs for entry in entries.flat]
        if len(self._steps) > MOST_OPERATIONS:
            raise _Unsupported

    @property
    def operations(self) -> set[str]:
        return {node.primitive.name for node in self._steps if node.primitive}

    @property
    def zeros(self) -> list[bool]:
        return [_equals(entry, 0) for output in self._outputs for entry in output.flat]

    def __call__(self, *inputs: Array) -> list[Array]:
        results: dict[Any, Any] = {}
        for entries, array in zip(self._inputs, inputs):
            results.update({entries[index]: array[index] if index else array for index in np.ndindex(entries.shape)})

        def result(entry: Entry) -> Any:
            return results[entry] if isinstance(entry, _Node) else entry

        for node in self._steps:
            assert node.primitive is not None
            results[node] = node.primitive.bind(*map(result, node.operands), **dict(node.settings))
        return [jnp.array([result(entry) for entry in output.flat]).reshape(output.shape) for output in self._outputs]

    @functools.cached_property
    def _instructions(self) -> list[_Instruction]:
        needed_later = {entry for output in self._outputs for entry in output.flat}
        instructions = []
        for node in reversed(self._steps):
            assert node.primitive is not None
            finished = {operand for operand in node.operands if isinstance(operand, _Node)} - needed_later
            needed_later |= finished
            instructions.append(_Instruction(node, in_numpy(node.primitive.name, dict(node.settings)), finished))
        return instructions[::-1]

    def on_host(self, inputs: Sequence[Any]) -> list[Any]:
        """From all entries of the inputs to all of the outputs. Each is a NumPy scalar, or a vector over points."""
        results = dict(zip((entry for entries in self._inputs for entry in entries.flat), inputs, strict=True))
        for node, function, finished in self._instructions:
            results[node] = function(*[results[entry] if type(entry) is _Node else entry for entry in node.operands])
            for entry in finished:  # so that the next result reuses memory that is in the cache
                del results[entry]
        return [results[entry] if type(entry) is _Node else entry for output in self._outputs for entry in output.flat]

    def _expanded(self, program: ClosedJaxpr, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        body: Any = program.jaxpr
        arrays = dict(zip(body.invars, inputs))
        arrays.update({v: _entries(constant, v.aval.dtype) for v, constant in zip(body.constvars, program.consts)})

        def read(atom: Any) -> np.ndarray:
            is_literal = isinstance(atom, Literal)
            return _entries(atom.val, atom.aval.dtype) if is_literal else arrays[atom]

        for equation in body.eqns:
            operands = [read(atom) for atom in equation.invars]
            if equation.primitive.name == "jit":
                outputs = self._expanded(equation.params["jaxpr"], operands)
            elif equation.primitive.name == "split":
                outputs = np.split(operands[0], np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"])
            elif equation.primitive.name == "unstack":
                parts = np.moveaxis(operands[0], equation.params["axis"], 0)
                outputs = [parts[i, ...] for i in range(len(parts))]
            else:
                outputs = [self._output(equation, operands)]
            for variable, output in zip(equation.outvars, outputs, strict=True):
                if output.shape != variable.aval.shape or output.size > LARGEST_ARRAY or not output.size:
                    raise _Unsupported
                arrays[variable] = output
        return [read(atom) for atom in body.outvars]

    def _output(self, equation: Any, operands: list[np.ndarray]) -> np.ndarray:
        name, settings = equation.primitive.name, equation.params
        dtype = equation.outvars[0].aval.dtype
        if dtype.kind not in "fib" or (name == "div" and dtype.kind != "f") or settings.get("out_dtype") is not None:
            raise _Unsupported
        if name in ENTRYWISE:
            return _mapped(lambda *entries: self._applied(equation.primitive, entries, settings), *operands)
        if name == "add_any":
            return _mapped(functools.partial(self._binary, lax.add), *operands)
        if name in REDUCTIONS:
            return self._reduced(REDUCTIONS[name], operands[0], settings["axes"])
        if name == "dot_general":
            return self._dot(operands, settings, [atom.aval.dtype for atom in (*equation.invars, *equation.outvars)])
        return _rearranged(name, operands, settings, equation.outvars[0].aval)

    def _applied(self, primitive: Primitive, operands: Sequence[Entry], settings: dict[str, Any]) -> Entry:
        simpler = _simplified(primitive.name, operands, settings)
        if simpler is not None:
            return simpler
        node = _Node(primitive, tuple(operands), tuple(settings.items()))
        names = tuple(entry if isinstance(entry, _Node) else (entry.dtype, entry.tobytes()) for entry in operands)
        return self._nodes.setdefault((primitive, names, node.settings), node)

    def _binary(self, operation: Binary, first: Entry, second: Entry) -> Entry:
        equation = _equation_of(operation)
        return self._applied(equation.primitive, (first, second), equation.params)

    def _reduced(self, operation: Binary, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        parts = np.moveaxis(array, axes, range(len(axes))).reshape(-1, *np.delete(array.shape, axes))

        def combined(*entries: Entry) -> Entry:
            return functools.reduce(functools.partial(self._binary, operation), entries)

        return _mapped(combined, *(parts[i, ...] for i in range(len(parts))))

    def _dot(self, operands: list[np.ndarray], settings: dict[str, Any], dtypes: list[np.dtype]) -> np.ndarray:
        (left_axes, right_axes), (batch_axes, _) = settings["dimension_numbers"]
        if batch_axes or len(set(dtypes)) > 1:
            raise _Unsupported
        summed = range(len(left_axes))
        left, right = np.moveaxis(operands[0], left_axes, summed), np.moveaxis(operands[1], right_axes, summed)
        left = left.reshape(left.shape + (1,) * (right.ndim - len(summed)))
        right = np.expand_dims(right, tuple(range(len(summed), operands[0].ndim)))
        return self._reduced(lax.add, _mapped(functools.partial(self._binary, lax.mul), left, right), summed)


def _simplified(name: str, operands: Sequence[Entry], settings: dict[str, Any]) -> Entry | None:
    """The result, if it needs no operation. A constant zero wins over a factor that may be infinite."""
    first, last = operands[0], operands[-1]
    if not any(isinstance(operand, _Node) for operand in operands):
        return np.ravel(in_numpy(name, settings)(*operands))[0]
    if name == "select_n" and not isinstance(first, _Node):
        return operands[1 + int(first.item())]
    if (name in ("add", "sub") and _equals(last, 0)) or (name in ("mul", "div") and _equals(last, 1)):
        return first
    if (name == "add" and _equals(first, 0)) or (name == "mul" and _equals(first, 1)):
        return last
    if name == "mul":
        return next((operand for operand in operands if _equals(operand, 0)), None)
    return None


def _rearranged(name: str, operands: list[np.ndarray], settings: dict[str, Any], result: Any) -> np.ndarray:
    """The operations that only move entries about."""
    if name == "iota":
        return _entries(np.indices(result.shape)[settings["dimension"]], result.dtype)
    if name == "concatenate":
        return np.concatenate(operands, settings["dimension"])
    if name == "stack":
        return np.stack(operands, settings["axis"])
    array = operands[0]
    if name == "squeeze" or (name == "reshape" and settings["dimensions"] is None):
        return array.reshape(result.shape)
    if name == "transpose":
        return array.transpose(settings["permutation"])
    if name == "broadcast_in_dim":
        lengths = dict(zip(settings["broadcast_dimensions"], array.shape))
        return np.broadcast_to(array.reshape([lengths.get(axis, 1) for axis in range(result.ndim)]), result.shape)
    if name == "slice":
        strides = settings["strides"] or [1] * array.ndim
        spans = tuple(map(slice, settings["start_indices"], settings["limit_indices"], strides))
        return array[spans] if spans else array
    if name == "pad" and all(min(margins) >= 0 for margins in settings["padding_config"]):
        padded = np.array(np.broadcast_to(operands[1], result.shape))
        margins = zip(settings["padding_config"], result.shape)
        padded[tuple(slice(low, length - high, gap + 1) for (low, high, gap), length in margins)] = array
        return padded
    raise _Unsupported


def scalar_program(program: ClosedJaxpr) -> ScalarProgram | None:
    """None for a function that cannot be spelt out, or only at length."""
    try:
        with np.errstate(all="ignore"):
            return ScalarProgram(program)
    except _Unsupported:
        return None
    except (AttributeError, KeyError, TypeError):  # a kind of array, or a setting, that is unknown here
        return None
