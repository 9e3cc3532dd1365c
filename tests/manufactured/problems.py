"""Draws a problem, and finds the true values of its outputs without finite elements."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rfem_core as rfem
from manufactured.fields import FEATURES, WIDTHS, corner_part, sharp_part, wave
from manufactured.regions import DIMENSIONS, Region, differences

PHYSICS = ["diffusion", "anisotropic", "reaction", "flow", "wave", "elasticity", "axisymmetric", "modes"]
SUPPORTS = ["held", "fluxes", "Robin", "periodic"]
POISSON = 0.3
LAME, SHEAR = POISSON / (1 + POISSON) / (1 - 2 * POISSON), 1 / 2 / (1 + POISSON)
CELLS = {1: (3, 12), 2: (3, 8), 3: (2, 4)}  # along an axis, by dimension
HIGHEST_DEGREE = {1: 4, 2: 4, 3: 2}


class Manufactured(NamedTuple):
    """A problem, a space for it, and the true outputs. Its parameter `a` scales the first coordinate of the data."""

    traits: dict
    problem: rfem.Problem
    elements: object
    degree: int
    references: dict


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def drawn_traits(rng, kind):
    """Return features that go together."""
    d = DIMENSIONS[kind]
    physics, support, feature = (str(rng.choice(choices)) for choices in (PHYSICS, SUPPORTS, FEATURES))
    is_sector, has_corner = kind in ("curved triangles", "mapped box"), kind.startswith("L")
    is_impossible = {"axisymmetric": d != 2, "elasticity": d == 1, "anisotropic": d == 1, "modes": is_sector}
    if has_corner or is_impossible.get(physics):
        physics = "diffusion"
    if has_corner or physics == "modes" or (support == "periodic" and (d != 2 or is_sector)):
        support = "held"
    feature = "smooth" if physics == "modes" else feature
    return {"kind": kind, "physics": physics, "support": support, "feature": feature}


def manufactured(seed, loaded=None):
    """`loaded` takes the place of `Loaded`, with another material; see `laws`."""
    rng = np.random.default_rng(seed)
    traits = drawn_traits(rng, list(DIMENSIONS)[seed % len(DIMENSIONS)])
    d = DIMENSIONS[traits["kind"]]
    # A third of the problems have the units of real parts, and a temperature may have an offset.
    has_units = rng.random() < 1 / 3
    length, size, modulus = (log_uniform(rng, 1 / top, top) if has_units else 1.0 for top in (1e3, 1e6, 1e9))
    region = Region(traits["kind"], log_uniform(rng, 0.1, 1) * (traits["physics"] == "axisymmetric"), length)
    domain, elements = region.domain(int(rng.integers(*CELLS[d], endpoint=True)), rng)
    degree = int(rng.integers(1, HIGHEST_DEGREE[d], endpoint=True))
    if traits["physics"] == "modes":
        statement, references = vibrating(region, modulus)
        degree += degree == 1 and (d == 3 or (d, elements) == (1, 3))  # or there may be fewer unknowns than modes
    else:
        offset = 30.0 if has_units and traits["physics"] != "elasticity" else 3.0
        statement, references = (loaded or Loaded)(rng, traits, region, size, offset, modulus, domain).statement()
    parameters = {"a": rfem.Parameter(0.9, 1.1)}
    return Manufactured(
        traits, rfem.Problem(**domain, **statement, parameters=parameters), elements, degree, references
    )


def vibrating(region, modulus):
    """The three lowest modes of a held box, whose eigenvalues are pi^2 (i^2 + j^2 + ...) k / length^2."""
    sums = sorted(sum(i**2 for i in index) for index in itertools.product((1, 2, 3), repeat=region.dimension))
    terms = [rfem.Diffusion(lambda x, p: modulus * p["a"]), rfem.Mass(1.0)]
    references = {f"eigenvalue_{i}": modulus * (np.pi / region.length) ** 2 * sums[i] for i in range(3)}
    return {"terms": terms, "dirichlet": {"boundary": 0.0}, "modes": 3}, references


class Loaded:
    """The equation -div(response(u)) + b . grad u + c u = f, with the f and the boundary data of a chosen u.

    Its methods take x in units of the region's length. A layer has the width that b or c gives it unaided.
    """

    def __init__(self, rng, traits, region, size, offset, modulus, domain):
        self.domain = domain  # the arguments of `Problem` that give it
        self.physics, self.support, self.region = traits["physics"], traits["support"], region
        self.size, self.offset, self.modulus = size, offset, modulus
        d = region.dimension
        width = log_uniform(rng, *WIDTHS[d])
        self.is_elastic = self.physics == "elasticity"
        self.waves = [wave(rng, d) for _ in range(d if self.is_elastic else 1)]
        self.heights = rng.choice([-1, 1], d) * rng.uniform(1, 2, d)
        self.sharp = sharp_part(rng, traits["feature"], width, region)
        steepness = 1 / width if traits["feature"] == "layer" else rng.uniform(1, 10)
        self.b = -steepness * np.eye(d)[0] * (self.physics == "flow")
        self.c = {"reaction": steepness**2, "wave": -(rng.uniform(0.5, 1.3) ** 2)}.get(self.physics, 0.0)
        skew = rng.normal(size=(d, d)) * (self.physics == "anisotropic")
        self.matrix = np.eye(d) + skew @ skew.T
        self.grading = rng.uniform(-1, 1) * (self.physics in ("diffusion", "axisymmetric") and not region.has_corner)
        self.point = region.map(np.array([rng.uniform(*span) for span in region.blocks[0]]), np)
        # Half of the elastic bodies have fibres along n, which add (n . strain n) n n to the stress.
        self.fibre = rng.normal(size=d) * (self.is_elastic and rng.random() < 1 / 2)

    def field(self, x, xp, a=1.0, *, with_corner=True):
        y = [a * x[0], *x[1:]]
        if self.support == "periodic":
            y[1] = 0.5 + xp.sin(2 * np.pi * x[1]) / 4
        common = self.offset + (corner_part(x, xp) if with_corner and self.region.has_corner else 0.0)
        return xp.stack([common + wave(y, xp) + h * self.sharp(y, xp) for wave, h in zip(self.waves, self.heights)])

    def response(self, x, grad, xp, a=1.0):
        """k grad u, or the stress, of shape (m, d, ...)."""
        if not self.is_elastic:
            return xp.exp(self.grading * x[0]) * xp.einsum("ab,mb...->ma...", self.matrix, grad)
        identity = np.eye(len(x)).reshape(len(x), len(x), *[1] * (x.ndim - 1))
        along = np.outer(self.fibre, self.fibre).reshape(identity.shape)
        isotropic = LAME * xp.trace(grad) * identity + SHEAR * (grad + xp.swapaxes(grad, 0, 1))
        return isotropic + (along * grad).sum((0, 1)) * along

    def material(self):
        def conductivity(x, p):
            return self.modulus * jnp.exp(self.grading * x[0] / self.region.length)

        if self.is_elastic:
            return self._elasticity()
        return rfem.Diffusion(conductivity if self.grading else self.modulus * self.matrix)

    def _elasticity(self):
        if not self.fibre.any():
            return rfem.Elasticity(self.modulus, POISSON)
        x, y, z = np.append(self.fibre, 0.0)[:3]
        along, is_normal = np.array([x * x, y * y, z * z, y * z, x * z, x * y]), np.arange(6) < 3
        isotropic = LAME * np.outer(is_normal, is_normal) + SHEAR * np.diag(1.0 + is_normal)
        return rfem.AnisotropicElasticity(self.modulus * (isotropic + np.outer(along, along)))

    def _source(self, x, a):
        field = functools.partial(self.field, xp=jnp, a=a, with_corner=False)

        def response(x):
            return self.response(x, jax.jacfwd(field)(x), jnp, a)

        divergence = jnp.trace(jax.jacfwd(response)(x), axis1=1, axis2=2)
        if self.physics == "axisymmetric":
            divergence += response(x)[:, 0] / x[0]
        lower = jax.jacfwd(field)(x) @ self.b if self.b.any() else self.c * field(x) if self.c else 0.0
        return (lower - divergence).squeeze()

    def statement(self):
        """Return the arguments of `Problem`, and the true outputs."""
        length, size, modulus, sides = self.region.length, self.size, self.modulus, self.region.sides

        def exact(x, p):
            return size * self.field(x / length, jnp, p["a"]).squeeze()

        def traction(v, x, p):
            grad = jnp.atleast_2d(jax.jacfwd(exact)(x, p)) * length / size
            response = modulus * size / length * self.response(x / length, grad, jnp, p["a"])
            return (response @ v.normal * v.value).sum()

        terms = [
            self.material(),
            rfem.Source(lambda x, p: modulus * size / length**2 * self._source(x / length, p["a"])),
        ]
        if self.b.any():
            terms.append(rfem.Advection(modulus / length * self.b))
        if self.c:
            c = modulus * self.c / length**2
            terms.append(rfem.Reaction(c) if c > 0 else rfem.Helmholtz((-c) ** 0.5))
        free = {"held": [], "periodic": [], "fluxes": sides[2:], "Robin": [sides[0], *sides[2:]]}[self.support]
        if free:
            terms.append(rfem.Linear(traction, on=tuple(free)))
        if self.support == "Robin":
            springs = np.eye(len(self.fibre)) + np.outer(self.fibre, self.fibre) if self.fibre.any() else 1.0
            terms.append(rfem.Robin(5 * modulus / length * springs, exact, on=tuple(free)))
        periodic = [tuple(sides[2:])] if self.support == "periodic" else []
        held = "boundary" if self.support == "held" else tuple(side for side in sides[:2] if side not in free)
        outputs = self._outputs()
        statement = {"terms": terms, "dirichlet": {held: exact}, "periodic": periodic, "exact_solution": exact}
        statement |= {"axisymmetric": self.physics == "axisymmetric"}
        statement["outputs"] = {name: output for name, (output, _) in outputs.items()}
        return statement, {name: float(true) for name, (_, true) in outputs.items()}

    def _outputs(self):
        """Return each output with its true value."""
        region, length, d = self.region, self.region.length, self.region.dimension

        def value(u, x, p):
            return u.value[0] if self.is_elastic else u.value

        def pull(u, x, p):
            return u.stress[0, 0] if self.is_elastic else -u.flux[0]

        def true_value(x):
            return self.size * self.field(x, np)[0]

        def true_response(x):
            grad = differences(lambda x: self.field(x, np), x)
            return self.modulus * self.size / length * self.response(x, grad, np)[0]

        def quadrature(side=None):
            x, weights, normals = region.quadrature(side)
            turned = 2 * np.pi * length * x[0] if self.physics == "axisymmetric" else 1.0
            return x, weights * turned * length ** (d - (side is not None)), normals

        (x, w, _), (on_first, w_first, _), (on_last, w_last, normals) = quadrature(), quadrature(0), quadrature(1)
        first, last = region.sides[:2]
        outputs = {
            "mean": (rfem.Mean(value), w @ true_value(x) / w.sum()),
            "squared flux": (rfem.Integral(lambda u, x, p: pull(u, x, p) ** 2), w @ true_response(x)[0] ** 2),
            "flux on a side": (rfem.Integral(pull, on=first), w_first @ true_response(on_first)[0]),
            "reaction": (
                rfem.BoundaryReaction(last, "x" if self.is_elastic else None),
                w_last @ (true_response(on_last) * normals).sum(0),
            ),
            "point value": (rfem.AtPoint(value, length * self.point), true_value(self.point)),
            "point flux": (rfem.AtPoint(pull, length * self.point), true_response(self.point)[0]),
            "peak value": (rfem.Maximum(value), region.highest(true_value)),
        }
        if not region.has_corner:
            outputs["peak flux"] = rfem.Maximum(pull), region.highest(lambda x: true_response(x)[0])
        return outputs
