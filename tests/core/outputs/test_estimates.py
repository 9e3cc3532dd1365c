"""A slice of the manufactured problems. `ci/benchmarks/estimates.py` runs many more."""

import jax.numpy as jnp
import numpy as np
import pytest
from manufactured import checks
from manufactured.problems import manufactured

import rfem_core as rfem

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seeds", [range(11), range(11, 22)], ids=["first", "second"])
def test_estimates_are_near_the_error_or_warn(seeds):
    cases = [checks.estimates(manufactured(seed)) for seed in seeds]
    findings = [finding for case in cases for finding in case]
    ratios = np.array([finding.estimate / finding.error for finding in findings if finding.is_judged])
    assert np.mean([finding.has_warned for finding in findings]) < 0.5 and len(ratios) > 0.4 * len(findings)
    assert ratios.min() >= 0.5
    assert np.mean(ratios <= 3) >= 0.95
    assert 1.15 < np.median(ratios) < 1.35
    resolved = [finding for case in cases if case[0].error < 1e-2 for finding in case]
    assert resolved and not any(finding.has_warned for finding in resolved)


@pytest.mark.parametrize("seed", [0, 2, 7, 12, 13, 17])
def test_a_tolerance_is_truly_met(seed):
    assert checks.tolerance(manufactured(seed), np.random.default_rng(seed), max_dofs=20_000) <= 1


@pytest.mark.parametrize("seed", [0, 2, 13])
def test_derivatives_are_those_of_differences(seed):
    assert checks.derivative(manufactured(seed)) < 1e-5


def test_a_mode_that_gains_nothing_from_one_more_degree_is_not_underestimated():
    """On two cells an axis, sin(2 pi x) is even in each cell, so degree 3 is little better than degree 2."""
    terms = [rfem.Diffusion(1.0), rfem.Mass(1.0)]
    problem = rfem.Problem(domain=rfem.Box((0, 1), (0, 1), (0, 1)), terms=terms, dirichlet={"boundary": 0.0}, modes=2)
    solution = rfem.solve(problem, 2, degree=2)
    error = solution.outputs["eigenvalue_1"] / (6 * np.pi**2) - 1
    assert 0.9 * error < solution.estimate_error("eigenvalue_1") < 1.5 * error


def test_a_mode_in_a_well_that_no_degree_resolves_warns():
    """Finite differences give the eigenvalue 4061, so the error is 85 %. The richer space shows a quarter of that."""
    well = rfem.Reaction(lambda x, p: 1e4 * (1 - jnp.exp(-(((x[0] - 0.37) / 0.02) ** 2))))
    terms, held = [rfem.Diffusion(1.0), well, rfem.Mass(1.0)], {("xmin", "xmax"): 0.0}
    problem = rfem.Problem(domain=rfem.Box((0, 1), (0, 1)), terms=terms, dirichlet=held, modes=1)
    solution = rfem.solve(problem, 4, degree=2)
    with pytest.warns(rfem.RfemWarning, match="too coarse"):
        assert solution.estimate_error("eigenvalue_0") > solution.eigenvalues[0] / 4061.4 - 1


@pytest.mark.parametrize(("seed", "output"), [(1159, "peak flux"), (1183, "reaction")])
def test_an_output_whose_size_is_still_unknown_warns(seed, output):
    [finding] = [finding for finding in checks.estimates(manufactured(seed)) if finding.output == output]
    assert finding.has_warned and finding.error > 10
