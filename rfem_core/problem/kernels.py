"""A traced function, compiled for a fixed number of points and called from the host for any number.

These kernels are all that `solve`, `adapt` and `estimate_error` compile, and no mesh enters their shapes.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Float

from rfem_core.problem.tracing import fingerprint, used_parameters
from rfem_core.util import compiler

# Large enough to repay the cost of a call, and small enough for a mesh of a few cells.
CHUNK = 4096
KERNELS_KEPT = 256


class Kernel:
    """Its outputs are all those of the program, flattened into one vector. It takes the used parameters only."""

    def __init__(self, program: ClosedJaxpr) -> None:
        self.program = program
        self.dimension = program.in_avals[0].shape[0]
        self.used = used_parameters(program)
        self.output_count = sum(shape.size for shape in program.out_avals)

    def _outputs(self, x: Any, parameters: Any) -> list[Any]:
        values = [np.float64(1.0)] * (len(self.program.in_avals) - 1)
        for position, index in enumerate(self.used):
            values[index] = parameters[position]
        return jaxpr_as_fun(self.program)(x, *values)

    def _at_point(self, x: jax.Array, parameters: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.ravel(output).astype(float) for output in self._outputs(x, parameters)])

    def _at_chunk(self, points: jax.Array, parameters: jax.Array) -> jax.Array:
        return jax.vmap(self._at_point, (1, None), 1)(points, parameters)

    def _compiled(self, function: Callable[..., jax.Array], pointwise: bool, *shapes: tuple[int, ...]) -> Any:
        """Compiled ahead of time, so that a call runs at once even inside a trace."""
        arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in (*shapes, (len(self.used),))]
        return compiler.jit(function, pointwise).lower(*arguments).compile()

    @cached_property
    def _constant(self) -> Callable[[np.ndarray], Any]:
        point = np.zeros(self.dimension)
        if self.program.eqns:
            return self._compiled(lambda parameters: self._at_point(point, parameters), False)  # type: ignore[arg-type]
        return lambda parameters: np.concatenate([[], *map(np.ravel, self._outputs(point, parameters))])

    @cached_property
    def _values(self) -> Callable[..., jax.Array]:
        return self._compiled(self._at_chunk, True, (self.dimension, CHUNK))

    @cached_property
    def _pullback(self) -> Callable[..., jax.Array]:
        def pullback(points: jax.Array, cotangent: jax.Array, parameters: jax.Array) -> jax.Array:
            return jax.vjp(lambda x: self._at_chunk(x, parameters), points)[1](cotangent)[0]

        return self._compiled(pullback, True, (self.dimension, CHUNK), (self.output_count, CHUNK))

    def constant(self, parameters: np.ndarray) -> Float[np.ndarray, " outputs"]:
        """The outputs of a function that does not depend on the point."""
        return np.asarray(self._constant(parameters))

    def values(self, points: Float[np.ndarray, "d n"], parameters: np.ndarray) -> Float[np.ndarray, "outputs n"]:
        return _in_chunks(self._values, [points], parameters, self.output_count)

    def pullback(
        self, points: Float[np.ndarray, "d n"], cotangent: Float[np.ndarray, "outputs n"], parameters: np.ndarray
    ) -> Float[np.ndarray, "d n"]:
        """At each point, the gradient of cotangent . outputs."""
        return _in_chunks(self._pullback, [points, cotangent], parameters, self.dimension)


def _in_chunks(
    compiled: Callable[..., jax.Array], arrays: list[np.ndarray], parameters: np.ndarray, rows: int
) -> np.ndarray:
    count = arrays[0].shape[1]
    starts = range(0, count, CHUNK)
    # All calls are made before the first result is read, so that they run while the next is prepared.
    pending = [compiled(*(_chunk(array, start) for array in arrays), parameters) for start in starts]
    result = np.empty((rows, len(starts) * CHUNK))
    for start, part in zip(starts, pending):
        result[:, start : start + CHUNK] = part
    return result[:, :count]


def _chunk(array: np.ndarray, start: int) -> np.ndarray:
    """`CHUNK` columns from `start` on. Past the end, the last one is repeated."""
    part = array[:, start : start + CHUNK]
    chunk = np.empty((len(array), CHUNK))
    chunk[:, : part.shape[1]] = part
    chunk[:, part.shape[1] :] = part[:, -1:]
    return chunk


_kernels: dict[Hashable, Kernel] = {}
_lock = threading.Lock()


def kernel_of(program: ClosedJaxpr) -> Kernel:
    """Equal programs share one kernel, so the same formula in another problem compiles nothing."""
    point, *parameters = program.jaxpr.invars
    key = fingerprint(program, [point, *(parameters[i] for i in used_parameters(program))]), point.aval
    with _lock:
        kernel = _kernels.pop(key, None) or Kernel(program)
        _kernels[key] = kernel
        if len(_kernels) > KERNELS_KEPT:
            del _kernels[next(iter(_kernels))]
    return kernel
