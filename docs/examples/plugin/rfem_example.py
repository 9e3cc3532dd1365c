"""An rfem plugin. Once installed: rfem train cooling-fin --elements 8 --backend dense --mesh-map stretch"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import rfem_core as rfem


class Dense(rfem.HostBackend):
    """Gaussian elimination on the dense matrix."""

    name = "dense"

    def solve(self, matrix: sparse.csr_array, rhs: np.ndarray) -> np.ndarray:
        return np.linalg.solve(matrix.toarray(), rhs)


# -u'' + m^2 u = 0, with a unit heat flux into the root and an insulated tip.
fin = rfem.Problem(
    name="cooling-fin",
    description="a fin that loses heat along its length",
    domain=rfem.Box(x=(0.0, 1.0)),
    parameters={"m": rfem.Parameter(2, 50, scale="log")},
    terms=[rfem.Diffusion(1.0), rfem.Reaction(lambda x, p: p["m"] ** 2), rfem.Neumann(1.0, on="xmin")],
    exact_energy=lambda p: -1 / (2 * p["m"] * jnp.tanh(p["m"])),
)


class Stretch(rfem.MeshMap):
    """One variable an axis: the cells grow, or shrink, by a constant ratio."""

    name = "stretch"

    @classmethod
    def supports(cls, problem: rfem.Problem) -> bool:
        return isinstance(problem.domain, rfem.Box) and all(len(lines) == 2 for lines in problem.domain.lines)

    def __init__(self, problem: rfem.Problem, initial: rfem.Mesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        self.size = problem.dimension

    def mesh(self, variables: jax.Array) -> rfem.Mesh:
        axes = []
        for nodes, variable in zip(self.initial.axes, variables):
            shares = jax.nn.softmax(12 * jnp.tanh(variable / 4) * jnp.linspace(0, 1, len(nodes) - 1))
            axes.append(nodes[0] + (nodes[-1] - nodes[0]) * jnp.append(0.0, jnp.cumsum(shares)))
        return self.initial.moved(axes)


@rfem.hookimpl
def rfem_backends() -> list[rfem.Backend]:
    return [Dense()]


@rfem.hookimpl
def rfem_problems() -> list[rfem.Problem]:
    return [fin]


@rfem.hookimpl
def rfem_mesh_maps() -> list[type[rfem.MeshMap]]:
    return [Stretch]
