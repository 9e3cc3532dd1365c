"""A user's function of a point and the parameters, in a form that never changes and runs anywhere."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops, tape
from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.kernels.case import Case, Key, Point, is_field_key
from rfem_core.kernels.dependence import DIVIDING_OPERATIONS, KINKING_OPERATIONS, ROUGH_OPERATIONS, ScalarGraph
from rfem_core.kernels.kernel import Kernel, kernel_of
from rfem_core.kernels.tracing import cost_at_a_point, trace, used_parameters, with_inputs_in_point
from rfem_core.util.errors import RfemError

Output = TypeVar("Output")
Other = TypeVar("Other")

# The matrix and then the energy need the same values, so those at the latest so many sets of points are kept.
REMEMBERED_SETS = 4
# A set with more values is not kept.
REMEMBERED_SIZE = 2**20


class _Evaluation(NamedTuple):
    points: np.ndarray
    key: list[bytes]
    outputs: np.ndarray


class Jets(NamedTuple):
    """The entry of a case for a field, at just the points at which a function is about to be called."""

    values: Float[Array, "1+d m ..."]

    def jets_at(self, points: Float[Array, "d ..."]) -> Float[Array, "1+d m ..."]:
        return self.values


class Switches(NamedTuple):
    """The entries of x, and the names in the case, that may decide where a function jumps or kinks."""

    inputs: list[int]
    names: set[Any]


class Pointwise(Generic[Output]):
    """A function `f(x, p)` that gives a tree of arrays. It is traced once, so what it closes over is fixed then.

    - `example`: a case with the entries, and the shapes, that `p` has.
    - `varies`: whether it depends on x, or on a field.
    - `fields`: the keys of the fields that it reads. Their entries in `p` are jets, or have a method `jets_at`.
    - `cost`: about how many operations it takes at each point.
    - `shapes`: its result, with the shape of each array in the array's place.

    Other inputs may follow the coordinates in x, of which there are then `point_size`.
    """

    def __init__(
        self,
        function: Callable[[Point, Case], Output],
        dimension: int,
        example: Case,
        what: str,
        point_size: int | None = None,
    ) -> None:
        self.dimension = dimension
        self.example = example
        self.what = what
        self._program, shapes = trace(function, dimension, self.example, what, point_size or dimension)
        self.shapes: Output = shapes
        inputs = [(name, i) for name, entry in example.items() for i in range(len(jax.tree.leaves(entry)))]
        of_fields = [i for i in used_parameters(self._program) if is_field_key(inputs[i][0])]
        self.fields: list[Key] = [inputs[i][0] for i in of_fields]
        if of_fields:
            self._program = with_inputs_in_point(self._program, of_fields)
        self._input_count = self._program.in_avals[0].size
        self.cost = cost_at_a_point(self._program)
        self.varies = self.cost > 0
        self._used_inputs = [inputs[i] for i in used_parameters(self._program)]
        self.used_names = list(dict.fromkeys(name for name, _ in self._used_inputs))
        self._leaves, self._structure = jax.tree.flatten(shapes)
        self._spans = consecutive_slices([leaf.size for leaf in self._leaves])
        self._latest: dict[tuple[int, ...], _Evaluation] = {}
        self._latest_constant: tuple[list[bytes], Output] | None = None

    def at(self, x: Point, p: Mapping[Any, Any]) -> Output:
        """Return the result at one point, in JAX."""
        if self.fields:
            x = jnp.concatenate([x, *(jnp.ravel(p[key]) for key in self.fields)])
        return self._at(x, p)

    def _at(self, inputs: Array, p: Mapping[Any, Any]) -> Output:
        return jax.tree.unflatten(self._structure, self._kernel.at(inputs, self._used_values(p)))

    def _with_jets(self, points: Float[Array, "d ..."], p: Mapping[Any, Any]) -> Float[Array, "inputs ..."]:
        """Return the inputs of its kernel: the points, and then the jet of each field."""
        rows = list(points)
        for key in self.fields:
            jets = p[key] if hasattr(p[key], "shape") else p[key].jets_at(points[: len(self.example[key]) - 1])
            rows += [entry for derivative in jets for entry in derivative]
        return ops.stack(rows)

    @cached_property
    def field_orders(self) -> dict[Key, list[int]]:
        """Which of the value (0) and the derivatives (1 to d) of each field it may depend on."""
        is_read = np.asarray(self.graph.dependence[:, self.dimension :].any(0))
        jets = [self.example[key] for key in self.fields]
        spans = consecutive_slices([jet.size for jet in jets])
        return {
            key: np.flatnonzero(is_read[span].reshape(jet.shape).any(1)).tolist()
            for key, jet, span in zip(self.fields, jets, spans)
        }

    def _used_values(self, p: Mapping[Any, Any]) -> list[Array]:
        return [jax.tree.leaves(p[name])[i] for name, i in self._used_inputs]

    def derived(
        self, function: Callable[[Point, Case], Other], *, dimension: int | None = None, example: Case | None = None
    ) -> Pointwise[Other]:
        """Return another function, which calls this one. By default it has the same inputs.

        It takes the cost of this one, since the length of its own trace depends on whether this one was rewritten.
        """
        derived = Pointwise(function, dimension or self.dimension, example or self.example, self.what)
        derived.cost = max(self.cost, 1) if derived.varies else 0
        return derived

    @property
    def graph(self) -> ScalarGraph:
        """Its formula, entry by entry."""
        return self._kernel.graph

    def depends_on(self, inputs: slice) -> bool:
        """Return whether some of these entries of x may change the result, other than through a field."""
        return self.varies and bool(self.graph.dependence[:, : self.dimension][:, inputs].any())

    @property
    def is_rough(self) -> bool:
        """Whether its formula may have a branch or a root."""
        return bool(self.graph.operations & ROUGH_OPERATIONS)

    @property
    def may_jump(self) -> bool:
        """Whether its formula may have a step."""
        return any(node.may_jump for node in self.graph.steps)

    @property
    def may_divide_by_field(self) -> bool:
        """Whether its formula may be infinite for finite values of its fields."""
        of_fields = (1 << self._input_count) - (1 << self.dimension)
        steps = (node for node in self.graph.steps if node.operation in DIVIDING_OPERATIONS)
        return any(not node.is_polynomial_in(of_fields) for node in steps)

    @cached_property
    def switches(self) -> Switches | None:
        """What the jumps and kinks along x depend on; None if its formula proves that it has none."""
        along_x = (1 << self.dimension) - 1
        bits = 0
        for node in self.graph.steps:
            if node.inputs & along_x and (node.may_jump or node.operation in KINKING_OPERATIONS):
                bits |= node.inputs
        return Switches([i for i in range(self.dimension) if bits >> i & 1], self._names_in(bits)) if bits else None

    @cached_property
    def shaping_names(self) -> set[Any]:
        """The names in the case that may move or sharpen a feature along x, as a does in tanh(x - a)."""
        along_x, bits = (1 << self.dimension) - 1, 0
        for node in self.graph.steps:
            if not node.is_polynomial_in(along_x):
                bits |= node.inputs
        return self._names_in(bits)

    def _names_in(self, bits: int) -> set[Any]:
        used = zip(self._used_inputs, self._kernel.used)
        return {name for (name, _), index in used if bits >> (self._input_count + index) & 1}

    def constant(self, p: Mapping[Any, Any]) -> Output:
        """Return the result of a function that does not depend on x."""
        assert not self.fields
        values = self._used_values(p)
        if ops.on_jax(*values):
            return self.at(np.zeros(self.dimension), p)
        if any(type(value) is tape.Taped for value in values):
            return self._unpacked(self._on_host(np.zeros((self.dimension, 1)), values), ())
        arrays, key = _arrays_and_key(values)
        latest = self._latest_constant
        if latest is None or latest[0] != key:
            outputs = self._kernel.values(np.zeros((self.dimension, 1)), arrays)
            latest = self._latest_constant = key, self._unpacked(outputs, ())
        return latest[1]

    def __call__(self, points: Float[Array, "d ..."], p: Mapping[Any, Any]) -> Output:
        """Return the result at many points. Each array ends in their axes, of length 1 unless it `varies`."""
        shape = points.shape[1:]
        if not self.varies:
            return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape + (1,) * len(shape)), self.constant(p))
        if self.fields:
            points = self._with_jets(points, p)
            shape = points.shape[1:]
        flat = points.reshape(self._input_count, -1)
        values = self._used_values(p)
        if ops.on_jax(points, *values):
            if self.is_rough:
                function = jax.vmap(self._kernel.with_finite_slopes, (1, None), 1)
                return self._unpacked(
                    function(jnp.asarray(flat), [jnp.asarray(value, float) for value in values]), shape
                )
            result = jax.vmap(lambda x: self._at(x, p), 1, -1)(flat)
            return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + shape), result)
        return self._unpacked(self._on_host(flat, values), shape)

    @cached_property
    def with_gradient(self) -> Pointwise[tuple[Output, Output]]:
        """The function that gives the result and its derivatives in x. The axis of x comes first."""

        def both(x: Point, p: Case) -> tuple[Output, Output]:
            def along(direction: Array) -> tuple[Output, Output]:
                jets = {key: p[key] for key in self.fields}
                slopes = {key: jnp.zeros_like(jet).at[0].set(direction @ jet[1:]) for key, jet in jets.items()}
                return jax.jvp(
                    lambda y, moved: self.at(y, p | dict(zip(jets, moved))),
                    (x, list(jets.values())),
                    (direction, list(slopes.values())),
                )

            values, slopes = zip(*map(along, np.eye(self.dimension)))
            return values[0], jax.tree.map(lambda *parts: jnp.stack(parts), *slopes)

        return self.derived(both)

    @cached_property
    def is_always_zero(self) -> Output:
        """For each entry of the result, whether its formula proves that it is zero."""
        zeros = self.graph.zeros
        leaves = [zeros[span].reshape(leaf.shape) for leaf, span in zip(self._leaves, self._spans)]
        return jax.tree.unflatten(self._structure, leaves)

    @cached_property
    def _kernel(self) -> Kernel:
        kernel = kernel_of(self._program)
        if kernel.graph.reads_past_end:
            raise RfemError(
                f"{self.what} has an index that is out of range. Indices count from 0, so the last entry of a 3 x 3 "
                "stress is [2, 2]."
            )
        return kernel

    def _on_host(self, points: Float[Array, "d n"], values: list[Array]) -> Float[Array, "outputs n"]:
        x, (parameters, key) = tape.value_of(points), _arrays_and_key(values)
        latest = self._latest.get(x.shape)
        if latest is None or latest.key != key or not np.array_equal(latest.points, x):
            latest = _Evaluation(x.copy(), key, self._kernel.values(x, parameters))
            self._remember(latest)
        operands = [(points, lambda g: self._kernel.pullback(x, g, parameters))]
        if any(type(value) is tape.Taped for value in values):
            entries = ops.concatenate([value.reshape(-1) for value in values])
            operands.append((entries, lambda g: self._kernel.parameter_pullback(x, g, parameters)))
        return tape.record(latest.outputs, *operands)

    def _remember(self, evaluation: _Evaluation) -> None:
        if evaluation.outputs.size <= REMEMBERED_SIZE:
            others = [item for item in self._latest.items() if item[0] != evaluation.points.shape]
            self._latest = dict([*others[1 - REMEMBERED_SETS :], (evaluation.points.shape, evaluation)])

    def _unpacked(self, outputs: Any, shape: tuple[int, ...]) -> Output:
        leaves = []
        for leaf, span in zip(self._leaves, self._spans):
            part = outputs[span].reshape(leaf.shape + shape)
            leaves.append(part > 0 if leaf.dtype == bool else part)
        return jax.tree.unflatten(self._structure, leaves)


def _arrays_and_key(values: list[Array]) -> tuple[list[np.ndarray], list[bytes]]:
    """Return copies of the values as NumPy arrays, and a key that is equal for equal values."""
    arrays = [np.array(tape.value_of(value), float) for value in values]
    return arrays, [array.tobytes() for array in arrays]
