"""The terms that are nonlinear in the solution."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.arrays.types import Array
from rfem_core.kernels.case import Case, Point
from rfem_core.mesh.names import Place
from rfem_core.problem.coefficients import Coefficient, coefficient_value
from rfem_core.problem.forms import LINEARITY, Written, arbitrary_functions, as_field
from rfem_core.problem.terms import Requirements, Term, require_boundary
from rfem_core.util.errors import RfemError

Jet = Float[Array, "1+d m"]  # the value of a function at a point, and its derivatives

STEFAN_BOLTZMANN = 5.670374419e-8  # W / (m^2 K^4)


class NonlinearTerm(Term):
    """A term that adds the integral of sum_a flux(u)[a] . D_a v to the side of a(u, v).

    Unless it is `general`, the flux is the derivative of an energy. It is `coercive` if that is convex.
    """

    def _energy(self, u: Jet, x: Point, p: Case) -> Array:
        return (self._flux(u, x, p) * u).sum() / 2

    def _flux(self, u: Jet, x: Point, p: Case) -> Jet:
        return jax.grad(self._energy)(u, x, p)

    def _requirements_at(self, u: Jet, x: Point, p: Case) -> Requirements:
        return {}


def energy_of(term: NonlinearTerm, u: Jet, x: Point, p: Case) -> Array:
    """Return the density of a term's energy. For a general term that is flux(u) . Du / 2, as it is for a linear one."""
    return term._energy(u, x, p)


def flux_of(term: NonlinearTerm, u: Jet, x: Point, p: Case) -> Jet:
    """Return the factor on each D_a v in a term's integrand."""
    return term._flux(u, x, p)


def requirements_of(term: NonlinearTerm, u: Jet, x: Point, p: Case) -> Requirements:
    """Return what must hold at every point, keyed by the message for when it does not."""
    return term._requirements_at(u, x, p)


@dataclass(eq=False, repr=False)
class Energy(Written, NonlinearTerm):
    """Adds the integral of `density(u, x, p)` to the energy that the solution minimises.

    `u` has `.value` and `.grad`. See `Bilinear` for `region`, `on` and `components`.
    """

    density: Callable[..., Array]
    region: Place = field(default=None, kw_only=True)
    on: Place = field(default=None, kw_only=True)
    components: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check(self.density)

    def _energy(self, u: Jet, x: Point, p: Case) -> Array:
        function = as_field(u, self._normal)
        return coefficient_value(lambda x, p: self.density(function, x, p), x, p, "The density of Energy")


@dataclass(eq=False, repr=False)
class Residual(Written, NonlinearTerm):
    """Adds the integral of `form(u, v, x, p)` to the side of a(u, v). It is linear in v, and any function of u.

    See `Bilinear` for `region`, `on` and `components`. If the form is the derivative of an energy, `Energy` is faster.
    """

    form: Callable[..., Array]
    region: Place = field(default=None, kw_only=True)
    on: Place = field(default=None, kw_only=True)
    components: int | None = field(default=None, kw_only=True)

    general: ClassVar[bool] = True  # type: ignore[misc]

    def __post_init__(self) -> None:
        self._check(self.form)

    def _integrand(self, v: Jet, u: Jet, x: Point, p: Case) -> Array:
        functions = as_field(u, self._normal), as_field(jnp.asarray(v), self._normal)
        return coefficient_value(lambda x, p: self.form(*functions, x, p), x, p, "The Residual form")

    def _flux(self, u: Jet, x: Point, p: Case) -> Jet:
        return jax.grad(self._integrand)(jnp.zeros(u.shape), u, x, p)

    def _requirements_at(self, u: Jet, x: Point, p: Case) -> Requirements:
        flux, v = self._flux(u, x, p), arbitrary_functions(x, u.shape[1])[0]
        mismatches = jnp.stack([self._integrand(test, u, x, p) - (flux * test).sum() for test in (v, -v)])
        message = "the form must be linear in v, so multiply each of its parts by v.value or by v.grad"
        return {message: ~(jnp.abs(mismatches).max() > LINEARITY * jnp.abs(flux).max())}


@dataclass(eq=False, repr=False)
class Radiation(NonlinearTerm):
    """The condition k du/dn = emissivity sigma (ambient^4 - u^4), in absolute temperatures.

    `sigma` is the Stefan-Boltzmann constant, in W / (m^2 K^4). For lengths in mm, pass 5.670374419e-14.
    """

    emissivity: Coefficient
    ambient: Coefficient
    on: Place = None
    sigma: float = STEFAN_BOLTZMANN

    coercive = True

    def __post_init__(self) -> None:
        require_boundary(self)
        if not isinstance(self.sigma, numbers.Real) or not 0 < self.sigma < np.inf:
            raise RfemError(f"`sigma` of Radiation must be a positive number; got {self.sigma!r}.")

    def required_components(self, dimension: int) -> int:
        return 1

    def _data(self, x: Point, p: Case) -> tuple[Array, Array]:
        emissivity = coefficient_value(self.emissivity, x, p, "The emissivity of Radiation")
        return emissivity, coefficient_value(self.ambient, x, p, "The ambient temperature of Radiation")

    def _energy(self, u: Jet, x: Point, p: Case) -> Array:
        """Return an energy that is convex below zero too, where Newton's method may pass."""
        (emissivity, ambient), temperature = self._data(x, p), u[0, 0]
        emitted = (jnp.abs(temperature) ** 5 - ambient**5) / 5
        return emissivity * self.sigma * (emitted - ambient**4 * (temperature - ambient))

    def _requirements_at(self, u: Jet, x: Point, p: Case) -> Requirements:
        emissivity, ambient = self._data(x, p)
        return {
            "the emissivity must lie between 0 and 1": (emissivity >= 0) & (emissivity <= 1),
            "the ambient temperature must be absolute, as in kelvin, and so not negative": ambient >= 0,
            "the temperature falls below absolute zero; use kelvin, and take out less heat": ~(u[0, 0] < -1),
        }
