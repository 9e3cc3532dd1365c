import gc
import os
import signal
import subprocess
import sys

# Compiling is most of a test's time, and these options of XLA shorten it.
QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
PRINT_KNOWN_FLAGS = f"""
import contextlib, jax
for name, value in {QUICK_COMPILATION}.items():
    with contextlib.suppress(Exception):
        jax.jit(lambda x: x, compiler_options={{name: value}}).lower(0.0).compile()
        print(f"--{{name}}={{value}}".lower(), end=" ")
"""

# XLA aborts on a flag that it does not know, and reads its flags only once, so another process tries them first.
# The workers of pytest-xdist inherit the result. To test with XLA's defaults, set XLA_FLAGS to the empty string.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = subprocess.check_output([sys.executable, "-c", PRINT_KNOWN_FLAGS], text=True).strip()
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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Fail a test that skips for want of a backend which its name lacks, since CI selects such tests by name."""
    try:
        return (yield)
    except pytest.skip.Exception as skip:
        backend, is_missing, _ = skip.msg.partition(" is missing: ")
        if is_missing and backend not in item.nodeid:
            pytest.fail(f"Put {backend!r} in the name or the parameters of this test, or ci/installed.sh may miss it.")
        raise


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
