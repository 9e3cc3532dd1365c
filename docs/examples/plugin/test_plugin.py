"""rfem's conformance suite, and runs that use the parts of the plugin together."""

import rfem_fibres

import rfem_core as rfem
from rfem_core import testing


def test_conformance():
    testing.check_backend("dense")
    testing.check_problem("cooling-fin")
    testing.check_mesh_map("stretch", "cooling-fin")


def test_training():
    errors = rfem.train("cooling-fin", elements=8, backend="dense", mesh_map="stretch", steps=200).evaluate()["test"]
    assert errors["adapted"]["mean"] < 0.5 * errors["uniform"]["mean"]


def test_conformance_on_triangles():
    testing.check_term(rfem_fibres.fibres, "fibre-sheet")
    testing.check_assembler("linear-triangles", "fibre-sheet")
    testing.check_mesh_map("waves", "fibre-sheet")


def test_adapting_on_triangles():
    adapted = rfem.adapt("fibre-sheet", mesh_map="waves")
    assert adapted.estimate_error() < 0.95 * rfem.solve("fibre-sheet").estimate_error()
