"""The nonlinear and chained benchmarks truly meet their tolerances, with no `initial` and no tuning."""

import nonlinear_parts as parts
import numpy as np
import pytest
from manufactured import checks
from manufactured.laws import with_law
from support import ROOT, mesh

import rfem_core as rfem

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("benchmark", "tolerance"),
    [
        pytest.param(parts.nafems_t2, 1e-5, id="T2"),
        pytest.param(parts.kirchhoff, 1e-5, id="Kirchhoff"),
        pytest.param(parts.bratu, 1e-5, id="Bratu"),
        pytest.param(lambda: parts.bratu(term="residual"), 1e-5, id="Bratu as a residual"),
        pytest.param(parts.scherk, 1e-5, id="Scherk", marks=slow),
        *(pytest.param(lambda i=i: parts.iron_ring(i), 1e-4, id=f"{i} A", marks=slow) for i in parts.RING_FLUXES),
        pytest.param(lambda: parts.cook(mesh("parts/cook")), 3e-3, id="Cook", marks=slow),
    ],
)
def test_a_goal_is_met(benchmark, tolerance):
    problem, references = benchmark()
    best = rfem.adapt(problem, goal=list(references), tolerance=tolerance)
    assert dict(best.outputs) == pytest.approx(references, rel=tolerance)


@slow
def test_nafems_le11():
    """The reference has three digits, and finer meshes end 0.8 % beyond it."""
    problem, references = parts.nafems_le11(rfem.read_mesh(ROOT / "docs/examples/meshes/le11_order3.msh"))
    best = rfem.adapt(problem, goal="stress", tolerance=1e-2)
    assert best.outputs["stress"] == pytest.approx(references["stress"], rel=1.5e-2)


def test_the_energy_norm_of_a_minimal_surface():
    best = rfem.adapt(parts.scherk()[0], tolerance=1e-2)
    assert best.relative_error <= 1e-2
    assert 0.9 < best.estimate_error() / best.relative_error < 2


@slow
def test_moving_the_mesh_halves_the_error_of_the_p_laplacian():
    """The error in the energy norm goes as the root of that of the energy."""
    problem = parts.p_laplace()[0]
    uniform, moved = (find(problem, 16, degree=2).energy - parts.P_LAPLACE_ENERGY for find in (rfem.solve, rfem.adapt))
    assert 0 < moved < uniform / 2**2


@slow
@pytest.mark.parametrize("numbers", [range(6), range(6, 12)], ids=["first", "second"])
def test_estimates_of_manufactured_problems_are_near_the_error_or_warn(numbers):
    findings = [finding for number in numbers for finding in checks.estimates(with_law(number))]
    ratios = np.array([finding.estimate / finding.error for finding in findings if finding.is_judged])
    assert len(ratios) > 0.4 * len(findings)
    assert ratios.min() >= 0.5 and np.mean(ratios <= 3) >= 0.9


@slow
@pytest.mark.parametrize("number", range(3))
def test_the_tolerance_of_a_manufactured_problem_is_met(number):
    assert checks.tolerance(with_law(number), np.random.default_rng(number), max_dofs=20_000) <= 1
