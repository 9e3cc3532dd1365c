"""The operator in chunks, and restricted to cells or points, against the whole and against closed forms."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import block, mesh, triangulated_square

import rfem_core as rfem
from rfem_core.equations.choice import equation_for
from rfem_core.fem import pieces
from rfem_core.fem.pieces import Selection
from rfem_core.fem.quadrature import Rule

HOLED = rfem.Box(x=(-1, 0.3, 1), y=(0, 1), holes=[{"x": (0.3, 1), "y": (0, 0.5)}])
SQUARE = rfem.Box((0, 1), (0, 1))
RULE = Rule(4)


def heat(domain, *more):
    terms = [
        rfem.Diffusion(lambda x, p: p["k"] + jnp.sin(x[0] * x[-1])),
        rfem.Reaction(0.5),
        rfem.Source(lambda x, p: jnp.exp(x[0] - x[-1] / 2)),
        rfem.Robin(2.0, lambda x, p: x[-1] ** 2, on="xmax"),
        *more,
    ]
    data = {"xmin": lambda x, p: jnp.cos(3 * x[-1])}
    return rfem.Problem(domain=domain, parameters={"k": rfem.Parameter(2, 4)}, terms=terms, dirichlet=data)


def elastic(domain, **more):
    force = (1.0, 0.2, 0.1)[: domain.dimension]
    terms = [rfem.Elasticity(1.0, 0.3), rfem.Neumann(force, on="xmax"), rfem.PointLoad(force, at=[0.4] * len(force))]
    return rfem.Problem(domain=domain, terms=terms, dirichlet={"xmin": 0.0, **more})


def sheared(counts):
    return block(counts, mapped=lambda x: x + 0.2 * x * (1 - x) * x[:, ::-1])


PROBLEMS = {
    "interval": lambda: (heat(rfem.Box((0, 1))), 7, 3),
    "stencil": lambda: (heat(HOLED), 5, 1),
    "box with a hole": lambda: (heat(HOLED), 5, 3),
    "separable load": lambda: (heat(SQUARE, rfem.Source(rfem.Separable((lambda t, p: t**2, 2.0)))), 3, 2),
    "flow": lambda: (heat(SQUARE, rfem.Advection((1.0, 2.0))), 4, 2),
    "periodic": lambda: (heat(SQUARE).replace(periodic=[("ymin", "ymax")], dirichlet={"xmin": 1.0}), (3, 1), 2),
    "triangles": lambda: (heat(triangulated_square(3)), None, 3),
    "mixed cells": lambda: (
        elastic(mesh("lshape_triangles_and_quads")).replace(terms=[rfem.Elasticity(1.0, 0.3), rfem.Source((1.0, 0.5))]),
        None,
        2,
    ),
    "hexahedra on rollers": lambda: (elastic(sheared((2, 2, 2)), ymin={"normal": 0.0}), None, 2),
    "elastic box": lambda: (elastic(rfem.Box((0, 1), (0, 1), (0, 1))), 2, 2),
}


def operator_of(name):
    """An equation, its operator, and two arbitrary functions."""
    equation = equation_for(*PROBLEMS[name](), "auto")
    operator = equation.operator(equation.initial, equation.form.defaults, RULE)
    return equation, operator, *np.random.default_rng(0).normal(size=(2, *operator.free().shape))


def results(operator, u, v):
    return [operator.energy(u), operator.residual(u), operator.load(), operator.jacobian(u).product(u, v)]


def assert_close(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=1e-11 * np.abs(other).max())


@pytest.mark.parametrize("name", PROBLEMS)
def test_chunks_of_single_cells_give_what_the_whole_does(name, monkeypatch):
    def everything():
        equation, operator, u, v = operator_of(name)
        [system] = equation.systems(operator)
        state = equation.solve(equation.initial, equation.form.defaults, RULE, lifted=True)
        chunks = sum(len(piece.chunks(RULE, False)) for piece in operator.pieces)
        return chunks, [*results(operator, u, v), system.values, system.rhs, state.u, state.energy]

    few, whole = everything()
    monkeypatch.setattr(pieces, "CHUNK_ENTRIES", 1)
    many, chunked = everything()
    assert many > few
    assert_close(chunked, whole)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["box with a hole", "triangles"])
def test_compiled_chunks_have_the_derivatives_of_the_whole(name, monkeypatch):
    def value_and_slope():
        problem, elements, degree = PROBLEMS[name]()

        def output(k):
            return rfem.solve(problem, elements, degree=degree, parameters={"k": k}).values.sum()

        return jax.value_and_grad(output)(3.0)

    whole = value_and_slope()
    monkeypatch.setattr(pieces, "CHUNK_ENTRIES", 100)
    assert_close(value_and_slope(), whole)


def test_a_mass_on_one_face_is_assembled_in_chunks(monkeypatch):
    """Steklov's problem on a rod has the one eigenvalue k / L."""
    monkeypatch.setattr(pieces, "CHUNK_ENTRIES", 1)
    terms = [rfem.Diffusion(3.0), rfem.Mass(1.0, on="xmax")]
    rod = rfem.Problem(domain=rfem.Box((0, 2)), terms=terms, dirichlet={"xmin": 0.0}, modes=1)
    assert rfem.solve(rod, 4, degree=2).eigenvalues == pytest.approx([1.5])


