"""`tolerance=` on unstructured meshes."""

import numpy as np
import pytest
from engineering import fibre_cell, le1, le10
from nist import kellogg
from support import DATA, LSHAPE_ENERGY, mesh, poisson, triangulated_square

import rfem_core as rfem

LE1 = 92.658e6


def lshape(name="lshape"):
    return poisson(mesh(name), "wall", exact_energy=LSHAPE_ENERGY)


@pytest.mark.slow
def test_a_fixed_degree_gets_its_best_rate_at_a_corner():
    """Even refinement would give 1/3."""
    coarse, fine = (rfem.adapt(lshape(), tolerance=tolerance, degree=2) for tolerance in (1e-2, 1.5e-3))
    assert (coarse.degree, fine.degree) == (2, 2)
    assert coarse.relative_error < 1e-2
    assert fine.relative_error < 1.5e-3
    assert np.log(coarse.relative_error / fine.relative_error) / np.log(fine.dofs / coarse.dofs) > 0.85
    assert fine.mesh.quality.min() > 0.1


@pytest.mark.parametrize(("name", "tolerance"), [("lshape", 1e-4), ("lshape_triangles_and_quads", 2e-3)])
@pytest.mark.slow
def test_the_degree_rises(name, tolerance):
    best = rfem.adapt(lshape(name), tolerance=tolerance)
    assert best.degree > 2
    assert tolerance / 10 < best.relative_error < tolerance


@pytest.mark.slow
def test_a_singular_point_that_only_a_coefficient_shows():
    """Kellogg's problem, whose conductivity is one function of x. The plain estimate falls short there."""
    unit = triangulated_square(4)
    problem = kellogg().replace(domain=rfem.make_mesh(2 * unit.points - 1, unit.cells))
    assert rfem.adapt(problem, tolerance=3e-2, degree=2).relative_error < 3e-2


def test_a_large_mesh_is_only_refined(monkeypatch):
    monkeypatch.setattr("rfem_core.adaptation.refinement.MAX_MOVED_DOFS", {2: 1000})
    best = rfem.adapt(lshape(), tolerance=5e-3, degree=2)
    assert best.relative_error < 5e-3
    assert np.array_equal(best.mesh.points[: len(mesh("lshape").points)], mesh("lshape").points)


@pytest.mark.slow
def test_a_tolerance_out_of_reach_ends_with_the_best_solution():
    with pytest.raises(rfem.ToleranceError, match="max_dofs") as caught:
        rfem.adapt(lshape(), tolerance=1e-4, degree=1, max_dofs=2000)
    assert 1000 < caught.value.best.dofs <= 2000
    assert caught.value.best.relative_error < rfem.solve(lshape()).relative_error / 3


@pytest.mark.slow
def test_nafems_le1():
    best = rfem.adapt(le1(4), goal="q", tolerance=5e-3)
    assert best.outputs["q"] == pytest.approx(LE1, rel=5e-3)


@pytest.mark.slow
def test_a_geometry_that_limits_the_tolerance_is_named():
    with pytest.warns(rfem.RfemWarning, match="Mesh.ElementOrder"):
        best = rfem.adapt(le1(2), goal="q", tolerance=1e-3)
    assert best.outputs["q"] == pytest.approx(LE1, rel=0.05)


def test_the_estimate_holds_the_error_of_the_geometry():
    """At this degree little else is left."""
    solution = rfem.solve(le1(2), degree=6)
    with pytest.warns(rfem.RfemWarning, match="true surface"):
        assert 0.5 < solution.estimate_error("q") / abs(solution.outputs["q"] / LE1 - 1) < 3


@pytest.mark.slow
def test_the_periodic_fibre_cell():
    assert rfem.adapt(fibre_cell(), goal="q", tolerance=2e-4).outputs["q"] == pytest.approx(2.415467, rel=2e-4)


@pytest.mark.slow
def test_nafems_le10():
    assert rfem.adapt(le10(), goal="q", tolerance=2e-2).outputs["q"] == pytest.approx(-5.383e6, rel=2e-2)


def family(name, wall):
    terms = [rfem.Diffusion(1.0), rfem.Reaction(lambda x, p: p["c"]), rfem.Source(1.0)]
    domain = rfem.read_mesh(DATA / "meshes" / f"{name}.msh")
    return rfem.Problem(domain=domain, terms=terms, dirichlet={wall: 0.0}, parameters={"c": rfem.Parameter(1, 30)})


@pytest.mark.slow
@pytest.mark.parametrize(("name", "wall"), [("lshape", "wall"), ("parts/le1_order4", "boundary")])
def test_a_family_is_refined_once_and_its_model_holds_the_mesh(tmp_path, name, wall):
    problem = family(name, wall)
    model = rfem.train(problem, tolerance=2e-2, degree=2, steps=60, samples=32)
    model.save(path := tmp_path / "model.rfem")
    loaded = rfem.load(path, problem=family(name, wall))
    for c in (1.0, 30.0):
        solution, again = model.solve({"c": c}), loaded.solve({"c": c})
        reference = rfem.solve(problem, parameters={"c": c}, mesh=solution.mesh.refined(), degree=4).energy
        assert np.sqrt(1 - solution.energy / reference) < 2e-2
        assert solution.mesh.cell_count > problem.domain.cell_count
        assert again.energy == pytest.approx(solution.energy, rel=1e-12)
