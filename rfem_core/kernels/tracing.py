"""Traces a user's function, explains why it cannot be traced, and reads the result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from rfem_core.arrays.types import Array, consecutive_slices, is_traced
from rfem_core.kernels.case import Case
from rfem_core.util.caching import ByIdentity
from rfem_core.util.errors import RfemError

_ARGUMENTS = (
    "A coefficient is a number or a function f(x, p) of one point x, of shape ({},), and the dict p. A form takes u "
    "and v, or v, before them, and an output u. A coefficient that depends on u belongs in a Residual. A vector "
    "u needs the right `components`."
)
# What to tell the user, by a part of Python's message.
_HINTS = {
    "Field": "u and v are no numbers: write u.value or u.grad.",
    "attribute 'grad'": "A field in p has a value, but no `grad`.",
    "'list'": "Make a list an array, with np.array.",
}


class Trace(NamedTuple):
    """A program whose inputs are the point and then each array of the case, and the shapes of its outputs as a tree."""

    program: ClosedJaxpr
    shapes: Any


def trace(function: Callable[[Array, Case], Any], dimension: int, example: Case, what: str, point_size: int) -> Trace:
    """Trace `function(x, p)` for cases with the entries and the shapes of `example`.

    Raises an `RfemError` that names `what` if JAX cannot trace it.
    """
    leaves, structure = jax.tree.flatten(example)

    def of_arrays(x: Array, *values: Array) -> Any:
        return function(x, jax.tree.unflatten(structure, values))

    point = np.full(dimension, 0.5)
    values = [np.ones(np.shape(leaf)) for leaf in leaves]
    try:
        with np.errstate(all="ignore"):
            traced = Trace(*jax.make_jaxpr(of_arrays, return_shape=True)(point, *values))
            if cost_at_a_point(traced.program):
                _check_indices(lambda *values: of_arrays(point, *values), values)
    except RfemError:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise RfemError(
            f"{what} uses `if`, `and`, `or`, `min` or `max` on a traced value. Use jnp.where(condition, a, b), "
            "& and |, jnp.minimum and jnp.maximum."
        ) from error
    except jax.errors.TracerIntegerConversionError as error:
        raise RfemError(
            f"{what} uses a traced value as a length or as an index into a list. Parameters are real numbers: use a "
            "loop of fixed length with jnp.where."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise RfemError(
            f"{what} passes a traced value to NumPy, `math` or `float`. Use jax.numpy: jnp.sin(x[0]), say."
        ) from error
    except Exception as error:
        if "dot_general" in str(error):
            raise RfemError(
                f"{what} multiplies arrays whose shapes do not fit: {error} A stress or a strain is 3 x 3, so in 2D "
                "use u.stress[:2, :2] @ u.normal."
            ) from error
        hint = next((hint for sign, hint in _HINTS.items() if sign in str(error)), _ARGUMENTS.format(point_size))
        raise RfemError(f"{what} failed with {type(error).__name__}: {str(error).rstrip('.')}. {hint}") from error
    if is_traced(traced.program.consts):
        raise RfemError(f"{what} holds a traced value. Declare a Parameter for it, and pass it in `parameters`.")
    # Copies, so that the function does not change with the arrays that it closes over.
    constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.program.consts]
    return traced._replace(program=ClosedJaxpr(traced.program.jaxpr, constants))


def with_inputs_in_point(program: ClosedJaxpr, indices: list[int]) -> ClosedJaxpr:
    """Return the program that takes the entries of some of its parameters after those of the point."""
    point, *values = (np.ones(shape.shape) for shape in program.in_avals)
    first, *spans = consecutive_slices([point.size, *(values[i].size for i in indices)])

    def function(inputs: Array, *values: Array) -> list[Array]:
        moved = {i: inputs[span].reshape(values[i].shape) for i, span in zip(indices, spans)}
        return jaxpr_as_fun(program)(inputs[first], *(dict(enumerate(values)) | moved).values())

    return jax.make_jaxpr(function)(np.ones(spans[-1].stop), *values)


def _check_indices(at_numpy_point: Callable[..., Any], values: list[np.ndarray]) -> None:
    """Raise for an index that is out of range, such as x[1] on an interval. JAX would clamp it, but NumPy raises."""
    try:
        jax.eval_shape(at_numpy_point, *values)
    except IndexError:
        raise
    except Exception:  # the function may use what only JAX arrays have
        return


def _operations_after(program: ClosedJaxpr, source: Any) -> int | None:
    """Return the number of operations that depend on an input, or None if no output does."""
    dependent = {id(source)}
    count = 0
    for equation in program.jaxpr.eqns:
        if any(id(variable) in dependent for variable in equation.invars):
            dependent.update(map(id, equation.outvars))
            count += 1
    return count if any(id(variable) in dependent for variable in program.jaxpr.outvars) else None


def cost_at_a_point(program: ClosedJaxpr) -> int:
    """Return one more than the operations that depend on the point, or zero if no output does."""
    count = _operations_after(program, program.jaxpr.invars[0])
    return 0 if count is None else 1 + count


def used_parameters(program: ClosedJaxpr) -> list[int]:
    """Return the indices of the parameters that the outputs depend on."""
    inputs = program.jaxpr.invars[1:]
    return [i for i, variable in enumerate(inputs) if _operations_after(program, variable) is not None]


def fingerprint(program: Any, inputs: Iterable[Any] | None = None) -> Hashable:
    """Return a key that two programs share only if they compute the same from `inputs`, by default from all."""
    body = getattr(program, "jaxpr", program)
    numbers = {id(v): i for i, v in enumerate([*body.constvars, *(body.invars if inputs is None else inputs)])}
    input_count = len(numbers)

    def key(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return _array_key(atom.val), atom.aval
        return numbers.setdefault(id(atom), len(numbers)), atom.aval

    equations = tuple(
        (e.primitive, tuple(map(key, e.invars)), _setting_key(sorted(e.params.items())), tuple(map(key, e.outvars)))
        for e in body.eqns
    )
    constants = tuple(map(_array_key, getattr(program, "consts", ())))
    return input_count, constants, equations, tuple(map(key, body.outvars))


def _array_key(value: Any) -> Hashable:
    try:
        array = np.asarray(value)
    except TypeError:  # such as a random key
        return ByIdentity(value)
    return array.dtype, array.shape, array.tobytes()


def _setting_key(setting: Any) -> Hashable:
    if hasattr(setting, "eqns"):
        return fingerprint(setting)
    if isinstance(setting, list | tuple):
        return tuple(map(_setting_key, setting))
    try:
        hash(setting)
    except TypeError:
        return ByIdentity(setting)
    return setting
