import numpy as np
import pytest
from matplotlib.figure import Figure
from support import layer_model, mesh, poisson

import rfem_core as rfem


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_curve_passes_through_the_nodes(ax):
    solution = layer_model().solve()
    assert solution.plot(ax) is ax
    assert ax.lines[0].get_ydata()[::16] == pytest.approx(solution.values, abs=1e-12)


def test_the_hole_stays_blank(ax):
    image = rfem.solve(poisson(mesh("lshape"))).plot(ax).images[0].get_array()
    assert image.mask.mean() == pytest.approx(0.25) and image.mask[0, -1]
    assert len(ax.collections[0].get_segments()) == 3 * 338


def test_a_slice_in_three_dimensions(ax):
    solution = rfem.solve("fichera", 4)
    assert solution.plot(ax, z=0.3).images[0].get_array().mask.mean() == pytest.approx(0.25)
    assert len(ax.collections[0].get_segments()) == 12
    with pytest.raises(rfem.RfemError, match="misses the domain"):
        solution.plot(ax, z=2)


def test_the_legend_gives_the_slope(ax):
    rfem.plot_convergence([rfem.solve("singular-power", n) for n in (16, 256)], ax, label="uniform")
    assert ax.get_legend().get_texts()[0].get_text() == "uniform, slope -0.20"


def test_model_pictures(ax):
    model = layer_model()
    assert np.array_equal(model.plot_history(ax).lines[0].get_ydata(), model.history["train"])
    family = model.plot_meshes("eps")
    assert len(family.lines) == 13 and family.get_yscale() == "log"
    assert "unknowns\nerror 0." in rfem.plot_comparison(rfem.solve("boundary-layer", 12), model.solve())[1].get_title()


def test_panels_that_are_compared_share_their_scale():
    weak, strong = (rfem.solve("lshape", 4, parameters={"sigma1": sigma, "sigma2": sigma}) for sigma in (3.0, 0.3))
    left, right = rfem.plot_comparison(weak, strong, Figure().subplots(1, 2))
    assert left.images[0].get_clim() == right.images[0].get_clim()
    assert left.images[0].get_clim()[1] == pytest.approx(strong.values.max(), rel=0.02)