@pytest.mark.parametrize("domain", [rfem.Box((0, 1), (0, 1), (0, 1)), sheared((8, 8, 8))], ids=["box", "hexahedra"])
def test_the_memory_of_assembly_follows_the_matrix(domain, monkeypatch):
    monkeypatch.setattr(pieces, "CHUNK_ENTRIES", 2**15)
    problem = elastic(domain).replace(terms=[rfem.Elasticity(lambda x, p: 1 + x[0], 0.3)])
    equation = equation_for(problem, (32, 4, 4) if isinstance(domain, rfem.Box) else None, 2, "scipy")
    operator = equation.operator(equation.initial, equation.form.defaults, Rule(3))
    equation.unknowns.assemble(operator.jacobian(), operator.free())
    tracemalloc.start()
    matrix = equation.unknowns.assemble(operator.jacobian(), operator.free())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    all_element_matrices = 512 * 81**2 * 8
    assert peak < 2.5 * matrix.values.nbytes < all_element_matrices


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_jacobian_is_the_derivative_of_the_residual_and_the_assembled_matrix(name):
    equation, operator, u, v = operator_of(name)
    jacobian = operator.jacobian(u)
    assert_close([jacobian.apply(v)], [operator.residual(u + v) - operator.residual(u)])
    assert_close([jacobian.projected(np.stack([u, v]))], [[[jacobian.product(b, a) for b in (u, v)] for a in (u, v)]])
    unknowns = equation.space.unknowns(is_condensed=False, is_symmetric=False)
    matrix = unknowns.assemble(jacobian, operator.free())
    x = np.random.default_rng(1).normal(size=unknowns.pattern.size)
    x = x if matrix.is_idle is None else x * ~matrix.is_idle
    expected = matrix.system(jacobian.apply(matrix.system(0 * u).expand(x))).rhs
    assert_close([unknowns.pattern.matrix(matrix.values) @ x], [expected])


def every_cell(piece, weights=1.0):
    return Selection(piece.possible_cells, weights * np.ones(len(piece.possible_cells)))


def every_point(piece):
    cells, points = np.meshgrid(piece.possible_cells, np.arange(piece.point_count(RULE)))
    return Selection(cells.ravel(), np.ones(cells.size), points.ravel())


@pytest.mark.parametrize("selection", [every_cell, every_point])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_restriction_to_everything_is_the_whole(name, selection):
    equation, operator, u, v = operator_of(name)
    restricted = operator.restricted({piece: selection(piece) for piece in equation.space.all_pieces})
    assert_close(results(restricted, u, v), results(operator, u, v))


@pytest.mark.parametrize("name", ["box with a hole", "triangles"])
@given(seed=st.integers(0, 2**32 - 1))
def test_restrictions_whose_weights_sum_to_one_add_up_to_the_whole(name, seed):
    equation, operator, u, v = operator_of(name)
    rng = np.random.default_rng(seed)
    first, second = {}, {}
    for piece in equation.space.all_pieces:
        cells, ones, points = every_point(piece)
        weights, is_kept = rng.uniform(0, 2, len(cells)), rng.random(len(cells)) < 0.5
        first[piece] = Selection(cells[is_kept], weights[is_kept], points[is_kept])
        second[piece] = Selection(cells, ones - weights * is_kept, points)
    parts = [operator.restricted({p: s for p, s in part.items() if len(s.cells)}) for part in (first, second)]
    assert_close(map(np.add, *(results(part, u, v) for part in parts)), results(operator, u, v))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["host", "compiled"])
def test_a_weighted_cell_gives_its_own_integrals(transform):
    """For u = x in the cell (1/2, 3/4) with the weight 3: a(u, u) = 3 k / 4, and m(u, u) = (3/4)^3 - (1/2)^3."""
    terms = [rfem.Diffusion(lambda x, p: p["k"]), rfem.Mass(1.0)]
    rod = rfem.Problem(domain=rfem.Box((0, 1)), parameters={"k": rfem.Parameter(1, 3)}, terms=terms, modes=1)
    equation = equation_for(rod, 4, 1, "auto")
    u = np.linspace(0, 1, 5)[None]

    def products(case):
        chosen = {piece: Selection(np.array([2]), np.array([3.0])) for piece in equation.space.all_pieces}
        operator = equation.operator(equation.initial, case, RULE).restricted(chosen)
        return operator.jacobian(u).product(u, u), operator.mass.product(u, u)

    assert transform(products)(equation.form.defaults) == pytest.approx((1.5, 0.75**3 - 0.5**3))
