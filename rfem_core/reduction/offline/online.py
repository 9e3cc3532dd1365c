"""Builds the program of the online stage: from the parameters, by a small dense system, to the outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rfem_core.fem.bilinear import Part
from rfem_core.form.outputs import Kind
from rfem_core.form.weak_form import WeakForm
from rfem_core.programs.affine import Affine
from rfem_core.programs.builder import Builder
from rfem_core.programs.program import Program
from rfem_core.reduction.offline.interpolation import Interpolation
from rfem_core.reduction.offline.projection import Functions
from rfem_core.reduction.offline.samples import DIRICHLET, LOAD, Group

LEAST_VARYING_SHARE = 1e-12  # of a squared norm: what is left once its constant part is taken off


class Sizes(NamedTuple):
    """The number of basis functions, and that of the points of each group."""

    basis: int
    points: Mapping[Group, int]


@dataclass(frozen=True)
class Ingredients:
    """All from which a reduced model of any size is built.

    `samples` gives the chosen samples of each group in turn, and `projections` holds those of its chosen cases.
    `quantities` takes the parameters and the weights of all trial functions to the outputs in `quantity_names`.
    The stiffness of a free body is made definite by `shift` times its mass.
    """

    form: WeakForm
    functions: Functions
    samples: Program
    interpolations: Mapping[Group, Interpolation]
    projections: Mapping[Group, np.ndarray]
    point_loads: Program
    shift: float
    quantities: Program | None = None
    quantity_names: tuple[str, ...] = ()

    @property
    def largest(self) -> Sizes:
        return Sizes(
            len(self.functions.basis), {group: len(each.points) for group, each in self.interpolations.items()}
        )


class Galerkin:
    """A reduced solution of one size, as entries of a program. Each is added to the builder when it is first needed."""

    def __init__(self, builder: Builder, ingredients: Ingredients, sizes: Sizes, samples: Affine) -> None:
        self.gives_norms = False  # if so, the solve and the norms share their matrix
        self._builder = builder
        self._ingredients = ingredients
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
        return self._builder.inlined(self._ingredients.point_loads, self._builder.inputs)

    def _load(self, tests: np.ndarray) -> Affine:
        return self._entries(LOAD, tests) + self._point_loads[tests] if len(tests) else Affine.constant([])

    @cached_property
    def _lift_weights(self) -> Affine:
        return self._samples.get(DIRICHLET, Affine.constant([]))

    @cached_property
    def _rhs(self) -> Affine:
        return self._load(self._basis) - self._tested(Part.FORM, self._basis, self._functions.lifts, self._lift_weights)

    @cached_property
    def _eigenpairs(self) -> tuple[Affine, Affine]:
        """The eigenvalues, and the weights of the basis in each mode."""
        count, size, shift, builder = self._form.modes, len(self._basis), self._ingredients.shift, self._builder
        mass = self._packed(Part.MASS, self._basis)
        stiffness = self._packed(Part.FORM, self._basis) + mass.scaled(shift)
        pairs = builder.step("lowest_modes", count * (size + 1), stiffness, mass)
        overlaps = builder.dot(pairs[count:], self._entries(Part.MASS, self._functions.sign, self._basis))
        signs = Affine.constant(np.ones(count)) - builder.applied("lt", overlaps, overlaps.scaled(0.0)).scaled(2.0)
        eigenvalues = pairs[:count] - Affine.constant(np.full(count, shift))
        modes = builder.applied("mul", pairs[count:], signs[np.arange(count).repeat(size)])
        return eigenvalues.scaled(1.0 * (np.arange(count) >= self._form.rigid_modes)), modes

    @property
    def _shown_mode(self) -> int:
        return min(self._form.rigid_modes, self._form.modes - 1)

    @cached_property
    def all_weights(self) -> Affine:
        """The weights of the trial functions in the solution, or in each mode in turn."""
        if self._form.modes:
            return self._eigenpairs[1]
        basis, builder = self._basis, self._builder
        if not len(basis):
            return self._lift_weights
        if self._form.is_general:
            solved = builder.step("lu_solve", len(basis), self._entries(Part.FORM, basis[:, None], basis), self._rhs)
        else:
            # The basis follows the lifts, so its matrix is the tail of that of the norm.
            count = len(basis) * (len(basis) + 1) // 2
            packed = self.norm_matrix[-count:] if self.gives_norms else self._packed(Part.FORM, basis)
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
        forces = self._tested(Part.FORM, tests, self._trial, self.weights)
        if not self._form.modes:
            return forces - self._load(tests)
        inertia = self._tested(Part.MASS, tests, self._trial, self.weights)
        return forces - self._builder.applied("mul", inertia, self.energy.scaled(2.0)[0 * tests])

    @cached_property
    def outputs(self) -> Affine:
        ingredients, outputs = self._ingredients, self._form.outputs
        assert ingredients.quantities is not None
        inputs = Affine.joined([self._builder.inputs, self.padded_weights(len(self._functions.basis))])
        names = [*ingredients.quantity_names, *(name for name in outputs if outputs[name].kind is Kind.REACTION)]
        parts = [self._builder.inlined(ingredients.quantities, inputs), self._residuals(self._functions.reactions)]
        if self._form.modes:
            names += [name for name in outputs if outputs[name].kind is Kind.EIGENVALUE]
            parts.append(self._eigenpairs[0])
        return Affine.joined(parts)[np.array([names.index(name) for name in outputs], int)]

    @property
    def _norm_group(self) -> Part:
        return Part.NORM if self._form.is_general else Part.FORM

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
        builder, constants, whole = self._builder, self._functions.constants, self.squared_norm_of(self.weights)
        if not len(constants):
            return whole
        products = self._tested(self._norm_group, constants, self._trial, self.weights)
        offsets = builder.applied("div", products, self._entries(self._norm_group, constants, constants))
        return builder.applied("max", whole - builder.dot(products, offsets), whole.scaled(LEAST_VARYING_SHARE))


def solutions_of(ingredients: Ingredients, *sizes: Sizes) -> tuple[Builder, list[Galerkin]]:
    """Return a new builder, and in it a reduced solution of each size."""
    builder = Builder(ingredients.samples.input_count)
    samples = builder.inlined(ingredients.samples, builder.inputs)
    return builder, [Galerkin(builder, ingredients, each, samples) for each in sizes]
