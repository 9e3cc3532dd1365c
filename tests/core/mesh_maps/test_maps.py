import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import LSHAPE_ENERGY, measures, mesh, poisson, uniform_mesh

import rfem_core as rfem
from rfem_core import testing
from rfem_core.mesh_maps.density import DensityMap
from rfem_core.mesh_maps.nodes import NodeMap
from rfem_core.mesh_maps.sliding import free_directions
from rfem_core.mesh_maps.widths import WidthMap


@pytest.mark.parametrize("name", ["widths", "density", "softmax-sort", "nodes"])
def test_conformance(name):
    testing.check_mesh_map(name, poisson(mesh("lshape")) if name == "nodes" else "two-materials", 8)


@functools.cache
def awkward(kind):
    problem = poisson(rfem.Box(x=(-3, -1e-3, 0, 2, 1e3)), "xmin")
    mesh_map = kind(problem, uniform_mesh(problem.domain, 41), 0.1)
    return mesh_map, jax.jit(mesh_map.mesh)


@given(st.sampled_from([WidthMap, DensityMap]), st.integers(0, 1000), st.floats(0, 500))
def test_tensor_meshes_are_valid_for_any_variables(kind, seed, size):
    mesh_map, compiled = awkward(kind)
    result = compiled(size * np.random.default_rng(seed).normal(size=mesh_map.size))
    assert np.isin(mesh_map.lines[0], result.axes[0]).all()
    assert np.array_equal(result.widths[0], np.diff(result.axes[0])) and result.widths[0].min() > 0


@functools.cache
def node_map(name):
    domain = mesh(name)
    if name == "lshape":  # slanted, so that no side is along an axis
        domain = domain.moved(domain.points @ np.array([[0.8, 0.6], [-0.6, 0.8]]))
    mesh_map = NodeMap(poisson(domain), domain, 0.2)
    return mesh_map, jax.jit(mesh_map.mesh)


@given(
    st.sampled_from(["lshape", "plate_with_hole", "lshape_triangles_and_quads", "fichera"]),
    st.integers(0, 99),
    st.floats(-2, 8),
)
def test_no_variables_invert_a_cell_or_change_a_measure(name, seed, exponent):
    mesh_map, compiled = node_map(name)
    moved = jax.tree.map(np.asarray, compiled(10**exponent * np.random.default_rng(seed).normal(size=mesh_map.size)))
    before = mesh_map.initial
    assert (moved.quality > np.minimum(0.2, 0.9 * before.quality)).all()
    assert measures(moved) == pytest.approx(measures(before), rel=1e-12)


def freedoms(problem):
    return free_directions(problem, problem.domain).any(2).sum(1)


def test_which_nodes_may_move():
    assert np.bincount(freedoms(node_map("lshape")[0].problem)).tolist() == [6, 48, 143]
    plate = mesh("plate_with_hole")
    assert not freedoms(poisson(plate))[np.hypot(*(plate.points - (1, 0.5)).T) < 0.2001].any()
    grid = uniform_mesh(rfem.Box((0, 1), (0, 1)), 4)
    square = rfem.make_mesh(
        grid.points, grid.cells, boundaries={"half": [[0, 5], [5, 10]]}, regions={"low": np.arange(16) % 4 == 0}
    )
    assert freedoms(poisson(square, "half")).reshape(5, 5).T.tolist() == [
        [0, 1, 0, 1, 0],
        [0, 1, 1, 1, 0],
        [1, 2, 2, 2, 1],
        [1, 2, 2, 2, 1],
        [0, 1, 1, 1, 0],
    ]
    grid = uniform_mesh(rfem.Box((0, 1), (0, 1), (0, 1)), 2)
    cube = rfem.make_mesh(grid.points, grid.cells)
    assert np.bincount(freedoms(poisson(cube))).tolist() == [8, 12, 6, 1]
    assert np.bincount(freedoms(poisson(cube, "xmin"))).tolist() == [12, 8, 6, 1]


def triangle_quality(mesh):
    a, b, c = mesh.points[mesh.cells].transpose(1, 2, 0)
    area = ((b - a)[0] * (c - a)[1] - (b - a)[1] * (c - a)[0]) / 2
    return 4 * np.sqrt(3) * area / ((a - b) ** 2 + (b - c) ** 2 + (c - a) ** 2).sum(0)


@pytest.mark.parametrize(
    ("name", "target"), [("lshape", 0.120), pytest.param("lshape_fine", 0.065, marks=pytest.mark.slow)]
)
def test_adapt_on_gmsh_meshes(name, target):
    solution = rfem.adapt(poisson(mesh(name), "wall", exact_energy=LSHAPE_ENERGY))
    assert solution.relative_error < target
    assert solution.mesh.quality == pytest.approx(triangle_quality(solution.mesh))
    assert solution.mesh.quality.min() > 0.1
    assert 0.7 < solution.estimate_error() / solution.relative_error < 1.4


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e3, 1e9)])
def test_adapt_in_other_units_and_far_from_the_origin(scale, shift):
    domain = rfem.make_mesh(scale * mesh("lshape").points + shift, mesh("lshape").cells)
    assert rfem.adapt(poisson(domain, exact_energy=LSHAPE_ENERGY * scale**4)).relative_error < 0.120


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fichera", "lshape_triangles_and_quads"])
def test_a_chosen_quality_floor_holds(name):
    problem = poisson(mesh(name))
    adapted = rfem.adapt(problem, min_quality=0.15, steps=40)
    assert adapted.mesh.quality.min() > 0.15
    assert adapted.estimate_error() < 0.9 * rfem.solve(problem).estimate_error()


@pytest.mark.slow
def test_an_ambient_temperature_does_not_change_the_best_mesh():
    def gain(ambient):
        terms = [rfem.Diffusion(1.0), rfem.Source(1.0), rfem.Robin(100.0, ambient, on="wall")]
        problem = rfem.Problem(domain=mesh("lshape"), terms=terms)
        return rfem.solve(problem).energy - rfem.adapt(problem).energy

    assert gain(293.0) == pytest.approx(gain(0.0), rel=0.15)


@pytest.mark.slow
def test_a_network_never_inverts_a_cell(tmp_path):
    terms = [rfem.Diffusion(lambda x, p: [[p["k"], 0.0], [0.0, 1.0]]), rfem.Source(1.0)]
    problem = poisson(mesh("lshape")).replace(terms=terms, parameters={"k": rfem.Parameter(0.1, 10, scale="log")})
    model = rfem.train(problem, steps=150, samples=32)
    for k in (1e-300, 1e-5, 0.3, 1e4, 1e300, -7.0):
        assert triangle_quality(model.mesh({"k": k})).min() > 0.1
    assert model.solve({"k": 0.3}).energy < rfem.solve(problem, parameters={"k": 0.3}).energy
    model.save(tmp_path / "model.rfem")
    assert np.array_equal(rfem.load(tmp_path / "model.rfem", problem).mesh().points, model.mesh().points)
