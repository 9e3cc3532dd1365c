"""Models of release 0.2 give what they gave then: with shapes, a goal, a refined mesh, modes and a flow."""

import json

import numpy as np
import pytest
from released import stored_problems_0_2
from released.shared import STORED

import rfem_core as rfem

FOLDER = STORED.with_name("release-0.2")
RECORDS = json.loads((FOLDER / "expected.json").read_text())
# The inside of a shape comes from solves, whose rounding differs between machines.
MESH, ENERGY = 1e-9, 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDS)
def test_the_meshes_and_the_energies_are_the_same(name):
    model = rfem.load(FOLDER / f"{name}.rfem", getattr(stored_problems_0_2, name)())
    for case in RECORDS[name]:
        solution = model.solve(case["parameters"])
        np.testing.assert_allclose(solution.mesh.points, case["points"], rtol=0, atol=MESH)
        assert solution.energy == pytest.approx(case["energy"], rel=ENERGY)
