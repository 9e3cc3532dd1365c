"""Flows and waves with known solutions."""

import jax
import jax.numpy as jnp
import numpy as np

import rfem_core as rfem

EPS = {"eps": rfem.Parameter(1e-6, 1e-2, scale="log")}
SQUARE = rfem.Box((0, 1), (0, 1))


def diffusion():
    return rfem.Diffusion(lambda x, p: p["eps"])


def outflow_layer():
    """-eps u'' + u' = 1."""
    return rfem.Problem(
        domain=rfem.Box(x=(0, 1)),
        parameters=EPS,
        terms=[diffusion(), rfem.Advection(1.0), rfem.Source(1.0)],
        dirichlet={"boundary": 0.0},
    )


def slope_error(solution):
    """The relative error of u' for `outflow_layer` on linear cells, in closed form."""
    eps, x = solution.parameters["eps"], solution.mesh.axes[0]
    tail = np.exp(-1 / eps)
    exact = x - (np.exp((x - 1) / eps) - tail) / (1 - tail)
    square = (1 + tail) / (1 - tail) / (2 * eps) - 1
    slopes = np.diff(solution.values) / np.diff(x)
    return np.sqrt(1 + (slopes**2 @ np.diff(x) - 2 * slopes @ np.diff(exact)) / square)


def manufactured(u, b, k=0.0, domain=SQUARE, **more):
    """-eps div grad u + b . grad u - k^2 u = f, with u as the Dirichlet data unless others are given."""

    def source(x, p):
        return -p["eps"] * jnp.trace(jax.hessian(u)(x, p)) + jnp.array(b) @ jax.grad(u)(x, p) - k**2 * u(x, p)

    terms = [diffusion(), rfem.Source(source), *[rfem.Advection(b)] * any(b), *[rfem.Helmholtz(k)] * bool(k)]
    return rfem.Problem(
        domain=domain, parameters=EPS, terms=terms, exact_solution=u, **{"dirichlet": {"boundary": u}, **more}
    )


def layers_along_the_flow():
    """An outflow layer at x = 1, and layers of width sqrt(eps) at y = 0 and 1."""

    def u(x, p):
        eps, width = p["eps"], jnp.sqrt(p["eps"])
        along = jnp.sin(jnp.pi * x[0] / 2) - (jnp.exp((x[0] - 1) / eps) - jnp.exp(-1 / eps)) / (1 - jnp.exp(-1 / eps))
        return along * (1 - jnp.exp(-x[1] / width)) * (1 - jnp.exp((x[1] - 1) / width))

    return manufactured(u, (1.0, 0.0), dirichlet={"boundary": 0.0})


def shishkin(name, n, eps, degree, factor):
    """Half the cells of an axis lie within `factor` (degree + 1) log n widths of its layers."""

    def pieces(*lines):
        counts = [n // 2] * 2 if len(lines) == 3 else [n // 4, n // 2, n // 4]
        return np.unique(
            np.concatenate([np.linspace(a, b, count + 1) for a, b, count in zip(lines, lines[1:], counts)])
        )

    reach = factor * (degree + 1) * np.log(n)
    side = min(reach * np.sqrt(eps), 0.25)
    across = np.linspace(0, 1, n + 1) if name == "outflow" else pieces(0, side, 1 - side, 1)
    return [pieces(0, 1 - min(reach * eps, 0.5), 1), across]


LAYERS = {"outflow": lambda: rfem.get_problem("eriksson-johnson"), "along the flow": layers_along_the_flow}


def string(**more):
    """-u'' - k^2 u = 1, which resonates at k = n pi."""
    return rfem.Problem(
        domain=rfem.Box(x=(0, 1)),
        parameters={"k": rfem.Parameter(1.0, 6.0, default=2.0)},
        terms=[rfem.Diffusion(1.0), rfem.Helmholtz(lambda x, p: p["k"]), rfem.Source(1.0)],
        dirichlet={"boundary": 0.0},
        exact_solution=lambda x, p: (jnp.cos(p["k"] * (x[0] - 0.5)) / jnp.cos(p["k"] / 2) - 1) / p["k"] ** 2,
        **more,
    )


def hiding(seed):
    """A narrow front or peak, which only its source shows, in a flow or a wave."""
    rng = np.random.default_rng(seed)
    centre, width = rng.uniform(0.2, 0.8), 10 ** rng.uniform(-2.3, -1.3)
    shape = [jnp.tanh, lambda t: jnp.exp(-(t**2))][seed % 2]
    eps, b, k = (
        (1.0, 0.0, rng.uniform(4, 5.5)) if seed % 3 == 0 else (10 ** rng.uniform(-4, 0), rng.choice([-1.0, 1.0]), 0)
    )
    problem = manufactured(lambda x, p: shape((x[0] - centre) / width) + x[0] ** 2, (b,), k, rfem.Box(x=(0, 1)))
    return problem, {"eps": eps}, 1 + seed // 6 % 2
