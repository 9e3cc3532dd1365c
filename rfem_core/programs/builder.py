"""Builds a program step by step. Constants are folded, and equal operations share one variable."""

from __future__ import annotations

import functools
from collections import defaultdict

import numpy as np

from rfem_core.programs.affine import Affine, mixed, row_hashes
from rfem_core.programs.operations import ENTRYWISE
from rfem_core.programs.program import Call, Program, Step


class Builder:
    def __init__(self, input_count: int) -> None:
        self.inputs = Affine.variables(1 + np.arange(input_count))
        self._steps: list[Step] = []
        self._variable_count = 1 + input_count
        # For each operation, the variable that holds its result for the operands with each hash.
        self._known: dict[str, dict[int, int]] = defaultdict(dict)

    def program(self, *results: Affine) -> Program:
        return Program(len(self.inputs), self._steps, Affine.joined(results)).only(slice(None))

    def step(self, operation: str, size: int, *operands: Affine, call: Call | None = None) -> Affine:
        """Add a step as it is, and return its result."""
        self._steps.append(Step(operation, operands, size, call))
        self._variable_count += size
        return Affine.variables(np.arange(self._variable_count - size, self._variable_count))

    def applied(self, operation: str, *operands: Affine) -> Affine:
        """Return an entrywise operation of vectors of one length. Only the entries that need it take a step."""
        is_constant = [operand.is_constant for operand in operands]
        is_left, parts = np.ones(len(operands[0]), bool), []
        taken: list[np.ndarray] = []

        def take(is_suited: np.ndarray) -> list[Affine]:
            """Return the operands in those of the entries left that a way to compute them suits."""
            rows = np.flatnonzero(is_suited & is_left)
            is_left[rows] = False
            taken.append(rows)
            return list(operands) if len(rows) == len(is_left) else [operand[rows] for operand in operands]

        def is_any(is_suited: np.ndarray) -> bool:
            return bool((is_suited & is_left).any())

        with np.errstate(all="ignore"):
            if is_any(are_all := np.all(is_constant, axis=0)):
                values = (operand.constant_parts for operand in take(are_all))
                parts.append(Affine.constant(ENTRYWISE[operation].in_numpy(*values)))
            if operation == "mul" and is_any(is_constant[0]):
                factors, vector = take(is_constant[0])
                parts.append(vector.scaled(factors.constant_parts))
            if operation in ("mul", "div") and is_any(is_constant[1]):
                vector, factors = take(is_constant[1])
                parts.append(vector.scaled(factors.constant_parts ** (1 if operation == "mul" else -1)))
            if operation == "where" and is_any(is_constant[0]):
                condition, *branches = take(is_constant[0])
                rows = np.arange(len(condition)) + len(condition) * (condition.constant_parts == 0)
                parts.append(Affine.joined(branches)[rows])
        if is_left.any():
            parts.append(self._shared(operation, take(is_left.copy())))
        return parts[0] if len(parts) == 1 else Affine.joined(parts)[np.argsort(np.concatenate([[], *taken]))]

    def _shared(self, operation: str, operands: list[Affine]) -> Affine:
        hashes = np.array([row_hashes(operand.matrix) for operand in operands])
        if operation in ("mul", "max", "min"):  # these commute
            hashes.sort(0)
        keys = functools.reduce(lambda key, following: mixed(key) + following, hashes)
        distinct, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        known = self._known[operation]
        variables = np.array([known.get(key, 0) for key in distinct.tolist()])
        if len(new := np.flatnonzero(variables == 0)):
            new = new[np.argsort(first[new])]
            variables[new] = self.step(operation, len(new), *(each[first[new]] for each in operands)).matrix.indices
            known.update(zip(distinct[new].tolist(), variables[new].tolist()))
        return Affine.variables(variables[inverse])

    def reduced(self, operation: str, vector: Affine, length: int) -> Affine:
        """Return the "max", the "min" or the product ("mul") of each run of so many entries."""
        while length > 1:
            places, half = np.arange(len(vector)).reshape(-1, length), length // 2
            pairs = self.applied(operation, vector[places[:, :half].ravel()], vector[places[:, -half:].ravel()])
            order = np.hstack([len(vector) + np.arange(len(pairs)).reshape(-1, half), places[:, half:-half]])
            vector, length = Affine.joined([vector, pairs])[order.ravel()], order.shape[1]
        return vector

    def dot(self, matrix: Affine, vector: Affine) -> Affine:
        """Return the product of a matrix, which is given row by row, and a vector that is not empty."""
        return self.applied("mul", matrix, vector[np.arange(len(matrix)) % len(vector)]).sums(len(vector))

    def inlined(self, program: Program, inputs: Affine) -> Affine:
        """Add the steps of a program, and return its results for these inputs."""
        following = self._variable_count + np.arange(sum(step.size for step in program.steps))
        variables = Affine.joined([Affine.constant(1.0), inputs, Affine.variables(following)])

        def substituted(vector: Affine) -> Affine:
            return variables.mapped(vector.widened(len(variables)))

        for step in program.steps:
            self.step(step.operation, step.size, *map(substituted, step.operands), call=step.call)
        return substituted(program.results)
