"""Half of a heat sink: a post with four fins, whose root takes a unit flux.

The post has conductivity 1, and the fins k1 to k4 from the root upwards. The outside loses heat with the Biot number
`biot`, and x = 0 is the plane of symmetry.
"""

import rfem_core as rfem

POST_WIDTH, FIN_END, THICKNESS = 0.5, 3.0, 0.25
CONDUCTIVITIES = {1: 0.4, 2: 0.6, 3: 0.8, 4: 1.2}


def fin_diffusion(number: int) -> rfem.Diffusion:
    region = {"x": (POST_WIDTH, FIN_END), "y": (number - THICKNESS, number)}
    return rfem.Diffusion(lambda x, p: p[f"k{number}"], region=region)


problem = rfem.Problem(
    name="fin",
    description="a heat sink with four fins",
    domain=rfem.Box(
        x=(0.0, POST_WIDTH, FIN_END),
        y=(0.0, 4.0),
        holes=[{"x": (POST_WIDTH, FIN_END), "y": (number - 1, number - THICKNESS)} for number in CONDUCTIVITIES],
    ),
    parameters={
        **{f"k{number}": rfem.Parameter(0.1, 10, default=k, scale="log") for number, k in CONDUCTIVITIES.items()},
        "biot": rfem.Parameter(0.01, 1, default=0.1, scale="log"),
    },
    terms=[
        rfem.Diffusion(1.0, region={"x": (0.0, POST_WIDTH)}),
        *map(fin_diffusion, CONDUCTIVITIES),
        rfem.Neumann(1.0, on="ymin"),
        rfem.Robin(lambda x, p: p["biot"], on=["holes", "xmax", "ymax"]),
    ],
    outputs={"root": rfem.Mean(lambda u, x, p: u.value, on="ymin")},
)
