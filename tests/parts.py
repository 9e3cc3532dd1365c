"""Engineers' parts: a steel bracket, which Gmsh meshes from its STEP file, a heat sink, a shaft, a hole and a chip."""

from pathlib import Path

import numpy as np

import rfem_core as rfem

STEP_FILE = Path(__file__).parents[1] / "docs" / "examples" / "meshes" / "bracket.step"
# The box around each named face of the bracket: its lowest corner, and then its highest.
FACES = {
    "bolt0": (30, 9, -1, 40, 19, 11),
    "bolt1": (30, 41, -1, 40, 51, 11),
    "bolt2": (60, 9, -1, 70, 19, 11),
    "bolt3": (60, 41, -1, 70, 51, 11),
    "pin": (-1, 19, 49, 11, 41, 71),
    "fillet": (9, -1, 9, 17, 61, 17),
}
BOLTS = ("bolt0", "bolt1", "bolt2", "bolt3")
YOUNG, POISSON, DENSITY = 210e3, 0.3, 7.85e-9
TRACTION = -2000 / (2 * np.pi * 10 * 10)
# By NGSolve at order 5. The heat sink's are by its order 4, for each (paste, cooling).
BRACKET_OUTPUTS = {"peak": 143.0, "reaction": 325.3, "deflection": -0.21919}
CHIP_RADIUS = 0.05
SIXTH_FREQUENCY = 10498  # in Hz, by NGSolve at order 2 on cells of size 3.6
HEAT_SINK_PEAKS = {(1, 200): 71.19, (5, 60): 88.32, (20, 20): 221.44}
SHAFT_PEAKS = {0.5: 3.13197, 1.0: 2.42448, 2.0: 1.91810, 4.0: 1.56236}  # by NGSolve at order 6, for each radius


def mesh_bracket(path, size, size_at_fillet=None):
    """Write a mesh of ten-node tetrahedra. A size of 3.6 gives about 10,500 of them, and 8 about 2,300."""
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(STEP_FILE))
        gmsh.model.addPhysicalGroup(3, [1], name="steel")
        faces = {name: gmsh.model.getEntitiesInBoundingBox(*box, dim=2) for name, box in FACES.items()}
        for name, entities in faces.items():
            gmsh.model.addPhysicalGroup(2, [tag for _, tag in entities], name=name)
        if size_at_fillet:
            gmsh.model.mesh.setSize(gmsh.model.getBoundary(faces["fillet"], recursive=True), size_at_fillet)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.option.setNumber("Mesh.HighOrderOptimize", 1)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def bracket(mesh):
    return rfem.Problem(
        name="bracket",
        domain=mesh,
        terms=[rfem.Elasticity(YOUNG, POISSON), rfem.Neumann((TRACTION, 0.0, 0.0), on="pin")],
        dirichlet={BOLTS: 0.0},
        outputs={
            "peak": rfem.Maximum(lambda u, x, p: u.von_mises, on="fillet"),
            "reaction": rfem.BoundaryReaction("bolt0", "z"),
            "deflection": rfem.Mean(lambda u, x, p: u.value[0], on="pin"),
        },
    )


def loaded_bracket(mesh):
    """The bracket, with a force on its pin that turns about the z axis."""

    import jax.numpy as jnp  # not above, since NGSolve's side of the benchmark reads this file too

    def traction(x, p):
        return TRACTION * jnp.cos(p["angle"]), TRACTION * jnp.sin(p["angle"]), 0.0

    return rfem.Problem(
        name="bracket",
        domain=mesh,
        parameters={"angle": rfem.Parameter(0, np.pi, default=0)},
        terms=[rfem.Elasticity(YOUNG, POISSON), rfem.Neumann(traction, on="pin")],
        dirichlet={BOLTS: 0.0},
        outputs=bracket(mesh).outputs,
    )


def varied_bracket(mesh):
    """The bracket, with the radius of its fillet, the height of its pin, and the force along -x and y, in newtons."""
    import jax.numpy as jnp

    corner, per_newton = np.array([10.0, 0.0, 10.0]), -TRACTION / 2000
    return rfem.Problem(
        name="bracket",
        domain=mesh,
        parameters={
            "radius": rfem.Parameter(4.5, 8, default=6),
            "height": rfem.Parameter(55, 64, default=60),
            "pull": rfem.Parameter(1000, 3000),
            "side": rfem.Parameter(-500, 500),
        },
        shape={
            "fillet": lambda x, p: x + (p["radius"] / 6 - 1) * (x - corner) * np.array([1, 0, 1]),
            "pin": lambda x, p: x + jnp.array([0, 0, p["height"] - 60]),
        },
        terms=[
            rfem.Elasticity(YOUNG, POISSON),
            rfem.Neumann(lambda x, p: (-per_newton * p["pull"], per_newton * p["side"], 0.0), on="pin"),
        ],
        dirichlet={BOLTS: 0.0},
        outputs=bracket(mesh).outputs,
    )


