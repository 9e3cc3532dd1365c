"""Parts that overlap, or that touch without being joined."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import DATA, drop_energy, triangulated_square, uniform_mesh

import rfem_core as rfem
from rfem_core import extend


def together(first, second, move):
    points = np.vstack([first.points, move(second.points)])
    return points, np.vstack([first.cells, second.cells + len(first.points)])


def test_the_broken_samples():
    with pytest.warns(rfem.RfemWarning, match=r"overlap near \(.*Fragment"):
        rfem.read_mesh(DATA / "meshes" / "broken" / "overlap.msh")
    with pytest.warns(rfem.RfemWarning, match=r"hanging node near \("):
        rfem.read_mesh(DATA / "meshes" / "broken" / "hanging_node.vtu")


@given(st.integers(2, 3), st.integers(1, 4), st.floats(0, 6), st.floats(-6, 6))
def test_faults_are_found_at_any_angle_and_size(dimension, other_count, angle, exponent):
    box = rfem.Box(*[(0, 1)] * dimension)
    first, second = uniform_mesh(box, 2), uniform_mesh(box, other_count)
    turn = Rotation.from_rotvec([0, 0, angle]).as_matrix()[:dimension, :dimension] * 10**exponent
    along = np.eye(dimension)[0]
    faults = {
        "overlap": [lambda x: x + 0.9 * along, lambda x: 0.3 + x / 10],
        "touch.*share no nodes": [lambda x: x + along],
    }
    for message, moves in faults.items():
        for move in moves:
            points, cells = together(first, second, move)
            with pytest.warns(rfem.RfemWarning, match=message):
                rfem.make_mesh(points @ turn, cells)
    points, cells = together(first, second, lambda x: x + 1.05 * along)
    assert len(rfem.make_mesh(points @ turn, cells).cells) == len(cells)


def test_a_crack_with_doubled_nodes_solves_and_keeps_its_tip():
    square = triangulated_square(4)
    points, cells = square.points, square.cells.copy()
    lip = np.flatnonzero((points[:, 0] == 0.5) & (points[:, 1] > 0.5))
    is_right = points[cells].mean(1)[:, 0] > 0.5
    for twin, node in enumerate(lip, len(points)):
        cells[is_right[:, None] & (cells == node)] = twin
    cracked = rfem.make_mesh(np.vstack([points, points[lip]]), cells)
    assert 0.3 < drop_energy(cracked) < 0.45

    problem = rfem.Problem(domain=cracked, terms=[rfem.Diffusion(1.0)], dirichlet={"xmin": 0.0, "xmax": 1.0})
    adapted, (tip,) = rfem.adapt(problem), np.flatnonzero((points == 0.5).all(1))
    assert adapted.mesh.points[tip].tolist() == [0.5, 0.5]
    assert not extend.free_directions(problem, cracked)[tip].any()
    assert rfem.solve(problem, degree=6).energy < adapted.energy < 0.98 * drop_energy(cracked)


def test_hanging_nodes_between_pieces_that_share_others_are_called_so():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [1, 0.5], [2, 0], [2, 0.5], [2, 1]]
    with pytest.warns(rfem.RfemWarning, match="has a hanging node"):
        rfem.make_mesh(points, [[0, 1, 2, 3], [1, 5, 6, 4], [4, 6, 7, 2]])
