"""Assemblers written against release 0.2: with outputs and goals, and from `extend.weak_form`.

The expected numbers are those that the release gives.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from released import closed_forms as exact

import rfem_core as rfem
from rfem_core import extend

pytestmark = pytest.mark.usefixtures("own_registry")


@functools.cache
def doubled(kind):
    class Doubled(rfem.Assembler.registered(kind)):
        """Doubles the stiffness, and so halves the solution."""

        name = "doubled"

        def system(self, mesh, p, rule, lifted):
            system = super().system(mesh, p, rule, lifted)
            return system._replace(values=2 * system.values, rhs=2 * system.rhs, expand=lambda x: system.expand(x) / 2)

        def energy(self, mesh, p, u, rule, lifted):
            stored, work = super().energy(mesh, p, u, rule, lifted)
            return 2 * stored, work

    return Doubled


def weighted_membrane(kind):
    """The weight of the output draws the inner node away from the centre, where the energy is least."""
    return exact.membrane(kind).replace(outputs={"moment": rfem.Integral(lambda u, x, p: x[0] ** 2 * u.value)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "moment", "estimate"),
    [("tensor", 0.0024325, 0.677363175822), ("unstructured", 0.00316088888889, 0.498296716766)],
)
def test_an_output_and_its_estimate_follow_the_changed_system(kind, moment, estimate):
    rfem.register(doubled(kind))
    problem = weighted_membrane(kind)
    solution = rfem.solve(problem, mesh=exact.first_mesh(problem))
    assert solution.outputs["moment"] == pytest.approx(moment, rel=1e-10)
    assert solution.estimate_error("moment") == pytest.approx(estimate, rel=1e-8)


@pytest.mark.slow
def test_adapting_for_a_goal_follows_the_changed_system():
    """On an unstructured mesh, the release refuses a goal to an assembler that overrides `energy`."""
    rfem.register(doubled("tensor"))
    problem = weighted_membrane("tensor")
    solution = rfem.adapt(problem, start=exact.first_mesh(problem), goal="moment")
    node = exact.inner_node(solution.mesh)
    np.testing.assert_allclose(node, [0.719654, 0.5], atol=1e-3)
    assert solution.energy == pytest.approx(exact.membrane_energy("tensor", *node) / 2, rel=1e-10)
    assert solution.outputs["moment"] == pytest.approx(0.00390348, rel=1e-3)
    assert solution.estimate_error("moment") == pytest.approx(0.331318, rel=1e-3)


class Rod(rfem.Assembler):
    """Linear elements on an interval, from the coefficients at the midpoints. Higher degrees are left to rfem."""

    name = "rod"

    @classmethod
    def supports(cls, problem):
        return problem.dimension == 1 and extend.weak_form(problem).components == 1

    def __init__(self, problem, mesh, degree):
        super().__init__(problem, mesh, degree)
        if degree > 1:
            return
        self.terms = [(term, extend.cells_in(mesh, term.region)) for term in extend.weak_form(problem).terms]
        self.cells = mesh.cells
        self.unknowns = np.flatnonzero(self.free(mesh)[0])
        unknown_of = np.full(len(mesh.points), -1)
        unknown_of[self.unknowns] = np.arange(len(self.unknowns))
        rows, cols = unknown_of[self.cells[:, [0, 0, 1]]].ravel(), unknown_of[self.cells[:, [0, 1, 1]]].ravel()
        self.pattern, self.positions = extend.pattern_of(rows, cols, mesh.points[self.unknowns])

    def elements(self, mesh, p):
        """Return k / h and f h / 2 for each cell of width h."""
        ends = jnp.asarray(mesh.points)[self.cells, 0]
        widths = ends[:, 1] - ends[:, 0]
        k, f = 0.0, 0.0
        for term, is_inside in self.terms:
            blocks, loads = term.coefficients(ends.mean(1)[None], p)
            if blocks:
                k += blocks[1, 1][0, 0] * is_inside
            if loads:
                f += loads[0][0] * is_inside
        return k / widths, f * widths / 2

    def system(self, mesh, p, rule, lifted):
        if self.degree > 1:
            return super().system(mesh, p, rule, lifted)
        stiffness, load = self.elements(mesh, p)
        entries = (stiffness[:, None] * np.array([1, -1, 1])).ravel()
        values = jnp.zeros(len(self.pattern.rows)).at[self.positions].add(entries, mode="drop")
        prescribed = jnp.asarray(self.prescribed(mesh, p))[0][self.cells]
        cell_rhs = load[:, None] - stiffness[:, None] * (prescribed - prescribed[:, ::-1])
        rhs = jnp.zeros(len(mesh.points)).at[self.cells].add(cell_rhs)[self.unknowns]
        return extend.System(values, rhs, lambda x: jnp.zeros((1, len(mesh.points))).at[0, self.unknowns].set(x))

    def energy(self, mesh, p, u, rule, lifted):
        if self.degree > 1:
            return super().energy(mesh, p, u, rule, lifted)
        stiffness, load = self.elements(mesh, p)
        left, right = u[0][self.cells].T
        return (stiffness * (right - left) ** 2).sum() / 2, (load * (left + right)).sum()


def rod():
    """The midpoint rule is not exact for these data, so rfem's own elements give other numbers than `Rod`."""
    return rfem.Problem(
        domain=rfem.Box(x=(0, 0.5, 1)),
        parameters={"k": rfem.Parameter(1, 4, default=2.0)},
        terms=[
            rfem.Diffusion(lambda x, p: 1 + p["k"] * x[0] ** 2),
            rfem.Diffusion(3.0, region={"x": (0.5, 1)}),
            rfem.Source(lambda x, p: 10 * x[0]),
        ],
        dirichlet={"xmin": 0.0, "xmax": lambda x, p: p["k"] / 4},
        outputs={"mean": rfem.Mean(lambda u, x, p: u.value)},
    )


@pytest.mark.slow
def test_an_assembler_reads_the_terms_of_the_weak_form():
    rfem.register(Rod)
    solution = rfem.solve(rod(), 4)
    assert solution.energy == pytest.approx(-2.130317846137743, rel=1e-10)
    assert solution.outputs["mean"] == pytest.approx(0.4632101250202002, rel=1e-10)
    assert solution.estimate_error("mean") == pytest.approx(0.024351627106773667, rel=1e-8)
