"""The released example plugin and its two tests. The plugin is registered here at run time, and not installed."""

from types import ModuleType

import pytest
from released.shared import HERE

import rfem_core as rfem
from rfem_core import testing

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def plugin():
    path = HERE / "examples" / "plugin" / "rfem_example.py.txt"
    module = ModuleType("rfem_example")
    exec(compile(path.read_text(encoding="utf-8"), path, "exec"), vars(module))
    return module


@pytest.fixture(autouse=True)
def registered(own_registry, plugin):
    # The checkout's own example may be installed under the same names.
    rfem.register(plugin, replace=True)


def test_conformance():
    testing.check_backend("dense")
    testing.check_problem("cooling-fin")
    testing.check_mesh_map("stretch", "cooling-fin")


def test_training():
    errors = rfem.train("cooling-fin", elements=8, backend="dense", mesh_map="stretch", steps=200).evaluate()["test"]
    assert errors["adapted"]["mean"] < 0.5 * errors["uniform"]["mean"]
