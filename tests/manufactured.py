"""Seeded problems with a known solution. Their outputs are found from it by quadrature and search of our own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import rfem_core as rfem

KINDS = ["box", "triangles", "quadrilaterals", "corner", "elastic", "cube"]
LAME, SHEAR = 0.3 / 1.3 / 0.4, 1 / 2.6


class Manufactured(NamedTuple):
    kind: str
    problem: rfem.Problem
    elements: object
    degree: int
    references: dict

    def ratios(self):
        """For each output, its estimate over its true error."""
        solution = rfem.solve(self.problem, self.elements, degree=self.degree)
        errors = {name: abs(solution.outputs[name] / true - 1) for name, true in self.references.items()}
        return {name: solution.estimate_error(name) / error for name, error in errors.items()}


def integral(function, spans):
    t, w = np.polynomial.legendre.leggauss(24)
    axes = [np.full(1, low) if low == high else low + (high - low) * (t + 1) / 2 for low, high in spans]
    weights = [np.ones(1) if low == high else (high - low) * w / 2 for low, high in spans]
    points, weights = (np.stack(np.meshgrid(*own), -1).reshape(-1, len(spans)) for own in (axes, weights))
    return float(weights.prod(1) @ jax.jit(jax.vmap(function))(points))


def highest(function, spans):
    points = np.stack(np.meshgrid(*(np.linspace(*span, 41) for span in spans)), -1).reshape(-1, len(spans))
    start = points[np.argmax(jax.jit(jax.vmap(function))(points))]
    return -minimize(jax.jit(jax.value_and_grad(lambda x: -function(x))), start, jac=True, bounds=spans, tol=1e-14).fun


def domain_of(kind, count, rng):
    """With its `elements`. Each has a line at x = 1/2, and holds the unit square or cube."""
    if kind == "corner":
        return rfem.Box((-0.5, 0.5, 1), (-0.5, 1), holes=[{"x": (-0.25, 1), "y": (-0.5, -0.25)}]), count + 3
    box = rfem.Box((0, 0.5, 1), *[(0, 1)] * (2 if kind == "cube" else 1))
    if kind not in ("triangles", "quadrilaterals"):
        return box, count // 2 + 1 if kind == "cube" else count
    grid = box.mesh([np.linspace(0, 1, count + 1)] * 2)
    points = grid.points + (grid.points % 0.5 != 0) * rng.uniform(-0.2, 0.2, grid.points.shape) / count
    cells = np.vstack([grid.cells[:, :3], grid.cells[:, [0, 2, 3]]]) if kind == "triangles" else grid.cells
    return rfem.make_mesh(points, cells), None


def manufactured(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    d, m = 3 if kind == "cube" else 2, 2 if kind == "elastic" else 1
    waves, phases, slopes = rng.uniform(-4, 4, (m, d)), rng.uniform(0, 6, m), rng.uniform(-1, 1, (m, d))

    def smooth(x):
        return 2 + jnp.sin(waves @ x + phases) * jnp.exp(slopes @ x)

    def field(x):
        """At a corner it has a singular part too, which is harmonic."""
        if kind != "corner":
            return smooth(x)
        y = x + 0.25
        angle = 3 * np.pi / 4 - jnp.arctan2(y[0] + y[1], y[1] - y[0])
        return smooth(x) + (y @ y) ** (1 / 3) * jnp.sin(2 * angle / 3)

    def response(x):
        """The gradient, or the stress."""
        grad = jax.jacfwd(field)(x)
        return LAME * jnp.trace(grad) * np.eye(2) + SHEAR * (grad + grad.T) if m > 1 else grad

    def source(x, p):
        divergence = jnp.trace(jax.jacfwd(response if m > 1 else jax.jacfwd(smooth))(x), axis1=1, axis2=2)
        return -divergence.squeeze()

    def first(u):
        return u.value[0] if m > 1 else u.value

    def pull(u):
        return u.stress[0, 0] if m > 1 else -u.flux[0]

    point = rng.uniform(0.1, 0.9, d)
    low = -0.25 if kind == "corner" else 0
    right, wall = [(0.5, 1), *[(low, 1)] * (d - 1)], [(1, 1), *[(low, 1)] * (d - 1)]
    region = {"x": (0.5, 1)}
    pairs = {
        "mean": (
            rfem.Mean(lambda u, x, p: first(u), region=region),
            integral(lambda x: field(x)[0], right) * 2 / (1 - low),
        ),
        "square": (
            rfem.Integral(lambda u, x, p: pull(u) ** 2, region=region),
            integral(lambda x: response(x)[0, 0] ** 2, right),
        ),
        "value": (rfem.AtPoint(lambda u, x, p: first(u), point), float(field(point)[0])),
        "gradient": (rfem.AtPoint(lambda u, x, p: pull(u), point), float(jax.jit(response)(point)[0, 0])),
        "peak": (rfem.Maximum(lambda u, x, p: pull(u), region=region), highest(lambda x: response(x)[0, 0], right)),
        "reaction": (
            rfem.BoundaryReaction("xmax", "x" if m > 1 else None),
            integral(lambda x: response(x)[0, 0], wall),
        ),
    }
    domain, elements = domain_of(kind, int(rng.choice([4, 6, 8])), rng)
    problem = rfem.Problem(
        domain=domain,
        terms=[rfem.Elasticity(1.0, 0.3) if m > 1 else rfem.Diffusion(1.0), rfem.Source(source)],
        dirichlet={"boundary": lambda x, p: field(x).squeeze()},
        outputs={name: output for name, (output, _) in pairs.items()},
    )
    degree = int(rng.integers(1, 3 if d == 3 else 4))
    return Manufactured(kind, problem, elements, degree, {name: true for name, (_, true) in pairs.items()})
