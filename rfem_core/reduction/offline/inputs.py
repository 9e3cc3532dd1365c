"""What the data of a case depend on: its parameters, and the reduced solutions of the problems that are its fields."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array, consecutive_slices
from rfem_core.fem.fields import FieldFunction, with_state
from rfem_core.kernels.case import Case
from rfem_core.outputs.sampling import Function
from rfem_core.problem.parameters import entry_count, from_table
from rfem_core.programs.affine import Affine
from rfem_core.programs.builder import Builder
from rfem_core.programs.lowering import program_of
from rfem_core.programs.program import Program
from rfem_core.programs.running import BatchRunner
from rfem_core.reduction.full_order import FullOrder


class ReducedField(NamedTuple):
    """`program` takes the parameters to the weights of the `trial` functions, which are in the space of the reader."""

    program: Program
    trial: Float[np.ndarray, "count k nodes"]


class Inputs:
    """The inputs of a case are its parameters, and then the weights of each field. `program` gives them."""

    def __init__(self, full: FullOrder, fields: Sequence[ReducedField]) -> None:
        self.full = full
        self._trials = [field.trial for field in fields]
        builder = Builder(entry_count(full.equation.form.parameters))
        self.program = builder.program(
            builder.inputs, *(builder.inlined(field.program, builder.inputs) for field in fields)
        )

    def of(self, parameters: Float[np.ndarray, "cases entries"]) -> Float[np.ndarray, "cases inputs"]:
        return BatchRunner(self.program)(parameters).T

    def function(self, inputs: Float[np.ndarray, " inputs"], u: Array | None = None) -> Function:
        """Return u with its mesh and its case. Without one it is zero, and the case has no state."""
        first, *spans = consecutive_slices([self.program.input_count, *map(len, self._trials)])
        fields = [np.tensordot(inputs[span], trial, 1) for span, trial in zip(spans, self._trials)]
        return self._function(inputs[first], fields, u)

    def _function(self, parameters: Array, fields: Sequence[Array], u: Array | None) -> Function:
        equation = self.full.equation
        case: Case = from_table(equation.form.parameters, parameters)
        space, mesh = equation.space, self.full.mesh_at(case)
        case |= {source.key: FieldFunction(space, mesh, field) for source, field in zip(equation.sources, fields)}
        if u is None:
            return Function(space, mesh, case, np.zeros((equation.form.components, space.node_count)))
        return Function(space, mesh, with_state(space, mesh, case, u), u)

    def program_of(self, function: Callable[[Function], Array], trial: np.ndarray | None = None) -> Program:
        """Return the program of a function, from the inputs and then the weights of the `trial` functions in u.

        It is traced for any coefficients. The bases are put in afterwards, so no step is as large as the mesh.
        """
        count, bases = self.program.input_count, self._trials + ([] if trial is None else [trial])
        first, *spans = consecutive_slices([count, *(math.prod(basis.shape[1:]) for basis in bases)])

        def of_coefficients(numbers: Array) -> Array:
            arrays = [numbers[span].reshape(basis.shape[1:]) for span, basis in zip(spans, bases)]
            return function(self._function(numbers[first], arrays, None if trial is None else arrays[-1]))

        program = program_of(of_coefficients, [first, *spans][-1].stop)
        if not bases:
            return program
        builder, (_, *of_weights) = Builder(count + sum(map(len, bases))), consecutive_slices([count, *map(len, bases)])
        coefficients = [
            builder.inputs[weights].mapped(
                basis.reshape(len(basis), span.stop - span.start).T * program.reads_input[span, None]
            )
            for basis, weights, span in zip(bases, of_weights, spans)
        ]
        return builder.program(builder.inlined(program, Affine.joined([builder.inputs[first], *coefficients])))
