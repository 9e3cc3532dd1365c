"""Three problems on Gmsh meshes. Try: rfem train docs/examples/gmsh_problems.py:heated_plate --plot plate.png"""

from pathlib import Path

import jax.numpy as jnp

import rfem_core as rfem

MESHES = Path(__file__).parent / "meshes"
plate = rfem.read_mesh(MESHES / "plate_with_hole.msh")

heated_plate = rfem.Problem(
    name="heated-plate",
    domain=plate,
    parameters={"sx": rfem.Parameter(0.3, 1.7, default=0.5), "sy": rfem.Parameter(0.2, 0.8)},
    terms=[
        rfem.Diffusion(1.0),
        rfem.Source(lambda x, p: 100 * jnp.exp(-((x[0] - p["sx"]) ** 2 + (x[1] - p["sy"]) ** 2) / 0.1**2)),
    ],
    dirichlet={"clamped": 0.0, "loaded": 0.0},
)

three_materials = rfem.Problem(
    name="three-materials",
    domain=rfem.read_mesh(MESHES / "three_materials.msh"),
    parameters={name: rfem.Parameter(0.1, 10, scale="log") for name in ("sigma1", "sigma2")},
    terms=[
        rfem.Diffusion(lambda x, p: p["sigma1"], region="lower"),
        rfem.Diffusion(1.0, region="corner"),
        rfem.Diffusion(lambda x, p: p["sigma2"], region="right"),
        rfem.Source(1.0),
    ],
    dirichlet={"wall": 0.0},
    exact_energy=rfem.get_problem("lshape").exact_energy,
)

pulled_plate = rfem.Problem(
    name="pulled-plate",
    domain=plate,
    terms=[rfem.Elasticity(young=1.0, poisson=0.3, plane="stress"), rfem.Neumann((1.0, 0.0), on="loaded")],
    dirichlet={"clamped": 0.0},
)
