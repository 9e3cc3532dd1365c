"""The quadrature guard: the true energy of a finite element function, and the rule that reproduces it.

An optimiser steers quadrature points wherever they flatter the energy. So each result is integrated again,
adaptively, and the rule is tightened until it agrees cell by cell.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfem_core.assembly.adaptive import Function, apply_rule, integrate
from rfem_core.assembly.base import Integrand
from rfem_core.assembly.quadrature import Rule, ladder
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.tensor import TensorMesh
from rfem_core.ritz.discretisation import Discretisation, State
from rfem_core.util.arrays import Array, padded, to_host
from rfem_core.util.errors import RfemError, warn

# Relative to the energy: what a reported energy aims for, and beyond which the user is told.
TIGHT, DOUBTFUL = 1e-10, 1e-6
# A rule that misses a narrow load gives u = 0, whose energy any rule integrates. So the integral of the
# load's size must agree too, though only roughly.
_PROBE = 0.25
_CHUNK = 4096
# The most quadrature points in one assembly.
SOLVE_POINTS, ADAPT_POINTS, TRAIN_POINTS = 2**22, 2**19, 2**17


class Verdict(NamedTuple):
    """`state` has the true energy. `miss` is how far `rule` is from it, and `culprit` the term most to blame."""

    state: State
    rule: Rule
    miss: float
    culprit: str


def first_rule(d: Discretisation) -> Rule:
    return ladder(d.degree, 0)[0]


def search_tolerance(d: Discretisation) -> float:
    """The quadrature error that an optimiser may work with: far below the differences that it compares."""
    return float(np.clip(1e-4 * d.typical_error, TIGHT, DOUBTFUL))


def rules(d: Discretisation, points: int) -> list[Rule]:
    dimension = max(integrand.dimension for integrand in d.assembler.integrands(d.lifts))
    cells = d.cells ** (dimension / d.problem.dimension)
    return ladder(d.degree, (points / cells / d.problem.components) ** (1 / max(dimension, 1)))


def finer_rule(d: Discretisation, rule: Rule) -> Rule:
    """The next rule of the same family, if there is one."""
    return next((r for r in ladder(d.degree, np.inf) if r > rule and r.graded == rule.graded), rule)


def quadrature_gap(d: Discretisation, mesh: Mesh, values: Array, state: State, rule: Rule) -> Array:
    """The guard inside a compiled program: the relative change of the energy under a much finer rule."""
    if not d.assembler.integrands():
        return jnp.zeros(())
    finer = Rule(rule.size + max(2, rule.size // 2), rule.graded)
    stored, work = d.assembler.energy(mesh, d.problem._named(values), state.u, finer, False)
    return jnp.abs(stored - work - state.energy) / (jnp.abs(state.stored) + 1e-300)


def guarded_state(
    d: Discretisation,
    mesh: Mesh,
    values: Array,
    rule: Rule | None = None,
    tolerance: float = TIGHT,
    points: int = SOLVE_POINTS,
    lifted: bool = False,
) -> Verdict:
    """Solve with `rule`, and with finer ones until the quadrature is within `tolerance`, or as close as it gets."""
    rule, lifted = rule or first_rule(d), lifted and d.lifts
    while True:
        state = to_host(d.compiled_state(rule, lifted)(mesh, values))
        d.solver.raise_for(state.status, f" at {d.problem._label(values)}" if len(values) else "")
        if not d.assembler.integrands(lifted):
            return Verdict(state, rule, 0.0, "")
        audit = _Audit(d, mesh, values, state, tolerance, lifted)
        misses = {}
        for candidate in [rule, *(finer for finer in rules(d, points) if finer > rule)]:
            misses[candidate] = audit.miss(candidate)
            if misses[candidate][0] <= audit.attainable:
                break
        best = min(miss for miss, _ in misses.values())
        needed = next(r for r in misses if misses[r][0] <= max(audit.attainable, 2 * best))
        if needed == rule:
            energy = state.energy + audit.correction(rule)
            miss, culprit = misses[rule]
            return Verdict(state._replace(energy=energy), rule, max(miss, audit.uncertainty), culprit)
        rule = needed


def report(d: Discretisation, verdict: Verdict) -> None:
    """Tell the user if the integrals did not converge."""
    if verdict.miss > DOUBTFUL:
        tensor = isinstance(d.initial, TensorMesh)
        cure = (
            "put a fixed line there, as in Box(x=(0, 0.3, 1))" if tensor else "mesh that interface and name the regions"
        )
        warn(
            f"The integrals of {verdict.culprit} in {d.problem.name!r} do not converge: with {verdict.rule.size} "
            f"quadrature points along each axis of a cell, the energy is uncertain by {verdict.miss:.1e} of its "
            f"size. If the data jump, kink or are singular inside cells, {cure}. If they have a very narrow "
            "peak, use more elements."
        )


def _kernel(
    d: Discretisation, integrand: Integrand, mesh: Mesh, values: Array, u: Array, cells: Array, xi: Array
) -> Array:
    p = d.problem._named(values)
    stored, work = integrand.density(mesh, p, u, cells, xi)
    probe = integrand.density(mesh, p, jnp.asarray(d.assembler.free(mesh), float), cells, xi)[1]
    return jnp.stack([stored - work, jnp.abs(probe)])


def _in_chunks(kernel: Callable[..., Array], *fixed: object) -> Function:
    """One compiled shape serves any number of points."""
    fixed = jax.device_put(fixed)

    def function(cells: Array, xi: Array) -> Array:
        starts = range(0, len(cells), _CHUNK)
        parts = [
            kernel(*fixed, padded(cells[s : s + _CHUNK], _CHUNK), padded(xi.T[s : s + _CHUNK], _CHUNK).T)
            for s in starts
        ]
        return np.concatenate(parts, axis=1)[:, : len(cells)]

    return function


def _functions(d: Discretisation, exact: bool, lifted: bool, *fixed: object) -> list[tuple[Integrand, Function]]:
    def compiled() -> list[tuple[Integrand, Callable[..., Array]]]:
        parts = d.assembler.error_integrands() if exact else d.assembler.integrands(lifted)
        return [(part, d.jit(partial(_kernel, d, part))) for part in parts]

    kernels = d.kept(("guard", exact, lifted), compiled)
    return [(integrand, _in_chunks(kernel, *fixed)) for integrand, kernel in kernels]


class _Audit:
    def __init__(
        self, d: Discretisation, mesh: Mesh, values: Array, state: State, tolerance: float, lifted: bool
    ) -> None:
        self.parts = []

        def scale(size: float) -> float:
            """Where loads nearly cancel, the energy is far smaller than what is summed to get it."""
            return max(abs(float(state.stored)), 1e-3 * size) + 1e-300

        def allowed(sizes: Array) -> Array:
            return np.array([0.1 * tolerance * scale(sizes[0]), 0.1 * _PROBE * sizes[1]])

        for integrand, function in _functions(d, False, lifted, mesh, values, state.u):
            cells, order = integrand.cells(mesh), d.degree + (7, 7, 4, 3)[integrand.dimension]
            truth = integrate(function, cells, integrand.dimension, order, allowed, 2**21)
            if not np.isfinite(truth.by_cell).all():
                raise RfemError(
                    f"In {d.problem.name!r}, {integrand.label} gives NaN or infinity inside the domain. Put any "
                    "singular point on a fixed line or a node."
                )
            self.parts.append((integrand, function, cells, truth))
        self.scale = scale(sum(truth.size[0] for *_, truth in self.parts))
        self.uncertainty = sum(truth.uncertainty[0] for *_, truth in self.parts) / self.scale
        self.attainable = max(tolerance, min(2 * self.uncertainty, DOUBTFUL))
        self._differences: dict[Rule, list[Array]] = {}

    def differences(self, rule: Rule) -> list[Array]:
        if rule not in self._differences:
            self._differences[rule] = []
            for integrand, function, cells, truth in self.parts:
                box = np.zeros((integrand.dimension, len(cells)))
                ruled = apply_rule(function, cells, [rule.points()] * integrand.dimension, box, box + 1)
                self._differences[rule].append(truth.by_cell - ruled)
        return self._differences[rule]

    def miss(self, rule: Rule) -> tuple[float, str]:
        misses: dict[str, float] = {}
        for (integrand, _, _, truth), difference in zip(self.parts, self.differences(rule)):
            energy, probe = np.abs(difference).sum(1) / [self.scale, truth.size[1] + 1e-300]
            blind = probe > _PROBE and truth.size[1] > 1e-200
            misses[integrand.label] = misses.get(integrand.label, 0.0) + np.nan_to_num(
                max(energy, probe * blind), nan=np.inf
            )
        return sum(misses.values()), max(misses, key=lambda label: misses[label])

    def correction(self, rule: Rule) -> float:
        """What takes the assembled energy to the true one."""
        return sum(difference[0].sum() for difference in self.differences(rule))


def load_densities(d: Discretisation, mesh: Mesh, values: Array, u: Array, xi: Array) -> Array:
    """Roughly the size of the volume loads, at the same reference points in every cell."""
    total = np.zeros((d.cells, xi.shape[1]))
    for integrand, function in _functions(d, False, d.lifts, mesh, values, u):
        if integrand.dimension == len(xi):
            cells = integrand.cells(mesh)
            total[cells] += function(np.repeat(cells, xi.shape[1]), np.tile(xi, len(cells)))[1].reshape(len(cells), -1)
    return total


def squared_error(d: Discretisation, mesh: Mesh, values: Array, u: Array) -> float:
    """a(e, e) / 2 for the difference e between u and the problem's exact solution."""
    return sum(
        integrate(
            function,
            integrand.cells(mesh),
            integrand.dimension,
            d.degree + 4,
            lambda sizes: 1e-7 * sizes + 1e-300,
            2**21,
        )
        .by_cell[0]
        .sum()
        for integrand, function in _functions(d, True, False, mesh, values, u)
    )
