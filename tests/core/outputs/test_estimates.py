"""A slice of the manufactured problems. `ci/benchmarks/estimates.py` runs many more."""

import numpy as np
import pytest
from manufactured import checks
from manufactured.problems import manufactured

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seeds", [range(11), range(11, 22)], ids=["first", "second"])
def test_estimates_are_near_the_error_or_warn(seeds):
    cases = [checks.estimates(manufactured(seed)) for seed in seeds]
    findings = [finding for case in cases for finding in case]
    ratios = np.array([finding.estimate / finding.error for finding in findings if finding.is_judged])
    assert len(ratios) > 0.5 * len(findings)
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
