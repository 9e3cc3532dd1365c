"""The true integrals of one finite element function, beside those of each quadrature rule."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rfem_core.arrays.types import TINY
from rfem_core.equations.base import Equation, State
from rfem_core.fem.adaptive import Density, Integral, apply_rule, integrate, integrate_smooth
from rfem_core.fem.integrands import ENERGY, LOAD_SIZE, Integrand
from rfem_core.fem.quadrature import Rule
from rfem_core.kernels.case import Case
from rfem_core.mesh.base import Mesh
from rfem_core.util.caching import cached_on_owner
from rfem_core.util.errors import RfemError

# A rule that misses a narrow load gives u = 0, whose energy any rule integrates. So the size of the load must
# agree too, though only to this share. A load below the second bound has underflowed.
LOAD_AGREEMENT = 0.25
LEAST_LOAD = 1e-200
# The adaptive integrals aim at this share of what they are to judge.
SAFETY = 0.1
# Where loads nearly cancel, errors are measured against at least this share of what is summed.
LEAST_SCALE = 1e-3
# And where a body mostly turns, against this share of the energy that its gradient would have as a strain.
LEAST_STRAIN_SHARE = 1e-4
# The Gauss points along an axis of a box, beyond the degree, by dimension; and the points that bisection may spend.
EXTRA_POINTS = {0: 7, 1: 7, 2: 4, 3: 3}
BISECTION_POINTS = 2**21


class QuadratureMiss(NamedTuple):
    """How far a rule is from the true energy, relative to its size, and the term most to blame.

    `uncertainty` is that of the true energy itself. `is_in_loads` says that the rule misses next to no stiffness.
    """

    size: float
    culprit: str
    uncertainty: float = 0.0
    is_in_loads: bool = False


class _Part(NamedTuple):
    integrand: Integrand
    density: Density
    cells: np.ndarray
    truth: Integral


class QuadratureAudit:
    """`uncertainty` is that of the adaptive integrals themselves, relative to the energy."""

    def __init__(
        self, equation: Equation, mesh: Mesh, case: Case, state: State, tolerance: float, lifted: bool
    ) -> None:
        self._stored = abs(float(state.stored))
        self._parts = []
        form = equation.form
        if any(term.plane for term in form.terms) and not form.is_homogeneous and equation.runs_on_host:
            # A rigid turn stores nothing but rounding. Its mirror image is a shear of the same size.
            mirrored = state.u * np.where(np.arange(form.components), 1, -1)[:, None]
            shear = equation.operator(mesh, case, Rule(equation.degree + 1)).stored(mirrored)
            self._stored = max(self._stored, LEAST_STRAIN_SHARE * float(shear))

        def allowed(sizes: np.ndarray) -> np.ndarray:
            return SAFETY * np.array([tolerance * self._scale_for(sizes[ENERGY]), LOAD_AGREEMENT * sizes[LOAD_SIZE]])

        for integrand in equation.integrands(lifted):
            cells = integrand.cells(mesh)
            if not len(cells):
                continue
            order = equation.degree + EXTRA_POINTS[integrand.dimension]
            density = integrand.density(mesh, case, np.asarray(state.u))
            truth = (
                integrate_smooth(density, cells, integrand.dimension, order, allowed) if integrand.is_smooth else None
            )
            truth = truth or integrate(density, cells, integrand.dimension, order, allowed, BISECTION_POINTS)
            if not np.isfinite(truth.by_cell).all():
                raise RfemError(
                    f"In {form.name!r}, {integrand.label} gives NaN or infinity inside the domain. Put any "
                    "singular point on a fixed line or a node."
                )
            self._parts.append(_Part(integrand, density, cells, truth))
        self._scale = self._scale_for(sum(part.truth.size[ENERGY] for part in self._parts))
        self.uncertainty = sum(part.truth.uncertainty[ENERGY] for part in self._parts) / self._scale

    def _scale_for(self, summed: float) -> float:
        return max(self._stored, LEAST_SCALE * summed) + TINY

    @cached_on_owner
    def _errors(self, rule: Rule) -> list[np.ndarray]:
        """For each part, the true integrals less those of the rule, cell by cell."""
        line = rule.points().for_all_cells()
        return [
            part.truth.by_cell - apply_rule(part.density, part.cells, [line] * part.integrand.dimension)
            for part in self._parts
        ]

    def miss(self, rule: Rule) -> QuadratureMiss:
        """Errors add up by their sizes: an optimiser could undo any cancellation between cells."""
        by_label: dict[str, float] = defaultdict(float)
        for part, errors in zip(self._parts, self._errors(rule)):
            miss = np.abs(errors[ENERGY]).sum() / self._scale
            load_size = part.truth.size[LOAD_SIZE]
            load_miss = np.abs(errors[LOAD_SIZE]).sum() / (load_size + TINY)
            if load_miss > LOAD_AGREEMENT and load_size > LEAST_LOAD:
                miss = max(miss, load_miss)
            by_label[part.integrand.label] += np.inf if np.isnan(miss) else miss
        return QuadratureMiss(sum(by_label.values()), max(by_label, key=by_label.__getitem__, default=""))

    def is_in_loads(self, rule: Rule, negligible: float) -> bool:
        """Whether the rule misses no more than this share of the energy in any part with a varying stiffness."""
        parts = zip(self._parts, self._errors(rule))
        missed = sum(np.abs(errors[ENERGY]).sum() for part, errors in parts if not part.integrand.is_load)
        return bool(missed <= negligible * self._scale)

    def correction(self, rule: Rule) -> float:
        """What takes the energy by this rule to the true one."""
        return sum(errors[ENERGY].sum() for errors in self._errors(rule))
