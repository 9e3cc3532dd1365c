"""rfem's conformance suite, and one training run that uses all three parts of the plugin."""

import rfem_core as rfem
from rfem_core import testing


def test_conformance():
    testing.check_backend("dense")
    testing.check_problem("cooling-fin")
    testing.check_mesh_map("stretch", "cooling-fin")


def test_training():
    errors = rfem.train("cooling-fin", elements=8, backend="dense", mesh_map="stretch", steps=200).evaluate()["test"]
    assert errors["adapted"]["mean"] < 0.5 * errors["uniform"]["mean"]
