"""A traced function of one point, evaluated from the host at any number of points.

Most functions run as a `ScalarProgram` in NumPy. The others are all that `solve`, `adapt` and `estimate_error`
compile, and they are compiled for a fixed number of points, so no mesh enters their shapes.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Float

from rfem_core.arrays import compiler
from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.kernels.dependence import ScalarGraph
from rfem_core.kernels.jacobian import has_reverse_mode, with_jacobian
from rfem_core.kernels.rewriter import scalar_program
from rfem_core.kernels.tracing import cost_at_a_point, fingerprint, used_parameters

# So many points repay the cost of a call, and stay in the cache.
CHUNK = 4096
# So many kernels are kept for later problems with the same formula.
KERNELS_KEPT = 256


class Kernel:
    """A program whose inputs are the point and each parameter. The methods take only the parameters that it uses."""

    def __init__(self, program: ClosedJaxpr) -> None:
        self.program = program
        self.dimension = program.in_avals[0].shape[0]
        self.used = used_parameters(program)
        self.output_count = sum(shape.size for shape in program.out_avals)
        self._ones = [np.ones(shape.shape) for shape in program.in_avals[1:]]
        self._used_ones = [self._ones[index] for index in self.used]
        self._varies = cost_at_a_point(program) > 0
        self.graph = ScalarGraph(program)
        self._scalar_program = scalar_program(self.graph)

    def _all_parameters(self, used: Sequence[Array]) -> list[Any]:
        parameters: list[Any] = list(self._ones)
        for position, index in enumerate(self.used):
            parameters[index] = used[position]
        return parameters

    def at(self, x: Array, parameters: Sequence[Array]) -> list[Array]:
        """Return the outputs at one point, each with its own shape, in JAX."""
        return self._function(x, *self._all_parameters(parameters))

    @cached_property
    def _function(self) -> Callable[..., list[Array]]:
        """The program as a JAX function that can be differentiated in either mode."""
        if self._varies and self._scalar_program and not self.graph.has_custom_derivatives:
            return self._scalar_program
        function, outputs = jaxpr_as_fun(self.program), self.program.out_avals

        def flat(*inputs: Array) -> jax.Array:
            return jnp.concatenate([jnp.ravel(output).astype(float) for output in function(*inputs)])

        if self.graph.is_complete or not outputs or has_reverse_mode(flat, [np.ones(self.dimension), *self._ones]):
            return function
        differentiable, spans = with_jacobian(flat), consecutive_slices([output.size for output in outputs])

        def unpacked(*inputs: Array) -> list[Array]:
            values = differentiable(*inputs)
            return [values[span].reshape(output.shape).astype(output.dtype) for span, output in zip(spans, outputs)]

        return unpacked

    def _flat(self, x: Array, parameters: Sequence[Array]) -> jax.Array:
        return jnp.concatenate([jnp.ravel(output).astype(float) for output in self.at(x, parameters)])

    def _slopes(self, x: Array, parameters: Sequence[Array]) -> Float[jax.Array, "d outputs"]:
        """Return the derivatives by forward mode, which drops the slope of the branch that `where` drops.

        One that is still not finite counts as zero, since the tip of a root lies at a node that cannot move, or at
        the edge of a piece that is flat.
        """
        axes = np.eye(self.dimension)
        slopes = jnp.stack([jax.jvp(lambda y: self._flat(y, parameters), (x,), (axis,))[1] for axis in axes])
        return jnp.where(jnp.isfinite(slopes), slopes, 0.0)

    @cached_property
    def with_finite_slopes(self) -> Callable[[Array, list[Array]], Float[jax.Array, " outputs"]]:
        """A JAX function for all entries of the outputs at one point, whose derivatives in x are `_slopes`."""
        function: Any = jax.custom_jvp(self._flat)

        def jvp(primals: tuple[Array, list[Array]], tangents: tuple[Any, list[Any]]) -> tuple[Array, Array]:
            (x, parameters), (dx, dp) = primals, tangents
            varied = {i: tangent for i, tangent in enumerate(dp) if not isinstance(tangent, SymbolicZero)}

            def of_varied(new: dict[int, Array]) -> Array:
                return self._flat(x, [new.get(i, value) for i, value in enumerate(parameters)])

            values, change = jax.jvp(of_varied, ({i: parameters[i] for i in varied},), (varied,))
            if not isinstance(dx, SymbolicZero):
                change += (dx[:, None] * self._slopes(x, parameters)).sum(0)
            return values, change

        function.defjvp(jvp, symbolic_zeros=True)
        return function

    @cached_property
    def _compiled(self) -> Callable[[np.ndarray, list[np.ndarray]], jax.Array]:
        """The program, compiled ahead of time so that a call runs at once even inside a trace."""
        points = np.zeros((self.dimension, CHUNK if self._varies else 1))
        function = compiler.jit(jax.vmap(self._flat, (1, None), 1), pointwise=self._varies)
        return function.lower(points, self._used_ones).compile()

    def values(
        self, points: Float[np.ndarray, "d n"], parameters: Sequence[np.ndarray]
    ) -> Float[np.ndarray, "outputs n"]:
        """Return all entries of the outputs at each point."""
        result = np.empty((self.output_count, points.shape[1]))
        if not self.output_count:
            return result
        for start in range(0, points.shape[1], CHUNK):
            self._fill(result[:, start : start + CHUNK], points[:, start : start + CHUNK], parameters)
        return result

    def _fill(self, result: np.ndarray, points: np.ndarray, parameters: Sequence[np.ndarray]) -> None:
        if self._scalar_program is not None:
            with np.errstate(all="ignore"):
                entries = (entry for array in self._all_parameters(parameters) for entry in array.flat)
                outputs = self._scalar_program.on_host([*points, *entries])
            for row, output in zip(result, outputs):
                row[:] = output
            return
        count = points.shape[1]
        points = np.pad(points, [(0, 0), (0, CHUNK - count)], mode="edge") if self._varies else points[:, :1]
        result[:] = np.asarray(self._compiled(points, list(parameters)))[:, :count]

    @cached_property
    def _pullback(self) -> Kernel:
        """A kernel whose point is the point and the cotangent together."""

        def pullback(both: jax.Array, *parameters: jax.Array) -> jax.Array:
            x, cotangent = both[: self.dimension], both[self.dimension :]
            return jax.vjp(lambda y: self._flat(y, parameters), x)[1](cotangent)[0]

        return Kernel(jax.make_jaxpr(pullback)(np.zeros(self.dimension + self.output_count), *self._used_ones))

    def pullback(
        self,
        points: Float[np.ndarray, "d n"],
        cotangent: Float[np.ndarray, "outputs n"],
        parameters: Sequence[np.ndarray],
    ) -> Float[np.ndarray, "d n"]:
        """Return the gradient of cotangent . outputs at each point."""
        kernel = self._pullback
        if not kernel._varies:  # the function is piecewise constant
            return np.zeros(points.shape)
        gradients = kernel.values(np.concatenate([points, cotangent]), [parameters[i] for i in kernel.used])
        if not np.isfinite(gradients).all():
            rough = ~np.isfinite(gradients).all(0)
            slopes = self._slope_kernel.values(points[:, rough], [parameters[i] for i in self._slope_kernel.used])
            gradients[:, rough] = (slopes.reshape(self.dimension, self.output_count, -1) * cotangent[:, rough]).sum(1)
        return gradients

    @cached_property
    def _compiled_parameter_pullback(self) -> Callable[[np.ndarray, np.ndarray, list[np.ndarray]], list[jax.Array]]:
        def pullback(points: Array, cotangent: Array, parameters: list[Array]) -> list[Array]:
            return jax.vjp(partial(jax.vmap(self._flat, (1, None), 1), points), parameters)[1](cotangent)[0]

        return compiler.jit(pullback, pointwise=self._varies)

    def parameter_pullback(
        self,
        points: Float[np.ndarray, "d n"],
        cotangent: Float[np.ndarray, "outputs n"],
        parameters: Sequence[np.ndarray],
    ) -> Float[np.ndarray, " entries"]:
        """Return the gradient of cotangent . outputs, summed over the points, in all entries of the parameters."""
        size = CHUNK if self._varies else 1
        padding = [(0, 0), (0, -points.shape[1] % size)]
        points, cotangent = np.pad(points, padding, mode="edge"), np.pad(cotangent, padding)
        chunks = zip(*(np.split(array, points.shape[1] // size, 1) for array in (points, cotangent)))
        parts = (self._compiled_parameter_pullback(x, weights, list(parameters)) for x, weights in chunks)
        return np.sum([np.concatenate(gradients, axis=None) for gradients in parts], axis=0)

    @cached_property
    def _slope_kernel(self) -> Kernel:
        def slopes(x: jax.Array, *parameters: jax.Array) -> jax.Array:
            return self._slopes(x, parameters)

        return Kernel(jax.make_jaxpr(slopes)(np.zeros(self.dimension), *self._used_ones))


_kernels: dict[Hashable, Kernel] = {}
_lock = threading.Lock()


def kernel_of(program: ClosedJaxpr) -> Kernel:
    """Return the kernel of a program. Equal programs share one, so a repeated formula compiles nothing."""
    point, *parameters = program.jaxpr.invars
    key = fingerprint(program, [point, *(parameters[i] for i in used_parameters(program))]), point.aval
    with _lock:
        kernel = _kernels.pop(key, None) or Kernel(program)
        _kernels[key] = kernel
        if len(_kernels) > KERNELS_KEPT:
            del _kernels[next(iter(_kernels))]
    return kernel
