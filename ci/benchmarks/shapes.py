"""Shapes that change: a row of a sweep beside NGSolve's at the same worst error, and when training has paid.

Usage: shapes.py [hole] [chip]. It runs on one core.
"""

import itertools
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import gmsh
import jax.numpy as jnp
import numpy as np
from shape_peers import CHIP_RADIUS, REFERENCE_ORDER, Chip, Hole
from timing import duration, keep_to_one_core, seconds, table

import rfem_core as rfem

MESHES = Path(__file__).parents[2] / "docs" / "examples" / "meshes"
CASES = 256
FINALISTS = 6
# The cells around and the layers of the meshes in blocks, which NGSolve may have too.
BLOCKS = list(itertools.product((1, 2, 3), (2, 3, 4)))


def meshed(name, order, around, layers):
    gmsh.initialize(
        ["gmsh", "-v", "1", "-setnumber", "around", str(around), "-setnumber", "layers", str(layers)], False
    )
    gmsh.open(str(MESHES / f"{name}.geo"))
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)
    with tempfile.TemporaryDirectory() as folder:
        gmsh.write(f"{folder}/part.msh")
        gmsh.finalize()
        return rfem.read_mesh(f"{folder}/part.msh")


def hole(*sizes):
    return rfem.Problem(
        domain=meshed("hole", 4, *sizes),
        parameters={"radius": rfem.Parameter(0.5, 2.0)},
        shape={"hole": lambda x, p: p["radius"] * x},
        terms=[rfem.Elasticity(1.0, 0.3, plane="stress"), rfem.Pressure(-1.0, on="right")],
        dirichlet={"left": {"normal": 0.0}, "bottom": {"normal": 0.0}},
        outputs={"q": rfem.Maximum(lambda u, x, p: u.stress[0, 0], on="hole")},
    )


def chip(*sizes):
    return rfem.Problem(
        domain=meshed("chip", 3, *sizes),
        parameters={"x": rfem.Parameter(0.3, 1.7), "y": rfem.Parameter(0.3, 0.7)},
        shape={"chip": lambda x, p: x + jnp.array([p["x"] - 1, p["y"] - 0.5])},
        terms=[
            rfem.Diffusion(1.0, region="board"),
            rfem.Diffusion(10.0, region="chip"),
            rfem.Source(1 / (np.pi * CHIP_RADIUS**2), region="chip"),
        ],
        dirichlet={"edge": 0.0},
        outputs={"q": rfem.Mean(lambda u, x, p: u.value, region="chip")},
    )


# For each worst error, the blocks and the degrees of rfem to try, cheapest first.
STUDIES = {
    "hole": (hole, Hole, {1e-2: [((1, 2), 4), ((1, 3), 4)], 1e-3: [((1, 3), 5), ((2, 3), 5), ((2, 4), 5)]}),
    "chip": (chip, Chip, {1e-2: [((2, 2), 3), ((2, 3), 3)], 1e-3: [((2, 2), 4), ((2, 3), 4)]}),
}


def rows(name):
    problem_on, peer_on, ours = STUDIES[name]
    parameters = problem_on(2, 2).parameters
    ranges = [[own.low, own.high] for own in parameters.values()]
    corners = np.array(list(itertools.product(*ranges)))
    at_random = np.random.default_rng(0).uniform(*np.transpose(ranges), (CASES - len(corners), len(ranges)))
    cases = np.vstack([corners, at_random])
    exact = peer_on(REFERENCE_ORDER, peer_on.FINE).outputs(cases)

    def worst(outputs):
        return np.abs(outputs / exact[: len(outputs)] - 1).max()

    meshes = {f"Netgen's {own}": own for own in peer_on.SETTINGS}
    meshes |= {f"blocks {own}": problem_on(*own).domain for own in BLOCKS}
    peers = []
    for (label, setting), order in itertools.product(meshes.items(), range(2, REFERENCE_ORDER)):
        peer = peer_on(order, setting)
        if (error := worst(peer.outputs(cases[:12]))) <= max(ours):
            peers.append(
                (seconds(partial(peer.outputs, cases[:4]), budget=0)[0], error, f"{label}, order {order}", peer)
            )
    peers.sort(key=lambda own: own[0])

    def swept(model):
        return model.solve_many(dict(zip(parameters, cases.T))).outputs["q"]

    def trained(goal):
        """The time includes all compilation, with that of the sweep."""
        for blocks, degree in ours[goal]:
            started = time.perf_counter()
            model = rfem.train(problem_on(*blocks), degree=degree, goal="q")
            if worst(swept(model)) <= goal:
                return f"blocks {blocks}, degree {degree}", model, time.perf_counter() - started
        raise AssertionError(f"No model meets {goal}")

    for goal in ours:
        good = (own[2:] for own in peers if own[1] <= goal and worst(own[3].outputs(cases)) <= goal)
        finalists = list(itertools.islice(good, FINALISTS))
        peer_label, peer = finalists[np.argmin(seconds(*(partial(own.outputs, cases[:40]) for _, own in finalists)))]
        label, model, training = trained(goal)
        theirs, own = np.array(seconds(partial(peer.outputs, cases), partial(swept, model), least=7)) / CASES
        payoff = f"{duration(training)}, " + (f"{training / (theirs - own):,.0f} cases" if own < theirs else "never")
        errors = [f"{worst(outputs):.1e}" for outputs in (peer.outputs(cases), swept(model))]
        yield name, f"{goal:.0e}", f"NGSolve: {peer_label}", peer.dofs, errors[0], duration(theirs), "1", ""
        yield "", "", f"rfem: {label}", model.solve().dofs, errors[1], duration(own), f"{own / theirs:.2f}", payoff


if __name__ == "__main__":
    keep_to_one_core()
    header = ["study", "goal", "method", "unknowns", "worst error", "one case", "ratio", "training, and its payoff"]
    table(header, (row for name in sys.argv[1:] or STUDIES for row in rows(name)))
