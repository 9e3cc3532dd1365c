"""Runs a program: for many cases at once in NumPy, or for one case in JAX."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.programs.affine import Affine, row_hashes
from rfem_core.programs.dense import DENSE
from rfem_core.programs.operations import ENTRYWISE, LOOK_UP
from rfem_core.programs.program import Program, Step

CHUNK_ENTRIES = 2**19  # the cases are taken in chunks with about so many numbers, which stay near the cache
CHUNK_RANGE = (96, 8192)  # of the cases in a chunk
MIN_DENSE_SIDE = 6  # rows that read the same variables are multiplied by BLAS, from so many rows and variables on

Variables = Float[np.ndarray, "variables cases"]


class BatchRunner:
    """Runs a program in NumPy. Each operation acts on a chunk of cases, so nothing is compiled."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._starts = program.starts
        self._steps = [(_operation(step), [self._reader(each) for each in step.operands]) for step in program.steps]
        self._results = self._reader(program.results)
        longest = max((len(operand) for step in program.steps for operand in step.operands), default=0)
        self._chunk = int(np.clip(CHUNK_ENTRIES // (self._starts[-1] + 3 * longest), *CHUNK_RANGE))

    def __call__(self, inputs: Float[np.ndarray, "cases inputs"]) -> Float[np.ndarray, "results cases"]:
        results = np.empty((len(self._program.results), len(inputs)))
        variables = np.empty((0, 0))
        with np.errstate(all="ignore"):
            for first in range(0, len(inputs), self._chunk):
                chunk = inputs[first : first + self._chunk]
                if variables.shape[1] != len(chunk):
                    variables = np.ones((self._starts[-1], len(chunk)))
                variables[1 : self._starts[0]] = chunk.T
                for (operation, readers), start, stop in zip(self._steps, self._starts, self._starts[1:]):
                    operation(variables[start:stop], *[read(variables) for read in readers])
                results[:, first : first + len(chunk)] = self._results(variables)
        return results

    def _reader(self, vector: Affine) -> Callable[[Variables], np.ndarray]:
        """Return the fastest function that evaluates a vector. No zero may meet a variable, which could be NaN."""
        matrix = vector.widened(self._starts[-1])
        lengths, columns = np.diff(matrix.indptr), matrix.indices
        if (lengths == 1).all() and (matrix.data == 1).all():
            chosen = _as_slice(columns)
            return lambda variables: variables[chosen]
        blocks, rest = [], matrix.copy()
        _, patterns, counts = np.unique(row_hashes(matrix, with_values=False), return_inverse=True, return_counts=True)
        for pattern in np.unique(patterns[np.minimum(counts[patterns], lengths) >= MIN_DENSE_SIDE]):
            rows = np.flatnonzero(patterns == pattern)
            entries = matrix.indptr[rows, None] + np.arange(lengths[rows[0]])
            blocks.append((_as_slice(rows), matrix.data[entries], _as_slice(columns[entries[0]])))
            rest.data[entries] = 0
        rest.eliminate_zeros()

        def read(variables: Variables) -> np.ndarray:
            if len(blocks) == 1 and len(blocks[0][1]) == len(vector):
                return blocks[0][1] @ variables[blocks[0][2]]
            result = rest @ variables
            for rows, block, used in blocks:
                result[rows] = block @ variables[used]
            return result

        return read


def _as_slice(indices: np.ndarray) -> np.ndarray | slice:
    """Return a slice in place of consecutive indices, since it needs no copy."""
    return slice(indices[0], indices[-1] + 1) if len(indices) and (np.diff(indices) == 1).all() else indices


def _operation(step: Step) -> Callable[..., object]:
    """Return a function that writes the result of a step into its first argument."""
    function: Callable[..., Array]
    if step.call is not None:
        function = jax.jit(jax.vmap(step.call.function, 1, 1))
    elif step.operation == LOOK_UP:
        function = _looked_up
    elif step.operation in DENSE:
        function = partial(DENSE[step.operation].in_numpy, step.size)
    else:
        function = ENTRYWISE[step.operation].in_numpy
    if isinstance(function, np.ufunc):
        return lambda result, *operands: function(*operands, out=result)
    return lambda result, *operands: np.copyto(result, function(*operands))


def _looked_up(indices: Array, table: Array) -> Array:
    xp = ops.namespace(indices, table)
    return xp.take_along_axis(table, xp.clip(xp.nan_to_num(indices), 0, len(table) - 1).astype(int), 0)


def run_in_jax(program: Program, inputs: Float[Array, " inputs"]) -> Float[Array, " results"]:
    """Return the results for one case, as a differentiable function."""
    variables = jnp.concatenate([np.ones(1), inputs])

    def read(vector: Affine) -> Array:
        matrix = vector.matrix
        used = np.unique(matrix.indices)
        if matrix.nnz == len(vector) * len(used):
            return matrix[:, used].toarray() @ ops.take(variables, used)
        rows = np.arange(len(vector)).repeat(np.diff(matrix.indptr))
        return ops.add_at(jnp.zeros(len(vector)), rows, matrix.data * ops.take(variables, matrix.indices))

    for step in program.steps:
        operands = [jnp.asarray(read(operand)) for operand in step.operands]
        if step.call is not None:
            result = step.call.function(*operands)
        elif step.operation in DENSE:
            result = DENSE[step.operation].in_jax(step.size, *operands)
        else:
            result = (_looked_up if step.operation == LOOK_UP else ENTRYWISE[step.operation].in_jax)(*operands)
        variables = jnp.concatenate([variables, result.astype(float)])
    return read(program.results)
