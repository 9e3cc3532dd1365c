"""Builds the program of the online stage: from the parameters, by a small dense system, to the outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import TINY
from rfem_core.fem.bilinear import Part
from rfem_core.form.outputs import Kind
from rfem_core.form.weak_form import WeakForm
from rfem_core.programs.affine import Affine
from rfem_core.programs.builder import Builder
from rfem_core.programs.program import Program
from rfem_core.reduction.offline.hyper_reduction.interpolation import Interpolation
from rfem_core.reduction.offline.hyper_reduction.projection import Functions
from rfem_core.reduction.offline.hyper_reduction.quadrature import ReducedTerms, Samples
from rfem_core.reduction.offline.hyper_reduction.samples import DIRICHLET, LOAD, NONLINEAR, Group
from rfem_core.reduction.offline.program.quantities import Quantities

MAX_STEP = 0.5  # of the solution: no step of Newton's method is longer
LEAST_VARYING_SHARE = 1e-12  # of a squared norm: what is left once its constant part is taken off


class Sizes(NamedTuple):
    """The number of basis functions, and that of the points of each group."""

    basis: int
    points: Mapping[Group, int]


class Newton(NamedTuple):
    """Newton's method on a basis. It takes so many `steps`, and has failed unless the last is below `max_last_step`.

    That is relative, in the norm that has this `gram` matrix on all functions. `start` takes the parameters to the
    first weights of the basis.
    """

    terms: ReducedTerms
    start: Program
    steps: int
    max_last_step: float
    gram: Float[np.ndarray, "functions functions"]


@dataclass(frozen=True)
class Ingredients:
    """All from which a reduced model of any size is built.

    `inputs` takes the parameters to the inputs of the other programs.
    `samples` gives the chosen samples of each group in turn, and `projections` holds those of its chosen cases.
    `quantities` takes the inputs and the weights of all trial functions to most outputs.
    The stiffness of a free body is made definite by `shift` times its mass.
    """

    form: WeakForm
    functions: Functions
    inputs: Program
    samples: Program
    interpolations: Mapping[Group, Interpolation]
    projections: Mapping[Group, np.ndarray]
    point_loads: Program
    shift: float
    newton: Newton | None
    quantities: Quantities | None = None

    @property
    def largest(self) -> Sizes:
        points = {group: len(each.points) for group, each in self.interpolations.items()}
        nonlinear: dict[Group, int] = {NONLINEAR: len(self.newton.terms.rules.points)} if self.newton else {}
        return Sizes(len(self.functions.basis), points | nonlinear)


class Galerkin:
    """A reduced solution of one size, as entries of a program. Each is added to the builder when it is first needed."""

    def __init__(
        self, builder: Builder, ingredients: Ingredients, sizes: Sizes, inputs: Affine, samples: Affine
    ) -> None:
        self.gives_norms = False  # if so, the solve and the norms share their matrix
        self._builder = builder
        self._ingredients = ingredients
        self._sizes = sizes
        self._inputs = inputs
        self._form = ingredients.form
        self._functions = ingredients.functions
        self._basis, self._trial = self._functions.basis[: sizes.basis], self._functions.trial(sizes.basis)
        self._samples, self._weights, start = {}, {}, 0
        for group, interpolation in ingredients.interpolations.items():
            self._samples[group] = samples[start : start + sizes.points[group]]
            self._weights[group] = interpolation.weights(sizes.points[group])
            start += len(interpolation.points)

    def _entries(self, group: Group, *numbers: np.ndarray) -> Affine:
        """Return the entries of a load, or of a matrix, for the functions with these numbers, which broadcast."""
        if group not in self._samples:
            return Affine.constant(np.zeros(np.broadcast(*numbers).size))
        of_cases = np.moveaxis(self._ingredients.projections[group], 0, -1)[numbers]
        return self._samples[group].mapped(of_cases.reshape(np.broadcast(*numbers).size, -1) @ self._weights[group].T)

    def _packed(self, group: Group, numbers: np.ndarray) -> Affine:
        return self._entries(group, *numbers[np.array(np.triu_indices(len(numbers)))])

    def _tested(self, group: Group, tests: np.ndarray, trials: np.ndarray, weights: Affine) -> Affine:
        """Return b(u, v) for some test functions v, where u is a combination of the `trials`."""
        if not (len(tests) and len(trials)):
            return Affine.constant(np.zeros(len(tests)))
        return self._builder.dot(self._entries(group, tests[:, None], trials), weights)

    @cached_property
    def _point_loads(self) -> Affine:
        return self._builder.inlined(self._ingredients.point_loads, self._inputs)

    def _load(self, tests: np.ndarray) -> Affine:
        return self._entries(LOAD, tests) + self._point_loads[tests] if len(tests) else Affine.constant([])

    @cached_property
    def _lift_weights(self) -> Affine:
        return self._samples.get(DIRICHLET, Affine.constant([]))

    @cached_property
    def _rhs(self) -> Affine:
        return self._load(self._basis) - self._tested(
            Part.LINEAR, self._basis, self._functions.lifts, self._lift_weights
        )

    @cached_property
    def _eigenpairs(self) -> tuple[Affine, Affine]:
        """The eigenvalues, and the weights of the basis in each mode."""
        count, size, shift, builder = self._form.modes, len(self._basis), self._ingredients.shift, self._builder
        mass = self._packed(Part.MASS, self._basis)
        stiffness = self._packed(Part.LINEAR, self._basis) + mass.scaled(shift)
        pairs = builder.step("lowest_modes", count * (size + 1), stiffness, mass)
        overlaps = builder.dot(pairs[count:], self._entries(Part.MASS, self._functions.sign, self._basis))
        signs = Affine.constant(np.ones(count)) - builder.applied("lt", overlaps, overlaps.scaled(0.0)).scaled(2.0)
        eigenvalues = pairs[:count] - Affine.constant(np.full(count, shift))
        modes = builder.applied("mul", pairs[count:], signs[np.arange(count).repeat(size)])
        return eigenvalues.scaled(1.0 * (np.arange(count) >= self._form.rigid_modes)), modes

    @property
    def _shown_mode(self) -> int:
        return min(self._form.rigid_modes, self._form.modes - 1)

    @property
    def matrix(self) -> Affine:
        """The matrix of a(u, v) on the basis, row by row."""
        return self._entries(Part.LINEAR, self._basis[:, None], self._basis)

    @cached_property
    def all_weights(self) -> Affine:
        """The weights of the trial functions in the solution, or in each mode in turn."""
        if self._form.modes:
            return self._eigenpairs[1]
        basis, builder = self._basis, self._builder
        if not len(basis):
            return self._lift_weights
        if self._form.is_general:
            solved = builder.step("lu_solve", len(basis), self.matrix, self._rhs)
        else:
            # The basis follows the lifts, so its matrix is the tail of that of the norm.
            count = len(basis) * (len(basis) + 1) // 2
            packed = self.norm_matrix[-count:] if self.gives_norms else self._packed(Part.LINEAR, basis)
            solved = builder.step("cholesky_solve", len(basis), packed, self._rhs)
        return Affine.joined([self._lift_weights, solved])

    @cached_property
    def weights(self) -> Affine:
        """The weights of the trial functions in the solution that the outputs are of."""
        start = len(self._trial) * self._shown_mode if self._form.modes else 0
        return self.all_weights[start : start + len(self._trial)]

    def padded_weights(self, size: int) -> Affine:
        """Return the `weights`, with zeros for the further functions of a basis of this size."""
        return Affine.joined([self.weights, Affine.constant(np.zeros(size - len(self._basis)))])

    @cached_property
    def energy(self) -> Affine:
        """J(u) = r(u) / 2 - l(u) / 2, with r(v) = a(u, v) - l(v). That residual is zero on the basis."""
        if self._form.modes:
            return self._eigenpairs[0][self._shown_mode : self._shown_mode + 1].scaled(1 / 2)
        if not len(self._trial):
            return Affine.constant(0.0)
        residuals = Affine.joined([self._residuals(self._functions.lifts), Affine.constant(0.0 * self._basis)])
        return self._builder.dot(residuals - self._load(self._trial), self.weights).scaled(1 / 2)

    def _residuals(self, tests: np.ndarray) -> Affine:
        forces = self._tested(Part.LINEAR, tests, self._trial, self.weights)
        if not self._form.modes:
            return forces - self._load(tests)
        inertia = self._tested(Part.MASS, tests, self._trial, self.weights)
        return forces - self._builder.applied("mul", inertia, self.energy.scaled(2.0)[0 * tests])

    @cached_property
    def outputs(self) -> Affine:
        ingredients, outputs = self._ingredients, self._form.outputs
        assert ingredients.quantities is not None
        inputs = Affine.joined([self._inputs, self.padded_weights(len(self._functions.basis))])
        names = [*ingredients.quantities.names, *(name for name in outputs if outputs[name].kind is Kind.REACTION)]
        parts = [
            self._builder.inlined(ingredients.quantities.program, inputs),
            self._residuals(self._functions.reactions),
        ]
        if self._form.modes:
            names += [name for name in outputs if outputs[name].kind is Kind.EIGENVALUE]
            parts.append(self._eigenpairs[0])
        return Affine.joined(parts)[np.array([names.index(name) for name in outputs], int)]

    @property
    def _norm_group(self) -> Part:
        return Part.NORM if self._form.is_general else Part.LINEAR

    @cached_property
    def norm_matrix(self) -> Affine:
        """The packed matrix of the energy norm on the trial functions."""
        packed = self._packed(self._norm_group, self._trial)
        return self._builder.step("copy", len(packed), packed)

    def squared_norm_of(self, weights: Affine) -> Affine:
        return self._builder.step("quadratic_form", 1, self.norm_matrix, weights)

    @cached_property
    def squared_norm(self) -> Affine:
        """The least a(u - c, u - c) over constants c, where the data have an offset; else a(u, u)."""
        if not (self._form.is_general or len(self._functions.lifts) or len(self._functions.constants)):
            return self.energy.scaled(-2.0)
        return self._squared_size(self.weights)

    def _squared_size(self, weights: Affine) -> Affine:
        builder, constants, whole = self._builder, self._functions.constants, self.squared_norm_of(weights)
        if not len(constants):
            return whole
        products = self._tested(self._norm_group, constants, self._trial, weights)
        offsets = builder.applied("div", products, self._entries(self._norm_group, constants, constants))
        return builder.applied("max", whole - builder.dot(products, offsets), whole.scaled(LEAST_VARYING_SHARE))


class NonlinearGalerkin(Galerkin):
    """A reduced solution by a fixed number of steps of Newton's method. Its norm is the same in all cases."""

    @cached_property
    def _newton(self) -> Newton:
        assert self._ingredients.newton is not None
        return self._ingredients.newton

    @property
    def _norm_group(self) -> Part:
        return Part.NORM

    def _entries(self, group: Group, *numbers: np.ndarray) -> Affine:
        return Affine.constant(self._newton.gram[numbers]) if group is Part.NORM else super()._entries(group, *numbers)

    def _samples_at(self, weights: Affine) -> Affine:
        rest = Affine.constant(np.zeros(len(self._functions.basis) - len(self._basis)))
        return self._builder.inlined(self._newton.terms.program, Affine.joined([self._inputs, weights, rest]))

    def _summed(self, values: Affine, samples: Samples, tests: np.ndarray, trials: np.ndarray) -> Affine:
        """Return the quadrature of some samples, for each pair of a test and a trial function."""
        rules = self._newton.terms.rules
        weights = np.zeros(len(rules.points))
        weights[: self._sizes.points[NONLINEAR]] = rules.weights(self._sizes.points[NONLINEAR])
        used = np.flatnonzero(weights[samples.points])
        factors = samples.tests[:, used][tests] * samples.trials[:, used][trials] * weights[samples.points[used]]
        # A copy, so that what each sample is made of is not multiplied out.
        chosen = values[samples.results[used]]
        return (self._builder.applied("copy", chosen) if len(used) else chosen).mapped(factors)

    @cached_property
    def _pairs(self) -> np.ndarray:
        """The test and the trial function of each entry of the tangent. A symmetric one is packed."""
        size = len(self._basis)
        return self._basis[
            np.indices((size, size)).reshape(2, -1) if self._form.is_general else np.array(np.triu_indices(size))
        ]

    @cached_property
    def all_weights(self) -> Affine:
        builder, basis, newton = self._builder, self._basis, self._newton
        if not len(basis):
            return self._lift_weights
        linear = builder.applied("copy", self._entries(Part.LINEAR, basis[:, None], basis))
        in_tangent = linear[np.ravel_multi_index(tuple(self._pairs - basis[0]), (len(basis),) * 2)]
        rhs, each = builder.applied("copy", self._rhs), np.zeros(len(basis), int)
        x = builder.applied("copy", builder.inlined(newton.start, builder.inputs)[: len(basis)])
        size = self._squared_size(Affine.joined([self._lift_weights, x])) + Affine.constant(TINY)
        reach = (size + builder.dot(x, x)).scaled(MAX_STEP**2)
        for _ in range(newton.steps):
            values = self._samples_at(Affine.joined([self._lift_weights, x]))
            residual = builder.dot(linear, x) - rhs + self._summed(values, newton.terms.fluxes, basis, basis)
            tangent = in_tangent + self._summed(values, newton.terms.tangents, *self._pairs)
            step = builder.step(
                "lu_solve" if self._form.is_general else "cholesky_solve", len(basis), tangent, residual
            )
            square = builder.dot(step, step)  # the basis is orthonormal
            excess = builder.applied(
                "sqrt", builder.applied("max", builder.applied("div", square, reach), Affine.constant(1.0))
            )
            x = builder.applied("copy", x - builder.applied("div", step, excess[each]))
        has_converged = builder.applied("le", square, size.scaled(newton.max_last_step**2))
        x = builder.applied("where", has_converged[each], x, Affine.constant(np.full(len(basis), np.nan)))
        return Affine.joined([self._lift_weights, x])

    @cached_property
    def _final_samples(self) -> Affine:
        return self._samples_at(self.weights)

    @cached_property
    def energy(self) -> Affine:
        if not len(self._trial):
            return Affine.constant(0.0)
        forces = self._tested(Part.LINEAR, self._trial, self._trial, self.weights).scaled(1 / 2)
        first = np.zeros(1, int)
        nonlinear = self._summed(self._final_samples, self._newton.terms.densities, first, first)
        return self._builder.dot(forces - self._load(self._trial), self.weights) + nonlinear

    def _residuals(self, tests: np.ndarray) -> Affine:
        return super()._residuals(tests) + self._summed(self._final_samples, self._newton.terms.fluxes, tests, tests)

    @cached_property
    def squared_norm(self) -> Affine:
        return self._squared_size(self.weights)


def solutions_of(ingredients: Ingredients, *sizes: Sizes) -> tuple[Builder, list[Galerkin]]:
    """Return a new builder, and in it a reduced solution of each size."""
    builder, kind = Builder(ingredients.inputs.input_count), NonlinearGalerkin if ingredients.newton else Galerkin
    inputs = builder.inlined(ingredients.inputs, builder.inputs)
    samples = builder.inlined(ingredients.samples, inputs)
    return builder, [kind(builder, ingredients, each, inputs, samples) for each in sizes]
