"""-div(k grad u) = 1 on a square of 3 x 3 blocks, with u = 0 on its boundary.

The conductivities k1 to k9 run row by row from the origin.
"""

import rfem_core as rfem

LINES = (0.0, 1 / 3, 2 / 3, 1.0)
BLOCK_NUMBERS = range(1, 10)


def block_diffusion(number: int) -> rfem.Diffusion:
    row, column = divmod(number - 1, 3)
    region = {"x": LINES[column : column + 2], "y": LINES[row : row + 2]}
    return rfem.Diffusion(lambda x, p: p[f"k{number}"], region=region)


problem = rfem.Problem(
    name="thermal-block",
    description="nine conductivities on a square",
    domain=rfem.Box(x=LINES, y=LINES),
    parameters={f"k{number}": rfem.Parameter(0.1, 10, default=1, scale="log") for number in BLOCK_NUMBERS},
    terms=[*map(block_diffusion, BLOCK_NUMBERS), rfem.Source(1.0)],
    dirichlet={"boundary": 0.0},
)
