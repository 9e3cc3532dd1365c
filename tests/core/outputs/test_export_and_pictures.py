"""VTU files, as VTK itself interpolates them, and what the pictures show."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import block, mesh, poisson, value, volume
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import rfem_core as rfem


def interpolated(path, names):
    """Points inside each cell, and the fields there by VTK's own shape functions."""
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid, points, fields = reader.GetOutput(), [], {name: [] for name in names}
    for i in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(i)
        x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), (0.13, 0.29, 0.41), x, weights)
        nodes = [cell.GetPointId(k) for k in range(len(weights))]
        points.append(x)
        for name in names:
            fields[name].append(weights @ vtk_to_numpy(grid.GetPointData().GetArray(name))[nodes])
    return np.array(points), {name: np.array(values) for name, values in fields.items()}


@pytest.mark.parametrize(
    ("domain", "degree"),
    [
        (rfem.Box((0, 1)), 4),
        (rfem.Box((0, 1), (0, 1), holes=[{"x": (0.5, 1), "y": (0, 0.5)}]), 3),
        (block((2, 2), True), 6),
        (block((2, 2), mapped=lambda x: x + 0.3 * x * x[:, ::-1]), 4),
        (block((1, 1, 1), True), 5),
        (block((2, 1, 1)), 3),
    ],
)
def test_vtk_sees_the_full_degree(tmp_path, domain, degree):
    problem = poisson(domain, "xmin").replace(
        terms=[rfem.Diffusion(1.0), rfem.Source(lambda x, p: (x + 1).prod() ** 2)]
    )
    solution = rfem.solve(problem, 2 if isinstance(domain, rfem.Box) else None, degree=degree)
    solution.save(tmp_path / "u.vtu")
    points, fields = interpolated(tmp_path / "u.vtu", ["u"])
    assert fields["u"] == pytest.approx(solution(points[:, : domain.dimension]), rel=1e-10)
    if domain.dimension > 1:
        assert volume(rfem.read_mesh(tmp_path / "u.vtu")) == pytest.approx(
            volume(rfem.make_mesh(solution.mesh.points, solution.mesh.cells))
        )


def bending():
    """A stress of y along x, and no other."""
    terms = [rfem.Elasticity(10.0, 0.3, plane="stress"), rfem.Pressure(lambda x, p: -x[1], on="xmax")]
    outputs = {"tip": rfem.AtPoint(lambda u, x, p: u.value[1], (4, 0))}
    return rfem.Problem(
        domain=rfem.Box((0, 4), (0, 1)),
        terms=terms,
        dirichlet={"xmin": {"x": 0.0}, (0, 0): {"y": 0.0}},
        outputs=outputs,
    )


def test_files_carry_the_stress_or_the_flux(tmp_path):
    rfem.solve(bending(), 2, degree=2).save(tmp_path / "a.vtu")
    points, fields = interpolated(tmp_path / "a.vtu", ["stress", "von_mises"])
    assert fields["stress"] == pytest.approx(np.outer(points[:, 1], np.eye(9)[0]), abs=1e-10)
    assert fields["von_mises"] == pytest.approx(points[:, 1])
    rfem.solve(poisson(block((2, 2), True), "xmin"), degree=2).save(tmp_path / "b.vtu")
    points, fields = interpolated(tmp_path / "b.vtu", ["flux"])
    assert fields["flux"] == pytest.approx(np.outer(points[:, 0] - 1, [1, 0, 0]), abs=1e-10)


@pytest.mark.parametrize(
    ("field", "highest"),
    [("von_mises", 1), ("stress_xx", 1), ("strain_xx", 0.1), ("x", 0.4), (lambda u, x, p: 2 * u.stress[0, 0], 2)],
)
def test_a_picture_shows_its_field(field, highest):
    ax = rfem.solve(bending(), 2, degree=2).plot(Figure().subplots(), field=field)
    assert ax.images[0].get_clim() == pytest.approx((0, highest), abs=highest / 100)


def test_the_deformed_shape():
    solution = rfem.solve(bending(), 2, degree=2)
    ax = solution.plot(Figure().subplots(), field="von_mises", deformed=2.0)
    edges = np.concatenate(ax.collections[-1].get_segments())
    assert edges[:, 1].min() == pytest.approx(2 * solution.outputs["tip"], rel=1e-3) == pytest.approx(-1.6, rel=1e-3)
    assert "0.4 times" in solution.plot(Figure().subplots(), field="deformed").get_xlabel()


def test_titles_give_the_goal_or_the_error():
    problem = poisson(mesh("lshape"), outputs={"mean": rfem.Mean(value)})
    plain, for_goal = rfem.solve(problem), rfem.adapt(problem, goal="mean", steps=5)
    left, right = rfem.plot_comparison(plain, for_goal, Figure().subplots(1, 2), field="flux")
    assert f"mean = {plain.outputs['mean']:.6g}, estimated error {plain.estimate_error('mean'):.2g}" in left.get_title()
    assert left.images[0].get_clim() == right.images[0].get_clim()
    assert "estimated error 0.17" in rfem.plot_comparison(plain, plain, Figure().subplots(1, 2))[0].get_title()


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ("flx", "Did you mean 'flux'"),
        ("von_mises", "no Elasticity"),
        ("stress", "is a tensor"),
        ("deformed", "Only a displacement"),
        (lambda u, x, p: jnp.ones(2), "a scalar"),
    ],
)
def test_a_field_that_cannot_be_drawn(field, message):
    with pytest.raises(rfem.RfemError, match=message):
        rfem.solve("lshape", 2).plot(Figure().subplots(), field=field)


@pytest.mark.parametrize("deformed", [False, True])
def test_the_colours_reach_a_peak_that_is_narrower_than_a_pixel(deformed):
    problem = rfem.Problem(
        domain=rfem.Box((0, 1), (0, 1)),
        terms=[rfem.Elasticity(1.0, 0.3), rfem.Source((0.0, -1.0))],
        dirichlet={"xmin": 0.0},
        outputs={"peak": rfem.Maximum(lambda u, x, p: u.von_mises)},
    )
    solution = rfem.solve(problem, mesh=[np.array([0, 1e-4, 0.1, 1]), np.array([0, 1e-4, 0.5, 1])], degree=2)
    ax = solution.plot(field="von_mises", deformed=deformed)
    [colours] = [artist for artist in (*ax.images, *ax.collections) if artist.get_array() is not None]
    assert colours.get_clim()[1] == pytest.approx(solution.outputs["peak"])
