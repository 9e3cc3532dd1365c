import closed_forms
import pytest

import rfem_core as rfem


@pytest.fixture(scope="session")
def rod():
    """A reduced model of `closed_forms.fin`, for all its outputs."""
    problem, _ = closed_forms.fin()
    return rfem.reduce(problem, tolerance=1e-3, goal=list(problem.outputs))
