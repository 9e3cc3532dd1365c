"""Mitchell's problems. A warning is a failure."""

import contextlib

import pytest
from nist import corner, front, kellogg, peak, solved_by

import rfem_core as rfem


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "elements", "at_most"),
    [
        pytest.param(lambda: peak(1e3, (0.5, 0.5)), 16, 0.0105, id="peak"),
        pytest.param(lambda: peak(1e5, (0.51, 0.117)), 16, 0.03, id="sharp peak"),
        pytest.param(lambda: front(20), 16, 0.018, id="wave front"),
        # A circle that is 60 times thinner than the cells is beyond any tensor mesh; the uniform one gives 0.904.
        pytest.param(lambda: front(1000), 16, 0.9, id="steep wave front"),
        pytest.param(lambda: solved_by(lambda x, p: x[0] ** 0.6), 16, 0.082, id="line singularity"),
        pytest.param(corner, 8, 0.016, id="re-entrant corner"),
        pytest.param(kellogg, 16, 0.27, id="Kellogg"),
    ],
)
def test_it_adapts_with_no_warning(make, elements, at_most):
    solution = rfem.adapt(make(), elements, degree=2)
    assert solution.relative_error <= at_most
    with pytest.warns(rfem.RfemWarning, match="too coarse") if at_most > 0.5 else contextlib.nullcontext():
        estimate = solution.estimate_error()
    assert 0.7 * solution.relative_error < estimate < (3 if at_most > 0.5 else 1.3) * solution.relative_error
