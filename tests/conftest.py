import gc
import os
import signal

# The test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from rfem_core import registry  # noqa: E402

settings.register_profile(
    "quick", derandomize=True, max_examples=12, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
# Tracing makes many small objects, and by default a tenth of a test's time goes into looking for cycles among them.
gc.set_threshold(50_000, 20, 20)
# A shell starts background jobs with SIGINT ignored, which their children would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def own_registry(monkeypatch):
    """Whatever the test registers is forgotten after it."""
    for catalogue in registry.CATALOGUES:
        monkeypatch.setattr(catalogue, "_items", catalogue.entries())


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except OSError as error:
        pytest.skip(f"the gmsh wheel needs the libraries in ci/system.sh: {error}")
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()
