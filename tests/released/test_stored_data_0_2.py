"""Models and checkpoints of release 0.2 give what they gave then: with shapes, goals, refinement, modes and flows."""

import json
import shutil

import numpy as np
import pytest
from released import stored_problems_0_2
from released.shared import STORED

import rfem_core as rfem

FOLDER = STORED.with_name("release-0.2")
RECORDS = json.loads((FOLDER / "expected.json").read_text())
# The inside of a shape comes from solves, whose rounding differs between machines.
MESH, ENERGY = 1e-9, 1e-7
# Training amplifies rounding. These are the tolerances of release 0.1's checkpoints.
FINAL_LOSS, FINAL_MESH = 1e-7, 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDS)
def test_the_meshes_and_the_energies_are_the_same(name):
    model = rfem.load(FOLDER / f"{name}.rfem", getattr(stored_problems_0_2, name)())
    for case in RECORDS[name]:
        solution = model.solve(case["parameters"])
        np.testing.assert_allclose(solution.mesh.points, case["points"], rtol=0, atol=MESH)
        assert solution.energy == pytest.approx(case["energy"], rel=ENERGY)


def checkpoint_record(name):
    return json.loads((FOLDER / f"{name}-checkpoint.json").read_text())


def assert_meshes(model, cases, tolerance):
    for case in cases:
        np.testing.assert_allclose(model.mesh(case["parameters"]).points, case["points"], rtol=0, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", stored_problems_0_2.RUNS)
def test_a_checkpoint_opens_with_the_same_meshes(name):
    make_problem, _ = stored_problems_0_2.RUNS[name]
    model = rfem.load(FOLDER / f"{name}-checkpoint.rfem", make_problem())
    assert_meshes(model, checkpoint_record(name)["cases"], MESH)


@pytest.mark.slow
@pytest.mark.parametrize("name", stored_problems_0_2.RUNS)
def test_a_checkpoint_resumes_to_the_same_result(name, tmp_path):
    make_problem, arguments = stored_problems_0_2.RUNS[name]
    copy = shutil.copy(FOLDER / f"{name}-checkpoint.rfem", tmp_path)
    model = rfem.train(make_problem(), **stored_problems_0_2.SMALL_RUN, **arguments, checkpoint=copy, resume=True)

    expected = checkpoint_record(name)["resumed"]
    np.testing.assert_array_equal(model.history["step"], expected["history"]["step"])
    for part in ("train", "test"):
        np.testing.assert_allclose(model.history[part], expected["history"][part], rtol=FINAL_LOSS)
    assert_meshes(model, expected["cases"], FINAL_MESH)
