"""Models and checkpoints that the release wrote give what they gave then. Each has its record in a .json beside it."""

import functools
import gzip
import json

import numpy as np
import pytest
from released.shared import STORED
from released.stored_problems import many_terms, triangles

import rfem_core as rfem

MODELS = ["many-terms", "bracket", "sigmoid-2d"]
CHECKPOINTS = ["lshape-checkpoint", "triangles-checkpoint"]
QUICK = ["triangles-checkpoint"]
FILES = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in MODELS + CHECKPOINTS]
UNREGISTERED = {"many-terms": many_terms, "triangles-checkpoint": triangles}

MESH = 1e-12
# The release integrates an energy to 1e-10 of its size.
ENERGY = 1e-9
FIRST_BLOCK = 1e-11
# Training amplifies rounding. With another backend, the release ends within 1e-15 in the loss and 1e-13 in the mesh.
FINAL_LOSS, FINAL_MESH = 1e-7, 1e-5


def record(name):
    return json.loads((STORED / f"{name}.json").read_text())


@functools.cache
def own_problem(name):
    return UNREGISTERED[name]() if name in UNREGISTERED else None


def copied(name, folder):
    """A copy of the file as the release wrote it, since resuming overwrites a checkpoint."""
    plain, packed = STORED / f"{name}.rfem", STORED / f"{name}.rfem.gz"
    copy = folder / plain.name
    copy.write_bytes(gzip.decompress(packed.read_bytes()) if packed.exists() else plain.read_bytes())
    return copy


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    return functools.cache(lambda name: rfem.load(copied(name, tmp_path_factory.mktemp(name)), own_problem(name)))


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    @functools.cache
    def resume(name):
        path = copied(name, tmp_path_factory.mktemp(name))
        if name == "lshape-checkpoint":
            return rfem.train("lshape", 10, checkpoint=path, resume=True)
        return rfem.train(own_problem(name), steps=200, checkpoint=path, resume=True)

    return resume


def assert_meshes(model, cases, tolerance):
    for case in cases:
        np.testing.assert_allclose(model.mesh(case["parameters"]).points, case["points"], rtol=0, atol=tolerance)


def assert_losses(model, history, entries, tolerance):
    for part in ("train", "test"):
        np.testing.assert_allclose(model.history[part][entries], history[part][entries], rtol=tolerance)


@pytest.mark.parametrize("name", FILES)
class TestLoading:
    def test_the_meshes_are_the_same(self, loaded, name):
        assert_meshes(loaded(name), record(name)["cases"], MESH)

    def test_the_history_is_the_same(self, loaded, name):
        for key, series in record(name)["history"].items():
            np.testing.assert_array_equal(loaded(name).history[key], series)

    def test_the_settings_are_the_same(self, loaded, name):
        assert record(name)["settings"].items() <= loaded(name).settings.items()

    def test_the_samples_name_every_parameter(self, loaded, name):
        model = loaded(name)
        assert list(model.samples["train"]) == list(model.samples["test"]) == list(model.problem.parameters)

    @pytest.mark.slow
    def test_the_energies_are_the_same(self, loaded, name):
        for case in record(name)["cases"]:
            assert loaded(name).solve(case["parameters"]).energy == pytest.approx(case["energy"], rel=ENERGY, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_keeps_the_errors_that_it_was_saved_with(loaded, name):
    assert loaded(name).evaluate()["test"]["adapted"]["mean"] == record(name)["errors"]["test"]["adapted"]["mean"]


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKPOINTS)
class TestResuming:
    def test_the_blocks_are_those_of_the_release(self, resumed, name):
        np.testing.assert_array_equal(resumed(name).history["step"], record(name)["resumed"]["history"]["step"])

    def test_the_first_block_gives_the_same_loss(self, resumed, name):
        first = len(record(name)["history"]["step"])
        assert_losses(resumed(name), record(name)["resumed"]["history"], slice(first + 1), FIRST_BLOCK)

    def test_the_later_blocks_give_nearly_the_same_losses(self, resumed, name):
        assert_losses(resumed(name), record(name)["resumed"]["history"], slice(None), FINAL_LOSS)

    def test_the_run_ends_at_nearly_the_same_meshes(self, resumed, name):
        assert_meshes(resumed(name), record(name)["resumed"]["cases"], FINAL_MESH)
