"""Every term and cell, at degrees 1 to 3 and in 1D at 6, against scikit-fem on the same mesh."""

import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, dot, grad, sym_grad, trace
from support import mesh, poisson, skfem_energy, skfem_poisson, to_skfem, uniform_mesh

import rfem_core as rfem


def uneven(box, counts):
    rng = np.random.default_rng(0)
    axes = uniform_mesh(box, counts).axes
    return box.mesh(
        [
            np.where(np.isin(x, lines), x, x + rng.uniform(-0.3, 0.3, len(x)) * np.diff(x).min())
            for x, lines in zip(axes, box.lines)
        ]
    )


def warped(dimension, count):
    grid = uniform_mesh(rfem.Box(*[(0, 1)] * dimension), count)
    inner = ((grid.points > 0) & (grid.points < 1)).all(1, keepdims=True)
    return rfem.make_mesh(
        grid.points + inner * np.random.default_rng(1).uniform(-0.15, 0.15, grid.points.shape) / count, grid.cells
    )


HOLED = rfem.Box(x=(0, 1), y=(0, 1), holes=[{"x": (0.25, 0.5), "y": (0.5, 0.75)}])


@pytest.mark.parametrize(
    ("make", "degree", "element"),
    [
        (lambda: uneven(HOLED, (7, 6)), 1, skfem.ElementQuad1),
        pytest.param(lambda: uneven(HOLED, (5, 4)), 2, skfem.ElementQuad2, marks=pytest.mark.slow),
        (lambda: mesh("plate_with_hole"), 3, skfem.ElementTriP3),
        pytest.param(lambda: warped(2, 4), 2, skfem.ElementQuad2, marks=pytest.mark.slow),
    ],
    ids=["box-1", "box-2", "triangles-3", "quads-2"],
)
def test_all_scalar_terms_together(make, degree, element):
    grid = make()
    problem = rfem.Problem(
        domain=HOLED if hasattr(grid, "axes") else grid,
        terms=[
            rfem.Diffusion(lambda x, p: jnp.array([[2 + x[0], 0.5], [0.5, 1 + x[1] ** 2]])),
            rfem.Reaction(3.0),
            rfem.Source(lambda x, p: x[0] * x[1]),
            rfem.Neumann(lambda x, p: 1 + x[1], on="xmax"),
            rfem.Robin(2.0, lambda x, p: x[0], on="boundary"),
        ],
        dirichlet={"xmin": lambda x, p: 1 - 2 * x[1]},
    )
    other = to_skfem(grid)
    basis, sides = skfem.Basis(other, element(), intorder=12), skfem.FacetBasis(other, element(), intorder=12)

    def inside(u, v, w):
        (ux, uy), (vx, vy) = grad(u), grad(v)
        return (2 + w.x[0]) * ux * vx + 0.5 * (ux * vy + uy * vx) + (1 + w.x[1] ** 2) * uy * vy + 3 * u * v

    stiffness = skfem.BilinearForm(inside).assemble(basis) + skfem.BilinearForm(lambda u, v, w: 2 * u * v).assemble(
        sides
    )
    right = other.p[0].max() - 1e-9
    load = skfem.LinearForm(lambda v, w: w.x[0] * w.x[1] * v).assemble(basis)
    load += skfem.LinearForm(lambda v, w: (2 * w.x[0] + (1 + w.x[1]) * (w.x[0] > right)) * v).assemble(sides)
    expected = skfem_energy(basis, stiffness, load, basis.get_dofs(lambda x: x[0] < 1e-9), 1 - 2 * basis.doflocs[1])
    assert rfem.solve(problem, mesh=grid, degree=degree).energy == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "degree", "element"),
    [(lambda: mesh("fichera"), 2, skfem.ElementTetP2), (lambda: warped(3, 3), 2, skfem.ElementHex2)],
    ids=["tetrahedra", "hexahedra"],
)
def test_poisson_in_three_dimensions(make, degree, element):
    grid = make()
    expected = skfem_poisson(to_skfem(grid), element(), order=4 if element is skfem.ElementTetP2 else 12)
    assert rfem.solve(poisson(grid), degree=degree).energy == pytest.approx(expected, rel=1e-9)


def elastic_energy(other, element, lame, shear, loaded, traction, held):
    basis = skfem.Basis(other, skfem.ElementVector(element))
    form = skfem.BilinearForm(
        lambda u, v, w: 2 * shear * ddot(sym_grad(u), sym_grad(v)) + lame * trace(sym_grad(u)) * trace(sym_grad(v))
    )
    side = basis.boundary(other.facets_satisfying(loaded))
    load = skfem.LinearForm(lambda v, w: sum(t * part for t, part in zip(traction, v))).assemble(side)
    return skfem_energy(basis, form.assemble(basis), load, held(basis))


