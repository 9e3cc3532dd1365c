"""Domains that are images of the unit box, with their meshes, and with quadrature and a search of our own."""

import itertools
import tempfile
from pathlib import Path

import jax.numpy as jnp
import meshio
import numpy as np
from scipy.optimize import minimize
from support import split, uniform_mesh

import rfem_core as rfem

DIMENSIONS = {
    **{"interval": 1, "rectangle": 2, "triangles": 2, "quadrilaterals": 2, "curved triangles": 2, "mapped box": 2},
    **{"L-shaped box": 2, "L of triangles": 2, "cuboid": 3, "tetrahedra": 3, "hexahedra": 3},
}
STEP = 1e-6  # of a central difference


def differences(function, x):
    """The derivatives of a function of x, of shape (m, d, ...)."""
    steps = STEP * np.eye(len(x)).reshape(len(x), len(x), *[1] * (np.ndim(x) - 1))
    return np.stack([(function(x + step) - function(x - step)) / (2 * STEP) for step in steps], 1)


def graded_rule(low, high, d, is_on_side):
    """Gauss points on panels that shrink towards both ends. A side passes close to a pole, and so has more."""
    panels, levels = {1: (200, 12), 2: (60, 6), 3: (6, 2)}[d]
    panels *= 6 if is_on_side else 1
    ends = 0.3 ** np.arange(1, levels + 1) / panels
    edges = low + (high - low) * np.unique([*np.linspace(0, 1, panels + 1), *ends, *(1 - ends)])
    t, w = np.polynomial.legendre.leggauss(6)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (t + 1) / 2).ravel(), (widths * w / 2).ravel()


class Region:
    """A kind of domain, whose first coordinate starts at `start`. Lengths are in units of `length`."""

    def __init__(self, kind, start, length):
        self.kind, self.start, self.length = kind, start, length
        self.dimension = d = DIMENSIONS[kind]
        self.is_sector = kind in ("curved triangles", "mapped box")
        self.has_corner = kind.startswith("L")
        halves = [(0, 0.5), (0.5, 1)]
        quarters = [block for block in itertools.product(halves, halves) if block != (halves[1], halves[0])]
        self.blocks = quarters if self.has_corner else [[(0, 1)] * d]

    def map(self, t, xp):
        if self.is_sector:
            return (1 + t[0]) * xp.stack([xp.cos(t[1]), xp.sin(t[1])])
        return xp.stack([self.start + t[0], *t[1:]])

    def depth(self, x, xp):
        """The distance from the first side."""
        return xp.sqrt(x[0] ** 2 + x[1] ** 2) - 1 if self.is_sector else x[0] - self.start

    def quadrature(self, side=None):
        """Points, weights and unit normals: of the domain, or of the side where the first coordinate is 0 or 1."""
        parts = []
        for block in (block for block in self.blocks if side is None or side in block[0]):
            rules = [graded_rule(*span, self.dimension, side is not None) for span in block]
            rules[0] = rules[0] if side is None else ([float(side)], [1.0])
            parts.append([np.reshape(np.meshgrid(*own), (self.dimension, -1)) for own in zip(*rules)])
        t, weights = np.concatenate(parts, -1)
        x = self.map(t, np)
        normals = x / (1 + t[0]) if self.is_sector else np.eye(self.dimension)[:, :1]
        return x, weights.prod(0) * (1 + t[0] * self.is_sector), normals

    def highest(self, function):
        """The maximum of a function of x, by a search from the best points of a grid."""
        best, count = -np.inf, {1: 2001, 2: 161, 3: 33}[self.dimension]
        for block in self.blocks:
            grid = np.reshape(np.meshgrid(*(np.linspace(*span, count) for span in block)), (self.dimension, -1))
            values = function(self.map(grid, np))
            size = np.abs(values).max()
            for start in grid.T[np.argsort(values)[-3:]]:
                search = minimize(
                    lambda t, size: -function(self.map(t, np)) / size, start, (size,), "L-BFGS-B", "3-point",
                    bounds=block, options={"ftol": 1e-13, "finite_diff_rel_step": 1e-5},
                )  # fmt: skip
                best = max(best, -search.fun * size)
        return best

    def domain(self, count, rng):
        """The arguments of `Problem` that give the domain, and `elements`. The sides are `xmin` to `zmax`."""
        d, length = self.dimension, self.length
        if self.kind == "mapped box":
            return {"domain": rfem.Box((0, 1), (0, 1)), "shape": lambda t, p: length * self.map(t, jnp)}, count
        if self.kind == "curved triangles":
            return {"domain": self._curved_triangles(count)}, None
        holes = [{"x": (length / 2, length), "y": (0, length / 2)}] * self.has_corner
        spans = [(length * self.start, length * (self.start + 1)), *[(0, length)] * (d - 1)]
        box = rfem.Box(*spans, holes=holes)
        count += count % 2 * self.has_corner
        if self.kind in ("interval", "rectangle", "cuboid", "L-shaped box"):
            return {"domain": box}, count
        grid = uniform_mesh(box, count)
        points = np.asarray(grid.points)
        is_inner = ~np.isin(np.arange(len(points)), grid.boundary_faces("boundary"))
        points = points + is_inner[:, None] * rng.uniform(-0.15, 0.15, points.shape) * length / count
        cells = grid.cells if self.kind in ("quadrilaterals", "hexahedra") else split(grid)
        return {"domain": rfem.make_mesh(points, cells)}, None

    def _curved_triangles(self, count):
        """A mesh of second order, through a file. Its sides are `side0` to `side3`."""
        t = np.reshape(np.meshgrid(*[np.linspace(0, 1, 2 * count + 1)] * 2, indexing="ij"), (2, -1))
        node = np.arange(t.shape[1]).reshape(2 * count + 1, -1)
        lower, upper = (
            [(0, 0), (2, 0), (2, 2), (1, 0), (2, 1), (1, 1)],
            [(0, 0), (2, 2), (0, 2), (1, 1), (1, 2), (0, 1)],
        )
        starts = list(itertools.product(range(0, 2 * count, 2), repeat=2))
        cells = [[node[i + a, j + b] for a, b in half] for i, j in starts for half in (lower, upper)]
        lines = [side[[i, i + 2, i + 1]] for side in (*node[[0, -1]], *node.T[[0, -1]]) for i in range(0, 2 * count, 2)]
        tags = [np.repeat([1, 2, 3, 4], count), np.full(len(cells), 5)]
        mesh = meshio.Mesh(
            np.vstack([self.length * self.map(t, np), 0 * t[0]]).T,
            [("line3", np.array(lines)), ("triangle6", np.array(cells))],
            cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
            field_data={f"side{i}": np.array([i + 1, 1]) for i in range(4)},
        )
        with tempfile.TemporaryDirectory() as folder:
            meshio.write(Path(folder) / "sector.msh", mesh, "gmsh22")
            return rfem.read_mesh(Path(folder) / "sector.msh")

    @property
    def sides(self):
        if self.kind == "curved triangles":
            return [f"side{i}" for i in range(4)]
        return [axis + end for axis in "xyz"[: self.dimension] for end in ("min", "max")]
