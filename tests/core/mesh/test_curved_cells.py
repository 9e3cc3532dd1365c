"""Curved cells, against closed forms on discs, rings and balls."""

import jax
import meshio
import numpy as np
import pytest
from support import mesh, poisson

import rfem_core as rfem
from rfem_core.mesh.fitting import straightened

KINDS = {"triangle": (2, False), "quad": (2, True), "tetra": (3, False), "hexahedron": (3, True)}


def quarter_ring(gmsh, kind, cells):
    """Between the radii 1 and 2, and in 3D of height 1. Cubes are laid out in rows."""
    dimension, has_cubes = KINDS[kind]
    gmsh.clear()
    geo = gmsh.model.geo
    centre, *corners = (geo.addPoint(x, y, 0) for x, y in [(0, 0), (1, 0), (2, 0), (0, 2), (0, 1)])
    a, b, c, d = corners
    sides = [geo.addLine(a, b), geo.addCircleArc(b, centre, c), geo.addLine(c, d), geo.addCircleArc(d, centre, a)]
    face = geo.addPlaneSurface([geo.addCurveLoop(sides)])
    for side in sides:
        geo.mesh.setTransfiniteCurve(side, cells + 1)
    geo.mesh.setTransfiniteSurface(face)
    body = face
    if has_cubes:
        geo.mesh.setRecombine(2, face)
    if dimension == 3:
        _, (_, body), *walls = geo.extrude([(2, face)], 0, 0, 1, [1], recombine=has_cubes)
        sides = [tag for _, tag in walls]
    geo.synchronize()
    for name, side in zip(["bottom", "outer", "left", "inner"], sides):
        gmsh.model.addPhysicalGroup(dimension - 1, [side], name=name)
    gmsh.model.addPhysicalGroup(dimension, [body], name="ring")
    gmsh.model.mesh.generate(dimension)


def ball(gmsh, dimension, size):
    gmsh.clear()
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1) if dimension == 2 else gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dimension)


def read(gmsh, path, order, incomplete=False):
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(path))
    return rfem.read_mesh(path)


def gmsh_measure(gmsh):
    """The area or volume of its own cells, by its own Jacobians."""
    total = 0
    for element in gmsh.model.mesh.getElementTypes(gmsh.model.getDimension()):
        points, weights = gmsh.model.mesh.getIntegrationPoints(element, "Gauss12")
        total += (gmsh.model.mesh.getJacobians(element, points)[1].reshape(-1, len(weights)) @ weights).sum()
    return total


def measure(domain):
    """That of 1 in the domain, as the energy of u = 1."""
    problem = rfem.Problem(domain=domain, terms=[rfem.Diffusion(1.0), rfem.Reaction(1.0), rfem.Source(1.0)])
    return -2 * float(rfem.solve(problem, degree=2).energy)


def conduction(ring, **more):
    """u = log r / log 2."""
    return rfem.Problem(domain=ring, terms=[rfem.Diffusion(1.0)], dirichlet={"inner": 0.0, "outer": 1.0}, **more)


RING_ENERGY = np.pi / 4 / np.log(2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("order", "incomplete"), [(2, False), (2, True), (3, False), (4, False)])
@pytest.mark.slow
def test_cells_have_the_measure_that_gmsh_gives_them(gmsh, tmp_path, kind, order, incomplete):
    quarter_ring(gmsh, kind, 2)
    ring = read(gmsh, tmp_path / "ring.msh", order, incomplete)
    assert measure(ring) == pytest.approx(gmsh_measure(gmsh), rel=1e-9)
    assert measure(ring) == pytest.approx(3 * np.pi / 4, rel=1e-3)
    assert measure(ring.refined()) == pytest.approx(gmsh_measure(gmsh), rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("suffix", "order"), [("msh", 2), ("msh", 4), ("vtu", 2), ("vtu", 4)])
@pytest.mark.slow
def test_a_saved_mesh_keeps_its_curves(gmsh, tmp_path, kind, suffix, order):
    quarter_ring(gmsh, kind, 2)
    ring = read(gmsh, tmp_path / "ring.msh", order)
    expected = gmsh_measure(gmsh)
    rfem.solve(conduction(ring), degree=2).save(path := tmp_path / f"saved.{suffix}")
    assert measure(rfem.read_mesh(path)) == pytest.approx(expected, rel=1e-9)
    if suffix == "msh":
        gmsh.clear()
        gmsh.open(str(path))
        assert gmsh_measure(gmsh) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("suffix", ["inp", "bdf", "med", "vtk", "mesh"])
