"""Two problems on the unit square whose finite element solutions are known in closed form.

The membrane, -k lap u = 1 with u = 0 all round, has one unknown at degree 1: the value at the inner node (a, b) of
2 x 2 rectangles ("tensor") or of four triangles ("unstructured").

The strip, -k lap u = 1 with u = 0 at x = 0 and x = 1 only, has u = x (1 - x) / 2k, which degree 2 holds exactly.
"""

import numpy as np

import rfem_core as rfem

KINDS = ["tensor", "unstructured"]
START = (0.3, 0.6)
POINTS = np.array([[0.2, 0.1], [0.55, 0.7], [0.9, 0.45]])
MEMBRANE_LOAD = {"tensor": 1 / 4, "unstructured": 1 / 3}
STRIP_ENERGY = -1 / 24


def square(kind):
    if kind == "tensor":
        return rfem.Box(x=(0, 1), y=(0, 1))
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), START])
    return rfem.make_mesh(points, np.array([(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)]))


def poisson(kind, dirichlet):
    return rfem.Problem(
        domain=square(kind),
        parameters={"k": rfem.Parameter(0.5, 4, default=1.0)},
        terms=[rfem.Diffusion(lambda x, p: p["k"]), rfem.Source(1.0)],
        dirichlet=dirichlet,
    )


def membrane(kind):
    return poisson(kind, {"boundary": 0.0})


def strip(kind):
    return poisson(kind, {"xmin": 0.0, "xmax": 0.0})


def first_mesh(problem):
    """The mesh whose inner node is at START."""
    if isinstance(problem.domain, rfem.Box):
        return problem.domain.mesh([np.array([0, position, 1]) for position in START])
    return problem.domain


def inner_node(mesh):
    """It is the fifth of the 3 x 3 nodes, and the fifth of the five."""
    return mesh.points[4]


def membrane_stiffness(kind, a, b):
    """For k = 1."""
    return (1 / a + 1 / (1 - a) + 1 / b + 1 / (1 - b)) / {"tensor": 3, "unstructured": 2}[kind]


def membrane_energy(kind, a, b):
    """For k = 1."""
    return -(MEMBRANE_LOAD[kind] ** 2) / (2 * membrane_stiffness(kind, a, b))


def strip_values(points):
    """For k = 1."""
    return points[:, 0] * (1 - points[:, 0]) / 2
