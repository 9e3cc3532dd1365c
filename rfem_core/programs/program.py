"""A straight-line program, in which each step applies one operation to affine functions of earlier variables.

Variable 0 is the constant 1, the inputs follow, and then the results of each step. Sums, constant factors and all
rearranging are thus folded into sparse matrices, and only what is nonlinear remains as a step.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rfem_core.programs.affine import Affine
from rfem_core.programs.dense import DENSE
from rfem_core.programs.operations import CALL, ENTRYWISE, LOOK_UP


class Call(NamedTuple):
    """A JAX function from flat operands to a flat result, and its name for messages."""

    function: Callable[..., Any]
    label: str


class Step(NamedTuple):
    operation: str
    operands: tuple[Affine, ...]
    size: int  # of its result
    call: Call | None = None

    def only(self, is_kept: np.ndarray) -> Step:
        """Return a step that computes at least these entries. One that is not entrywise keeps all."""
        if is_kept.all() or self.operation not in (*ENTRYWISE, LOOK_UP):
            return self
        sliced = 1 if self.operation == LOOK_UP else len(self.operands)
        operands = (*(operand[is_kept] for operand in self.operands[:sliced]), *self.operands[sliced:])
        return Step(self.operation, operands, int(is_kept.sum()))


@dataclass(frozen=True, eq=False)
class Program:
    input_count: int
    steps: Sequence[Step]
    results: Affine

    @property
    def starts(self) -> list[int]:
        """The first variable of each step, and last the number of variables."""
        return list(itertools.accumulate((step.size for step in self.steps), initial=1 + self.input_count))

    @property
    def calls(self) -> list[str]:
        """The names of the parts that only JAX can run."""
        return list(dict.fromkeys(step.call.label for step in self.steps if step.call is not None))

    @property
    def reads_input(self) -> np.ndarray:
        """Whether each input is used."""
        vectors = [self.results, *(operand for step in self.steps for operand in step.operands)]
        return np.isin(1 + np.arange(self.input_count), np.concatenate([vector.matrix.indices for vector in vectors]))

    def only(self, results: np.ndarray | slice) -> Program:
        """Return the shortest program for some of the results. Like steps that can run together become one."""
        chosen, starts = self.results[results], self.starts
        is_needed = np.zeros(starts[-1], bool)
        is_needed[chosen.matrix.indices] = True
        kept = []
        for start, step in zip(starts[-2::-1], self.steps[::-1]):
            if (is_used := is_needed[start : start + step.size]).any():
                shorter = step.only(is_used)
                kept.append((shorter, start + np.flatnonzero(is_used | (shorter is step))))
                for operand in shorter.operands:
                    is_needed[operand.matrix.indices] = True
        return _scheduled(self.input_count, kept[::-1], chosen, starts[-1])

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the program as plain arrays. It must have no `calls`."""
        operands = [*(operand for step in self.steps for operand in step.operands), self.results]
        matrix = Affine.joined(operands).matrix
        return {
            "operations": np.array([step.operation for step in self.steps], str),
            "sizes": np.array([self.input_count, *(step.size for step in self.steps)]),
            "rows": np.array([len(operand) for operand in operands]),
            **{"values": matrix.data, "columns": matrix.indices, "starts": matrix.indptr},
        }

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray]) -> Program:
        """Return the program that `arrays` gave. Raise a `ValueError` or a `KeyError` if they are not those of one."""
        input_count, *sizes = map(int, arrays["sizes"])
        rows, known = arrays["rows"].tolist(), 1 + input_count
        entries = arrays["values"].astype(float), arrays["columns"], arrays["starts"]
        matrix = sparse.csr_array(entries, (sum(rows), known + sum(sizes)))
        matrix.check_format(full_check=True)
        *operands, results = (Affine(matrix[a:b]) for a, b in itertools.pairwise([0, *itertools.accumulate(rows)]))
        steps = []
        for operation, size in zip(arrays["operations"].tolist(), sizes, strict=True):
            count = ENTRYWISE[operation].operand_count if operation in ENTRYWISE else 2
            step, operands = Step(operation, tuple(operands[:count]), size), operands[count:]
            if not _is_sound(step, count, known):
                raise ValueError(f"a step {operation!r} of its program does not fit")
            steps.append(step)
            known += size
        return Program(input_count, steps, results)


def _is_sound(step: Step, operand_count: int, known: int) -> bool:
    """Return whether a step has operands of the right lengths, which read only the `known` first variables."""
    lengths = [len(operand) for operand in step.operands]
    if len(lengths) != operand_count or min(step.size, *lengths) < 1 or step.operation == CALL:
        return False
    if any(operand.matrix.indices.max(initial=0) >= known for operand in step.operands):
        return False
    if step.operation in ENTRYWISE:
        return set(lengths) == {step.size}
    return lengths[0] == step.size if step.operation == LOOK_UP else DENSE[step.operation].fits(step.size, *lengths)


def _scheduled(input_count: int, steps: list[tuple[Step, np.ndarray]], results: Affine, width: int) -> Program:
    """Join the steps of one operation and one depth, and number the variables anew. Each step comes with its own."""
    depths = np.zeros(width, int)
    groups: dict[tuple[int, str, int], list[tuple[Step, np.ndarray]]] = {}
    for i, (step, variables) in enumerate(steps):
        depth = 1 + max(depths[operand.matrix.indices].max(initial=0) for operand in step.operands)
        depths[variables] = depth
        groups.setdefault((depth, step.operation, 0 if step.operation in ENTRYWISE else i), []).append(
            (step, variables)
        )
    ordered = [groups[key] for key in sorted(groups)]
    old = np.concatenate([np.arange(1 + input_count), *(variables for group in ordered for _, variables in group)])
    new = np.zeros(width, int)
    new[old] = range(len(old))

    def renumbered(vector: Affine) -> Affine:
        matrix = vector.matrix
        entries = matrix.data, new[matrix.indices], matrix.indptr
        return Affine(sparse.csr_array(entries, (len(vector), len(old))).sorted_indices())

    joined = []
    for group in ordered:
        operands = tuple(renumbered(Affine.joined(parts)) for parts in zip(*(step.operands for step, _ in group)))
        joined.append(group[0][0]._replace(operands=operands, size=sum(step.size for step, _ in group)))
    return Program(input_count, joined, renumbered(results))
