"""-div(k grad u) = 1 on the cube (-1, 1)^3 less one octant, with u = 0 on its boundary.

The conductivity is sigma where z < 0, and 1 elsewhere.
"""

import rfem_core as rfem

LINES = (-1.0, 0.0, 1.0)

problem = rfem.Problem(
    name="fichera",
    description="the re-entrant corner of a cube",
    domain=rfem.Box(x=LINES, y=LINES, z=LINES, holes=[{"x": (0, 1), "y": (0, 1), "z": (0, 1)}]),
    parameters={"sigma": rfem.Parameter(0.1, 10, default=1, scale="log")},
    terms=[
        rfem.Diffusion(lambda x, p: p["sigma"], region={"z": (-1, 0)}),
        rfem.Diffusion(1.0, region={"z": (0, 1)}),
        rfem.Source(1.0),
    ],
    dirichlet={"boundary": 0.0},
)
