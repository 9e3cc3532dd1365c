"""The mesh for a general problem: that with the least residual, in the dual norm of `equations.residual`.

On a mesh that misses a layer, the residual is larger by many orders of magnitude, and has many minima. So the loss
is its logarithm; and a search starts with so much diffusion that its first mesh resolves the layers, and takes that
away in stages.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rfem_core.arrays import ops
from rfem_core.arrays.types import TINY, Array, Scalar
from rfem_core.equations.base import Equation, State
from rfem_core.equations.guard import Effort, checked_solve, search_demand
from rfem_core.estimates.residual import ResidualNorm
from rfem_core.fem.quadrature import Rule
from rfem_core.form.general import eased, flows, may_resonate, scales_of
from rfem_core.mesh.base import Mesh
from rfem_core.objectives.base import Assessment, Measurement, Objective
from rfem_core.problem.parameters import ParameterVector

# Below this share of the squared norm, the squared residual is rounding.
ROUNDING = 1e-20
# The first stage has this Peclet number in a cell, and each later one has so many times less diffusion.
FIRST_PECLET = 1.0
STAGE_FACTOR = 3.0
# A mesh resolves a stage if its squared residual is below this share of the squared norm.
RESOLVED = 0.05
# Training reaches the true diffusion after this share of its steps.
APPROACH_SHARE = 0.5
# Both in units of the logarithm: the gain for which a descent must go on, and the weight of a map's penalty.
COARSEST_GAIN = 3e-3
PENALTY_WEIGHT = 0.3
# Its two solves and its products, over one solve of a symmetric problem.
COST_FACTOR = 8


class LeastResidual(Objective):
    """A case holds the parameters, then the factor on the diffusion, and last that of the first stage.

    The loss is in units of a typical squared error, and the scale is 1.
    """

    def __init__(self, equation: Equation, minimised: Equation) -> None:
        super().__init__(equation, minimised)
        self.norm = ResidualNorm(self.discretisation, eased(self.discretisation.form))
        self.unit = self.discretisation.typical_error
        self.coarsest_resolution = COARSEST_GAIN * self.unit
        self._easing = len(self.discretisation.form.parameters)

    def gradient_seconds(self, rule: Rule, point_factor: float = 1.0) -> float:
        return COST_FACTOR * super().gradient_seconds(rule, point_factor)

    # The cases

    def aimed(self, mesh: Mesh, parameters: np.ndarray) -> np.ndarray:
        return self.aimed_many(parameters[None], [])[0]

    def aimed_many(self, cases: np.ndarray, examples: Sequence[tuple[Mesh, np.ndarray]]) -> np.ndarray:
        form, first = self.discretisation.form, np.ones(len(cases))
        if flows(form):
            spacing = np.median(self.discretisation.initial.lengths()) / self.discretisation.degree
            first = np.array([scales_of(form, case).steepness * spacing / 2 / FIRST_PECLET for case in cases])
        return np.column_stack([cases, np.ones(len(cases)), np.maximum(first, 1.0)])

    def with_easing(self, cases: np.ndarray, factors: np.ndarray | float) -> np.ndarray:
        cases = cases.copy()
        cases[..., self._easing] = factors
        return cases

    def approach(self, mesh: Mesh, case: np.ndarray, rule: Rule) -> list[np.ndarray]:
        return [self.with_easing(case, factor) for factor in self.easings(mesh, case, rule)]

    def easings(self, mesh: Mesh, case: np.ndarray, rule: Rule) -> list[float]:
        """The factors on the diffusion, from that of the hardest stage that the mesh resolves."""
        first = case[self._easing + 1]
        factors = np.geomspace(1, first, 1 + math.ceil(math.log(first, STAGE_FACTOR))).tolist()
        for count, factor in enumerate(factors[:-1]):
            stage = self.with_easing(case, factor)
            with np.errstate(all="ignore"):
                size, u, _ = self.norm(mesh, stage, rule)
                if size < RESOLVED * self._size_of(mesh, stage, u, rule):
                    return factors[count:0:-1]
        return factors[:0:-1]

    def on_the_way(self, cases: np.ndarray, share: float) -> np.ndarray:
        """All have the same bound on their Peclet number, which rises."""
        first = cases[:, self._easing + 1]
        return self.with_easing(cases, np.maximum(first / first.max() ** (share / APPROACH_SHARE), 1.0))

    # The loss

    def _size_of(self, mesh: Mesh, case: ParameterVector, u: Array, rule: Rule) -> Array:
        return self.norm.assembler.energy(mesh, self.norm.form.named(case), u, rule, False)[0]

    def measure(self, mesh: Mesh, parameters: ParameterVector, rule: Rule) -> Measurement:
        size, u, status = self.norm(mesh, parameters, rule)
        stored = self._size_of(*ops.stop_gradient((mesh, parameters)), u, rule)
        loss = self.unit * ops.log(size + ROUNDING * stored + TINY)
        if may_resonate(self.norm.form):  # the gradient of the size holds this already
            loss = loss - self.unit * ops.log(stored + TINY)
        return Measurement(loss, State(u, ops.stop_gradient(loss), stored, status))

    def penalty_weight(self, mesh: Mesh, parameters: ParameterVector, rule: Rule, state: State, scale: Scalar) -> Array:
        return np.asarray(PENALTY_WEIGHT * self.unit)

    # The guards

    def _loss(self, mesh: Mesh, case: np.ndarray, rule: Rule) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(self.measure(mesh, case, rule).loss, nan=np.inf))

    def assess(self, mesh: Mesh, parameters: np.ndarray, rule: Rule | None, effort: Effort) -> Assessment:
        demand = search_demand(self.discretisation, effort)
        checked = checked_solve(self.minimised, mesh, parameters, rule, demand)
        return Assessment(self._loss(mesh, parameters, checked.rule), 1.0, checked)
