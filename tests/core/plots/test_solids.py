"""Pictures of solids, and the place of a peak."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import mesh

import rfem_core as rfem
from rfem_core.plots.surfaces import VIEWS, surface_of, view_of

PEAK = np.array([0.0, 0.7, 0.3])


@pytest.fixture(scope="module")
def solution():
    """u = 1 - x - (y - 0.7)^2 - (z - 0.3)^2, which the elements hold exactly."""

    def exact(x, p):
        return 1 - x[0] - ((x[1:] - PEAK[1:]) ** 2).sum()

    outputs = {"top": rfem.Maximum(lambda u, x, p: u.value), "mean": rfem.Mean(lambda u, x, p: u.value)}
    terms, box = [rfem.Diffusion(1.0), rfem.Source(4.0)], rfem.Box((0, 1), (0, 1), (0, 1))
    return rfem.solve(
        rfem.Problem(domain=box, terms=terms, dirichlet={"boundary": exact}, outputs=outputs), 2, degree=2
    )


def solid_axes():
    return Figure().add_subplot(projection="3d")


def test_the_place_of_a_peak(solution):
    assert solution.locate("top") == pytest.approx(PEAK, abs=1e-4)
    with pytest.raises(rfem.RfemError, match="Only a Maximum"):
        solution.locate("mean")
    with pytest.raises(rfem.RfemError, match="Did you mean 'top'"):
        solution.locate("tops")


def test_a_surface_is_seen_from_the_side_of_its_peak(solution):
    ax = solution.plot(solid_axes())
    [surface], [mark] = ax.collections, ax.lines
    assert surface.get_clim() == pytest.approx((-0.98, 1.0))
    assert surface.get_array().max() == pytest.approx(1.0, abs=5e-3)
    assert np.ravel(mark.get_data_3d()) == pytest.approx(PEAK, abs=1e-4)
    assert np.cos(np.radians(ax.azim)) < 0 and "hidden" not in mark.get_label()
    ax.figure.savefig(io.BytesIO(), dpi=30)


def test_a_peak_inside_has_no_view(solution):
    surface = surface_of(solution.mesh.data(), 4)
    assert view_of(surface, np.full(3, 0.5)) is None and view_of(surface, np.array([0.5, 0.5, 1.0])) == VIEWS[0]


@pytest.mark.parametrize(
    ("axis", "top", "labels"), [("x", 0.75, "yz"), ("y", 1 - 0.45**2, "xz"), ("z", 1 - 0.05**2, "xy")]
)
def test_a_slice_along_each_axis(solution, axis, top, labels):
    ax = solution.plot(Figure().subplots(), **{axis: 0.25})
    assert ax.images[0].get_array().max() == pytest.approx(top, abs=3e-3)
    assert ax.images[0].get_clim()[1] == pytest.approx(1.0)
    assert ax.get_xlabel() + ax.get_ylabel() == labels


def test_what_cannot_be_drawn_is_refused(solution):
    with pytest.raises(rfem.RfemError, match="only one of x, y and z"):
        solution.plot(x=0.5, y=0.5)
    with pytest.raises(rfem.RfemError, match="flat axes"):
        solution.plot(solid_axes(), x=0.5)


def test_the_surface_of_a_curved_mesh_has_the_true_area():
    """LE10 is a quarter of an elliptic ring, 0.6 thick."""
    surface = surface_of(mesh("parts/le10_order3").data(), 6)
    corners = surface.points[surface.polygons]
    areas = np.linalg.norm(np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]), axis=1) / 2
    is_on_top = (corners[..., 2] > 0.3 - 1e-4).all(1)
    assert areas[is_on_top].sum() == pytest.approx(np.pi / 4 * (3.25 * 2.75 - 2 * 1), rel=2e-4)


def test_a_mesh_shows_its_named_boundaries(solution):
    ax = solution.mesh.plot(solid_axes())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"]
    assert len(set(np.bincount(ax.collections[0].get_array())[1:])) == 1


def test_the_lines_of_small_cells_fade():
    graded = rfem.solve("lshape", mesh=[0.5 + 0.5 * np.linspace(-1, 1, 9) ** 7] * 2)
    alphas = graded.plot(Figure().subplots()).collections[0].get_alpha()
    assert alphas.min() < 0.01 and alphas.max() == 1