@pytest.mark.parametrize("incomplete", [False, True])
@pytest.mark.slow
def test_other_formats_that_gmsh_writes(gmsh, tmp_path, kind, suffix, incomplete):
    quarter_ring(gmsh, kind, 2)
    ring = read(gmsh, tmp_path / f"ring.{suffix}", 2, incomplete or suffix == "bdf")
    assert measure(ring) == pytest.approx(gmsh_measure(gmsh), rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("suffix", ["xdmf", "exo"])
def test_formats_that_other_programs_write(gmsh, tmp_path, kind, suffix):
    """meshio writes XDMF, and VTK writes Exodus, though not with 9 or 27 nodes."""
    quarter_ring(gmsh, kind, 2)
    dimension = read(gmsh, tmp_path / "ring.msh", 2, suffix == "exo").dimension
    whole = meshio.read(tmp_path / "ring.msh")
    cells = [(own.type, own.data) for own in whole.cells if own.dim == dimension]
    if (suffix, kind) == ("exo", "hexahedron"):  # Exodus has the upright edges first, which VTK's writer overlooks
        cells = [(name, data[:, [*range(12), *range(16, 20), *range(12, 16)]]) for name, data in cells]
    meshio.write(tmp_path / ("ring.xdmf" if suffix == "xdmf" else "ring.vtu"), meshio.Mesh(whole.points, cells))
    if suffix == "exo":
        reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(tmp_path / "ring.vtu"))
        writer = pytest.importorskip("vtkmodules.vtkIOExodus").vtkExodusIIWriter()
        writer.SetInputConnection(reader.GetOutputPort())
        writer.SetFileName(str(tmp_path / "ring.exo"))
        writer.SetStoreDoubles(1)
        writer.Write()
    assert measure(rfem.read_mesh(tmp_path / f"ring.{suffix}")) == pytest.approx(gmsh_measure(gmsh), rel=1e-5)


@pytest.mark.parametrize(
    ("dimension", "degree", "sizes"), [(2, 2, (0.4, 0.1)), (2, 3, (0.2, 0.05)), (3, 2, (0.6, 0.3))]
)
@pytest.mark.slow
def test_rates_on_a_disc_and_a_ball(gmsh, tmp_path, dimension, degree, sizes):
    """u = 1 - r^4. A polygon would give the rate 1.5."""

    def squared_radius(x):
        return sum(x[i] ** 2 for i in range(dimension))

    def exact(x, p):
        return 1 - squared_radius(x) ** 2

    terms = [rfem.Diffusion(1.0), rfem.Source(lambda x, p: 4 * (dimension + 2) * squared_radius(x))]
    errors, cells = [], []
    for size in sizes:
        ball(gmsh, dimension, size)
        domain = read(gmsh, tmp_path / "ball.msh", degree)
        problem = rfem.Problem(domain=domain, terms=terms, dirichlet={"boundary": 0.0}, exact_solution=exact)
        errors.append(rfem.solve(problem, degree=degree).relative_error)
        cells.append(domain.cell_count)
    rate = dimension * np.log(errors[0] / errors[1]) / np.log(cells[1] / cells[0])
    assert rate == pytest.approx(degree, abs=0.35)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_moving_nodes_keeps_the_domain_and_valid_cells(gmsh, tmp_path, kind):
    quarter_ring(gmsh, kind, 3)
    ring = read(gmsh, tmp_path / "ring.msh", 3)
    fixed, adapted = rfem.solve(conduction(ring), degree=1), rfem.adapt(conduction(ring), degree=1, steps=20)
    assert RING_ENERGY < adapted.energy < fixed.energy
    assert measure(adapted.mesh) == pytest.approx(measure(ring), rel=1e-9)
    adapted.save(path := tmp_path / "adapted.msh")
    gmsh.clear()
    gmsh.open(str(path))
    cells = np.concatenate(gmsh.model.mesh.getElements(ring.dimension)[1])
    assert gmsh.model.mesh.getElementQualities(cells, "minDetJac").min() > 0


