"""The nonlinear and chained benchmarks. Each function gives a problem, and the reference values of its outputs."""

import jax.numpy as jnp
import numpy as np

import rfem_core as rfem


def value(u, x, p):
    return u.value


def nafems_t2():
    """A bar with one end at 1000 K, whose other end radiates to 300 K."""
    problem = rfem.Problem(
        name="NAFEMS T2",
        domain=rfem.Box(x=(0, 0.1)),
        terms=[rfem.Diffusion(55.6), rfem.Radiation(0.98, 300.0, on="xmax")],
        dirichlet={"xmin": 1000.0},
        outputs={"end": rfem.AtPoint(value, 0.1)},
    )
    return problem, {"end": 927.00395}


def kirchhoff():
    """With k = 1 + T, the function T + T^2 / 2 solves the linear problem."""
    problem = rfem.Problem(
        name="Kirchhoff",
        domain=rfem.Box(x=(0, 1)),
        terms=[rfem.Residual(lambda u, v, x, p: (1 + u.value) * u.grad @ v.grad)],
        dirichlet={"xmin": 0.0, "xmax": 1.0},
        outputs={"middle": rfem.AtPoint(value, 0.5), "heat": rfem.BoundaryReaction("xmax")},
    )
    return problem, {"middle": 0.58113883, "heat": 1.5}


def bratu(dimension=1, term="energy"):
    """-div grad u = load exp(u), which has no solution past a load of 3.513831, or on the square 6.808124."""
    source = {
        "energy": rfem.Energy(lambda u, x, p: -p["load"] * jnp.exp(u.value)),
        "residual": rfem.Residual(lambda u, v, x, p: -p["load"] * jnp.exp(u.value) * v.value),
    }
    problem = rfem.Problem(
        name="Bratu",
        domain=rfem.Box(*[(0, 1)] * dimension),
        parameters={"load": rfem.Parameter(0.1, 3, default=1)},
        terms=[rfem.Diffusion(1.0), source[term]],
        dirichlet={"boundary": 0.0},
        outputs={"middle": rfem.AtPoint(value, [0.5] * dimension)},
    )
    return problem, {"middle": 0.14053921} if dimension == 1 else {}


P_LAPLACE_ENERGY = -7.9603


def p_laplace():
    problem = rfem.Problem(
        name="p-Laplace",
        domain=rfem.Box(x=(0, 1, 2), y=(0, 1, 2), holes=[{"x": (1, 2), "y": (1, 2)}]),
        terms=[rfem.Energy(lambda u, x, p: jnp.linalg.norm(u.grad) ** 3 / 3 + 10 * u.value)],
        dirichlet={"boundary": 0.0},
    )
    return problem, {}


def scherk():
    """Scherk's surface, which has the least area for its boundary."""

    def surface(x, p):
        return jnp.log(jnp.cos(x[1]) / jnp.cos(x[0]))

    def area(u, x, p):
        return jnp.sqrt(1 + u.grad @ u.grad)

    problem = rfem.Problem(
        name="Scherk",
        domain=rfem.Box(x=(-1, 1), y=(-1, 1)),
        terms=[rfem.Energy(area)],
        dirichlet={"boundary": surface},
        exact_solution=surface,
        outputs={"area": rfem.Integral(area)},
    )
    return problem, {"area": 5.6975122}


RING_FLUXES = {10: 0.00449722, 100: 0.02850812, 1000: 0.03545952}  # Wb/m, by the current in A


def iron_ring(current=1000):
    """A quarter of a ring around a wire. The solution is the vector potential, whose gradient has the size B."""

    def energy(u, x, p):  # the integral of H dB, for H = (0.3774 exp(2.970 B^2) + 388.33) B
        square = u.grad @ u.grad
        return (0.3774 / 2.970 * jnp.expm1(2.970 * square) + 388.33 * square) / 2

    problem = rfem.Problem(
        name="iron ring",
        domain=rfem.Box(x=(0.01, 0.03), y=(0, np.pi / 2)),
        shape=lambda x, p: x[0] * jnp.array([jnp.cos(x[1]), jnp.sin(x[1])]),
        parameters={"current": rfem.Parameter(10, 1000, scale="log", default=current)},
        terms=[rfem.Energy(energy), rfem.Neumann(lambda x, p: p["current"] / (2 * np.pi * 0.01), on="xmin")],
        dirichlet={"xmax": 0.0},
        outputs={"flux": rfem.Mean(value, on="xmin")},
    )
    return problem, {"flux": RING_FLUXES[current]}


def neo_hookean(u, x, p, mu=0.4225, poisson=0.3):
    deformation = jnp.eye(len(u.grad)) + u.grad
    volume, trace = jnp.linalg.det(deformation), (deformation**2).sum() + 3 - len(u.grad)
    bulk = 2 * mu * (1 + poisson) / (3 * (1 - 2 * poisson))
    return mu / 2 * (volume ** (-2 / 3) * trace - 3) + bulk / 4 * (volume**2 - 1 - 2 * jnp.log(volume))


def cook(mesh):
    """Cook's membrane of a neo-Hookean rubber, in mm and N."""
    problem = rfem.Problem(
        name="Cook",
        domain=mesh,
        terms=[rfem.Energy(neo_hookean, components=2), rfem.Neumann((0.0, 1 / 16), on="load")],
        dirichlet={"clamp": 0.0},
        outputs={"tip": rfem.AtPoint(lambda u, x, p: u.value[1], (48, 52))},
    )
    return problem, {"tip": 14.74}


