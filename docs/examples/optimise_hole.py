"""The best elliptic hole of a given area, in a plate that is pulled twice as hard along x as along y.

For a small hole the answer is known: its axes are as 2 to 1, and the stress is 1.5 all around it.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import rfem_core as rfem

RADIUS = 0.5


def ellipse(x, p):
    """From the mesh's hole, of radius 1."""
    return RADIUS * x * p["aspect"] ** jnp.array([0.5, -0.5])


plate = rfem.Problem(
    domain=rfem.read_mesh(Path(__file__).parent / "meshes" / "hole.msh"),
    parameters={"aspect": rfem.Parameter(1.0, 3.0)},
    shape={"hole": ellipse},
    terms=[rfem.Elasticity(1.0, 0.3, plane="stress"), rfem.Pressure(-1.0, on="right"), rfem.Pressure(-0.5, on="top")],
    dirichlet={("left", "bottom"): {"normal": 0.0}},
    outputs={"peak": rfem.Maximum(lambda u, x, p: u.von_mises, on="hole")},
)


@jax.jit
@jax.value_and_grad
def peak(aspect):
    return rfem.solve(plate, degree=5, parameters={"aspect": aspect[0]}).outputs["peak"]


best = minimize(peak, np.array([1.0]), jac=True, bounds=[(1.0, 3.0)], tol=1e-4)
print(f"axes as {best.x[0]:.3f} to 1, with a stress of {best.fun:.3f}, after {best.nfev} solves")
assert abs(best.x[0] - 2) < 0.1 and abs(best.fun - 1.5) < 0.05
