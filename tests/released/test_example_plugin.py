"""The released example plugin and its tests. The plugin is registered here at run time, and not installed.

Release 0.2 kept `rfem_example` and the first two tests as they were, and added `rfem_fibres` and the other two.
"""

import functools
from types import ModuleType

import pytest
from released.shared import HERE

import rfem_core as rfem
from rfem_core import testing

pytestmark = pytest.mark.slow


@functools.cache
def plugin(name):
    path = HERE / "examples" / "plugin" / f"{name}.py.txt"
    module = ModuleType(name)
    exec(compile(path.read_text(encoding="utf-8"), path, "exec"), vars(module))
    return module


@pytest.fixture(autouse=True)
def registered(own_registry):
    # The checkout's own example may be installed under the same names.
    rfem.register(plugin("rfem_example"), replace=True)
    rfem.register(plugin("rfem_fibres"), replace=True)


def test_conformance():
    testing.check_backend("dense")
    testing.check_problem("cooling-fin")
    testing.check_mesh_map("stretch", "cooling-fin")


def test_training():
    errors = rfem.train("cooling-fin", elements=8, backend="dense", mesh_map="stretch", steps=200).evaluate()["test"]
    assert errors["adapted"]["mean"] < 0.5 * errors["uniform"]["mean"]


def test_conformance_on_triangles():
    testing.check_term(plugin("rfem_fibres").fibres, "fibre-sheet")
    testing.check_assembler("linear-triangles", "fibre-sheet")
    testing.check_mesh_map("waves", "fibre-sheet")


def test_adapting_on_triangles():
    adapted = rfem.adapt("fibre-sheet", mesh_map="waves")
    assert adapted.estimate_error() < 0.95 * rfem.solve("fibre-sheet").estimate_error()