def ringing_bracket(mesh):
    terms = [rfem.Elasticity(YOUNG, POISSON), rfem.Mass(DENSITY)]
    return rfem.Problem(name="bracket", domain=mesh, terms=terms, dirichlet={BOLTS: 0.0}, modes=6)


def heat_sink():
    """A quarter of a die, paste, a lid and a finned base, in metres. 10 W enter below the die."""
    x, y = np.array([0, 3, 5, 10, 12, 18, 20]) / 1e3, np.array([0, 5, 10, 20]) / 1e3
    z = np.array([0, 0.5, 0.6, 2.6, 6.6, 26.6]) / 1e3
    gaps = [{"x": (x[i], x[i + 1]), "z": (z[4], z[5])} for i in (0, 2, 4)]  # between the fins
    holes = [
        {"x": (x[2], x[6]), "z": (z[0], z[2])},
        {"y": (y[1], y[3]), "z": (z[0], z[2])},
        {"x": (x[3], x[6]), "z": (z[2], z[3])},
        {"y": (y[2], y[3]), "z": (z[2], z[3])},
        *gaps,
    ]
    conductivities = [148.0, lambda x, p: p["paste"], 390.0, 200.0, 200.0]
    return rfem.Problem(
        name="heat sink",
        domain=rfem.Box(x, y, z, holes=holes),
        parameters={"paste": rfem.Parameter(1, 20, default=5), "cooling": rfem.Parameter(20, 200, default=60)},
        terms=[
            *(rfem.Diffusion(k, region={"z": (z[i], z[i + 1])}) for i, k in enumerate(conductivities)),
            rfem.Neumann(10 / (x[2] * y[1]), on="zmin"),
            rfem.Robin(lambda x, p: p["cooling"] * (x[2] > (z[3] + z[4]) / 2), on=["zmax", "holes"]),
        ],
        outputs={"peak": rfem.Maximum(lambda u, x, p: u.value)},
    )


def shaft():
    """A revolved step from the radius 15 to 10 under unit tension, with a fillet that was meshed at the radius 2."""
    corner = np.array([10.0, 0.0])
    return rfem.Problem(
        name="shaft",
        domain=rfem.read_mesh(STEP_FILE.with_name("shaft.msh")),
        parameters={"radius": rfem.Parameter(0.5, 4.0, default=2.0)},
        shape={"fillet": lambda x, p: corner + p["radius"] / 2 * (x - corner)},
        axisymmetric=True,
        terms=[rfem.Elasticity(1.0, POISSON), rfem.Pressure(-1.0, on="top")],
        dirichlet={"base": {"y": 0.0}},
        outputs={"peak": rfem.Maximum(lambda u, x, p: u.von_mises)},
    )


def hole():
    """A quarter of a plate under unit tension, with a hole that was meshed at the radius 1."""
    return rfem.Problem(
        name="hole",
        domain=rfem.read_mesh(STEP_FILE.with_name("hole.msh")),
        parameters={"radius": rfem.Parameter(0.5, 2.0)},
        shape={"hole": lambda x, p: p["radius"] * x},
        terms=[rfem.Elasticity(1.0, POISSON, plane="stress"), rfem.Pressure(-1.0, on="right")],
        dirichlet={("left", "bottom"): {"normal": 0.0}},
        outputs={"peak": rfem.Maximum(lambda u, x, p: u.stress[0, 0], on="hole")},
    )


def chip_6():
    """A chip that gives off a unit of heat, on a board that conducts better along x, and that loses heat."""
    import jax.numpy as jnp

    centre = np.array([1.0, 0.5])
    return rfem.Problem(
        name="chip-6",
        domain=rfem.read_mesh(STEP_FILE.with_name("chip.msh")),
        parameters={
            "x": rfem.Parameter(0.4, 1.6),
            "y": rfem.Parameter(0.3, 0.7),
            "size": rfem.Parameter(0.7, 1.3),
            "chip": rfem.Parameter(1, 100, scale="log"),
            "board": rfem.Parameter(1, 5, scale="log"),
            "loss": rfem.Parameter(0.1, 10, scale="log"),
        },
        shape={"chip": lambda x, p: jnp.array([p["x"], p["y"]]) + p["size"] * (x - centre)},
        terms=[
            rfem.Diffusion(lambda x, p: jnp.diag(jnp.array([p["board"], 1.0])), region="board"),
            rfem.Diffusion(lambda x, p: p["chip"], region="chip"),
            rfem.Reaction(lambda x, p: p["loss"]),
            rfem.Source(lambda x, p: 1 / (np.pi * (CHIP_RADIUS * p["size"]) ** 2), region="chip"),
        ],
        dirichlet={"edge": 0.0},
        outputs={"temperature": rfem.Mean(lambda u, x, p: u.value, region="chip")},
    )
