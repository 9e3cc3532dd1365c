"""A node set means exactly its nodes, mid-side ones included."""

import numpy as np
import pytest
from support import DATA

import rfem_core as rfem

HEAT = rfem.Diffusion(1.0)
LENGTH = rfem.Integral(lambda u, x, p: 1.0, on="SKINS")


def read(name):
    return rfem.read_mesh(DATA / "meshes" / "node-sets" / name)


def solved(domain, dirichlet, *terms, degree=2, **outputs):
    problem = rfem.Problem(domain=domain, terms=[HEAT, *terms], dirichlet=dirichlet, outputs=outputs)
    return rfem.solve(problem, degree=degree)


@pytest.mark.parametrize("refinements", [0, 2])
@pytest.mark.parametrize(
    ("name", "held", "loaded", "tip", "points"),
    [
        ("nset_midside_only.inp", "LEFT", "LOAD", "TIP", [(2, 1), (1, 1), (3, 1)]),
        ("set_midside.bdf", "SPC=1", "SET=3", "SPC=2", [(1, 1), (0.5, 1)]),
    ],
)
def test_a_point_load_acts_in_each_node(name, held, loaded, tip, points, refinements):
    domain = read(name)
    for _ in range(refinements):
        domain = domain.refined()
    outputs = {"reaction": rfem.BoundaryReaction(held), "tip": rfem.AtPoint(lambda u, x, p: x[1], tip)}
    by_name = solved(domain, {held: 0.0}, rfem.PointLoad(1.0, at=loaded), **outputs)
    by_points = solved(domain, {held: 0.0}, *(rfem.PointLoad(1.0, at=point) for point in points))
    assert by_name.outputs == pytest.approx({"reaction": -len(points), "tip": 0.5})
    assert by_name.values == pytest.approx(by_points.values)


def test_a_set_that_is_a_boundary_takes_a_point_load_too():
    solution = solved(
        read("nset_midside_only.inp"), {"xmax": 0.0}, rfem.PointLoad(1.0, at="LEFT"), q=rfem.BoundaryReaction("xmax")
    )
    assert solution.outputs["q"] == pytest.approx(-3)


def test_an_edge_needs_its_mid_side_node():
    solution = solved(read("nset_takes_extra_edges.inp"), {"SKINS": 0.0}, rfem.Source(8.0), length=LENGTH)
    assert solution([0, 0.5]) == pytest.approx(1)
    assert solution.outputs["length"] == pytest.approx(8)


@pytest.mark.parametrize("refinements", [0, 1])
def test_corners_hold_no_edge_between_them(refinements):
    domain = read("nset_corner_supports.inp")
    domain = domain.refined() if refinements else domain
    by_name, by_points = (
        solved(domain, held, rfem.Source(1.0)) for held in ({"FEET": 0.0}, {(0.0, 0.0): 0, (1.0, 0.0): 0})
    )
    assert by_name.energy == pytest.approx(by_points.energy)


def test_a_mid_side_node_is_held_alone():
    domain = read("nset_midside_only.inp")
    problem = rfem.Problem(
        domain=domain, terms=[HEAT, rfem.Neumann(1.0, on="xmin"), rfem.Neumann(-1.0, on="xmax")], dirichlet={"TIP": 5.0}
    )
    for solution in (
        rfem.solve(problem, degree=4),
        rfem.solve(problem, mesh=domain.refined()),
        rfem.adapt(problem, degree=2),
    ):
        assert solution([[4, 0.5], [0, 0]]) == pytest.approx([5, 9])
        assert solution.estimate_error() < 1e-9
    corners = solved(domain, {"TIP": 0.0}, rfem.Source(1.0))([[4, 0], [4, 0.5], [4, 1]])
    assert corners[1] == pytest.approx(0, abs=1e-12) and min(corners[::2]) > 0.1
    with pytest.raises(rfem.RfemError, match="'TIP' holds a mid-side node.*even degree"):
        rfem.solve(problem, degree=3)


@pytest.mark.parametrize("name", ["optistruct_set.fem", "optistruct_set_names_wrong_node.fem"])
def test_a_support_may_name_a_set(name):
    assert solved(read(name), {"SPC=5": 0.0}, rfem.Source(2.0))([[0, 0.5], [1, 0.5]]) == pytest.approx([0, 1])


def tetrahedra(tmp_path, choose):
    """Ten-node tetrahedra with the set of the nodes whose coordinates `choose` picks, and how many those are."""
    text = (DATA / "meshes" / "other-formats" / "tet10.inp").read_text()
    rows = text.upper().split("*NODE")[1].split("*")[0].strip().splitlines()
    table = np.array([row.split(",") for row in rows], float)
    numbers = table[choose(*table[:, 1:].T), 0].astype(int)
    (tmp_path / "cube.inp").write_text(text + "\n*NSET, NSET=CHOSEN\n" + "\n".join(map(str, numbers)))
    return rfem.read_mesh(tmp_path / "cube.inp"), len(numbers)


@pytest.mark.parametrize("choose", [lambda x, y, z: (x == 1) & (y == 0), lambda x, y, z: (x == 1) | (y + z == 0)])
def test_edges_and_faces_of_a_solid_stay_held_on_a_finer_mesh(tmp_path, choose):
    domain, count = tetrahedra(tmp_path, choose)
    probes = np.array([[1, 0, 0.137], [1, 0, 0.811], [0.3, 0.5, 0.5]])
    for mesh in (domain, domain.refined([0, 1, 2, 3])):
        values = solved(mesh, {"CHOSEN": 0.0}, rfem.Source(1.0), degree=3)(probes)
        assert values[:2] == pytest.approx(0, abs=1e-12) and values[2] > 0.01
        loaded = solved(mesh, {"ymax": 0.0}, rfem.PointLoad(1.0, at="CHOSEN"), q=rfem.BoundaryReaction("ymax"))
        assert loaded.outputs["q"] == pytest.approx(-count)


def test_a_set_of_whole_cells_can_be_held_and_one_beyond_the_cells_warns(tmp_path):
    text = (DATA / "meshes" / "node-sets" / "nset_midside_only.inp").read_text()
    (tmp_path / "strip.inp").write_text(
        text + "*NODE\n99, 9, 9\n*NSET, NSET=HALF, GENERATE\n1, 8\n*NSET, NSET=FAR\n12, 99\n"
    )
    domain = rfem.read_mesh(tmp_path / "strip.inp")
    assert solved(domain, {"HALF": 0.0}, rfem.Source(1.0), degree=3)([[0.7, 0.3], [4, 1]]) == pytest.approx([0, 2])
    with pytest.warns(rfem.RfemWarning, match="leaves out 1 of the nodes of 'FAR'"):
        solved(domain, {"HALF": 0.0}, rfem.PointLoad(1.0, at="FAR"))
