"""The mesh for some modes. Each eigenvalue lies above the true one, by the squared relative error of its mode.

The loss is the mean of their logarithms. Like any symmetric function of them, that is smooth where they cross.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array
from rfem_core.equations.base import Equation
from rfem_core.equations.guard import CheckedState
from rfem_core.estimates.indicators import mode_errors
from rfem_core.fem.quadrature import Rule
from rfem_core.form.outputs import Kind
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Measurement, Objective
from rfem_core.objectives.goal import ForOutputs
from rfem_core.solution.solution import Solution, largest_change, result_of
from rfem_core.util.errors import RfemError

# An eigenvalue alone has a kink where it meets the one below. The norm of this order of all up to it has none, and
# hardly depends on those that lie a tenth lower.
SOFT_ORDER = 64
SOLVES = 6  # an eigensolver costs about so many linear solves
SOLVES_PER_MODE = 2  # and so many more for each mode


class Spectrum(Objective):
    def __init__(self, equation: Equation, minimised: Equation) -> None:
        super().__init__(equation, minimised)
        form = self.minimised.form
        if form.modes <= form.rigid_modes:
            raise RfemError(
                f"All {form.modes} modes of {form.name!r} are rigid motions, which are exact on any mesh. Ask for more "
                f"than {form.rigid_modes}."
            )

    def gradient_seconds(self, rule: Rule, point_factor: float = 1.0) -> float:
        solves = SOLVES + SOLVES_PER_MODE * self.minimised.form.modes
        return solves * super().gradient_seconds(rule, point_factor)

    def _loss(self, eigenvalues: Array) -> Array:
        return ops.log(eigenvalues[self.minimised.form.rigid_modes :]).mean()

    def measure(self, mesh: Mesh, case: Case, rule: Rule) -> Measurement:
        state = self.minimised.solve(mesh, case, rule)
        assert state.eigenvalues is not None
        return Measurement(self._loss(state.eigenvalues), state)

    def _true_loss(self, mesh: Mesh, case: Case, checked: CheckedState) -> float:
        state = checked.state
        assert state.eigenvalues is not None
        # The rule is taken to miss the same share of each eigenvalue as of the one that was checked.
        return float(self._loss(state.eigenvalues) + np.log(state.energy / state.stored))


class SpectrumGoal(ForOutputs, Spectrum):
    """The loss for some eigenvalues. Any other output is served by the mesh for the mode that it is taken of."""

    def __init__(self, plain: Spectrum, names: tuple[str, ...], cases: Sequence[Case]) -> None:
        super().__init__(plain.equation, plain.minimised)
        self.goal = names
        form = self.equation.form
        outputs = [form.outputs[name] for name in names]
        indices = (output.component if output.kind is Kind.EIGENVALUE else 0 for output in outputs)
        self._indices = sorted({max(index, form.rigid_modes) for index in indices})

    def _loss(self, eigenvalues: Array) -> Array:
        first, logarithms = self.minimised.form.rigid_modes, []
        for index in self._indices:
            unit = ops.stop_gradient(eigenvalues[index])
            soft = ops.log(((eigenvalues[first : index + 1] / unit) ** SOFT_ORDER).sum()) / SOFT_ORDER
            logarithms.append(ops.log(unit) + soft)
        return ops.total(logarithms) / len(logarithms)

    def indicators(self, solution: Solution) -> np.ndarray:
        squares = mode_errors(result_of(solution), self._indices)
        return largest_change(solution, self.goal) ** 2 * squares / (squares.sum() + TINY)
