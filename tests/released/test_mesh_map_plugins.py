"""Mesh maps for an unstructured mesh, written against the released interface."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from released import closed_forms as exact
from scipy.special import logit

import rfem_core as rfem
from rfem_core import testing

MEMBRANE = exact.membrane("unstructured")
# The membrane's energy is lowest with its inner node at the centre, and on any line y = b at x = 0.5.
CENTRE, HELD = (0.5, 0.5), (0.5, exact.START[1])

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("own_registry")]


class Roaming(rfem.MeshMap):
    """The inner node goes anywhere in (0.1, 0.9) x (0.1, 0.9)."""

    name = "roaming"

    @classmethod
    def supports(cls, problem):
        return not isinstance(problem.domain, rfem.Box)

    def __init__(self, problem, initial, min_quality):
        super().__init__(problem, initial, min_quality)
        self.size = 2
        self.origin = logit((np.asarray(exact.inner_node(initial)) - 0.1) / 0.8)

    def mesh(self, variables):
        node = 0.1 + 0.8 * jax.nn.sigmoid(variables.at[:].add(self.origin))
        return self.initial.moved(jnp.asarray(self.initial.points).at[4].set(node))


class Held(Roaming):
    """A stiff penalty holds the inner node at its first height."""

    name = "held"

    def penalty(self, variables):
        return 1e4 * jnp.sum(variables.at[0].set(0.0) ** 2)


class Guided(Held):
    """Also writes the methods that help the optimisers. Its basis lets the network move the node in x only."""

    name = "guided"

    def variables(self, mesh):
        return logit((np.asarray(exact.inner_node(mesh)) - 0.1) / 0.8) - self.origin

    def preconditioner(self, variables):
        return lambda gradient: gradient * np.array([1.0, 1e-4])

    def neighbours(self, variables, reach, loss):
        yield min((variables + np.array([step, 0.0]) for step in (-reach, reach)), key=loss)

    def basis(self, variables):
        return np.array([[1.0], [0.0]])


def test_the_map_conforms():
    testing.check_mesh_map(Held, MEMBRANE)


def test_adapt_finds_the_lowest_energy():
    energy = rfem.adapt(MEMBRANE, mesh_map=Roaming).energy
    assert energy == pytest.approx(exact.membrane_energy("unstructured", *CENTRE), rel=1e-5)


def test_adapt_obeys_the_penalty():
    rfem.register(Held)
    assert exact.inner_node(rfem.adapt(MEMBRANE, mesh_map="held").mesh) == pytest.approx(HELD, abs=2e-3)


def test_adapt_starts_from_a_given_mesh():
    points = np.array(MEMBRANE.domain.points)
    points[4] = (0.8, 0.8)
    solution = rfem.adapt(MEMBRANE, mesh_map=Guided, start=MEMBRANE.domain.moved(points))
    assert exact.inner_node(solution.mesh) == pytest.approx(HELD, abs=2e-3)


def test_train_obeys_the_penalty():
    model = rfem.train(MEMBRANE, mesh_map=Guided, steps=100, batch_size=4, hidden=(4,), samples=16)
    assert exact.inner_node(model.mesh({"k": 2.0})) == pytest.approx(HELD, abs=1e-2)
