"""The cost of one sample in a training step, against scikit-fem's assembly and solve of a mesh of the same size."""

import numpy as np
import skfem
from skfem.helpers import dot, grad
from skfem_peer import skfem_solve
from steps import training_block
from timing import duration, seconds, table


def front(t, alpha=10.0, s=0.5):
    z = alpha * (t - s)
    return np.arctan(z) + np.arctan(alpha * s), 2 * alpha**2 * z / (1 + z**2) ** 2


def peer(name, n):
    """scikit-fem with its default quadrature, and without the Neumann terms: both only make it faster."""
    axis = np.linspace(0, 1, n + 1)
    mesh = skfem.MeshLine(axis) if name == "sigmoid-1d" else skfem.MeshQuad.init_tensor(axis, axis)
    if name == "lshape":
        mesh = mesh.remove_elements(mesh.elements_satisfying(lambda x: (x[0] > 0.5) & (x[1] < 0.5)))
    held = mesh.boundary_nodes() if name == "lshape" else mesh.nodes_satisfying(lambda x: x.min(0) == 0)

    def source(x):
        fronts = [front(t) for t in x]
        return fronts[0][1] if len(x) == 1 else fronts[0][1] * fronts[1][0] + fronts[0][0] * fronts[1][1]

    stiffness = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)))
    load = skfem.LinearForm((lambda v, w: v) if name == "lshape" else lambda v, w: source(w.x) * v)

    return skfem_solve(mesh, stiffness, load, held)


def row(name, n, target):
    block, samples = training_block(name, n)
    ours, theirs = seconds(block, peer(name, n), budget=3.0)
    return (name, n, duration(ours / samples), duration(theirs), f"{theirs * samples / ours:.0f} ×", f"{target} ×")


if __name__ == "__main__":
    cases = [
        ("sigmoid-1d", 16, 300),
        ("sigmoid-1d", 256, 60),
        ("lshape", 10, 40),
        ("lshape", 64, 15),
        ("sigmoid-2d", 64, 15),
    ]
    table(["problem", "N", "rfem, one sample", "scikit-fem", "ratio", "goal"], (row(*case) for case in cases))