@pytest.mark.parametrize("dimension", [2, 3])
def test_probes_on_the_true_surface(gmsh, tmp_path, dimension):
    ball(gmsh, dimension, 0.5)
    solution = rfem.solve(poisson(read(gmsh, tmp_path / "ball.msh", 2)), degree=2)
    directions = np.random.default_rng(0).normal(size=(200, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    assert solution(directions) == pytest.approx(0, abs=2e-3)
    assert solution(0.95 * directions) == pytest.approx((1 - 0.95**2) / (2 * dimension), abs=2e-3)
    assert np.isnan(solution(1.1 * directions)).all()


@pytest.mark.slow
def test_gradients_on_curved_cells(gmsh, tmp_path):
    quarter_ring(gmsh, "triangle", 3)
    problem = rfem.Problem(
        domain=read(gmsh, tmp_path / "ring.msh", 3),
        terms=[rfem.Diffusion(lambda x, p: p["k"])],
        dirichlet={"inner": 0.0, "outer": 1.0},
        parameters={"k": rfem.Parameter(1, 3)},
    )
    slope = jax.jit(jax.grad(lambda k: rfem.solve(problem, degree=3, parameters={"k": k}).energy))(2.0)
    assert slope == pytest.approx(RING_ENERGY, rel=1e-4)


def test_a_cell_that_folds_between_its_nodes_is_not_used(gmsh, tmp_path):
    quarter_ring(gmsh, "triangle", 1)
    gmsh.model.mesh.setOrder(2)
    [tag], _, _ = gmsh.model.mesh.getNodes(1, 4)
    gmsh.model.mesh.setNode(tag, [1.3, 1.3, 0], [])
    gmsh.write(path := str(tmp_path / "folded.msh"))
    with pytest.warns(rfem.RfemWarning, match="straight ones.*HighOrderOptimize"):
        assert measure(rfem.read_mesh(path)) == pytest.approx(1.5)


def test_the_highest_order(gmsh, tmp_path):
    quarter_ring(gmsh, "triangle", 2)
    assert measure(read(gmsh, tmp_path / "ring.msh", 6)) == pytest.approx(3 * np.pi / 4, rel=1e-8)
    with pytest.warns(rfem.RfemWarning, match="straight ones.*order 7"):
        assert measure(read(gmsh, tmp_path / "ring.msh", 7)) == pytest.approx(3 * np.sin(np.pi / 4))


def test_the_order_of_a_file_shows_in_its_area():
    """A quarter of the ring between two ellipses."""
    exact = np.pi / 4 * (3.25 * 2.75 - 2 * 1)
    errors = [abs(measure(mesh(f"parts/le1_order{order}")) / exact - 1) for order in (1, 2, 4)]
    assert errors[0] > 30 * errors[1] > 900 * errors[2]


def test_a_roller_on_a_curve(gmsh, tmp_path):
    """Pressure in a ring whose outside may only slide: u = a (r - 4 / r), and the stress is 2 mu a (1 + 4 / r^2)."""
    quarter_ring(gmsh, "triangle", 4)
    problem = rfem.Problem(
        domain=read(gmsh, tmp_path / "ring.msh", 4),
        terms=[rfem.Elasticity(1.0, 0.0), rfem.Pressure(1.0, on="inner")],
        dirichlet={("outer", "left", "bottom"): {"normal": 0.0}},
    )
    point = np.array([[1.2, 0.9]])
    assert rfem.solve(problem, degree=4)(point) == pytest.approx(-0.2 * (1 - 4 / 1.5**2) * point, rel=1e-3)


def test_the_curves_follow_a_mesh_that_is_turned_and_stretched():
    part = mesh("parts/le1_order4")
    matrix = np.array([[1.0, 2.0], [-1.0, 1.0]])
    assert measure(part.moved(part.points @ matrix + 5)) == pytest.approx(3 * measure(part), rel=1e-9)


@pytest.mark.slow
def test_a_model_of_straightened_cells_goes_on_solving_so(tmp_path):
    """Release 0.1 saved such models for curved files."""

    def family(domain):
        terms = [rfem.Diffusion(1.0), rfem.Reaction(lambda x, p: p["c"]), rfem.Source(1.0)]
        return rfem.Problem(domain=domain, terms=terms, parameters={"c": rfem.Parameter(1, 9)}, dirichlet={"BC": 0.0})

    curved = mesh("parts/le1_order2")
    model = rfem.train(family(straightened(curved)), steps=10, samples=8)
    model.save(path := tmp_path / "model.rfem")
    with pytest.warns(rfem.RfemWarning, match="without their curves"):
        loaded = rfem.load(path, problem=family(curved))
    assert loaded.solve({"c": 2.0}).energy == pytest.approx(model.solve({"c": 2.0}).energy, rel=1e-12)
