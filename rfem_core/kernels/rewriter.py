"""Runs a traced function of one point as operations on scalars. This only makes it faster, and decides nothing.

Such a function is full of tiny arrays, the more so if it takes derivatives. In its `ScalarGraph`, their zeros and their
unused entries cost nothing, and what is left runs on whole vectors of points: in NumPy, with no compilation, and in
XLA as one loop.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from rfem_core.arrays.types import Array
from rfem_core.kernels.dependence import Entry, Node, ScalarGraph
from rfem_core.kernels.entrywise import in_numpy

# A function with more operations on scalars is left as it is.
MOST_OPERATIONS = 2000


class _Instruction(NamedTuple):
    """A node on the host. `finished` are the entries that no later node needs."""

    node: Node
    function: Callable[..., Any]
    finished: set[Node]


class ScalarProgram:
    """The steps of a complete graph, as a function from the inputs of the traced function to its outputs."""

    def __init__(self, graph: ScalarGraph) -> None:
        self._graph = graph
        self._operands = {*graph.entries, *(operand for node in graph.steps for operand in node.operands)}

    def __call__(self, *inputs: Array) -> list[Array]:
        """Evaluate it at one point, in JAX."""
        graph = self._graph
        results: dict[Any, Array] = {}
        for entries, array in zip(graph.inputs, inputs):
            indices = (index for index in np.ndindex(entries.shape) if entries[index] in self._operands)
            results.update({entries[index]: array[index] if index else array for index in indices})

        def result(entry: Entry) -> Any:
            return results[entry] if isinstance(entry, Node) else entry

        for node in graph.steps:
            assert node.primitive is not None
            results[node] = node.primitive.bind(*map(result, node.operands), **dict(node.settings))
        return [jnp.array([result(entry) for entry in output.flat]).reshape(output.shape) for output in graph.outputs]

    @functools.cached_property
    def _instructions(self) -> list[_Instruction]:
        needed_later = set(self._graph.entries)
        instructions = []
        for node in reversed(self._graph.steps):
            finished = {operand for operand in node.operands if isinstance(operand, Node)} - needed_later
            needed_later |= finished
            instructions.append(_Instruction(node, in_numpy(node.operation, dict(node.settings)), finished))
        return instructions[::-1]

    def on_host(self, inputs: Sequence[Any]) -> list[Any]:
        """Return all entries of the outputs for all of the inputs. Each is a NumPy scalar, or a vector over points."""
        results = dict(zip((entry for entries in self._graph.inputs for entry in entries.flat), inputs, strict=True))
        for node, function, finished in self._instructions:
            results[node] = function(*[results[entry] if type(entry) is Node else entry for entry in node.operands])
            for entry in finished:  # so that the next result reuses memory that is in the cache
                del results[entry]
        return [results[entry] if type(entry) is Node else entry for entry in self._graph.entries]


def scalar_program(graph: ScalarGraph) -> ScalarProgram | None:
    """Return the program of a graph, or None if it has an unknown operation or is too long."""
    return ScalarProgram(graph) if graph.is_complete and len(graph.steps) <= MOST_OPERATIONS else None
