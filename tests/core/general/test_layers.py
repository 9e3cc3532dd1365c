"""Meshes for flows, against true errors."""

import flows
import jax.numpy as jnp
import numpy as np
import pytest
from support import block, value

import rfem_core as rfem

slow = pytest.mark.slow


def test_a_coarse_mesh_warns_unless_the_solution_is_smooth():
    with pytest.warns(rfem.RfemWarning, match="too coarse for its flow"):
        assert flows.slope_error(rfem.solve(flows.outflow_layer(), 16, parameters={"eps": 1e-4})) == pytest.approx(
            4.5, abs=0.1
        )
    smooth = flows.manufactured(lambda x, p: jnp.sin(x[0]), (1.0,), domain=rfem.Box(x=(0, 1)))
    assert rfem.solve(smooth, 15, parameters={"eps": 1e-4}).relative_error < 0.1


@pytest.mark.parametrize("eps", [1e-2, *(pytest.param(eps, marks=slow) for eps in (1e-4, 1e-6))])
def test_adapt_finds_the_best_mesh_for_an_outflow_layer(eps):
    best = rfem.adapt(flows.outflow_layer(), 16, parameters={"eps": eps})
    assert flows.slope_error(best) < 0.052
    assert best.estimate_error() == pytest.approx(flows.slope_error(best), rel=0.02)


@slow
def test_one_network_serves_every_width(tmp_path):
    problem = flows.outflow_layer()
    model = rfem.train(problem, 16, steps=1000)
    model.settings["interrupted"] = True  # spares the evaluation
    model.save(tmp_path / "layer.rfem")
    model, widths = rfem.load(tmp_path / "layer.rfem", problem), np.logspace(-6, -2, 17)
    errors = [flows.slope_error(model.solve({"eps": eps})) for eps in widths]
    assert max(errors) < 0.055
    assert model.solve_many({"eps": widths}, estimate=True).error_estimate == pytest.approx(errors, rel=0.02)


@slow
@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize(("name", "eps", "degree"), [("outflow", 1e-3, 2), ("along the flow", 1e-5, 1)])
def test_shishkin_meshes_are_beaten(name, eps, degree):
    problem, options = flows.LAYERS[name](), {"degree": degree, "parameters": {"eps": eps}}
    meshes = (flows.shishkin(name, 8, eps, degree, factor) for factor in (0.5, 0.75, 1.0))
    least = min(rfem.solve(problem, mesh=mesh, **options).relative_error for mesh in meshes)
    assert rfem.adapt(problem, 8, **options).relative_error < 0.7 * least


@slow
@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("seed", range(12))
def test_the_optimiser_cannot_fool_the_residual(seed):
    """The mark is the best mesh for the same solution under diffusion alone, which Ritz's energy finds.

    In a fast flow, Galerkin's solution is not the best that its mesh allows, so the bound is wider there.
    """
    problem, case, degree = flows.hiding(seed)
    diffusive = flows.manufactured(problem.exact_solution, (0.0,), domain=problem.domain)
    best, mark = (rfem.adapt(each, 16, degree=degree, parameters=case) for each in (problem, diffusive))
    assert best.relative_error < (1.6 if case["eps"] > 0.01 else 2.5) * mark.relative_error
    assert best.estimate_error() == pytest.approx(best.relative_error, rel=0.2)


@slow
@pytest.mark.parametrize("domain", [flows.SQUARE, block((4, 4), True)])
@pytest.mark.parametrize("goal", [None, "probe"])
def test_a_tolerance_is_met(domain, goal):
    problem = rfem.get_problem("eriksson-johnson").replace(
        domain=domain, outputs={"probe": rfem.AtPoint(value, (0.9, 0.4))}
    )
    best = rfem.adapt(problem, parameters={"eps": 0.03}, tolerance=1e-3 if goal else 1e-2, goal=goal)
    exact = problem.exact_solution(np.array([0.9, 0.4]), {"eps": 0.03})
    assert abs(best.outputs["probe"] / exact - 1) < 1e-3 if goal else best.relative_error < 1e-2
