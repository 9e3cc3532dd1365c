"""The solution, the adapted mesh's error and the estimate depend on no convention of the user's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import triangulated_square

import rfem_core as rfem

PROBES = np.array([[0.31, 0.22], [0.77, 0.58], [0.5, 0.93]])


class Convention(NamedTuple):
    """Units of length, temperature and conductivity; the zero of temperature; and where the plate lies."""

    length: float = 1.0
    degree: float = 1.0
    conductivity: float = 1.0
    zero: float = 0.0
    origin: float = 0.0
    angle: float = 0.0
    seed: int = 0

    def placed(self, points):
        c, s = np.cos(self.angle), np.sin(self.angle)
        return self.length * (points @ np.array([[c, s], [-s, c]]) + self.origin)

    def reference_x(self, x):
        x, y = x / self.length - self.origin
        return np.cos(self.angle) * x + np.sin(self.angle) * y

    def temperature(self, value):
        return self.degree * (value + self.zero)


def plate(c, kind, walls):
    """A unit plate with a source, which loses heat through its top, and whose bottom is as `walls` says."""
    rng = np.random.default_rng(c.seed)
    if kind == "box":
        domain, bottom, top = rfem.Box(*c.placed(np.array([[0.0, 0.0], [1.0, 1.0]])).T), "ymin", "ymax"
    else:
        square = triangulated_square(4)
        order = rng.permutation(len(square.points))
        cells = rng.permuted(rng.permutation(np.argsort(order)[square.cells]), axis=1)
        faces = {side: np.argsort(order)[square.boundary_faces(side)] for side in ("ymin", "ymax")}
        domain = rfem.make_mesh(
            c.placed(square.points[order]), cells, boundaries={"bottom": faces["ymin"], "top": faces["ymax"]}
        )
        bottom, top = "bottom", "top"
    k, h = c.conductivity, c.conductivity / c.length
    terms = [
        rfem.Diffusion(k),
        rfem.Source(lambda x, p: k * c.degree / c.length**2 * 20 * c.reference_x(x) ** 2),
        rfem.Robin(8 * h, ambient=c.temperature(0.5), on=top),
    ]
    dirichlet = {}
    if walls == "robin":
        terms.append(rfem.Robin(3 * h, ambient=c.temperature(2.0), on=bottom))
    elif walls == "held":
        dirichlet[bottom] = c.temperature(2.0)
    else:
        dirichlet[bottom] = lambda x, p: c.temperature(jnp.sin(3 * c.reference_x(x)))
    return rfem.Problem(domain=domain, terms=[terms[i] for i in rng.permutation(len(terms))], dirichlet=dirichlet)


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


CONVENTIONS = st.builds(
    Convention,
    length=powers(-6, 4),
    degree=powers(-6, 6),
    conductivity=powers(-9, 11),
    zero=st.sampled_from([273.15, -2.0, 1e4]),
    origin=st.floats(-1e3, 1e3),
    angle=st.floats(0, 6.2),
    seed=st.integers(1, 100),
)


@pytest.mark.parametrize(
    ("kind", "walls"),
    [
        ("box", "held"),
        ("triangles", "robin"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("box", "robin"), ("box", "varying"), ("triangles", "held"), ("triangles", "varying")]
        ),
    ],
)
def test_units_offsets_position_and_numbering(kind, walls):
    def results(c):
        problem, elements = plate(c, kind, walls), 4 if kind == "box" else None
        plain, adapted = rfem.solve(problem, elements), rfem.adapt(problem, elements, steps=25)
        return plain(c.placed(PROBES)) / c.degree - c.zero, plain.estimate_error(), adapted.estimate_error()

    values, estimate, adapted_estimate = results(Convention())
    assert adapted_estimate < 0.99 * estimate

    @settings(max_examples=3)
    @given(CONVENTIONS)
    def check(convention):
        found = results(convention._replace(angle=0.0) if kind == "box" else convention)
        assert found[0] == pytest.approx(values, abs=1e-7)
        assert found[1] == pytest.approx(estimate, rel=1e-5)
        assert found[2] == pytest.approx(adapted_estimate, rel=1e-2)

    check()


@pytest.mark.parametrize("is_held", [True, False])
def test_nafems_t4_in_celsius_and_in_kelvin(is_held):
    def t4(zero):
        terms = [rfem.Diffusion(52.0), rfem.Robin(750.0, ambient=zero, on=["xmax", "ymax"])]
        box = rfem.Box((0, 0.6), (0, 1))
        if is_held:
            return rfem.Problem(domain=box, terms=terms, dirichlet={"ymin": zero + 100})
        return rfem.Problem(domain=box, terms=[*terms, rfem.Robin(750.0, ambient=zero + 100, on="ymin")])

    celsius, kelvin = (rfem.solve(t4(zero), (6, 10), degree=2) for zero in (0.0, 273.15))
    assert kelvin.estimate_error() == pytest.approx(celsius.estimate_error(), rel=1e-6)
    assert kelvin.estimate_error() > 0.02
    celsius, kelvin = (rfem.adapt(t4(zero), tolerance=0.03) for zero in (0.0, 273.15))
    assert (kelvin.dofs, kelvin.degree) == (celsius.dofs, celsius.degree)
    assert kelvin.mesh.points == pytest.approx(celsius.mesh.points, abs=1e-4)
    if is_held:
        assert kelvin([0.6, 0.2]) - 273.15 == pytest.approx(18.253756, rel=0.03)
