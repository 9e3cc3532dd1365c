"""What each entry of a traced function depends on, which entries are zero, and which operations lead to them.

The function is expanded into a graph of operations on scalars. Every answer is a proof: "zero" and "does not depend"
hold for all inputs. An operation that is unknown here becomes one node on which all of its results depend, and which
depends on all of its operands. So the expansion never fails, and a new version of JAX can only make it prove less.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeGuard

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Primitive
from jax.interpreters import ad
from jaxtyping import Bool, Float

from rfem_core.kernels.entrywise import ENTRYWISE, in_numpy
from rfem_core.kernels.rearranging import REARRANGEMENTS, rearranged
from rfem_core.kernels.windows import places_of

# An operation on a larger array counts as unknown.
LARGEST_ARRAY = 256

REDUCTIONS = {"reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max, "reduce_min": lax.min}
# What `array.at[indices]` gives, each with how it joins an old entry and a new one. The first only keeps the new one.
SCATTERS = {"scatter": None, "scatter_add": lax.add, "scatter_sub": lax.sub, "scatter_mul": lax.mul}
UNKNOWN = "unknown"
# An entry of a table that is the same at all points. It is linear in the table, so only its index can make it jump.
LOOK_UP = "look-up"
# With these, reverse mode can give NaN where the value is finite: in the branch that `where` drops, or at the tip of
# a root.
ROUGH_OPERATIONS = {UNKNOWN, "select_n", "sqrt", "rsqrt", "cbrt", "pow", "log", "atan2", "asin", "acos", "acosh"}
COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
# With these, and with a conversion to whole numbers, a function can jump, which its derivatives do not show.
JUMPING_OPERATIONS = {UNKNOWN, *COMPARISONS, "sign", "floor", "ceil", "rem", "atan2"}
# With these its slope can jump.
KINKING_OPERATIONS = {"abs", "max", "min", "clamp"}
# With these it can have a pole.
DIVIDING_OPERATIONS = {UNKNOWN, "div", "integer_pow", "pow", "rsqrt", "tan"}
# These take polynomials to polynomials, whatever their operands and settings.
POLYNOMIAL_OPERATIONS = {"add", "sub", "neg", "mul", "square", "select_n", "stop_gradient", LOOK_UP}


class _Unsupported(Exception):
    pass


# The others are raised for a kind of array, or a setting of a primitive, that is unknown here.
_NOT_EXPANDED = (_Unsupported, AttributeError, LookupError, TypeError)


@dataclass(frozen=True, eq=False)
class Node:
    """An operation on scalars, or an entry of the inputs.

    `inputs` has bit i set if it depends on entry i of x, and bit len(x) + j if it depends on parameter j.
    """

    operation: str
    inputs: int
    operands: tuple[Entry, ...] = ()
    primitive: Primitive | None = None
    settings: tuple[tuple[str, Any], ...] = ()

    @property
    def may_jump(self) -> bool:
        if self.operation == "convert_element_type":
            return dict(self.settings)["new_dtype"].kind != "f"
        return self.operation in JUMPING_OPERATIONS

    def is_polynomial_in(self, inputs: int) -> bool:
        """Return whether it is a polynomial in the inputs with these bits, given that its operands are."""
        if not self.inputs & inputs or self.operation in POLYNOMIAL_OPERATIONS:
            return True
        if self.operation == "div":
            return not _inputs_of(self.operands[1:]) & inputs
        if self.operation == "integer_pow":
            return dict(self.settings)["y"] >= 0
        if self.operation == "pow":
            return any(_equals(self.operands[1], exponent) for exponent in range(3))
        return self.operation == "convert_element_type" and not self.may_jump


Entry: TypeAlias = Node | np.generic
Binary: TypeAlias = Callable[[Any, Any], Any]


class ScalarGraph:
    """The graph of a program whose first input is the point x.

    - `inputs`, `outputs`: for each of the program's arrays, an array of entries. An entry is a `Node` or a constant.
    - `steps`: the nodes that the outputs need, each after its operands.
    - `is_complete`: whether every operation of the program is known.
    - `has_custom_derivatives`: whether a part has a rule of its own for its derivative, which the graph leaves out.
    - `reads_past_end`: whether a constant index is out of range, where JAX takes the last entry.
    """

    def __init__(self, program: ClosedJaxpr) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.is_complete = True
        self.has_custom_derivatives = self.reads_past_end = False
        point, *parameters = program.in_avals
        self.inputs = [np.array([Node("input", 1 << i) for i in range(point.size)])]
        for bit, array in enumerate(parameters, point.size):
            self.inputs.append(np.array([Node("input", 1 << bit) for _ in range(array.size)]).reshape(array.shape))
        with np.errstate(all="ignore"):
            self.outputs = self._expanded(program, self.inputs)
        self.entries = [entry for output in self.outputs for entry in output.flat]
        needed = set(_nodes_among(self.entries))
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(_nodes_among(node.operands))
        self.steps = [node for node in self._nodes.values() if node in needed]
        self.operations = {node.operation for node in self.steps}

    @property
    def zeros(self) -> Bool[np.ndarray, " outputs"]:
        """Whether each entry of the outputs is zero for all inputs."""
        return np.array([_equals(entry, 0) for entry in self.entries], bool)

    @functools.cached_property
    def dependence(self) -> Bool[np.ndarray, "outputs d"]:
        """Whether each entry of the outputs may depend on each entry of x."""
        axes = range(len(self.inputs[0]))
        rows = [[isinstance(entry, Node) and entry.inputs >> i & 1 for i in axes] for entry in self.entries]
        return np.array(rows, bool).reshape(len(rows), len(axes))

    def with_random_coefficients(self, inputs: int, values: Float[np.ndarray, "inputs n"]) -> Float[np.ndarray, " n"]:
        """Evaluate the first output, a polynomial in the entries of x with these bits, at n values of those.

        Each operand that does not depend on them is drawn at random, and alike in every call.
        """
        rng, count = np.random.default_rng(0), values.shape[1]
        known: dict[Entry, Any] = dict(zip((node for node in self.inputs[0] if node.inputs & inputs), values))

        def value_of(entry: Entry) -> Any:
            if isinstance(entry, Node) and entry not in known:
                known[entry] = rng.uniform(1, 2, count)
            return known[entry] if isinstance(entry, Node) else entry

        for node in (step for step in self.steps if step.inputs & inputs):
            operands = [value_of(operand) for operand in node.operands]
            if node.operation == "select_n":
                branches = operands[1:]
                known[node] = np.choose(((operands[0] - 1) * len(branches)).astype(int), branches)
            else:
                known[node] = in_numpy(node.operation, dict(node.settings))(*operands)
        return value_of(self.entries[0]) + np.zeros(count)

    def _expanded(self, program: ClosedJaxpr, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        body: Any = program.jaxpr
        arrays = dict(zip(body.invars, inputs))
        arrays.update({v: self._constant(value, v.aval) for v, value in zip(body.constvars, program.consts)})

        def read(atom: Any) -> np.ndarray:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else arrays[atom]

        for equation in body.eqns:
            operands = [read(atom) for atom in equation.invars]
            shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
            try:
                results = self._results(equation, operands)
            except _NOT_EXPANDED:
                results = None
            if results is None or [result.shape for result in results] != shapes:
                is_look_up = operation_of(equation.primitive) in ("gather", "dynamic_slice")
                results = (self._looked_up if is_look_up else self._unknown)(operands, shapes)
            arrays.update(zip(equation.outvars, results))
        return [read(atom) for atom in body.outvars]

    def _constant(self, value: Any, array: Any) -> np.ndarray:
        if array.size > LARGEST_ARRAY or not isinstance(array.dtype, np.dtype):
            return self._unknown([], [array.shape])[0]
        return _entries(value, array.dtype)

    def _unknown(self, operands: list[np.ndarray], shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
        """Return arrays of these shapes, all of whose entries are one node that depends on all operands."""
        self.is_complete = False
        distinct = (array.flat if any(array.strides) else array.flat[:1] for array in operands)
        sources = tuple(dict.fromkeys(node for entries in distinct for node in _nodes_among(entries)))
        node = Node(UNKNOWN, _inputs_of(sources), sources)
        self._nodes[node] = node
        return [np.broadcast_to(np.array(node), shape) for shape in shapes]

    def _looked_up(self, operands: list[np.ndarray], shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
        """Return entries of the first operand, at indices that the others give."""
        table = tuple(dict.fromkeys(_nodes_among(operands[0].flat)))
        if _inputs_of(table) & _inputs_of(self.inputs[0]):
            return self._unknown(operands, shapes)
        sources = (self._unknown(operands[1:], [()])[0].item(), *table)
        node = Node(LOOK_UP, _inputs_of(sources), sources)
        self._nodes[node] = node
        return [np.broadcast_to(np.array(node), shape) for shape in shapes]

    def _results(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        name, settings = operation_of(equation.primitive), equation.params
        if name == "jit":
            return self._expanded(settings["jaxpr"], operands)
        if name == "custom_jvp_call":
            self.has_custom_derivatives = True
            return self._expanded(settings["call_jaxpr"], operands)
        if name == "platform_index":  # the last platform is the default
            return [_entries(len(settings["platforms"]) - 1, np.dtype(np.int32))]
        if name == "cond":
            return self._expanded(settings["branches"][_constants(operands[0]).item()], operands[1:])
        arrays = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        if not equation.outvars or not all(0 < array.size <= LARGEST_ARRAY for array in arrays):
            raise _Unsupported
        kind = arrays[-1].dtype.kind
        if kind not in "fib" or (name == "div" and kind != "f") or settings.get("out_dtype") is not None:
            raise _Unsupported
        if name in ENTRYWISE:
            return [_mapped(lambda *entries: self._applied(equation.primitive, entries, settings), *operands)]
        if name == "add_any":
            return [_mapped(functools.partial(self._binary, lax.add), *operands)]
        if name in REDUCTIONS:
            return [self._reduced(REDUCTIONS[name], operands[0], settings["axes"])]
        if name == "dot_general":
            return [self._dot(operands, settings, [array.dtype for array in arrays])]
        if name == "iota":
            return [_entries(np.indices(arrays[-1].shape)[settings["dimension"]], arrays[-1].dtype)]
        if name == "gather":
            array, starts = operands[0], _constants(operands[1])
            places = places_of(settings["dimension_numbers"], array.shape, starts, arrays[-1].shape)
            return [_mapped(array.ravel().__getitem__, places)]
        if name == "dynamic_slice":
            starts, array = _constants(np.array(operands[1:])), operands[0]
            self.reads_past_end |= bool((starts + settings["slice_sizes"] > array.shape).any())
        if name in SCATTERS and (SCATTERS[name] or settings["update_jaxpr"] is None):  # `apply` has its own function
            return [self._scattered(SCATTERS[name], operands, settings["dimension_numbers"])]
        if (results := rearranged(name, operands, settings, arrays[-1])) is None:
            raise _Unsupported
        return results

    def _scattered(self, operation: Binary | None, operands: list[np.ndarray], numbers: Any) -> np.ndarray:
        array, starts, updates = operands
        result, places = np.array(array), places_of(numbers, array.shape, _constants(starts), updates.shape)
        for place, new in zip(np.ravel(places), updates.flat):
            result.flat[place] = new if operation is None else self._binary(operation, result.flat[place], new)
        return result

    def _applied(self, primitive: Primitive, operands: Sequence[Entry], settings: dict[str, Any]) -> Entry:
        """Return the result of an entrywise operation. Equal operations share one node."""
        name = operation_of(primitive)
        simpler = _simplified(name, operands, settings)
        if simpler is not None:
            return simpler
        if name == "mul":
            for mask, factor in (operands, operands[::-1]):
                if _is_mask(mask):  # as XLA does: a mask of zero wins over a factor that is NaN
                    zero = dict(mask.settings)["new_dtype"].type(0)
                    return self._applied(lax.select_n_p, (mask.operands[0], zero, factor), {})
        node = Node(name, _inputs_of(operands), tuple(operands), primitive, tuple(settings.items()))
        keys = tuple(entry if isinstance(entry, Node) else (entry.dtype, entry.tobytes()) for entry in operands)
        return self._nodes.setdefault((primitive, keys, node.settings), node)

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
        if batch_axes or len(set(dtypes)) > 1 or dtypes[0].kind == "b":
            raise _Unsupported
        summed = range(len(left_axes))
        left, right = np.moveaxis(operands[0], left_axes, summed), np.moveaxis(operands[1], right_axes, summed)
        left = left.reshape(left.shape + (1,) * (right.ndim - len(summed)))
        right = np.expand_dims(right, tuple(range(len(summed), operands[0].ndim)))
        return self._reduced(lax.add, _mapped(functools.partial(self._binary, lax.mul), left, right), summed)


def operation_of(primitive: Primitive) -> str:
    """Return this module's name for a primitive. JAX's own name counts only for those that JAX does not export."""
    return _exported_primitives().get(primitive, primitive.name)


@functools.cache
def _exported_primitives() -> dict[Primitive | None, str]:
    names = [*ENTRYWISE, *REDUCTIONS, *REARRANGEMENTS, *SCATTERS, "iota", "dot_general", "gather", "dynamic_slice"]
    primitives = {getattr(lax, f"{name}_p", None): name for name in names}
    primitives[getattr(ad, "add_jaxvals_p", None)] = "add_any"
    return primitives | {_equation_of(jax.jit(lax.add)).primitive: "jit"}


@functools.cache
def _equation_of(operation: Binary) -> Any:
    """Return the operation as JAX traces it, since the settings of a primitive differ between versions."""
    return jax.make_jaxpr(operation)(np.float64(1), np.float64(1)).eqns[-1]


def _entries(values: Any, dtype: np.dtype) -> np.ndarray:
    """Return an array of objects, each a NumPy scalar."""
    return _mapped(dtype.type, np.asarray(values, dtype))


def _constants(indices: np.ndarray) -> np.ndarray:
    """Return entries as whole numbers. They must not depend on any input."""
    if _nodes_among(indices.flat):
        raise _Unsupported
    return indices.astype(int)


def _mapped(function: Callable[..., Entry], *arrays: np.ndarray) -> np.ndarray:
    operands = np.broadcast_arrays(*arrays)
    result = np.empty(operands[0].shape, object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(operand[index] for operand in operands))
    return result


def _nodes_among(entries: Iterable[Entry]) -> list[Node]:
    return [entry for entry in entries if isinstance(entry, Node)]


def _inputs_of(operands: Iterable[Entry]) -> int:
    return functools.reduce(operator.or_, (node.inputs for node in _nodes_among(operands)), 0)


def _is_mask(entry: Entry) -> TypeGuard[Node]:
    """Return whether an entry is a truth value that has been converted to 1 or 0."""
    if not isinstance(entry, Node) or entry.operation != "convert_element_type":
        return False
    return _is_truth_value(entry.operands[0])


def _is_truth_value(entry: Entry) -> bool:
    if not isinstance(entry, Node):
        return entry.dtype.kind == "b"
    is_logical = entry.operation in ("and", "or", "not")
    return entry.operation in COMPARISONS or (is_logical and _is_truth_value(entry.operands[0]))


def _equals(entry: Entry, number: int) -> bool:
    return not isinstance(entry, Node) and entry == number


def _simplified(name: str, operands: Sequence[Entry], settings: dict[str, Any]) -> Entry | None:
    """Return the result, if it needs no operation. A constant zero wins over a factor that may be infinite."""
    first, last = operands[0], operands[-1]
    if not any(isinstance(operand, Node) for operand in operands):
        return np.ravel(in_numpy(name, settings)(*operands))[0]
    if name == "select_n" and not isinstance(first, Node):
        return operands[1 + int(first.item())]
    if (name in ("add", "sub") and _equals(last, 0)) or (name in ("mul", "div") and _equals(last, 1)):
        return first
    if (name == "add" and _equals(first, 0)) or (name == "mul" and _equals(first, 1)):
        return last
    if name == "mul":
        return next((operand for operand in operands if _equals(operand, 0)), None)
    return None
