"""The terms of a weak form a(u, v) = l(v)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case, Point
from rfem_core.mesh.names import Place
from rfem_core.problem.coefficients import Coefficient, coefficient_value, field_value, is_plain_zero
from rfem_core.util.errors import RfemError, unknown

Blocks: TypeAlias = dict[tuple[int, int], Float[Array, "m m"]]
Loads: TypeAlias = dict[int, Float[Array, " m"]]
Requirements: TypeAlias = dict[str, Array]

# Entries that differ by this share of the largest are equal but for rounding.
MATRIX_SLACK = 1e-12


class Coefficients(NamedTuple):
    """The `blocks` and the `loads` of a `Term`, with their full shapes."""

    blocks: Blocks
    loads: Loads


class Term:
    """One term of the weak form, given point by point. Derive from it to add a kind of term.

    Let D_0 be the value, and D_1 to D_d the derivatives along the axes. For a solution with m components, the
    term adds the integrals of `D_a v . blocks[a, b] D_b u` to a(u, v), and of `loads[a] . D_a v` to l(v).
    JAX traces the methods once, at one point `x` with the parameters `p`.

    - `region`, `on`: where it acts; by default, in the whole domain.
    - `coercive`: true if the blocks are symmetric and never negative where the requirements hold. Otherwise
      rfem checks the symmetry at sample points, and the assembled matrix for definiteness.
    - `general`: true if they need be neither, as those of `Advection` and `Helmholtz`.
    """

    region: Place = None
    on: Place = None
    coercive: ClassVar[bool] = False
    general: bool = False

    def required_components(self, dimension: int) -> int | None:
        """Return the number of components that the solution must have, or None if any will do."""
        return None

    def blocks(self, x: Point, p: Case, m: int) -> Blocks:
        """Return the m x m blocks that are not zero, by (a, b). A scalar stands for that multiple of the identity."""
        return {}

    def loads(self, x: Point, p: Case, m: int) -> Loads:
        """Return the vectors of m loads that are not zero, by a."""
        return {}

    def requirements(self, x: Point, p: Case, m: int) -> Requirements:
        """Return what must hold at every point, keyed by the message for when it does not."""
        return {}

    def facing(self, normal: Float[Array, " d"]) -> Term:
        """Return the term on a face with this outward normal. Only one that depends on the normal needs this."""
        return self

    def __repr__(self) -> str:
        name = type(self).__name__
        if self.on is not None:
            return f"{name}(on={self.on!r})"
        if self.region is not None:
            return f"{name}(region={self.region!r})"
        return name


def is_positive_definite(matrix: Float[Array, "n n ..."]) -> Array:
    """Return whether every pivot of Gaussian elimination is positive. For small matrices, this is cheap."""
    pivot = matrix[0, 0]
    if len(matrix) == 1:
        return pivot > 0
    schur_complement = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / pivot)
    return (pivot > 0) & is_positive_definite(schur_complement)


def is_symmetric(matrix: Float[Array, "n n"]) -> Array:
    return ops.absolute(matrix - matrix.T).max() <= MATRIX_SLACK * ops.absolute(matrix).max()


def is_semidefinite(matrix: Float[Array, "n n"]) -> Array:
    """Return whether the symmetric part has no negative eigenvalue, but for rounding."""
    symmetric = (matrix + matrix.T) / 2
    size = ops.absolute(symmetric).max()
    return (size == 0) | is_positive_definite(symmetric + MATRIX_SLACK * size * np.eye(len(matrix)))


@dataclass(eq=False, repr=False)
class Diffusion(Term):
    """The term -div(k grad u). `k` is a positive scalar, or a symmetric positive definite d x d matrix."""

    k: Coefficient
    region: Place = field(default=None, kw_only=True)
    coercive = True

    def _conductivity(self, x: Point, p: Case) -> Array:
        return coefficient_value(self.k, x, p, "The Diffusion coefficient", (), (len(x), len(x)))

    def blocks(self, x: Point, p: Case, m: int) -> Blocks:
        k = self._conductivity(x, p)
        axes = range(len(x))
        if k.ndim == 0:
            return {(a + 1, a + 1): k for a in axes}
        return {(a + 1, b + 1): k[a, b] for a in axes for b in axes}

    def requirements(self, x: Point, p: Case, m: int) -> Requirements:
        k = self._conductivity(x, p)
        if k.ndim == 0:
            return {"the diffusion coefficient must be positive": k > 0}
        return {
            "the diffusion matrix must be symmetric": is_symmetric(k),
            "the diffusion matrix must be positive definite": is_positive_definite((k + k.T) / 2),
        }


@dataclass(eq=False, repr=False)
class Reaction(Term):
    """The term c u, with c >= 0."""

    c: Coefficient
    region: Place = field(default=None, kw_only=True)
    coercive = True

    def _rate(self, x: Point, p: Case) -> Array:
        return coefficient_value(self.c, x, p, "The Reaction coefficient")

    def blocks(self, x: Point, p: Case, m: int) -> Blocks:
        return {(0, 0): self._rate(x, p)}

    def requirements(self, x: Point, p: Case, m: int) -> Requirements:
        message = "the reaction coefficient must be positive or zero (for a negative one, use Helmholtz)"
        return {message: self._rate(x, p) >= 0}


@dataclass(eq=False, repr=False)
class Advection(Term):
    """The term b . grad u, for a velocity `b` with one entry an axis."""

    b: Coefficient
    region: Place = field(default=None, kw_only=True)

    general = True

    def blocks(self, x: Point, p: Case, m: int) -> Blocks:
        b = field_value(self.b, x, p, "The velocity of Advection", len(x))
        return {(0, a + 1): b[a] for a in range(len(x))}


@dataclass(eq=False, repr=False)
class Helmholtz(Term):
    """The term -k^2 u, for a wave number `k`. With `Elasticity`, k^2 is the density times omega^2."""

    k: Coefficient
    region: Place = field(default=None, kw_only=True)

    general = True

    def blocks(self, x: Point, p: Case, m: int) -> Blocks:
        return {(0, 0): -(coefficient_value(self.k, x, p, "The wave number of Helmholtz") ** 2)}


@dataclass(eq=False, repr=False)
class Mass(Term):
    """The term rho u v of m(u, v), for a `Problem` with `modes`: in the domain, in a `region`, or `on` a boundary."""

    rho: Coefficient
    region: Place = field(default=None, kw_only=True)
    on: Place = field(default=None, kw_only=True)

    coercive = True

    def _density(self, x: Point, p: Case) -> Array:
        return coefficient_value(self.rho, x, p, "The density of Mass")

    def blocks(self, x: Point, p: Case, m: int) -> Blocks:
        return {(0, 0): self._density(x, p)}

    def requirements(self, x: Point, p: Case, m: int) -> Requirements:
        return {"the density must be positive or zero": self._density(x, p) >= 0}


@dataclass(eq=False, repr=False)
class Source(Term):
    """The right-hand side f; for elasticity, the body force vector."""

    f: Coefficient
    region: Place = field(default=None, kw_only=True)

    def loads(self, x: Point, p: Case, m: int) -> Loads:
        return {0: field_value(self.f, x, p, "The Source", m)}


@dataclass(eq=False, repr=False)
class Neumann(Term):
    """The flux k du/dn = g, with n the outward normal; for elasticity, the traction vector."""

    g: Coefficient
    on: Place = None

    def __post_init__(self) -> None:
        require_boundary(self)

    def loads(self, x: Point, p: Case, m: int) -> Loads:
        return {0: field_value(self.g, x, p, "The Neumann data", m)}


@dataclass(eq=False, repr=False)
class Pressure(Term):
    """The traction -p n, with n the outward normal: a positive `p` pushes on the boundary."""

    p: Coefficient
    on: Place = None

    def __post_init__(self) -> None:
        require_boundary(self)

    def facing(self, normal: Array) -> Term:
        return _PressureOnFace(self.p, normal)


@dataclass(eq=False, repr=False)
class _PressureOnFace(Term):
    pressure: Coefficient
    normal: Array

    def loads(self, x: Point, p: Case, m: int) -> Loads:
        if m != len(x):
            raise RfemError("Pressure acts on a displacement, so it needs Elasticity. For a heat flux, use Neumann.")
        return {0: -coefficient_value(self.pressure, x, p, "The Pressure") * self.normal}


@dataclass(eq=False, repr=False)
class PointLoad(Term):
    """A force, or a source of heat, in one point. `at` is the point, the name of a physical one, or a function f(p).

    A name that stands for several points puts `value` on each. On a body of revolution it is the total on the ring.
    """

    value: Coefficient
    at: Sequence[float] | Array | float | str | Callable[[Case], Any] | None = None

    def __post_init__(self) -> None:
        if self.at is None:
            raise RfemError("PointLoad needs the point that it acts in, such as at=(0.5, 1.0).")

    def loads(self, x: Point, p: Case, m: int) -> Loads:
        return {0: field_value(self.value, x, p, "The PointLoad", m)}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(at={'f' if callable(self.at) else repr(self.at)})"


@dataclass(eq=False, repr=False)
class Robin(Term):
    """The condition k du/dn = h (ambient - u), with h >= 0. It adds h u^2 / 2 - h ambient u to the energy.

    For a vector field, `h` may be a symmetric positive semidefinite matrix: springs that differ by direction.
    """

    h: Coefficient
    ambient: Coefficient = 0.0
    on: Place = None
    coercive = True

    def __post_init__(self) -> None:
        require_boundary(self)

    def _transfer(self, x: Point, p: Case, m: int) -> Array:
        return coefficient_value(self.h, x, p, "The Robin coefficient", (), *[(m, m)] * (m > 1))

    def blocks(self, x: Point, p: Case, m: int) -> Blocks:
        return {(0, 0): self._transfer(x, p, m)}

    def loads(self, x: Point, p: Case, m: int) -> Loads:
        if is_plain_zero(self.ambient):
            return {0: np.zeros(m)}
        h, ambient = self._transfer(x, p, m), field_value(self.ambient, x, p, "The Robin ambient value", m)
        return {0: h @ ambient if h.ndim else h * ambient}

    def requirements(self, x: Point, p: Case, m: int) -> Requirements:
        h = self._transfer(x, p, m)
        if h.ndim == 0:
            return {"the Robin coefficient must be positive or zero": h >= 0}
        return {
            "the Robin matrix must be symmetric": is_symmetric(h),
            "the Robin matrix must be positive semidefinite": is_semidefinite(h),
        }


class Restraint(NamedTuple):
    """What the free strain e0 of a material gives where the displacement is zero.

    The stress there is minus `stress`, which is C e0. In plane stress, there is still a strain `across` the plane.
    """

    stress: Float[Array, "3 3"]
    across: Float[Array, "3 3"]


class ElasticTerm(Term):
    """A linear elastic material, whose solution is the displacement. Its stress is C (e - `strain`)."""

    plane: str
    strain: Coefficient | None = None
    coercive = True

    def __post_init__(self) -> None:
        if self.plane not in ("strain", "stress"):
            raise unknown("value of `plane`", self.plane, ("strain", "stress"))

    def required_components(self, dimension: int) -> int:
        if dimension == 1 or (dimension == 3 and self.plane == "stress"):
            raise RfemError(
                "Elasticity needs a 2D or 3D domain, and plane='stress' a 2D one. For a bar, use Diffusion."
            )
        return dimension

    def _free_strain(self, x: Point, p: Case) -> Float[Array, "3 3"]:
        assert self.strain is not None
        strain = coefficient_value(self.strain, x, p, f"The `strain` of {self!r}", (), (3, 3))
        return (strain + strain.T) / 2 if strain.ndim else strain * np.eye(3)

    def _restraint(self, x: Point, p: Case) -> Restraint:
        raise NotImplementedError


def restraint_of(term: ElasticTerm, x: Point, p: Case) -> Restraint:
    """Return what the free strain of a material does to a body that cannot move."""
    return term._restraint(x, p)


@dataclass(eq=False, repr=False)
class Elasticity(ElasticTerm):
    """Isotropic linear elasticity; the solution is the displacement. In 2D, `plane` is "strain" or "stress".

    `strain` causes no stress, as thermal expansion does. It is a scalar, for the same strain along each axis, or 3 x 3.
    """

    young: Coefficient
    poisson: Coefficient
    plane: str = field(default="strain", kw_only=True)
    region: Place = field(default=None, kw_only=True)
    strain: Coefficient | None = field(default=None, kw_only=True)

    def _constants(self, x: Point, p: Case) -> tuple[Array, Array]:
        young = coefficient_value(self.young, x, p, "Young's modulus")
        poisson = coefficient_value(self.poisson, x, p, "Poisson's ratio")
        return young, poisson

    def _lame(self, x: Point, p: Case) -> tuple[Array, Array]:
        """Return Lamé's lambda and mu. In plane stress, lambda is that for the strains in the plane."""
        young, poisson = self._constants(x, p)
        mu = young / (2 * (1 + poisson))
        if self.plane == "stress":
            return 2 * mu * poisson / (1 - poisson), mu
        return 2 * mu * poisson / (1 - 2 * poisson), mu

    def _restraint(self, x: Point, p: Case) -> Restraint:
        (lame_lambda, mu), strain = self._lame(x, p), self._free_strain(x, p)
        axes = np.array([1.0, 1.0, self.plane != "stress"])
        held = strain * np.outer(axes, axes)
        dilation = lame_lambda * held.trace()
        return Restraint(
            dilation * np.diag(axes) + 2 * mu * held, strain - held + dilation / (2 * mu) * np.diag(1 - axes)
        )

    def blocks(self, x: Point, p: Case, m: int) -> Blocks:
        """Return C_iajb = lambda d_ia d_jb + mu (d_ib d_ja + d_ij d_ab), as block (a, b) with entries (i, j)."""
        lame_lambda, mu = self._lame(x, p)
        e = np.eye(m)
        return {
            (a + 1, b + 1): lame_lambda * np.outer(e[a], e[b]) + mu * (np.outer(e[b], e[a]) + e[a, b] * e)
            for a in range(m)
            for b in range(m)
        }

    def requirements(self, x: Point, p: Case, m: int) -> Requirements:
        young, poisson = self._constants(x, p)
        is_compressible = poisson <= 0.5 if self.plane == "stress" else poisson < 0.5
        return {
            "Young's modulus must be positive": young > 0,
            "Poisson's ratio must lie between -1 and 0.5": (poisson > -1) & is_compressible,
        }


def lame_constants(blocks: Blocks) -> tuple[Array, Array]:
    """Return Lamé's lambda and mu from the blocks of an `Elasticity` term."""
    return blocks[1, 2][0, 1], blocks[1, 2][1, 0]


def require_boundary(term: Term) -> None:
    if term.on is None:
        raise RfemError(f"{term!r} needs the boundary that it acts on, such as on='xmax'.")
