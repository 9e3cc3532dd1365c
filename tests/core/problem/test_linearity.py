"""A form that is written out is proved to be linear, however it is written, and refused if it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfem_core as rfem

KELVINS, CONDUCTIVITIES = jnp.array([300.0, 600.0, 1000.0]), jnp.array([148.0, 62.0, 31.0])


def bar(*terms):
    return rfem.Problem(domain=rfem.Box(x=(0, 1)), terms=[rfem.Diffusion(50.0), *terms], dirichlet={"xmin": 1000.0})


NONLINEAR = {
    "radiation": rfem.Bilinear(lambda u, v, x, p: (25 * u.value + 5.67e-8 * u.value**4) * v.value, on="xmax"),
    "faint": rfem.Bilinear(lambda u, v, x, p: (1 + 1e-15 * u.value) * u.grad @ v.grad),
    "table": rfem.Bilinear(lambda u, v, x, p: jnp.interp(u.value, KELVINS, CONDUCTIVITIES) * u.grad @ v.grad),
    "penalty": rfem.Bilinear(lambda u, v, x, p: 1e3 * jnp.minimum(u.value + 5, 0) * v.value),
    "latent heat": rfem.Bilinear(lambda u, v, x, p: (1 + jnp.exp(-((u.value - 600) ** 2))) * u.value * v.value),
    "step": rfem.Bilinear(lambda u, v, x, p: (u.value + (u.value > 1e30)) * v.value, general=True),
    "truncated": rfem.Linear(lambda v, x, p: v.value + (v.value / 1e30).astype(int)),
    "in a tiny patch": rfem.Bilinear(lambda u, v, x, p: (abs(x[0] - 0.3712) < 1e-9) * u.value**3 * v.value),
    "held": rfem.Bilinear(lambda u, v, x, p: (1 + 1e-13 * jax.lax.stop_gradient(u.value)) * u.value * v.value),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_a_nonlinear_form_is_refused(name):
    with pytest.raises(rfem.RfemError, match="must be (bi)?linear in .*Residual.*Energy"):
        rfem.solve(bar(NONLINEAR[name]), 4)


def test_so_is_one_whose_parameter_is_zero():
    """The derivative in that parameter would be zero, which is wrong."""
    conduction = rfem.Bilinear(lambda u, v, x, p: p["a"] * u.value * u.grad @ v.grad)
    with pytest.raises(rfem.RfemError, match="for some values of its coefficients"):
        rfem.solve(bar(conduction).replace(parameters={"a": rfem.Parameter(0, 1, default=0)}), 4)


def test_what_cannot_be_proved_gets_a_warning():
    def bump(t):
        return jax.scipy.special.i0e(t - 600) ** 20

    with pytest.warns(rfem.RfemWarning, match="cannot prove"):
        rfem.solve(bar(rfem.Bilinear(lambda u, v, x, p: (1 + bump(u.value)) * u.value * v.value)), 4)


SPRINGS = {
    "polarised": lambda u, v, x, p: 25 * ((u.value + v.value) ** 2 - (u.value - v.value) ** 2) / 4,
    "from an energy": lambda u, v, x, p: jax.grad(lambda t: 12.5 * t**2.0)(u.value) * v.value,
    "gathered": lambda u, v, x, p: jnp.cumsum(jnp.full(25, u.value))[np.array([24, 0])][0] * v.value,
    "masked": lambda u, v, x, p: jnp.where(x[0] > 0.5, u.value, 0) * v.value / jnp.floor(x[0] + 0.5) * 25,
}


@pytest.mark.parametrize("name", SPRINGS)
def test_a_bilinear_form_passes_however_it_is_written(name):
    """50 u' = -25 u at x = 1, so u(1) = 1000 / 1.5."""
    assert rfem.solve(bar(rfem.Bilinear(SPRINGS[name], on="xmax")), 4)([1.0]) == pytest.approx(1000 / 1.5)
