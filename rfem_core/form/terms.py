"""Terms as the core uses them: traced, checked and fixed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, Scalar
from rfem_core.form.supports import Condition
from rfem_core.kernels.case import Case, Point
from rfem_core.kernels.pointwise import Pointwise
from rfem_core.mesh.names import Place
from rfem_core.problem.terms import Coefficients, Loads, Requirements, Restraint

# Beyond so many radii a mollifier is cut off. It has fallen to 1e-5 there.
REACH = 3.4


def gaussian(x: Float[Array, "d ..."], centre: Array, radius: Scalar) -> Array:
    """Return the mollifier exp(-|x - centre|^2 / radius^2)."""
    return ops.exp(-ops.total((x[a] - centre[a]) ** 2 for a in range(len(centre))) / radius**2)


class Mollifier(Pointwise[Coefficients]):
    """A smooth stand-in for a point load: the loads of `amplitude`, which are constant in each cell, times `gaussian`.

    - `shape` gives the centre and the radius for a case.
    - `share` is the radius as a share of a cell of the initial mesh.
    - `near` holds points of the default shape, at or between which the centre lies. It is None if the centre stays
      in place while a shape moves the cells.
    """

    def __init__(
        self,
        amplitude: Pointwise[Coefficients],
        shape: Pointwise[tuple[Array, Array]],
        share: float,
        near: Float[np.ndarray, "n d"] | None,
    ) -> None:
        self.amplitude = amplitude
        self.shape = shape
        self.share = share
        self.near = near

        def coefficients(x: Point, p: Case) -> Coefficients:
            return self._weighted(amplitude.at(x, p), x, p)

        super().__init__(coefficients, amplitude.dimension, amplitude.example, amplitude.what)
        self.cost = amplitude.cost

    def __call__(self, points: Float[Array, "d ..."], p: Mapping[Any, Any]) -> Coefficients:
        """Evaluate the two factors apart, so that the amplitude is not computed at every point."""
        return self._weighted(self.amplitude(points, p), points, p)

    def _weighted(self, amplitude: Coefficients, points: Array, p: Mapping[Any, Any]) -> Coefficients:
        weight = gaussian(points, *self.shape.constant(p))
        return Coefficients({}, {a: load * weight for a, load in amplitude.loads.items()})


class Factor(NamedTuple):
    """A function of one coordinate. If it is given as w'', there are `w` and its `slope` too."""

    value: Pointwise[Array]
    w: Pointwise[Array] | None = None
    slope: Pointwise[Array] | None = None


class Law(NamedTuple):
    """A nonlinear term, as functions of the `STATE` that a case holds. They take the inputs of its `CheckedTerm`."""

    flux: Pointwise[Loads]  # the factor on each D_a v in the residual
    density: Pointwise[Array]  # of the energy
    unweighted_flux: Pointwise[Loads]  # on a body of revolution, without the factor 2 pi r
    is_convex: bool  # whether that is known
    is_finite_strain: bool  # if so, all its functions are NaN where the material is inverted


@dataclass(frozen=True, eq=False)
class CheckedTerm:
    """A term with its `region` and `on`. `coefficients(points, p)` gives its `blocks` and `loads` at points (d, n).

    Each array then ends in an axis of points, which has length 1 unless `coefficients.varies`. If it `uses_normal`,
    the outward normals follow the points, in an array of shape (2 d, n).
    """

    label: str
    region: Place
    on: Place
    coefficients: Pointwise[Coefficients]
    requirements: Pointwise[Requirements]
    # Whether only the assembled matrix can show that the term leaves the problem coercive.
    may_be_indefinite: bool
    # For elasticity, "strain" or "stress".
    plane: str | None
    # The load as a sum of products, with one factor for each axis; empty if it is not given so.
    products: tuple[tuple[Factor, ...], ...]
    # For a Robin term, the value of each component at which it lets nothing through.
    ambient: tuple[Condition, ...] = ()
    # After the coordinates, its functions may take the outward normal, and then 1 or 0 for whether each of some other
    # terms acts. It `is_uniform` if they depend on those alone.
    uses_normal: bool = False
    masks: tuple[CheckedTerm, ...] = ()
    is_uniform: bool = False
    # On a body of revolution, the coefficients without their factor 2 pi r.
    unweighted: Pointwise[Coefficients] | None = None
    # Whether its coefficients vary only with the radius, because it is revolved. No narrow feature can hide in them.
    varies_by_radius_alone: bool = False
    # For a load in points: their coordinates, or their name.
    at: np.ndarray | Place = None
    # The coordinates of a point that moves with the parameters. `at` then holds those for the defaults.
    path: Pointwise[Array] | None = None
    # For a general term, what takes the place of its coefficients in the norm; see `form.norms`.
    norm: Pointwise[Coefficients] | None = None
    # Whether its blocks belong to m(u, v), and not to a(u, v).
    is_mass: bool = False
    # For anisotropic elasticity, the 6 x 6 matrix. The blocks of a plane body do not hold all of it.
    stiffness: Pointwise[Array] | None = None
    # For elasticity with a free strain. The load of that is a term of its own.
    restraint: Pointwise[Restraint] | None = None
    # For a nonlinear term. Its `coefficients` are then its tangent: the blocks of the derivative of its flux.
    law: Law | None = None
    # Whether it varies only with the solution or with a field. No narrow feature can hide in it.
    varies_by_fields_alone: bool = False

    def data(self, inputs: Array, case: Case) -> Coefficients:
        """Return the numbers by which it is recognised: its coefficients, or the flux of a nonlinear term."""
        return self.coefficients(inputs, case) if self.law is None else Coefficients({}, self.law.flux(inputs, case))

    @property
    def mollifier(self) -> Mollifier | None:
        """Its coefficients, if they are a mollified load. A space integrates that by a rule of its own."""
        return self.coefficients if isinstance(self.coefficients, Mollifier) else None

    @property
    def varies(self) -> bool:
        """Whether its coefficients vary within a straight cell, or a flat face."""
        return self.law is not None or (self.coefficients.varies and not (self.is_uniform or self.mollifier))

    @cached_property
    def acts_on_value(self) -> bool:
        """Whether adding a constant to u may change its part of a(u, v)."""
        blocks = [key for key in self.coefficients.shapes.blocks if key[1] == 0]
        return any(not self.coefficients.is_always_zero.blocks[key].all() for key in blocks)

    @property
    def has_blocks(self) -> bool:
        return bool(self.coefficients.shapes.blocks)

    @cached_property
    def has_loads(self) -> bool:
        """Whether it may add to l(v). A Robin term with an ambient value of zero does not."""
        loads = self.coefficients.shapes.loads
        if loads and self.has_blocks:
            return not all(self.coefficients.is_always_zero.loads[a].all() for a in loads)
        return bool(loads)

    @property
    def derivatives(self) -> set[int]:
        """Which of the value (0) and the derivatives (1 to d) it uses."""
        blocks, loads = self.coefficients.shapes
        return {a for pair in blocks for a in pair} | set(loads)


def added_term(label: str, region: Place, on: Place, coefficients: Pointwise[Coefficients], **more: Any) -> CheckedTerm:
    """Return a term that the core adds, and that needs no check."""
    none: Pointwise[Requirements] = Pointwise(lambda x, p: {}, coefficients.dimension, coefficients.example, label)
    return CheckedTerm(label, region, on, coefficients, none, may_be_indefinite=False, plane=None, products=(), **more)


def place_marker(label: str, region: Place, on: Place, dimension: int) -> CheckedTerm:
    """Return a term that adds nothing, by which a space finds the quadrature points of a place."""
    return added_term(label, region, on, Pointwise(lambda x, p: Coefficients({}, {}), dimension, Case(), label))


def all_true(passed: Any) -> Array:
    return ops.namespace(passed).asarray(passed, bool).all()