def nafems_le11(mesh):
    """A solid of revolution between two rigid plates, whose temperature r + z is itself a solution."""
    heat = rfem.Problem(
        name="heat",
        domain=mesh,
        axisymmetric=True,
        terms=[rfem.Diffusion(1.0), rfem.Source(lambda x, p: -1 / x[0])],
        dirichlet={"boundary": lambda x, p: x[0] + x[1]},
    )
    problem = rfem.Problem(
        name="NAFEMS LE11",
        domain=mesh,
        axisymmetric=True,
        fields={"T": heat},
        terms=[rfem.Elasticity(210e9, 0.3, strain=lambda x, p: 2.3e-4 * p["T"])],
        dirichlet={("base", "top"): {"y": 0.0}},
        outputs={"stress": rfem.AtPoint(lambda u, x, p: u.stress[1, 1], (1.0, 0.0))},
    )
    return problem, {"stress": -105e6}


TUBE_RADII, TUBE_MATERIAL = (0.1, 0.2), (210e9, 0.3, 12e-6)


def hot_tube(stress_domain=None):
    """A long tube with a hot bore. Its hoop stress is in Timoshenko and Goodier, Theory of Elasticity, section 151."""
    young, poisson, expansion = TUBE_MATERIAL
    section = rfem.Box(x=TUBE_RADII, y=(0, 0.05))
    heat = rfem.Problem(
        name="heat",
        domain=section,
        axisymmetric=True,
        parameters={"rise": rfem.Parameter(50, 200), "h": rfem.Parameter(100, 1e4, scale="log")},
        terms=[rfem.Diffusion(50.0), rfem.Robin(lambda x, p: p["h"], 293.0, on="xmax")],
        dirichlet={"xmin": lambda x, p: 293 + p["rise"]},
    )
    return rfem.Problem(
        name="tube",
        domain=stress_domain or section,
        axisymmetric=True,
        fields={"T": heat},
        terms=[rfem.Elasticity(young, poisson, strain=lambda x, p: expansion * (p["T"] - 293))],
        dirichlet={("ymin", "ymax"): {"y": 0.0}},
        outputs={"hoop": rfem.AtPoint(lambda u, x, p: u.stress[2, 2], (0.1, 0.025))},
    )


def tube_hoop_stress(p):
    (a, b), (young, poisson, expansion) = TUBE_RADII, TUBE_MATERIAL
    drop = p["rise"] / (1 + 50 / (p["h"] * b * np.log(b / a)))  # across the wall
    return -expansion * young * drop / (2 * (1 - poisson)) * (2 * b**2 / (b**2 - a**2) - 1 / np.log(b / a))


def grepl():
    """The family of Grepl, Maday, Nguyen and Patera (2007), with a reaction that grows exponentially."""

    def reaction(u, x, p):
        return p["mu0"] / p["mu1"] * (jnp.expm1(p["mu1"] * u.value) / p["mu1"] - u.value)

    def wave(t, p):
        return 10 * jnp.sin(2 * np.pi * t)

    return rfem.Problem(
        name="Grepl",
        domain=rfem.Box(x=(0, 1), y=(0, 1)),
        parameters={"mu0": rfem.Parameter(0.01, 10), "mu1": rfem.Parameter(0.01, 10)},
        terms=[rfem.Diffusion(1.0), rfem.Energy(reaction), rfem.Source(rfem.Separable((wave, wave)))],
        dirichlet={"boundary": 0.0},
        outputs={"mean": rfem.Integral(value)},
    )


def radiator():
    """Half of a fin on a hot wall, which radiates to space. Its length is a parameter."""
    return rfem.Problem(
        name="radiator",
        domain=rfem.Box(x=(0, "length"), y=(0, 0.005)),
        parameters={
            "length": rfem.Parameter(0.05, 0.2),
            "wall": rfem.Parameter(400, 900),
            "k": rfem.Parameter(15, 200, scale="log"),
        },
        terms=[rfem.Diffusion(lambda x, p: p["k"]), rfem.Radiation(0.85, 3.0, on=["ymax", "xmax"])],
        dirichlet={"xmin": lambda x, p: p["wall"]},
        outputs={"tip": rfem.Mean(value, on="xmax"), "heat": rfem.BoundaryReaction("xmin")},
    )


KELVINS, CONDUCTIVITIES = np.array([300.0, 500, 800, 1100, 1500]), np.array([50.0, 44, 33, 27, 29]) / 1e3  # W / (mm K)


def hot_bracket(mesh):
    """The bracket in mm, with a hot pin and cold bolts. Its conductivity is a table, and its fillet radiates."""
    return rfem.Problem(
        name="hot bracket",
        domain=mesh,
        terms=[
            rfem.Residual(lambda u, v, x, p: jnp.interp(u.value, KELVINS, CONDUCTIVITIES) * u.grad @ v.grad),
            rfem.Radiation(0.8, 300.0, on="fillet", sigma=5.670374419e-14),
        ],
        dirichlet={"pin": 1400.0, ("bolt0", "bolt1", "bolt2", "bolt3"): 320.0},
        outputs={"fillet": rfem.Mean(value, on="fillet")},
    )
