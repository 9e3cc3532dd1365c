"""A term, an assembler and a mesh map for triangles. Once installed: rfem adapt fibre-sheet --mesh-map waves"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import rfem_core as rfem
from rfem_core import extend

Parameters = Mapping[str, jax.Array]


@dataclass(eq=False, repr=False)
class Fibres(extend.Term):
    """Conduction along fibres in the direction e = (cos angle, sin angle): k (e . grad u) (e . grad v)."""

    k: object
    angle: object
    region: object = None
    coercive = True

    def blocks(self, x: jax.Array, p: Parameters, m: int) -> dict:
        k = extend.coefficient_value(self.k, x, p, "The conductivity of the fibres")
        angle = extend.coefficient_value(self.angle, x, p, "The angle of the fibres")
        e = jnp.cos(angle), jnp.sin(angle)
        return {(a + 1, b + 1): k * e[a] * e[b] for a in (0, 1) for b in (0, 1)}

    def requirements(self, x: jax.Array, p: Parameters, m: int) -> dict:
        k = extend.coefficient_value(self.k, x, p, "The conductivity of the fibres")
        return {"the conductivity of the fibres must not be negative": k >= 0}


class LinearTriangles(rfem.Assembler):
    """Element matrices in closed form, for constant conductivities and sources. Higher degrees are left to rfem."""

    name = "linear-triangles"

    @classmethod
    def supports(cls, problem: rfem.Problem) -> bool:
        if not isinstance(problem.domain, rfem.Mesh) or problem.domain.cells.shape[1] != 3:
            return False
        if not any(isinstance(term, Fibres) for term in problem.terms):
            return False
        form = extend.weak_form(problem)
        has_known_terms = all(isinstance(term, Fibres | rfem.Diffusion | rfem.Source) for term in problem.terms)
        is_constant = not any(term.coefficients.varies for term in form.terms)
        return has_known_terms and is_constant and form.is_homogeneous and form.components == 1

    def __init__(self, problem: rfem.Problem, mesh: rfem.Mesh, degree: int) -> None:
        super().__init__(problem, mesh, degree)
        if degree > 1:
            return
        self.cells = mesh.cells
        self.terms = [(term, extend.cells_in(mesh, term.region)) for term in extend.weak_form(problem).terms]
        self.unknowns = np.flatnonzero(self.free(mesh)[0])
        unknown_of = np.full(len(mesh.points), -1)
        unknown_of[self.unknowns] = np.arange(len(self.unknowns))
        self.upper = np.triu_indices(3)
        rows, cols = (unknown_of[self.cells[:, corners]].ravel() for corners in self.upper)
        self.pattern, self.positions = extend.pattern_of(rows, cols, mesh.points[self.unknowns])

    def _elements(self, mesh: rfem.Mesh, p: Parameters) -> tuple[jax.Array, jax.Array]:
        """The stiffness matrix and the load of each cell."""
        corners = jnp.asarray(mesh.points)[self.cells]
        opposite = jnp.roll(corners, 1, axis=1) - jnp.roll(corners, -1, axis=1)
        area = (opposite[:, 0, 0] * opposite[:, 1, 1] - opposite[:, 0, 1] * opposite[:, 1, 0]) / 2
        # The gradient of a hat function is the opposite edge, turned by a right angle, over twice the area.
        gradients = jnp.stack([-opposite[..., 1], opposite[..., 0]]) / (2 * area[:, None])
        matrices = jnp.zeros((len(area), 3, 3))
        loads = jnp.zeros((len(area), 3))
        for term, is_inside in self.terms:
            blocks, sources = term.coefficients(corners.mean(1).T, p)
            for (a, b), k in blocks.items():
                products = gradients[a - 1][:, :, None] * gradients[b - 1][:, None, :]
                matrices += (k[0, 0] * is_inside * area)[:, None, None] * products
            for f in sources.values():
                loads += (f[0] * is_inside * area / 3)[:, None]
        return matrices, loads

    def system(self, mesh: rfem.Mesh, p: Parameters, rule: extend.Rule, lifted: bool) -> extend.System:
        if self.degree > 1:
            return super().system(mesh, p, rule, lifted)
        matrices, loads = self._elements(mesh, p)
        entries = matrices[:, *self.upper].ravel()
        values = jnp.zeros(len(self.pattern.rows)).at[self.positions].add(entries, mode="drop")
        rhs = jnp.zeros(len(mesh.points)).at[self.cells].add(loads)[self.unknowns]
        return extend.System(values, rhs, lambda x: jnp.zeros((1, len(mesh.points))).at[0, self.unknowns].set(x))

    def energy(self, mesh: rfem.Mesh, p: Parameters, u: jax.Array, rule: extend.Rule, lifted: bool) -> tuple:
        if self.degree > 1:
            return super().energy(mesh, p, u, rule, lifted)
        matrices, loads = self._elements(mesh, p)
        local = u[0][self.cells]
        return jnp.einsum("ca,cab,cb", local, matrices, local) / 2, (loads * local).sum()


class Waves(rfem.MeshMap):
    """A few smooth motions, kept to the free directions, and too gentle to invert a cell."""

    name = "waves"
    WAVES = 5
    # The farthest that a node moves along each axis, as a share of the least height of any cell. To flatten a cell,
    # some node must move half that height.
    REACH = 0.35

    @classmethod
    def supports(cls, problem: rfem.Problem) -> bool:
        return isinstance(problem.domain, rfem.Mesh) and problem.domain.cells.shape[1] == 3

    def __init__(self, problem: rfem.Problem, initial: rfem.Mesh, min_quality: float) -> None:
        super().__init__(problem, initial, min_quality)
        points = initial.points
        t = (points - points.min(0)) / np.ptp(points, axis=0)
        numbers = np.array(list(itertools.product(range(self.WAVES), repeat=2)))
        self.waves = np.cos(np.pi * t[:, None] * numbers).prod(2)
        self.size = 2 * len(numbers)
        directions = extend.free_directions(problem, initial)
        self.projectors = directions.transpose(0, 2, 1) @ directions
        edges = points[initial.cells] - points[np.roll(initial.cells, 1, axis=1)]
        twice_area = np.abs(np.linalg.det(edges[:, :2]))
        self.reach = self.REACH * (twice_area / np.linalg.norm(edges, axis=2).max(1)).min()

    def mesh(self, variables: jax.Array) -> rfem.Mesh:
        shift = self.reach * jnp.tanh(self.waves @ variables.reshape(-1, 2))
        return self.initial.moved(self.initial.points + jnp.einsum("nab,nb->na", self.projectors, shift))


def square(cells: int) -> rfem.Mesh:
    """The unit square, with two triangles for each cell of a grid."""
    nodes = np.linspace(0, 1, cells + 1)
    grid = rfem.Box(x=(0, 1), y=(0, 1)).mesh([nodes, nodes])
    return rfem.make_mesh(grid.points, np.vstack([grid.cells[:, :3], grid.cells[:, [0, 2, 3]]]))


fibres = Fibres(k=20.0, angle=lambda x, p: p["angle"])
sheet = rfem.Problem(
    name="fibre-sheet",
    description="a heated sheet with conducting fibres",
    domain=square(8),
    parameters={"angle": rfem.Parameter(0.0, 1.5, default=0.1)},
    terms=[rfem.Diffusion(1.0), fibres, rfem.Source(1.0)],
    dirichlet={"boundary": 0.0},
)


@rfem.hookimpl
def rfem_problems() -> list[rfem.Problem]:
    return [sheet]


@rfem.hookimpl
def rfem_assemblers() -> list[type[rfem.Assembler]]:
    return [LinearTriangles]


@rfem.hookimpl
def rfem_mesh_maps() -> list[type[rfem.MeshMap]]:
    return [Waves]
