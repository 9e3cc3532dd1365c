"""Manufactured problems whose material depends on a solution: their own, or that of another problem."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import rfem_core as rfem
from manufactured.fields import wave
from manufactured.problems import Loaded, drawn_traits, manufactured
from manufactured.regions import DIMENSIONS


class Scaled(Loaded):
    """A material whose linear response is multiplied by a `factor`, which its term finds in a way of its own."""

    def response(self, x, grad, xp, a=1.0):
        return self.factor(x, grad, xp, a) * super().response(x, grad, xp)

    def product(self, u, v, x):
        """The integrand of the linear material."""
        response = Loaded.response(self, x / self.region.length, jnp.atleast_2d(u.grad), jnp)
        return self.modulus * (response * jnp.atleast_2d(v.grad)).sum()


class OfValue(Scaled):
    """k(u), which has no energy."""

    def of_value(self, value):
        return 1 + (value - self.offset) ** 2 / 8

    def factor(self, x, grad, xp, a):
        return self.of_value(self.field(x, xp, a)[0])

    def material(self):
        def form(u, v, x, p):
            return self.of_value(jnp.ravel(u.value)[0] / self.size) * self.product(u, v, x)

        return rfem.Residual(form, components=len(self.waves))


class Hardening(Scaled):
    """The energy s (1 + q / s)^(3/2) / 3, where q / 2 is that of the linear material."""

    SCALE = 10.0

    def factor(self, x, grad, xp, a):
        return xp.sqrt(1 + (Loaded.response(self, x, grad, xp) * grad).sum((0, 1)) / self.SCALE)

    def material(self):
        unit = self.SCALE * self.modulus * (self.size / self.region.length) ** 2

        def density(u, x, p):
            return unit * (1 + self.product(u, u, x) / unit) ** 1.5 / 3

        return rfem.Energy(density, components=len(self.waves))


class OfField(Scaled):
    """k(T), where T solves Poisson's equation."""

    def __init__(self, rng, *arguments):
        super().__init__(rng, *arguments)
        self.temperature = wave(rng, self.region.dimension)

    def factor(self, x, grad, xp, a):
        return 1 + a * self.temperature(x, xp) ** 2 / 4

    def material(self):
        def form(u, v, x, p):
            return (1 + p["a"] * p["T"] ** 2 / 4) * self.product(u, v, x)

        return rfem.Bilinear(form, components=len(self.waves))

    def statement(self):
        statement, references = super().statement()

        def exact(x, p):
            return self.temperature(x / self.region.length, jnp)

        def source(x, p):
            radial = jax.grad(exact)(x, p)[0] / x[0] if statement["axisymmetric"] else 0.0
            return -jnp.trace(jax.hessian(exact)(x, p)) - radial

        terms = [rfem.Diffusion(1.0), rfem.Source(source)]
        given = {"terms": terms, "dirichlet": {"boundary": exact}, "axisymmetric": statement["axisymmetric"]}
        return statement | {"fields": {"T": rfem.Problem(**self.domain, **given)}}, references

    def _outputs(self):
        """A written form has a flux, and no stress."""
        outputs = super()._outputs()
        return {name: each for name, each in outputs.items() if not (self.is_elastic and "flux" in name)}


LAWS = [OfValue, Hardening, OfField]


def with_law(number):
    """Return the problem of this number."""
    seeds = (seed for seed in itertools.count() if _takes_law(seed))
    return manufactured(next(itertools.islice(seeds, number, None)), LAWS[number % len(LAWS)])


def _takes_law(seed):
    """A corner's singular part solves only Laplace's equation, and the temperature of `OfField` is not periodic."""
    kind = list(DIMENSIONS)[seed % len(DIMENSIONS)]
    traits = drawn_traits(np.random.default_rng(seed), kind)
    return not kind.startswith("L") and traits["physics"] != "modes" and traits["support"] != "periodic"