def test_bracket():
    problem = rfem.get_problem("bracket")
    grid = uneven(problem.domain, 6)
    expected = elastic_energy(
        to_skfem(grid), skfem.ElementQuad2(), 0.2 / 0.96, 1 / 2.4, lambda x: x[0] == 1, (np.cos(0.4), np.sin(0.4)),
        lambda basis: basis.get_dofs(lambda x: x[1] == 0),
    )  # fmt: skip
    solution = rfem.solve(problem, mesh=grid, degree=2, parameters={"angle": 0.4, "poisson": 0.2})
    assert solution.energy == pytest.approx(expected, rel=1e-9)


def test_plane_strain_with_single_components_held():
    terms = [rfem.Elasticity(2.0, 0.25), rfem.Neumann((1.0, 0.3), on="loaded")]
    problem = rfem.Problem(
        domain=mesh("plate_with_hole"), terms=terms, dirichlet={"clamped": {"x": 0.0}, "hole": (None, 0.0)}
    )

    def held(basis):
        hole = basis.mesh.facets_satisfying(lambda x: np.hypot(x[0] - 1, x[1] - 0.5) < 0.21, boundaries_only=True)
        return np.append(basis.get_dofs(lambda x: x[0] == 0).all("u^1"), basis.get_dofs(hole).all("u^2"))

    expected = elastic_energy(
        to_skfem(problem.domain), skfem.ElementTriP2(), 0.8, 0.8, lambda x: x[0] == 2, (1.0, 0.3), held
    )
    assert rfem.solve(problem, degree=2).energy == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("unstructured", [False, True])
def test_elastic_cube(unstructured):
    cube = rfem.Box((0, 1), (0, 1), (0, 1))
    grid = uneven(cube, (3, 2, 2))
    domain = rfem.make_mesh(grid.points, grid.cells) if unstructured else cube
    terms = [rfem.Elasticity(2.0, 0.25), rfem.Neumann((0.2, 0.5, -1.0), on="xmax")]
    solution = rfem.solve(
        rfem.Problem(domain=domain, terms=terms, dirichlet={"xmin": 0.0}), mesh=None if unstructured else grid
    )
    expected = elastic_energy(
        to_skfem(grid), skfem.ElementHex1(), 0.8, 0.8, lambda x: x[0] == 1, (0.2, 0.5, -1.0),
        lambda basis: basis.get_dofs(lambda x: x[0] == 0),
    )  # fmt: skip
    assert solution.energy == pytest.approx(expected, rel=1e-9)
    assert solution.values.shape == (len(grid.points), 3)


@pytest.mark.parametrize(
    ("name", "count", "parameters", "k"),
    [
        (
            "thermal-block",
            7,
            {"k2": 5.0, "k7": 0.2},
            lambda x: 1 + 4 * (abs(x[0] - 0.5) < 1 / 6) * (x[1] < 1 / 3) - 0.8 * (x[0] < 1 / 3) * (x[1] > 2 / 3),
        ),
        ("fichera", 5, {"sigma": 3.0}, lambda x: 1 + 2 * (x[2] < 0)),
        ("lshape", 7, {"sigma1": 4.0, "sigma2": 0.5}, lambda x: 1 + 3 * (x[1] < 0.5) - 0.5 * (x[0] > 0.5)),
    ],
)
def test_built_ins_with_materials(name, count, parameters, k):
    grid = uneven(rfem.get_problem(name).domain, count)
    assert rfem.solve(name, mesh=grid, parameters=parameters).energy == pytest.approx(
        skfem_poisson(to_skfem(grid), k=k), rel=1e-9
    )


@pytest.mark.parametrize("degree", [1, 6])
def test_boundary_layer(degree):
    grid = uneven(rfem.get_problem("boundary-layer").domain, 9)
    basis = skfem.Basis(to_skfem(grid), skfem.ElementLinePp(degree) if degree > 2 else skfem.ElementLineP1())
    stiffness = skfem.BilinearForm(lambda u, v, w: 1e-4 * dot(grad(u), grad(v)) + u * v).assemble(basis)
    expected = skfem_energy(basis, stiffness, skfem.LinearForm(lambda v, w: v).assemble(basis), basis.get_dofs())
    assert rfem.solve("boundary-layer", mesh=grid, degree=degree).energy == pytest.approx(expected, rel=1e-9)


def test_general_forms():
    """A Helmholtz term below the first eigenvalue is negative at every point, and still coercive."""
    square = rfem.Box((0, 1), (0, 1))
    grid = uneven(square, 5)
    terms = [
        rfem.Bilinear(lambda u, v, x, p: u.grad @ v.grad - 5 * u.value * v.value),
        rfem.Linear(lambda v, x, p: x[1] * v.value + x[0] ** 2 * v.grad[0]),
    ]
    basis = skfem.Basis(to_skfem(grid), skfem.ElementQuad2())
    stiffness = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) - 5 * u * v).assemble(basis)
    load = skfem.LinearForm(lambda v, w: w.x[1] * v + w.x[0] ** 2 * grad(v)[0]).assemble(basis)
    solution = rfem.solve(rfem.Problem(domain=square, terms=terms, dirichlet={"boundary": 0.0}), mesh=grid, degree=2)
    assert solution.energy == pytest.approx(skfem_energy(basis, stiffness, load, basis.get_dofs()), rel=1e-9)
