"""The terms of a weak form a(u, v) = l(v).

Every term reduces to the same pointwise form. With derivative 0 the value and derivative a the one along
axis a, it adds `D_a v . blocks[a, b] D_b u` to the bilinear form and `loads[a] . D_a v` to the linear one.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.problem.coefficients import Coefficient, Point, Values, evaluate, field_value
from rfem_core.util.arrays import Array
from rfem_core.util.errors import RfemError, unknown

Blocks: TypeAlias = dict[tuple[int, int], Float[Array, "m m"]]
Loads: TypeAlias = dict[int, Float[Array, " m"]]


class Term:
    region: Any = None
    on: Any = None

    def _components(self, dimension: int) -> int:
        """The number of components that this term requires of the solution, or 0 if any will do."""
        return 0

    def _blocks(self, x: Point, p: Values, m: int) -> Blocks:
        return {}

    def _loads(self, x: Point, p: Values, m: int) -> Loads:
        return {}

    def _requirements(self, x: Point, p: Values, m: int) -> dict[str, Array]:
        """What must hold at every point, keyed by the message for when it does not."""
        return {}

    def __repr__(self) -> str:
        where = f"on={self.on!r}" if self.on is not None else "" if self.region is None else f"region={self.region!r}"
        return f"{type(self).__name__}({where})" if where else type(self).__name__


@dataclass(eq=False, repr=False)
class Diffusion(Term):
    """The term -div(k grad u). `k` is a positive scalar, or a symmetric positive definite d x d matrix."""

    k: Coefficient
    region: Any = field(default=None, kw_only=True)

    def _value(self, x: Point, p: Values) -> Array:
        return evaluate(self.k, x, p, "The Diffusion coefficient", (), (len(x), len(x)))

    def _blocks(self, x: Point, p: Values, m: int) -> Blocks:
        k, axes = self._value(x, p), range(len(x))
        if k.ndim == 0:
            return {(a + 1, a + 1): k * np.eye(m) for a in axes}
        return {(a + 1, b + 1): k[a, b] * np.eye(m) for a in axes for b in axes}

    def _requirements(self, x: Point, p: Values, m: int) -> dict[str, Array]:
        k = self._value(x, p)
        if k.ndim == 0:
            return {"the diffusion coefficient must be positive": k > 0}
        return {
            "the diffusion matrix must be symmetric": jnp.abs(k - k.T).max() <= 1e-12 * jnp.abs(k).max(),
            "the diffusion matrix must be positive definite": jnp.linalg.eigvalsh(k)[0] > 0,
        }


@dataclass(eq=False, repr=False)
class Reaction(Term):
    """The term c u, with c >= 0."""

    c: Coefficient
    region: Any = field(default=None, kw_only=True)

    def _blocks(self, x: Point, p: Values, m: int) -> Blocks:
        return {(0, 0): evaluate(self.c, x, p, "The Reaction coefficient") * np.eye(m)}

    def _requirements(self, x: Point, p: Values, m: int) -> dict[str, Array]:
        message = "the reaction coefficient must be positive or zero (a negative one may not be coercive)"
        return {message: self._blocks(x, p, 1)[0, 0][0, 0] >= 0}


@dataclass(eq=False, repr=False)
class Source(Term):
    """The right-hand side f; for elasticity, the body force vector."""

    f: Coefficient
    region: Any = field(default=None, kw_only=True)

    def _loads(self, x: Point, p: Values, m: int) -> Loads:
        return {0: field_value(self.f, x, p, "The Source", m)}


@dataclass(eq=False, repr=False)
class Neumann(Term):
    """The flux k du/dn = g, with n the outward normal; for elasticity, the traction vector."""

    g: Coefficient
    on: Any = None

    def __post_init__(self) -> None:
        _check_boundary(self)

    def _loads(self, x: Point, p: Values, m: int) -> Loads:
        return {0: field_value(self.g, x, p, "The Neumann data", m)}


@dataclass(eq=False, repr=False)
class Robin(Term):
    """The condition k du/dn = h (ambient - u), with h >= 0. It adds h u^2 / 2 - h ambient u to the energy."""

    h: Coefficient
    ambient: Coefficient = 0.0
    on: Any = None

    def __post_init__(self) -> None:
        _check_boundary(self)

    def _value(self, x: Point, p: Values) -> Array:
        return evaluate(self.h, x, p, "The Robin coefficient")

    def _blocks(self, x: Point, p: Values, m: int) -> Blocks:
        return {(0, 0): self._value(x, p) * np.eye(m)}

    def _loads(self, x: Point, p: Values, m: int) -> Loads:
        return {0: self._value(x, p) * field_value(self.ambient, x, p, "The Robin ambient value", m)}

    def _requirements(self, x: Point, p: Values, m: int) -> dict[str, Array]:
        return {"the Robin coefficient must be positive or zero": self._value(x, p) >= 0}


@dataclass(eq=False, repr=False)
class Elasticity(Term):
    """Isotropic linear elasticity; the solution is the displacement. In 2D, `plane` is "strain" or "stress"."""

    young: Coefficient
    poisson: Coefficient
    plane: str = field(default="strain", kw_only=True)
    region: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.plane not in ("strain", "stress"):
            raise unknown("value of `plane`", self.plane, ("strain", "stress"))

    def _components(self, dimension: int) -> int:
        if dimension == 1 or (dimension == 3 and self.plane == "stress"):
            raise RfemError(
                "Elasticity needs a 2D or 3D domain, and plane='stress' a 2D one. For a bar, use Diffusion."
            )
        return dimension

    def _moduli(self, x: Point, p: Values) -> tuple[Array, Array]:
        return evaluate(self.young, x, p, "Young's modulus"), evaluate(self.poisson, x, p, "Poisson's ratio")

    def _blocks(self, x: Point, p: Values, m: int) -> Blocks:
        young, poisson = self._moduli(x, p)
        shear = young / (2 * (1 + poisson))
        lame = 2 * shear * poisson / (1 - (1 if self.plane == "stress" else 2) * poisson)
        e = np.eye(m)
        return {
            (a + 1, b + 1): lame * np.outer(e[a], e[b]) + shear * (np.outer(e[b], e[a]) + e[a, b] * e)
            for a in range(m)
            for b in range(m)
        }

    def _requirements(self, x: Point, p: Values, m: int) -> dict[str, Array]:
        young, poisson = self._moduli(x, p)
        below = poisson <= 0.5 if self.plane == "stress" else poisson < 0.5
        return {
            "Young's modulus must be positive": young > 0,
            "Poisson's ratio must lie between -1 and 0.5": (poisson > -1) & below,
        }


def _check_boundary(term: Term) -> None:
    if term.on is None:
        raise RfemError(f"{term!r} needs the boundary that it acts on, such as on='xmax'.")
