"""Assemblers written against the released interface."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from released import closed_forms as exact
from scipy.optimize import minimize_scalar

import rfem_core as rfem

SPRING = 5.0
# On an unstructured mesh, the barrier on cell quality keeps the node a little short of the minimum.
ADAPTED = {"tensor": 1e-6, "unstructured": 1e-3}

pytestmark = pytest.mark.usefixtures("own_registry")
membrane, strip = functools.cache(exact.membrane), functools.cache(exact.strip)


@functools.cache
def sprung(kind):
    class Sprung(rfem.Assembler.registered(kind)):
        """Doubles the membrane's stiffness. Its inner node (a, b) gets a spring, and a point load of size a.

        The load is in `energy` alone, since the built-in `system` takes the load vector from its gradient.
        """

        name = "sprung"

        def system(self, mesh, p, rule, lifted):
            system = super().system(mesh, p, rule, lifted)
            return system._replace(values=system.values.at[0].multiply(2).at[0].add(SPRING))

        def energy(self, mesh, p, u, rule, lifted):
            stored, work = super().energy(mesh, p, u, rule, lifted)
            value = jnp.sum(u.at[:].multiply(self.free(mesh)))
            return 2 * stored + SPRING * value**2 / 2, work + exact.inner_node(mesh)[0] * value

    return Sprung


def sprung_value(kind, a, b, k=1.0):
    return (exact.MEMBRANE_LOAD[kind] + a) / (2 * k * exact.membrane_stiffness(kind, a, b) + SPRING)


def sprung_energy(kind, a, b, k=1.0):
    return -(exact.MEMBRANE_LOAD[kind] + a) * sprung_value(kind, a, b, k) / 2


@pytest.mark.parametrize("kind", exact.KINDS)
class TestOverridingSystemAndEnergy:
    @pytest.fixture
    def problem(self, kind):
        rfem.register(sprung(kind))
        return membrane(kind)

    def test_solve_gives_the_changed_energy(self, kind, problem):
        solution = rfem.solve(problem, mesh=exact.first_mesh(problem))
        assert solution.energy == pytest.approx(sprung_energy(kind, *exact.START), rel=1e-11)

    def test_solve_gives_the_changed_value(self, kind, problem):
        solution = rfem.solve(problem, mesh=exact.first_mesh(problem))
        assert solution.values[4] == pytest.approx(sprung_value(kind, *exact.START), rel=1e-11)

    @pytest.mark.slow
    def test_jit_gives_the_changed_answer_and_its_derivatives(self, kind, problem):
        def computed(k):
            solution = rfem.solve(problem, mesh=exact.first_mesh(problem), parameters={"k": k})
            return solution.energy + solution.values[4]

        def expected(k):
            return sprung_energy(kind, *exact.START, k) + sprung_value(kind, *exact.START, k)

        found = jax.jit(jax.value_and_grad(computed))(2.0)
        np.testing.assert_allclose(found, jax.value_and_grad(expected)(2.0), rtol=1e-10)

    @pytest.mark.slow
    def test_adapt_finds_the_changed_minimum(self, kind, problem):
        best = minimize_scalar(lambda a: sprung_energy(kind, a, 0.5), bounds=(0.1, 0.99))
        solution = rfem.adapt(problem, start=exact.first_mesh(problem), min_quality=0.01)
        assert solution.energy == pytest.approx(best.fun, rel=ADAPTED[kind])


@functools.cache
def stiffened(kind):
    class Stiffened(rfem.Assembler.registered(kind)):
        """Doubles any stiffness, which halves the solution. The halving is in `expand`, to reach inside the cells."""

        name = "stiffened"

        def system(self, mesh, p, rule, lifted):
            system = super().system(mesh, p, rule, lifted)
            values, rhs = system.values.at[:].multiply(2), system.rhs.at[:].multiply(2)
            return system._replace(values=values, rhs=rhs, expand=lambda x: system.expand(x) / 2)

        def energy(self, mesh, p, u, rule, lifted):
            stored, work = super().energy(mesh, p, u, rule, lifted)
            return 2 * stored, work

    return Stiffened


@pytest.mark.slow
@pytest.mark.parametrize("kind", exact.KINDS)
class TestReplacingExpand:
    @pytest.fixture
    def solution(self, kind):
        rfem.register(stiffened(kind))
        return rfem.solve(strip(kind), mesh=exact.first_mesh(strip(kind)), degree=3)

    def test_the_energy_is_halved(self, solution):
        assert solution.energy == pytest.approx(exact.STRIP_ENERGY / 2, rel=1e-10)

    def test_the_values_inside_the_cells_are_halved(self, solution):
        np.testing.assert_allclose(solution(exact.POINTS), exact.strip_values(exact.POINTS) / 2, rtol=1e-10)


class Delegate(rfem.Assembler):
    """Writes the abstract methods of the release and no other, and hands each to the built-in assembler."""

    name = "delegate"
    assembled = set()

    def __init__(self, problem, mesh, degree):
        super().__init__(problem, mesh, degree)
        kind = "tensor" if isinstance(problem.domain, rfem.Box) else "unstructured"
        self.inner = rfem.Assembler.registered(kind)(problem, mesh, degree)
        self.pattern = self.inner.pattern
        self.subject = problem.name

    @classmethod
    def supports(cls, problem):
        return True

    def prescribed(self, mesh, p):
        return self.inner.prescribed(mesh, p)

    def free(self, mesh):
        return self.inner.free(mesh)

    def system(self, mesh, p, rule, lifted):
        self.assembled.add(self.subject)
        return self.inner.system(mesh, p, rule, lifted)

    def energy(self, mesh, p, u, rule, lifted):
        return self.inner.energy(mesh, p, u, rule, lifted)

    def evaluate(self, mesh, u, points):
        return self.inner.evaluate(mesh, u, points)

    def vertex_values(self, mesh, u):
        return self.inner.vertex_values(mesh, u)

    def interpolate(self, mesh, function):
        return self.inner.interpolate(mesh, function)

    def integrands(self, lifted=False):
        return self.inner.integrands(lifted)

    def error_integrands(self):
        return self.inner.error_integrands()

    def enriched(self, mesh):
        return self.inner.enriched(mesh)


# u = x^3, whose energy is -0.9. In 1D, degree 1 is exact at the nodes, so the solution is the interpolant of u.
CUBIC = rfem.Problem(
    name="cubic",
    domain=rfem.Box(x=(0, 1)),
    terms=[rfem.Diffusion(1.0), rfem.Source(lambda x, p: -6 * x[0]), rfem.Neumann(3.0, on="xmax")],
    dirichlet={"xmin": 0.0},
    exact_solution=lambda x, p: x[0] ** 3,
)
NODES = np.linspace(0, 1, 5)


def cubic_energy(nodes):
    return -np.sum(np.diff(nodes**3) ** 2 / np.diff(nodes)) / 2


def cubic_error(nodes):
    return np.sqrt(1 - cubic_energy(nodes) / -0.9)


class TestDelegating:
    @pytest.fixture(autouse=True)
    def registered(self, own_registry):
        rfem.register(Delegate)

    def test_the_plugin_assembles(self):
        rfem.solve(CUBIC, 4)
        assert "cubic" in Delegate.assembled

    def test_the_energy(self):
        assert rfem.solve(CUBIC, 4).energy == pytest.approx(cubic_energy(NODES), rel=1e-10)

    def test_the_number_of_unknowns(self):
        assert rfem.solve(CUBIC, 4).dofs == 4

    def test_the_values_at_the_vertices(self):
        np.testing.assert_allclose(rfem.solve(CUBIC, 4).values, NODES**3, atol=1e-12)

    def test_the_value_at_a_point(self):
        assert rfem.solve(CUBIC, 4)([[0.6]])[0] == pytest.approx(np.interp(0.6, NODES, NODES**3), rel=1e-10)

    @pytest.mark.slow
    def test_the_true_error(self):
        assert rfem.solve(CUBIC, 4).relative_error == pytest.approx(cubic_error(NODES), rel=1e-6)

    @pytest.mark.slow
    def test_the_estimated_error(self):
        assert rfem.solve(CUBIC, 4).estimate_error() == pytest.approx(cubic_error(NODES), rel=1e-6)

    @pytest.mark.slow
    def test_adapt(self):
        best = minimize_scalar(lambda a: cubic_energy(np.array([0, a, 1])), bounds=(0.1, 0.9))
        assert rfem.adapt(CUBIC, 2).energy == pytest.approx(best.fun, rel=1e-6)

    @pytest.mark.slow
    def test_jit_on_an_unstructured_mesh(self):
        energy = jax.jit(lambda k: rfem.solve(membrane("unstructured"), parameters={"k": k}).energy)(2.0)
        assert energy == pytest.approx(exact.membrane_energy("unstructured", *exact.START) / 2, rel=1e-10)
