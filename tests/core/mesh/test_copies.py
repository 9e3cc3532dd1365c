"""Meshes, domains and shapes can be copied and pickled after use, without their caches, and are freed."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
from support import block, mesh, poisson

import rfem_core as rfem
from rfem_core.mesh.data import MeshData, NodeOffsets
from rfem_core.mesh.fitting import as_domain, blocks_of, placed_domain
from rfem_core.mesh.reference.lattice import lattice_weights
from rfem_core.mesh.shapes.base import MapKind
from rfem_core.mesh.shapes.boundary_motion import BoundaryMotion
from rfem_core.mesh.shapes.vertex_constraints import Places
from rfem_core.mesh.shapes.whole_map import WholeMap
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.mesh import UnstructuredMesh

CASE = {"a": 0.2}


class Lift:
    """(x, y) -> (x, y + a y x^power)."""

    names = ("a",)
    may_jump = False

    def __init__(self, power):
        self.power = power
        self.kind = self.proved = MapKind(is_affine=power == 0, is_separable=power == 0)

    def __call__(self, points, p):
        x, y = points
        return np.stack([x, y + p["a"] * y * x**self.power])

    def slopes(self, points, p):
        x, y = points
        along_x = p["a"] * self.power * y * x ** max(self.power - 1, 0)
        return np.array([[np.ones_like(x), along_x], [np.zeros_like(x), 1 + p["a"] * x**self.power]])


def holed_box():
    return rfem.Box(x=(0, 1), y=(0, 1), holes=[{"x": (0.5, 1), "y": (0, 0.5)}])


def curved_square():
    """The unit square under y -> y + y x^2 / 5, in cubic triangles."""
    flat = block((3, 3), simplices=True)
    nodes = lattice_weights("triangle", 3) @ flat.points[flat.cells]
    points, nodes = (Lift(2)(x.T, CASE).T for x in (flat.points, nodes))
    offsets = nodes - lattice_weights("triangle", 3) @ points[flat.cells]
    offsets[:, :3] = 0
    node_offsets = NodeOffsets(3, {"triangle": np.arange(flat.cell_count)}, {"triangle": offsets})
    return UnstructuredMesh(Topology(MeshData(points, flat.cells_by_kind, [], node_offsets=node_offsets)), points)


def moving_top():
    return BoundaryMotion({"ymax": Lift(2)}, Places([], [], [], []), [{"a": 0.1}, {"a": 0.3}])


def placed_box(power):
    box = holed_box()
    return placed_domain(box, WholeMap(Lift(power), blocks_of(box)), CASE)


DOMAINS = {
    "box": lambda: as_domain(holed_box()),
    "unstructured": lambda: as_domain(mesh("lshape_triangles_and_quads")),
    "curved": lambda: as_domain(curved_square()),
    "stretched box": lambda: placed_box(0),
    "curved box": lambda: placed_box(2),
    "affine image": lambda: placed_domain(curved_square(), WholeMap(Lift(0), None), CASE),
    "moved boundary": lambda: placed_domain(block((3, 3), simplices=True), moving_top(), CASE),
}
MESHES = {
    **{name: lambda make=make: make().coarse_mesh() for name, make in DOMAINS.items()},
    **{f"{name}, refined": lambda make=make: make().coarse_mesh().refined([0]) for name, make in DOMAINS.items()},
}
each_way = pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))], ids=["deepcopy", "pickle"]
)


def answers(mesh):
    """What a mesh gives when it is used, which fills its caches."""
    centres, data, true_surface = mesh.centres(), mesh.data(), mesh.on_true_surface()
    return [
        [mesh.points, mesh.cells, centres, mesh.locate(centres), mesh.corners([], ["xmin"])],
        [mesh.boundary_faces("boundary"), mesh.refined().points, data.node_offsets.offsets],
        true_surface and true_surface.data().node_offsets.offsets,
    ]


@each_way
@pytest.mark.parametrize("name", MESHES)
def test_the_copy_of_a_used_mesh_gives_the_same_answers(name, copied):
    original = MESHES[name]()
    expected = answers(original)
    twin = copied(original)
    assert type(twin) is type(original) and twin.topology != original.topology
    np.testing.assert_equal(answers(twin), expected)


@each_way
@pytest.mark.parametrize("name", DOMAINS)
def test_the_copy_of_a_used_domain_gives_the_same_samples_and_meshes(name, copied):
    original = DOMAINS[name]()
    expected = [original.sample(on="boundary"), original.components(), answers(original.coarse_mesh())]
    twin = copied(original)
    np.testing.assert_equal([twin.sample(on="boundary"), twin.components(), answers(twin.coarse_mesh())], expected)


@pytest.mark.parametrize("name", MESHES)
def test_use_adds_nothing_to_the_pickle_of_a_mesh(name):
    # Both are copies, since the size of a pickle depends on which of its strings are the same object.
    used, unused = (pickle.loads(pickle.dumps(item)) for item in [MESHES[name]()] * 2)
    answers(used)
    assert len(pickle.dumps(used)) == len(pickle.dumps(unused))


@each_way
def test_what_is_copied_together_stays_together(copied):
    box, shape = holed_box(), WholeMap(Lift(2), None)
    coarse = placed_domain(box, shape, CASE).initial_mesh(4)
    box, shape, coarse, fine = copied((box, shape, coarse, coarse.refined()))
    assert fine.topology.root is coarse.topology and fine.placing.shape is shape
    assert coarse.topology.box.blocks is blocks_of(box)
    assert not any(name.startswith("_results_of_") for name in vars(blocks_of(box)))


@each_way
def test_a_box_that_was_solved_on_can_be_copied(copied):
    box = holed_box()
    expected = rfem.solve(poisson(box), 4).energy
    assert rfem.solve(poisson(copied(box)), 4).energy == expected


@pytest.mark.parametrize("name", MESHES)
def test_a_used_mesh_is_freed(name):
    used = copy.deepcopy(MESHES[name]())
    answers(used)
    references = [weakref.ref(item) for item in (used, getattr(used, "blocks", used.topology))]
    del used
    gc.collect()
    assert [reference() for reference in references] == [None, None]
