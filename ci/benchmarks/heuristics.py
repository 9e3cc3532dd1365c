"""What the heuristics of `adapt` gain: each is switched off alone, on a problem where it acts.

Usage: heuristics.py [NAME]... Every figure reads "with → without". The counts repeat exactly, but the path of a
search is chaotic, so a harmless change to the code can move one by half.
"""

import dataclasses
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import jax.numpy as jnp
from timing import table

import rfem_core as rfem
from rfem_core.adaptation import adapt, ladder, lbfgs, refinement, search, stages
from rfem_core.adaptation.loss import MeshLoss
from rfem_core.mesh_maps import nodes, widths

TESTS = Path(__file__).parents[2] / "tests"
sys.path.append(str(TESTS))
import engineering  # noqa: E402
import flows  # noqa: E402
import nist  # noqa: E402

INF = float("inf")


def job(problem, elements=None, error=lambda solution: solution.relative_error, **options):
    def run():
        solution = rfem.adapt(problem, elements, progress=False, **options)
        return error(solution), solution.dofs

    return run


def goal(name):
    case = (engineering.BENCHMARKS | engineering.OTHERS)[name]
    return job(case.problem, case.elements, case.error, degree=case.degree, goal="q")


def bump(*centre, width=0.01, wave=0.0):
    def u(x, p):
        peak = jnp.exp(-((x - jnp.array(centre)) ** 2).sum() / width**2)
        return jnp.prod(4 * x * (1 - x)) * (wave * jnp.cos(5 * x[0]) + peak)

    return job(nist.solved_by(u, rfem.Box(*[(0, 1)] * len(centre))).replace(dirichlet={"boundary": 0.0}), 10)


def tuned(module, name, **fields):
    """Return a patch that changes some fields of a module's frozen dataclass."""
    return patch.object(module, name, dataclasses.replace(getattr(module, name), **fields))


def returning(owner, method, result):
    return patch.object(owner, method, lambda *arguments: result)


TRIANGLES = engineering.poisson(rfem.read_mesh(engineering.MESHES / "lshape.msh"), exact_energy=-0.00668986883)
FINE_TRIANGLES = TRIANGLES.replace(
    domain=rfem.read_mesh(engineering.MESHES / "lshape_fine.msh").refined().refined().refined()
)
SMOOTH = nist.solved_by(lambda x, p: jnp.prod(jnp.sin(3 * x)), rfem.Box((0, 1), (0, 1)))
REFINED = job(TRIANGLES, tolerance=1e-3)
PEAK = job(nist.peak(1e3, (0.5, 0.5)), 16, degree=2)
LAYER = job("boundary-layer", 64, degree=2, parameters={"eps": 1e-4})
LAYER_TO_TOLERANCE = job("boundary-layer", tolerance=1e-5)
FLOW = job(flows.layers_along_the_flow(), 8, parameters={"eps": 1e-5})

# For each heuristic: the patch that switches it off, and the job.
HEURISTICS = {
    "exploring": (
        returning(stages.Adaptation, "explore", None),
        job("two-materials", 12, parameters={"sigma": 4.6e-4}),
    ),
    "other-splits": (returning(widths.WidthMap, "_other_splits", ()), job("lshape", 32)),
    "slides": (tuned(widths, "MOVES", slides=()), job("sigmoid-2d", 32)),
    "relocation": (tuned(widths, "MOVES", relocated_nodes=0), job("sigmoid-1d", 5, parameters={"alpha": 50, "s": 0.7})),
    "relocation-limit": (tuned(widths, "MOVES", max_cells_to_relocate=INF), job("sigmoid-1d", 32)),
    "first-reach": (patch.object(search, "CELLS_PER_REACH", 10**9), job("lshape", 64)),
    "catch-up": (tuned(lbfgs, "LBFGS", catch_up_windows=INF), PEAK),
    "max-step": (tuned(lbfgs, "LBFGS", max_step=INF), job("singular-power", 256)),
    "max-relative-step": (
        tuned(lbfgs, "LBFGS", max_relative_step=0),
        job("singular-power", 64, parameters={"sigma": 0.51}),
    ),
    "expansions": (tuned(lbfgs, "LBFGS", max_expansions=0), LAYER),
    "min-iterations": (tuned(search, "BUDGET", min_iterations=25), job(FINE_TRIANGLES)),
    "fewer-on-refined": (
        tuned(search, "BUDGET", min_iterations_on_refined=100),
        job(TRIANGLES, tolerance=1e-2, degree=1),
    ),
    "refresh": (tuned(lbfgs, "LBFGS", refresh_period=10**9), job(TRIANGLES)),
    "width-preconditioner": (returning(widths.WidthMap, "preconditioner", lambda gradient: gradient), LAYER),
    "node-preconditioner": (returning(nodes.NodeMap, "preconditioner", lambda gradient: gradient), job(TRIANGLES)),
    "quadrature-bias": (
        patch.object(search.LocalSearch, "_unbiased", lambda self, setting, point: point),
        bump(0.43, width=0.005, wave=1.0),
    ),
    "equidistributed-start": (returning(stages.Adaptation, "_equidistributed", None), bump(0.43)),
    "fast-loads-only": (tuned(stages, "DESCENTS", fast_load_points=-INF), job(SMOOTH, 64)),
    "pauses": (tuned(search, "BUDGET", costly_iterations=100), bump(0.43, 0.67)),
    "host-point-factor": (tuned(search, "BUDGET", host_point_factor=1), PEAK),
    "rule-growth": (tuned(stages, "DESCENTS", rule_growth=1), job("sigmoid-2d", tolerance=1e-3)),
    "second-linearisation": (returning(stages.Adaptation, "prepare", None), goal("peak flux")),
    "goal-share": (tuned(stages, "DESCENTS", goal_share=0), goal("L-shape, triangles")),
    "goal-exploring": (tuned(search, "BUDGET", goal_exploring_share=1), goal("peak flux")),
    "continuation": (returning(stages.Adaptation, "approach", None), FLOW),
    "continuation-factor": (tuned(stages, "DESCENTS", continuation_factor=1), FLOW),
    "singular-vertices": (tuned(refinement, "SINGULARITY", max_exponent=0), REFINED),
    "star-factor": (tuned(refinement, "SINGULARITY", max_star_factor=1), REFINED),
    "degree-preference": (tuned(refinement, "STEPS", degree_preference=0), REFINED),
    "left-by-moving": (tuned(adapt, "ONE_CASE", left_by_moving=1), job(TRIANGLES, tolerance=1e-4)),
    "expected-gain": (patch.object(adapt, "MAX_EXPECTED_GAIN", INF), LAYER_TO_TOLERANCE),
    "two-degrees": (tuned(ladder, "SCALING", two_degrees_beyond=INF), LAYER_TO_TOLERANCE),
    "scaling-overshoot": (tuned(ladder, "SCALING", overshoot=1), job("lshape", tolerance=1e-2)),
}


def measured(run, switch):
    """Return the error, the unknowns and the number of gradients."""
    with switch, patch.object(MeshLoss, "slope", autospec=True, side_effect=MeshLoss.slope) as slope:
        error, dofs = run()
    return f"{error:.3g}", dofs, slope.call_count


def row(name):
    switch, run = HEURISTICS[name]
    return name, *(f"{on} → {off}" for on, off in zip(measured(run, nullcontext()), measured(run, switch)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rfem.RfemWarning)
    table(["heuristic", "error", "unknowns", "gradients"], map(row, sys.argv[1:] or HEURISTICS))
