"""Mitchell's problems (NISTIR 7668). Each exact solution is also the Dirichlet data."""

import jax
import jax.numpy as jnp
import numpy as np

import rfem_core as rfem

SQUARE = rfem.Box((0, 1), (0, 1))


def radius(x, centre=(0.0, 0.0)):
    return jnp.sqrt((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2)


def angle(x):
    return jnp.mod(jnp.arctan2(x[1], x[0]), 2 * np.pi)


def solved_by(u, domain=SQUARE, terms=None):
    terms = terms or [rfem.Diffusion(1.0), rfem.Source(lambda x, p: -jnp.trace(jax.hessian(u)(x, p)))]
    return rfem.Problem(domain=domain, terms=terms, dirichlet={"boundary": u}, exact_solution=u)


def peak(sharpness, centre):
    return solved_by(lambda x, p: jnp.exp(-sharpness * ((x - np.array(centre)) ** 2).sum()))


def front(steepness):
    return solved_by(lambda x, p: jnp.arctan(steepness * (radius(x, (-0.05, -0.05)) - 0.7)))


def corner():
    lshape = rfem.Box((-1, 1), (-1, 1), holes=[{"x": (0, 1), "y": (-1, 0)}])
    return solved_by(lambda x, p: radius(x) ** (2 / 3) * jnp.sin(2 * angle(x) / 3), lshape, [rfem.Diffusion(1.0)])


def kellogg():
    tau, rho, sigma, pi = 0.1, np.pi / 4, -14.92256510455152, np.pi
    heights = np.cos(tau * np.array([pi / 2 - sigma, rho, sigma, pi / 2 - rho]))
    phases = [pi / 2 - rho, pi - sigma, pi + rho, 3 * pi / 2 + sigma]

    def u(x, p):
        quadrants = [angle(x) <= k * pi / 2 for k in (1, 2, 3, 4)]
        mu = jnp.select(quadrants, [height * jnp.cos(tau * (angle(x) - at)) for height, at in zip(heights, phases)])
        return radius(x) ** tau * mu

    k = rfem.Diffusion(lambda x, p: jnp.where(x[0] * x[1] > 0, 161.4476387975881, 1.0))
    return solved_by(u, rfem.Box((-1, 0, 1), (-1, 0, 1)), [k])
