"""Real parts in 3D, with the default install, against NGSolve's results at a high order."""

import numpy as np
import parts
import pytest

import rfem_core as rfem
from rfem_core.fem import space
from rfem_core.mesh.reference.lattice import scrambled
from rfem_core.solver import host

SLOW = pytest.mark.slow


@pytest.fixture(scope="module")
def bracket_mesh(tmp_path_factory):
    try:
        return rfem.read_mesh(parts.mesh_bracket(tmp_path_factory.mktemp("parts") / "bracket.msh", 3.6))
    except OSError as error:
        pytest.skip(f"the gmsh wheel needs the libraries in ci/system.sh: {error}")


@SLOW
def test_the_bracket_and_its_estimates(bracket_mesh):
    solution = rfem.solve(parts.bracket(bracket_mesh), degree=2)
    assert solution.backend in ("multigrid", "mumps")
    for name, true in parts.BRACKET_OUTPUTS.items():
        error = abs(solution.outputs[name] / true - 1)
        assert error / 2 < solution.estimate_error(name) < 3 * error < 0.1


@SLOW
def test_the_modes_of_the_bracket(bracket_mesh):
    eigenvalues = rfem.solve(parts.ringing_bracket(bracket_mesh), degree=2).eigenvalues
    assert np.sqrt(eigenvalues[-1]) / (2 * np.pi) == pytest.approx(parts.SIXTH_FREQUENCY, rel=1e-3)


@SLOW
def test_load_cases_on_the_bracket_add_up(bracket_mesh):
    angles = np.array([0, np.pi / 2, 1.0, 2.0, 3.0])
    sweep = rfem.solve_many(parts.loaded_bracket(bracket_mesh), {"angle": angles}, degree=2)
    along_x, along_y = sweep.outputs["reaction"][:2]
    assert along_x == pytest.approx(parts.BRACKET_OUTPUTS["reaction"], rel=0.03)
    assert sweep.outputs["reaction"] == pytest.approx(along_x * np.cos(angles) + along_y * np.sin(angles), rel=1e-6)


@SLOW
def test_the_heat_sink_meets_its_tolerance():
    solution = rfem.adapt(parts.heat_sink(), goal="peak", tolerance=1e-3)
    assert solution.outputs["peak"] == pytest.approx(parts.HEAT_SINK_PEAKS[5, 60], rel=1e-3)


def cube(**more):
    terms = [rfem.Elasticity(1.0, 0.3), rfem.Source((0.3, 0.2, -1.0))]
    return rfem.Problem(domain=rfem.Box((0, 1), (0, 1), (0, 1)), terms=terms, dirichlet={"xmin": 0.0}, **more)


def test_a_job_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(space, "total_bytes", lambda: 1e6)
    with pytest.raises(rfem.RfemError, match=r"64 cells of degree 2 need about 0.00672 GB.*lower degree"):
        rfem.solve(cube(), 4, degree=2)


def test_only_the_latest_large_factors_are_kept(monkeypatch):
    monkeypatch.setattr(host, "LARGE_MATRIX", 1)
    calls = [rfem.solve(cube(), n)._result.equation.solver.host_call for n in (2, 3)]
    assert [call._latest is None for call in calls] == [True, False]


def test_progress_names_the_job(capsys):
    rfem.solve(cube(name="cube"), 2, progress=True)
    assert "solve cube" in capsys.readouterr().err


def test_no_two_nodes_of_a_high_degree_get_one_key():
    """A node's key is a weighted sum of labels. Nodes would merge if one label were twice another."""
    labels = scrambled(np.arange(100_000))
    multiples = np.sort(np.outer(np.arange(1, 7, dtype=np.uint64), labels).ravel())
    assert np.diff(multiples).all()


def test_a_deformed_slice_through_curved_cells(gmsh, tmp_path):
    occ = gmsh.model.occ
    occ.cut([(3, occ.addBox(0, 0, 0, 20, 20, 4))], [(3, occ.addCylinder(10, 10, -1, 0, 0, 6, 5))])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 6)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.model.mesh.generate(3)
    gmsh.write(path := str(tmp_path / "plate.msh"))
    terms = [rfem.Elasticity(1.0, 0.3), rfem.Neumann((1.0, 0, 0), on="xmax")]
    solution = rfem.solve(rfem.Problem(domain=rfem.read_mesh(path), terms=terms, dirichlet={"xmin": 0.0}))
    colours = solution.plot(z=2.0, deformed=True).collections[1]
    assert np.isfinite(colours.get_array()).all()
